//! A server and its mounts, each in a process of its own.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::ops::Range;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;

use crate::support::{Finished, ServerProcess, free_address, spritefs};

pub const PROGRAM: &str = env!("CARGO_BIN_EXE_spritefs");
/// It outlives the test, and acts when its input ends or its time is up: so not even a killed test leaves a mount.
const WATCHDOG: &str = r#"read -rt "$2"
if grep -qsF "$1" "/proc/$3/cmdline"; then kill -9 "$3"; fi
while umount -f -l "$1" || fusermount3 -uz "$1"; do :; done"#;

/// Ends the test early unless the machine has what it needs.
#[macro_export]
macro_rules! need {
    ($has:expr, $what:expr) => {
        if !$has {
            return $crate::support::skip($what);
        }
    };
}

/// A rig whose server has these flags.
#[macro_export]
macro_rules! rig {
    ($flags:expr) => {{
        $crate::need!($crate::rig::has_fuse(), "FUSE");
        $crate::rig::Rig::start($flags)
    }};
}

pub fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}

pub fn has(program: &str) -> bool {
    shell(Path::new("/"), &format!("command -v {program}")).code == 0
}

pub fn has_fuse() -> bool {
    const CAP_SYS_ADMIN: u64 = 1 << 21;
    let status = fs::read_to_string("/proc/self/status").unwrap();
    let bounds =
        u64::from_str_radix(status.lines().find_map(|line| line.strip_prefix("CapBnd:\t")).unwrap(), 16).unwrap();
    let opens = File::options().read(true).write(true).open("/dev/fuse").is_ok();
    opens && bounds & CAP_SYS_ADMIN != 0 && (is_root() || has("fusermount3"))
}

pub fn scaled(count: usize) -> usize {
    if std::env::var_os("SPRITEFS_FULL_SIZE").is_some() { count } else { count / 20 }
}

/// Of rounds or calls. An emulated machine makes a sixth of them.
pub fn shortened(count: usize) -> usize {
    if std::env::var_os("SPRITEFS_EMULATED").is_some() { count / 6 } else { count }
}

/// The first `usual` seeds, unless others are asked for.
pub fn seeds(usual: u64) -> Range<u64> {
    let Ok(asked) = std::env::var("SPRITEFS_SEEDS") else { return 0..usual };
    let (first, end) = asked.split_once("..").expect("SPRITEFS_SEEDS is FIRST..END");
    first.parse().unwrap()..end.parse().unwrap()
}

pub fn shell(folder: &Path, script: &str) -> Finished {
    Finished::of(
        Command::new("bash").args(["-euo", "pipefail", "-c", script]).env("SPRITEFS", PROGRAM).current_dir(folder),
    )
}

impl Finished {
    pub fn of(command: &mut Command) -> Finished {
        let (output, text) = (command.output().unwrap(), |bytes: Vec<u8>| String::from_utf8_lossy(&bytes).into_owned());
        Finished { code: output.status.code().unwrap_or(-1), out: text(output.stdout), err: text(output.stderr) }
    }
}

/// What the script prints. It must succeed.
#[track_caller]
pub fn run(folder: &Path, script: &str) -> String {
    let finished = shell(folder, script);
    assert_eq!(finished.code, 0, "{script}: {}{}", finished.out, finished.err);
    finished.out.trim_end().to_owned()
}

/// For what is promised to happen by itself.
#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let pause = || std::thread::sleep(Duration::from_millis(20));
    assert!((0..3000).any(|_| holds() || (pause(), false).1), "it never came true that {what}");
}

pub fn signal(process: u32, signal: Signal) {
    kill_process(Pid::from_raw(process as i32).unwrap(), signal).unwrap();
}

/// Returns once none of its threads runs.
pub fn freeze(process: u32) {
    signal(process, Signal::STOP);
    let is_stopped =
        |task: PathBuf| fs::read_to_string(task.join("status")).map_or(true, |status| status.contains("(stopped)"));
    eventually("it stopped", || {
        fs::read_dir(format!("/proc/{process}/task")).unwrap().all(|task| is_stopped(task.unwrap().path()))
    });
}

/// In bytes. `line` begins one in the process's status.
pub fn memory(process: u32, line: &str) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{process}/status")).unwrap();
    status.lines().find_map(|found| found.strip_prefix(line)?.split_whitespace().next()?.parse::<u64>().ok()).unwrap()
        << 10
}

pub fn errno<T>(outcome: std::io::Result<T>) -> Option<i32> {
    outcome.err()?.raw_os_error()
}

pub fn names(directory: impl AsRef<Path>) -> Vec<String> {
    let mut names =
        Vec::from_iter(fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap()));
    names.sort();
    names
}

pub fn both<T: Send>(mounts: [&Mounted; 2], work: impl Fn(usize, &Mounted) -> T + Sync) -> [T; 2] {
    let work = &work;
    std::thread::scope(|scope| {
        [0, 1].map(|side| scope.spawn(move || work(side, mounts[side]))).map(|side| side.join().unwrap())
    })
}

pub struct Rig {
    pub server: Option<ServerProcess>,
    pub address: String,
    flags: String,
    folder: TempDir,
    /// A child process closes what it inherits, and would wait for another test's frozen mount.
    _alone: MutexGuard<'static, ()>,
}

impl Rig {
    pub fn start(flags: &str) -> Rig {
        let mut rig = Rig { flags: flags.into(), ..Rig::without_server() };
        rig.restart_server();
        rig
    }

