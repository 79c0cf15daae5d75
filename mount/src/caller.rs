//! This module reads `/proc` to learn about the thread that made a FUSE request: which system call it is in, whether it
//! has been signalled, and whether it has run since it was answered.
//!
//! The `fuser` crate does not pass on the kernel's interrupts, and a caller outlives even SIGKILL until it is answered.
//! So while a request waits, the mount polls its caller's signals.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::time::Duration;

use spritefs_common::limits::MAX_NAME;
use tokio::time::Instant;

const LOOK_PERIOD: Duration = Duration::from_millis(100);
/// How long to wait for a thread that has just made a request to fall asleep.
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

    /// The system call that the thread is in. The mount can tell only if it is allowed to trace the thread.
    pub fn system_call(self) -> Option<SystemCall> {
        let began = Instant::now();
        loop {
            let line = self.read("syscall")?;
            // A request can arrive before its thread has gone to sleep.
            if !line.starts_with("running") || began.elapsed() > LONGEST_SETTLING {
                return SystemCall::parse(&line);
            }
            std::thread::sleep(Duration::from_micros(100));
        }
    }

    /// For a rename whose new path is a bare name: the link in `/proc` to the directory that the name is in. It can
    /// block, since the caller's memory may be a mapping of a file.
    pub fn destination_of(self, rename: SystemCall) -> Option<PathBuf> {
        let (base, address) = rename.new_path();
        let mut path = [0; MAX_NAME + "./\0".len()];
        let length = File::open(format!("/proc/{}/mem", self.thread)).ok()?.read_at(&mut path, address).ok()?;
        let path = &path[..path[..length].iter().position(|byte| *byte == 0)?];
        let name = path.strip_prefix(b"./").unwrap_or(path);
        let link = if base == libc::AT_FDCWD { "cwd".into() } else { format!("fd/{base}") };
        let is_bare = !name.contains(&b'/') && !matches!(name, b"" | b"." | b"..");
        is_bare.then(|| format!("/proc/{}/{link}", self.thread).into())
    }

    pub fn is_in_group(self, group: u32) -> bool {
        let lists = |status: String| field(&status, "Groups").split_whitespace().any(|own| own.parse() == Ok(group));
        self.group == group || self.read("status").is_some_and(lists)
    }

    fn read(self, file: &str) -> Option<String> {
        read(self.thread, file)
    }
}

/// A call's number and arguments, and where in its program it was made.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct SystemCall {
    number: libc::c_long,
    registers: [u64; 8],
}

impl SystemCall {
    pub fn parse(line: &str) -> Option<SystemCall> {
        let mut words = line.split_whitespace();
        let number = words.next()?.parse().ok()?;
        let registers = Option::<Vec<_>>::from_iter(words.map(|word| u64::from_str_radix(word.get(2..)?, 16).ok()))?;
        Some(SystemCall { number, registers: registers.try_into().ok()? })
    }

    pub fn is_flock(&self) -> bool {
        self.number == libc::SYS_flock
    }

    /// Such a lock belongs to an open file, which other threads can unlock while this one waits.
    pub fn locks_for_open_file(&self) -> bool {
        self.is_flock() || (self.number == libc::SYS_fcntl && self.registers[1] == libc::F_OFD_SETLKW as u64)
    }

    /// As `fstat` does. The kernel does not retry that.
    pub fn describes_descriptor(&self) -> bool {
        let has_no_path = |flags: usize| self.registers[flags] & libc::AT_EMPTY_PATH as u64 != 0;
        #[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
        if self.number == libc::SYS_fstat || (self.number == libc::SYS_newfstatat && has_no_path(3)) {
            return true;
        }
        self.number == libc::SYS_statx && has_no_path(2)
    }

    /// The descriptor of an `lseek` from the file's end.
    pub fn seeks_end_of(&self) -> Option<u64> {
        (self.number == libc::SYS_lseek && self.registers[2] == libc::SEEK_END as u64).then_some(self.registers[0])
    }

    /// With `RWF_APPEND`, a flag that the kernel does not pass on.
    pub fn appends(&self) -> bool {
        self.number == libc::SYS_pwritev2 && self.registers[5] & libc::RWF_APPEND as u64 != 0
    }

    pub fn links(&self) -> bool {
        let calls = [libc::SYS_linkat];
        #[cfg(target_arch = "x86_64")]
        let calls = [calls[0], libc::SYS_link];
        calls.contains(&self.number)
    }

    pub fn renames(&self) -> bool {
        let calls = [libc::SYS_renameat2];
        #[cfg(target_arch = "x86_64")]
        let calls = [calls[0], libc::SYS_renameat, libc::SYS_rename];
        calls.contains(&self.number)
    }

    /// For a rename: the descriptor at which its new path starts, and the address of that path.
    fn new_path(&self) -> (i32, u64) {
        #[cfg(target_arch = "x86_64")]
        if self.number == libc::SYS_rename {
            return (libc::AT_FDCWD, self.registers[1]);
        }
        (self.registers[2] as i32, self.registers[3])
    }

    /// An open that may create its file.
    pub fn creates(&self) -> bool {
        let has_flag = |flags: usize| self.registers[flags] & libc::O_CREAT as u64 != 0;
        #[cfg(target_arch = "x86_64")]
        if self.number == libc::SYS_creat || (self.number == libc::SYS_open && has_flag(1)) {
            return true;
        }
        self.number == libc::SYS_openat && has_flag(2)
    }

    /// These ask for a directory's attributes only to check the caller's rights, and show them to nobody.
    pub fn only_checks_rights(&self) -> bool {
        let calls = [libc::SYS_openat, libc::SYS_openat2, libc::SYS_unlinkat];
        #[cfg(target_arch = "x86_64")]
        let calls = [&calls[..], &[libc::SYS_open, libc::SYS_creat, libc::SYS_unlink, libc::SYS_rmdir]].concat();
        calls.contains(&self.number) || self.renames() || self.makes_name()
    }

    /// These lock their file, and only then ask for its attributes.
    pub fn locks_its_target(&self) -> bool {
        use libc::*;
        let setting = [SYS_setxattr, SYS_lsetxattr, SYS_fsetxattr, SYS_utimensat];
        setting.contains(&self.number) || [SYS_removexattr, SYS_lremovexattr, SYS_fremovexattr].contains(&self.number)
    }

    /// The kernel does not retry these if the lookup of the new name gets ESTALE.
    pub fn makes_name(&self) -> bool {
        let calls = [libc::SYS_mkdirat, libc::SYS_mknodat, libc::SYS_symlinkat, libc::SYS_bind];
        #[cfg(target_arch = "x86_64")]
        let calls = [&calls[..], &[libc::SYS_mkdir, libc::SYS_mknod, libc::SYS_symlink]].concat();
        self.links() || calls.contains(&self.number)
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
        self.thread != 0 && (!is_in_state(self.thread, &['R', 'D']) || self.has_had_the_processor())
    }

    pub fn has_had_the_processor(&self) -> bool {
        let times = self.first_seen.zip(nanoseconds_run(self.thread));
        times.is_some_and(|(first, now)| now > first + LONGEST_TAKING)
    }
}

/// Whether the thread is running, or waiting for a processor.
pub fn is_runnable(thread: u32) -> bool {
    is_in_state(thread, &['R'])
}

fn is_in_state(thread: u32, states: &[char]) -> bool {
    read(thread, "status").is_some_and(|status| field(&status, "State").starts_with(states))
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
