//! Generated activities are written as scripts of small steps, such as starting a program or reading a file. This
//! module turns each step into events, and gives it the time that it would take on a workstation of 1991.

use std::ops::Range;

use spritefs_common::units::KIB;
use spritefs_common::{Result, Time};

use super::world::{ANY_FILE, Distribution, OPEN_DURATION, World, value_at};
use crate::trace::{Access, Action, Builder, Op};

const BYTES_PER_SECOND: f64 = 700_000.0;
pub const TRANSFER: u64 = 32 * KIB;

/// A program, with the sizes in KiB of its text and of the memory that it touches as it starts.
#[derive(Clone, Copy)]
pub struct Program(pub &'static str, pub u64, pub u64);

pub struct Script {
    pub world: World,
    /// On whose workstation the next step happens, and when.
    pub user: u32,
    pub now: f64,
    pub pid: u64,
    actions: Vec<(f64, Action)>,
}

impl Script {
    pub fn new(world: World, user: u32, now: f64) -> Script {
        Script { world, user, now, pid: 0, actions: Vec::new() }
    }

    /// Hands over what happens before `end`.
    pub fn hand_over(&mut self, builder: &mut Builder, end: f64) -> Result<()> {
        for (time, action) in self.actions.drain(..).filter(|(time, _)| *time <= end) {
            let slot = builder.slot(Time((time * 1e6) as i64 * 1000), 0, builder.events() + 1);
            builder.push(slot, action)?;
        }
        Ok(())
    }

    pub fn act(&mut self, path: &str, op: Op) {
        self.now += match op {
            Op::Read { length, .. } | Op::Write { length, .. } => 0.001 + length as f64 / BYTES_PER_SECOND,
            _ => self.world.between(0.001, 0.006),
        };
        let action = Action {
            client: self.user,
            pid: self.pid.to_string(),
            handle: String::new(),
            path: path.into(),
            op,
            is_copy: false,
        };
        self.actions.push((self.now, action));
    }

    pub fn wait(&mut self, least: f64, most: f64) {
        self.now += self.world.between(least, most);
    }

    /// A range of the process's memory, in KiB.
    pub fn touch(&mut self, range: Range<u64>, access: Access) {
        self.act("", Op::Touch { offset: range.start * KIB, length: (range.end - range.start) * KIB, access });
    }

    /// A program without text starts with no exec.
    fn start(&mut self, Program(name, text, data): Program) {
        self.world.last_pid += 1;
        self.pid = self.world.last_pid;
        if text > 0 {
            let path = format!("/bin/{name}");
            self.size_or(&path, |_| text * KIB);
            self.act(&path, Op::Exec);
        }
        self.touch(0..data, Access::Write);
    }

    /// Runs `steps` as a process of its own.
    pub fn run(&mut self, program: Program, steps: impl FnOnce(&mut Self)) {
        let parent = self.pid;
        self.start(program);
        steps(self);
        self.act("", Op::Exit);
        self.pid = parent;
    }

    /// Runs `steps` in the user's one process of this program, which never exits.
    pub fn wake(&mut self, program: Program, steps: impl FnOnce(&mut Self)) {
        let parent = self.pid;
        match self.world.residents.get(&(self.user, program.0)) {
            Some(pid) => self.pid = *pid,
            None => self.start(program),
        }
        self.world.residents.insert((self.user, program.0), self.pid);
        steps(self);
        self.pid = parent;
    }

    /// Runs `steps` for `user`, from now on, without holding up what follows.
    pub fn meanwhile(&mut self, user: u32, steps: impl FnOnce(&mut Self)) {
        let resume = (std::mem::replace(&mut self.user, user), self.now);
        steps(self);
        (self.user, self.now) = resume;
    }

    pub fn home(&self, name: &str) -> String {
        format!("/users/user{}/{name}", self.user + 1)
    }

    pub fn temporary(&self, name: &str) -> String {
        format!("/tmp/client{}/{name}{}", self.user + 1, self.pid)
    }

    /// A lasting file's size. One that has not been mentioned yet existed beforehand.
    pub fn size_or(&mut self, path: &str, first: impl FnOnce(&mut World) -> u64) -> u64 {
        if let Some(size) = self.world.sizes.get(path) {
            return *size;
        }
        let length = first(&mut self.world);
        self.world.sizes.insert(path.into(), length);
        let op = Op::Exists { length, directory: false };
        self.actions.push((
            0.0,
            Action {
                client: self.user,
                pid: String::new(),
                handle: String::new(),
                path: path.into(),
                op,
                is_copy: false,
            },
        ));
        length
    }

    /// Files with one name but for its digits are drawn as a series.
    pub fn size_from(&mut self, path: &str, distribution: Distribution) -> u64 {
        self.size_or(path, |world| world.size(&path.replace(|letter: char| letter.is_ascii_digit(), ""), distribution))
    }

    pub fn size(&mut self, path: &str) -> u64 {
        self.size_from(path, ANY_FILE)
    }

    pub fn transfer(&mut self, path: &str, writes: bool, bytes: Range<u64>) {
        for offset in bytes.clone().step_by(TRANSFER as usize) {
            let length = TRANSFER.min(bytes.end - offset);
            self.act(path, if writes { Op::Write { offset, length } } else { Op::Read { offset, length } });
        }
    }

    /// Asks for `bytes` of a file of `size`. It takes as long however many there are, and the trace has those that it
    /// got.
    pub fn sample(&mut self, path: &str, bytes: Range<u64>, size: u64) {
        self.now += bytes.end.saturating_sub(size) as f64 / BYTES_PER_SECOND;
        self.act(path, Op::Read { offset: bytes.start, length: bytes.end.min(size) - bytes.start });
    }

    /// Opens the file around `steps`.
    pub fn with_open(&mut self, path: &str, access: Access, steps: impl FnOnce(&mut Self)) {
        self.act(path, Op::Open(access));
        steps(self);
        self.act(path, Op::Close);
    }

    pub fn read_to(&mut self, path: &str, end: u64) {
        self.with_open(path, Access::Read, |script| script.transfer(path, false, 0..end));
    }

    /// As [`Script::read_to`], but works on what it read before closing the file.
    pub fn study(&mut self, path: &str, end: u64) {
        let done = self.now + value_at(OPEN_DURATION, self.world.random.f64());
        self.with_open(path, Access::Read, |script| {
            script.transfer(path, false, 0..end);
            script.now = script.now.max(done);
        });
    }

    /// Studies a lasting file whole, and returns its size.
    pub fn read(&mut self, path: &str) -> u64 {
        let size = self.size(path);
        self.study(path, size);
        size
    }

    pub fn create(&mut self, path: &str, size: u64) {
        self.with_open(path, Access::Write, |script| script.transfer(path, true, 0..size));
    }

    /// Empties a lasting file and writes it anew.
    pub fn rewrite(&mut self, path: &str, size: u64, sync: bool) {
        self.with_open(path, Access::Write, |script| {
            if script.world.sizes.insert(path.into(), size).is_some() {
                script.act(path, Op::Truncate { length: 0 });
            }
            script.transfer(path, true, 0..size);
            if sync {
                script.act(path, Op::Fsync);
            }
        });
    }

    pub fn append(&mut self, path: &str, length: u64) {
        let size = self.size(path);
        self.world.sizes.insert(path.into(), size + length);
        self.with_open(path, Access::Write, |script| script.transfer(path, true, size..size + length));
    }
}
