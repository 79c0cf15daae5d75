//! Ways to run the product from a test.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use spritefs_client::{Client, ClientConfig, OpenMode, Policy};
use spritefs_common::{ManualClock, Result};
use spritefs_lab::model::Survey;
use spritefs_lab::replay::{Options, Outcome, Progress, Route, Settings, replay};
use spritefs_lab::trace::{ReadOptions, Trace};
use spritefs_server::store::{Devices, StoreConfig};
use spritefs_server::{Server, ServerConfig};

pub const HEADER: &str = "time,client,pid,op,path,offset,length,arg\n";

pub struct Finished {
    pub code: i32,
    pub out: String,
    pub err: String,
}

impl Finished {
    pub fn json(&self) -> Value {
        assert_eq!(self.code, 0, "{}", self.err);
        serde_json::from_str(&self.out).unwrap()
    }

    #[track_caller]
    pub fn assert_fails(&self, code: i32, saying: &[&str]) {
        assert_eq!(self.code, code, "{}", self.err);
        saying.iter().for_each(|words| assert!(self.err.contains(words), "no {words:?} in: {}", self.err));
    }
}

/// Runs the binary in `folder`, with arguments that are separated by spaces.
pub fn spritefs_in(folder: &Path, arguments: &str, input: &[u8]) -> Finished {
    let mut command = Command::new(env!("CARGO_BIN_EXE_spritefs"));
    command.args(arguments.split_whitespace()).current_dir(folder);
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let (mut stdin, input) = (child.stdin.take().unwrap(), input.to_vec());
    std::thread::spawn(move || stdin.write_all(&input));
    let output = child.wait_with_output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    Finished { code: output.status.code().unwrap(), out: text(output.stdout), err: text(output.stderr) }
}

pub fn spritefs(arguments: &str, input: impl AsRef<[u8]>) -> Finished {
    spritefs_in(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests"), arguments, input.as_ref())
}

/// Says that a test could not run here. In CI, that is a failure.
pub fn skip(what: &str) {
    let test = std::thread::current().name().unwrap_or_default().to_owned();
    assert!(std::env::var_os("SPRITEFS_NO_SKIPS").is_none(), "{test} needs {what}");
    // Past the harness, which hides what a passing test prints.
    _ = writeln!(std::io::stderr(), "SKIPPED {test}: it needs {what}");
}

pub fn parse(text: impl Into<Vec<u8>>) -> Result<Trace> {
    Trace::parse("t.csv", text, &ReadOptions::default())
}

/// Every run is checked for mismatches and for its books.
pub fn replay_trace(trace: &Trace, runs: &[Settings], route: Route) -> Vec<Outcome> {
    replay_with(trace, runs, &Options { route, seed: 1, ..Options::default() })
}

pub fn replay_with(trace: &Trace, runs: &[Settings], options: &Options) -> Vec<Outcome> {
    let outcomes = replay(trace, &Survey::of(trace).unwrap(), runs, options, &Progress::default()).unwrap();
    outcomes.iter().for_each(|outcome| assert_eq!(outcome.fault(), None, "{:?}", outcome.settings));
    outcomes
}

/// `rows` are separated by spaces or newlines.
pub fn replay_rows(rows: &str, settings: Settings) -> Outcome {
    replay_trace(&parse(trace_of(rows)).unwrap(), &[settings], Route::Direct).remove(0)
}

/// The text of a trace whose rows are separated by spaces or newlines.
pub fn trace_of(rows: &str) -> String {
    HEADER.to_owned() + &rows.split_whitespace().collect::<Vec<_>>().join("\n") + "\n"
}

/// A server in memory, on a clock of its own.
pub struct Cluster {
    pub server: Server,
    pub clock: Arc<ManualClock>,
}

impl Cluster {
    pub fn start() -> Cluster {
        let clock = Arc::new(ManualClock::default());
        let config = ServerConfig::new(StoreConfig::default(), clock.clone(), 1);
        Cluster { server: Server::start(Devices::in_memory(), config).unwrap(), clock }
    }

    pub fn config(&self, name: &str, policy: Policy) -> ClientConfig {
        ClientConfig { clock: self.clock.clone(), ..ClientConfig::new(name, policy) }
    }

    pub async fn client(&self, name: &str) -> Client {
        Client::attach(Arc::new(self.server.clone()), self.config(name, Policy::Delayed)).await.unwrap()
    }
}

pub async fn put(client: &Client, path: &str, data: &[u8]) {
    let handle = client.open(path, OpenMode::Create).await.unwrap();
    client.write(&handle, 0, data).await.unwrap();
    client.close(handle).await.unwrap();
}

pub async fn get(client: &Client, path: &str) -> Result<Vec<u8>> {
    let handle = client.open(path, OpenMode::Read).await?;
    let data = client.read(&handle, 0, u64::MAX).await;
    client.close(handle).await.and(data)
}

/// For a process that must be named before it starts. Each is on a loopback address of its own, where no connection
/// can take its port meanwhile.
pub fn free_address() -> String {
    static TAKEN: AtomicU8 = AtomicU8::new(2);
    let host = Ipv4Addr::new(127, 0, 0, TAKEN.fetch_add(1, Ordering::Relaxed));
    TcpListener::bind((host, 0)).unwrap().local_addr().unwrap().to_string()
}

pub fn scrape(address: &str) -> String {
    let (mut socket, mut page) = (TcpStream::connect(address).unwrap(), String::new());
    socket.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").and_then(|()| socket.read_to_string(&mut page)).unwrap();
    page
}

/// 0 for one that is not there yet.
pub fn metric(address: &str, name: &str) -> f64 {
    scrape(address).lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' ')?.parse().ok()).unwrap_or(0.0)
}

