//! The thread that made a request, as `/proc` shows it.
//!
//! fuser does not pass on the kernel's interrupts, and a caller outlives even SIGKILL until it is answered. So while a
//! request waits, its caller's signals are looked at.

use std::time::Duration;

use tokio::time::Instant;

const LOOK_PERIOD: Duration = Duration::from_millis(100);
/// For a thread that has made a request to fall asleep.
const LONGEST_SETTLING: Duration = Duration::from_secs(1);
/// Far more processor time than the kernel needs to take an answer, in nanoseconds.
const LONGEST_TAKING: u64 = 1_000_000;

#[derive(Clone, Copy)]
pub struct Caller {
    /// 0 for the kernel itself, and for a thread outside our PID namespace.
    pub thread: u32,
    pub user: u32,
    pub group: u32,
    /// The kernel is walking its path again after ESTALE, and will not do so a third time.
    pub is_retrying: bool,
}

/// Which signals end a wait.
#[derive(Clone, Copy, PartialEq)]
pub enum EndedBy {
    /// Programs do not expect EINTR from a file.
    Death,
    /// Shells catch SIGINT, and must get their prompt back.
    Interrupt,
    AnySignal,
}

const fn bit(signal: i32) -> u64 {
    1 << (signal - 1)
}

impl Caller {
    pub async fn gives_up(self, ended_by: EndedBy) {
        loop {
            tokio::time::sleep(LOOK_PERIOD).await;
            if self.read("status").is_some_and(|status| is_signalled(&status, ended_by)) {
                return;
            }
        }
    }

    pub fn is_unmounting(self) -> bool {
        self.read("comm").is_some_and(|name| name.trim_end() == "umount")
    }

    /// Whether it is known to be in this system call. Only a mount that may trace it can tell.
    pub fn is_calling(self, number: libc::c_long) -> bool {
        self.call() == Some(number)
    }

    /// Whether it is known to be in a call that the kernel does not retry if the lookup of its new name gets ESTALE.
    pub fn is_making_name(self) -> bool {
        let calls = [libc::SYS_mkdirat, libc::SYS_mknodat, libc::SYS_linkat, libc::SYS_symlinkat, libc::SYS_bind];
        #[cfg(target_arch = "x86_64")]
        let calls = [&calls[..], &[libc::SYS_mkdir, libc::SYS_mknod, libc::SYS_link, libc::SYS_symlink]].concat();
        self.call().is_some_and(|call| calls.contains(&call))
    }

    /// A request can arrive before its thread has gone to sleep, and until then the kernel only says "running".
    fn call(self) -> Option<libc::c_long> {
        let began = Instant::now();
        loop {
            let call = self.read("syscall")?;
            if !call.starts_with("running") || began.elapsed() > LONGEST_SETTLING {
                return call.split(' ').next()?.parse().ok();
            }
            std::thread::sleep(Duration::from_micros(100));
        }
    }

    pub fn is_in_group(self, group: u32) -> bool {
        let lists = |status: String| field(&status, "Groups").split_whitespace().any(|own| own.parse() == Ok(group));
        self.group == group || self.read("status").is_some_and(lists)
    }

    fn read(self, file: &str) -> Option<String> {
        read(self.thread, file)
    }
}

/// Follows a thread that has been answered, to learn when the kernel has taken the answer.
pub struct Progress {
    thread: u32,
    first_seen: Option<u64>,
}

impl Progress {
    pub fn of(thread: u32) -> Progress {
        Progress { thread, first_seen: nanoseconds_run(thread) }
    }

    /// The answer has woken it. So it has run on if it sleeps again, has ended, or has had the processor for a while.
    pub fn has_run_on(&self) -> bool {
        let rests = read(self.thread, "status").is_none_or(|status| !field(&status, "State").starts_with(['R', 'D']));
        let times = self.first_seen.zip(nanoseconds_run(self.thread));
        self.thread != 0 && (rests || times.is_some_and(|(first, now)| now > first + LONGEST_TAKING))
    }
}

fn nanoseconds_run(thread: u32) -> Option<u64> {
    read(thread, &format!("task/{thread}/schedstat"))?.split(' ').next()?.parse().ok()
}

fn read(thread: u32, file: &str) -> Option<String> {
    let text = std::fs::read(format!("/proc/{thread}/{file}")).ok()?;
    Some(String::from_utf8_lossy(&text).into_owned())
}

fn field<'a>(status: &'a str, name: &str) -> &'a str {
    status.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':')).unwrap_or_default().trim()
}

fn is_signalled(status: &str, ended_by: EndedBy) -> bool {
    let set = |name| u64::from_str_radix(field(status, name), 16).unwrap_or(0);
    // The kernel turns a fatal signal into SIGKILL, unless it dumps core.
    let fatal = bit(libc::SIGKILL) | ((bit(libc::SIGQUIT) | bit(libc::SIGABRT)) & !set("SigCgt"));
    let ending = match ended_by {
        EndedBy::Death => fatal,
        EndedBy::Interrupt => fatal | bit(libc::SIGINT),
        EndedBy::AnySignal => fatal | set("SigCgt"),
    };
    (set("SigPnd") | set("ShdPnd")) & !set("SigBlk") & ending != 0
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_kind_of_wait_ends_at_its_own_signals() {
        let ended = |pending: i32, blocked: u64, caught: u64| {
            let status =
                format!("SigPnd:\t0\nShdPnd:\t{:x}\nSigBlk:\t{blocked:x}\nSigCgt:\t{caught:x}\n", bit(pending));
            [EndedBy::Death, EndedBy::Interrupt, EndedBy::AnySignal].map(|ended_by| is_signalled(&status, ended_by))
        };
        assert_eq!(ended(libc::SIGKILL, 0, 0), [true; 3]);
        assert_eq!(ended(libc::SIGQUIT, 0, 0), [true; 3]);
        assert_eq!(ended(libc::SIGINT, 0, !0), [false, true, true]);
        assert_eq!(ended(libc::SIGALRM, 0, !0), [false, false, true]);
        assert_eq!(ended(libc::SIGINT, !0, !0), [false; 3]);
        assert_eq!(ended(libc::SIGTSTP, 0, 0), [false; 3]);
    }
}