    pub fn without_server() -> Rig {
        static ALONE: Mutex<()> = Mutex::new(());
        let (_alone, folder) = (ALONE.lock(), tempfile::tempdir().unwrap());
        fs::set_permissions(folder.path(), PermissionsExt::from_mode(0o755)).unwrap();
        Rig { server: None, address: free_address(), flags: String::new(), folder, _alone }
    }

    /// As after `kill -9`.
    pub fn restart_server(&mut self) {
        self.server = None;
        self.server = Some(ServerProcess::start_on(&self.address, &self.path("store"), &self.flags));
    }

    pub fn server_pid(&self) -> u32 {
        self.server.as_ref().unwrap().pid()
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    #[track_caller]
    pub fn run(&self, script: &str) -> String {
        run(self.folder.path(), script)
    }

    pub fn status(&self) -> Value {
        spritefs(&format!("status {} --json", self.address), "").json()["servers"][0].take()
    }

    pub fn mount(&self, name: &str, flags: &str) -> Mounted {
        self.mount_with(Command::new(PROGRAM), &self.address, name, flags)
    }

    pub fn pair(&self) -> (Mounted, Mounted) {
        (self.mount("a", ""), self.mount("b", ""))
    }

    /// `command` runs the program.
    pub fn mount_with(&self, mut command: Command, source: &str, name: &str, flags: &str) -> Mounted {
        let directory = self.path(name);
        _ = fs::create_dir(&directory);
        command.args(["mount", "--foreground", source]).arg(&directory).args(flags.split_whitespace());
        command.current_dir(self.folder.path()).env("XDG_CACHE_HOME", self.path("cache"));
        let mut child = command.stderr(Stdio::piped()).spawn().unwrap();
        let _watchdog = Watchdog::over(&directory, child.id());
        let (mut lines, mut said) =
            (BufReader::new(child.stderr.take().unwrap()).lines().map(Result::unwrap), String::new());
        assert!(
            lines.by_ref().inspect(|line| said += line).any(|line| line.contains("INFO mounted ")),
            "it did not mount: {said}"
        );
        let log = Arc::new(Mutex::new(String::new()));
        let written = log.clone();
        let copy = move || {
            for line in lines {
                eprintln!("{line}");
                *written.lock() += &line;
            }
        };
        Mounted { directory, child, log, logger: Some(std::thread::spawn(copy)), _watchdog }
    }
}

pub struct Watchdog(Child);

impl Watchdog {
    pub fn over(directory: &Path, process: u32) -> Watchdog {
        let (mut command, seconds) = (Command::new("bash"), scaled(3600) * 6 / shortened(6));
        command.args(["-c", WATCHDOG, "watchdog"]).arg(directory).args([seconds.to_string(), process.to_string()]);
        Watchdog(
            command.process_group(0).stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap(),
        )
    }
}

impl Drop for Watchdog {
    fn drop(&mut self) {
        _ = self.0.wait();
    }
}

pub struct Mounted {
    pub directory: PathBuf,
    child: Child,
    log: Arc<Mutex<String>>,
    logger: Option<JoinHandle<()>>,
    _watchdog: Watchdog,
}

impl Mounted {
    pub fn at(&self, path: impl AsRef<Path>) -> PathBuf {
        self.directory.join(path)
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    #[track_caller]
    pub fn put(&self, path: &str, data: impl AsRef<[u8]>) {
        fs::write(self.at(path), data).unwrap()
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> Vec<u8> {
        fs::read(self.at(path)).unwrap()
    }

    /// For reading and writing. A missing file is created.
    #[track_caller]
    pub fn open(&self, path: &str) -> File {
        File::options().read(true).write(true).create(true).truncate(false).open(self.at(path)).unwrap()
    }

    #[track_caller]
    pub fn run(&self, script: &str) -> String {
        run(&self.directory, script)
    }

    pub fn flush(&self) {
        spritefs_mount::control::flush(&self.directory).unwrap()
    }

    pub fn status(&self) -> spritefs_mount::control::MountStatus {
        spritefs_mount::control::status(&self.directory).unwrap()
    }

    /// Waits for its process to end.
    pub fn ended(&mut self) -> Finished {
        let code = self.child.wait().unwrap().code().unwrap_or(-1);
        self.logger.take().unwrap().join().unwrap();
        Finished { code, out: String::new(), err: self.log.lock().clone() }
    }

    #[track_caller]
    pub fn await_log(&self, words: &str) {
        eventually(&format!("it logs {words:?}"), || self.log.lock().contains(words))
    }

    /// Stops the mount. Only for calls made one at a time: on a busy machine, another thread's lock can look the same.
    #[track_caller]
    pub fn assert_never_waited_for_itself(mut self) {
        signal(self.pid(), Signal::TERM);
        assert!(!self.ended().err.contains("a call has waited for a"));
    }

    /// With no fault, no call may have waited for a timer.
    #[track_caller]
    pub fn assert_met_no_deadline(&self) {
        assert!(!self.log.lock().contains("waited for a deadline"));
    }

    #[track_caller]
    pub fn stop(mut self) {
        signal(self.pid(), Signal::TERM);
        assert_eq!(self.ended().code, 0);
    }
}

impl Drop for Mounted {
    fn drop(&mut self) {
        _ = self.child.kill();
        // A notice that is stuck in the kernel would hold up the wait.
        _ = spritefs_mount::mount_table::unmount(&self.directory, rustix::mount::UnmountFlags::FORCE);
        _ = self.child.wait();
    }
}

pub fn kernel_version() -> [u32; 2] {
    let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
    let mut numbers = release.split(|letter: char| !letter.is_ascii_digit());
    [(); 2].map(|()| numbers.next().unwrap().parse().unwrap())
}