/// `spritefs serve` or `spritefs agent` on loopback. Killed when dropped.
pub struct ServerProcess {
    child: Child,
    pub address: String,
}

impl ServerProcess {
    pub fn start(data: &Path, flags: &str) -> ServerProcess {
        ServerProcess::start_on("127.0.0.1:0", data, flags)
    }

    pub fn start_on(address: &str, data: &Path, flags: &str) -> ServerProcess {
        ServerProcess::spawn(
            Command::new(env!("CARGO_BIN_EXE_spritefs")).args(["serve", "--listen", address, "--data"]).arg(data),
            flags,
        )
    }

    pub fn agent(address: &str, flags: &str) -> ServerProcess {
        ServerProcess::spawn(Command::new(env!("CARGO_BIN_EXE_spritefs")).args(["agent", "--listen", address]), flags)
    }

    pub fn spawn(command: &mut Command, flags: &str) -> ServerProcess {
        command.args(flags.split_whitespace());
        let mut child = command.stderr(Stdio::piped()).spawn().unwrap();
        let (mut log, mut said) = (BufReader::new(child.stderr.take().unwrap()).lines(), String::new());
        let address = log.by_ref().map(Result::unwrap).find_map(|line| {
            said += &line;
            Some(line.split_once("listening on ")?.1.to_owned())
        });
        std::thread::spawn(move || log.count());
        ServerProcess { address: address.unwrap_or_else(|| panic!("the server did not start: {said}")), child }
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn stop(mut self) -> ExitStatus {
        kill_process(Pid::from_child(&self.child), Signal::TERM).unwrap();
        self.child.wait().unwrap()
    }
}

impl Drop for ServerProcess {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

pub fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

pub fn copy_tree(from: &Path, to: &Path) {
    std::fs::create_dir_all(to).unwrap();
    for entry in from.read_dir().unwrap().map(Result::unwrap) {
        let target = to.join(entry.file_name());
        if entry.path().is_dir() {
            copy_tree(&entry.path(), &target)
        } else {
            std::fs::copy(entry.path(), target).map(drop).unwrap()
        }
    }
}
