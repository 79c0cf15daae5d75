//! The model test: random system calls, made in turn on three mounts and on a local directory, must have the same results.
//! A seed fixes the calls, though not the timing of recalls.

mod calls;
mod choice;

use std::collections::VecDeque;
use std::io;
use std::net::{Shutdown, TcpListener, TcpStream};
use std::process::Command;
use std::sync::Arc;
use std::time::Duration;

use calls::{Call, Side};
use choice::Chooser;
use parking_lot::Mutex;

use crate::rig;
use crate::rig::{Mounted, PROGRAM, Rig, seeds};

const CALLS: usize = 1500;
const CALLS_PER_FAULT: usize = 200;
const NVRAM: &str = "--nvram-file nv --nvram 4MiB";
/// The flags of the three mounts, by the seed.
const MIXES: [[&str; 3]; 4] = [
    ["", "", ""],
    ["", NVRAM, "--cache 1MiB"],
    ["", "--consistency sprite", ""],
    ["--consistency sprite", "--consistency sprite", NVRAM],
];

/// Passes connections on to the server, and can cut them.
struct Relay {
    address: String,
    connections: Arc<Mutex<Vec<TcpStream>>>,
}

impl Relay {
    fn to(server: String) -> Relay {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let relay = Relay { address: listener.local_addr().unwrap().to_string(), connections: Arc::default() };
        let connections = Arc::downgrade(&relay.connections);
        std::thread::spawn(move || {
            for near in listener.incoming().map(Result::unwrap) {
                let Some(connections) = connections.upgrade() else { return };
                let Ok(far) = TcpStream::connect(&server) else { continue };
                for (from, to) in [(&near, &far), (&far, &near)] {
                    let (mut from, mut to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
                    _ = to.set_nodelay(true);
                    std::thread::spawn(move || (io::copy(&mut from, &mut to), to.shutdown(Shutdown::Both)));
                }
                connections.lock().extend([near, far]);
            }
        });
        relay
    }

    fn cut(&self) {
        self.connections.lock().drain(..).for_each(|connection| _ = connection.shutdown(Shutdown::Both));
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.connections = Arc::default();
        _ = TcpStream::connect(&self.address);
    }
}

struct Run {
    seed: u64,
    chooser: Chooser,
    history: VecDeque<String>,
    local: Side,
    /// Dropped before the mounts are.
    sides: Vec<Side>,
    mounts: Vec<Mounted>,
    relay: Relay,
    rig: Rig,
}

impl Run {
    fn start(rig: Rig, seed: u64) -> Run {
        let (relay, local) = (Relay::to(rig.address.clone()), Side::new(rig.path("local")));
        let (chooser, (history, sides, mounts)) = (Chooser::new(seed), Default::default());
        let mut run = Run { seed, chooser, history, local, sides, mounts, relay, rig };
        run.mounts = (0..3).map(|mount| run.mount(mount)).collect();
        run.sides = run.mounts.iter().map(|mount| Side::new(mount.at("top"))).collect();
        [&run.local, &run.sides[0]].into_iter().for_each(|side| std::fs::create_dir(&side.top).unwrap());
        run
    }

    fn flags(&self, mount: usize) -> &'static str {
        MIXES[self.seed as usize % MIXES.len()][mount]
    }

    fn mount(&self, mount: usize) -> Mounted {
        self.rig.mount_with(Command::new(PROGRAM), &self.relay.address, &format!("m{mount}"), self.flags(mount))
    }

    fn note(&mut self, event: String) {
        self.history.push_back(event);
    }

    /// Returns whether it succeeded.
    fn call(&mut self, mount: usize, call: &Call) -> bool {
        let (expected, mut got) = (self.local.make(call), self.sides[mount].make(call));
        // A mapping of a file that another client has open for writing is promised to follow within a second.
        for _ in (0..200).filter(|_| matches!(call, Call::ReadKeptMapping(_))) {
            if got != expected {
                std::thread::sleep(Duration::from_millis(50));
                got = self.sides[mount].make(call);
            }
        }
        self.note(format!("m{mount} {call:?} -> {got:?}"));
        assert!(
            got == expected,
            "seed {}:\n{}\nlocally: {expected:?}",
            self.seed,
            self.history.make_contiguous().join("\n")
        );
        if let Call::Close(slot) = call {
            self.chooser.slots.remove(slot);
        }
        got.is_ok()
    }

    /// None of these may lose anything.
    fn fault(&mut self) {
        let (kind, mount) = (self.chooser.random.u8(..3), self.chooser.random.usize(..3));
        self.note(
            ["the server is killed".into(), "connections are cut".into(), format!("m{mount} restarts")][kind as usize]
                .clone(),
        );
        for (slot, (owner, _)) in self.chooser.slots.clone() {
            if kind == 2 && owner == mount {
                self.call(owner, &Call::Close(slot));
            }
        }
        match kind {
            0 => self.rig.restart_server(),
            1 => self.relay.cut(),
            _ => {
                let old = self.mounts.remove(mount);
                if self.flags(mount) == NVRAM {
                    drop(old)
                } else {
                    old.stop()
                }
                self.mounts.insert(mount, self.mount(mount));
            }
        }
    }

    fn go(&mut self, has_faults: bool) {
        // Long turns let leases pay, so that the kernel has something to be stale with.
        let (mut mount, turn) = (0, [1, 4, 12, 50][self.chooser.random.usize(..4)]);
        for _ in 0..crate::rig::shortened(CALLS) {
            if self.chooser.random.u8(..turn) == 0 {
                mount = self.chooser.random.usize(..3);
            }
            if has_faults && self.chooser.random.usize(..CALLS_PER_FAULT) == 0 {
                self.fault();
            }
            let (call, held) = self.chooser.choose(mount, &self.local);
            if let (true, Call::Open(slot, ..)) = (self.call(mount, &call), &call) {
                self.chooser.slots.insert(*slot, (mount, held));
            }
            if let Some((other, look)) = self.chooser.witness(mount, &call, &self.local) {
                self.call(other, &look);
            }
        }
        (0..3).for_each(|mount| assert!(self.call(mount, &Call::Tree)));
    }
}

#[test]
fn random_calls_on_three_mounts_match_a_local_directory() {
    for seed in seeds(4) {
        let mut run = Run::start(rig!(""), seed);
        run.go(false);
        run.mounts.iter().for_each(Mounted::assert_met_no_deadline);
    }
}

#[test]
fn they_match_across_kills_and_cut_connections() {
    for seed in seeds(2) {
        Run::start(rig!(""), seed).go(true);
    }
}
