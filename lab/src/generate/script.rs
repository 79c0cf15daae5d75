//! The steps that activities are made of, each taking the time that it would on a workstation of 1991.

use spritefs_common::{Result, Time};

use super::world::{ANY_FILE, World};
use crate::trace::{Access, Action, Builder, Op};

const BYTES_PER_SECOND: f64 = 700_000.0;
const TRANSFER: u64 = 32 << 10;

pub struct Script<'a> {
    pub world: &'a mut World,
    /// On whose workstation the next step happens, and when.
    pub user: u32,
    pub now: f64,
    pub pid: u64,
    actions: Vec<(f64, Action)>,
}

impl<'a> Script<'a> {
    pub fn new(world: &'a mut World, user: u32, now: f64) -> Script<'a> {
        Script { world, user, now, pid: 0, actions: Vec::new() }
    }

    /// Hands over what happens before `end`. Returns when the user is free again.
    pub fn finish(self, builder: &mut Builder, end: f64) -> Result<f64> {
        for (time, action) in self.actions.into_iter().filter(|(time, _)| *time <= end) {
            let slot = builder.slot(Time((time * 1e6) as i64 * 1000), 0, builder.events() + 1);
            builder.push(slot, action)?;
        }
        Ok(self.now)
    }

    pub fn act(&mut self, path: &str, op: Op) {
        self.now += match op {
            Op::Read { length, .. } | Op::Write { length, .. } => 0.002 + length as f64 / BYTES_PER_SECOND,
            _ => self.world.between(0.002, 0.03),
        };
        let action =
            Action { client: self.user, pid: self.pid.to_string(), handle: String::new(), path: path.into(), op };
        self.actions.push((self.now, action));
    }

    pub fn wait(&mut self, least: f64, most: f64) {
        self.now += self.world.between(least, most);
    }

    /// Runs `steps` as a process of its own.
    pub fn run(&mut self, program: &str, steps: impl FnOnce(&mut Self)) {
        self.world.last_pid += 1;
        let parent = std::mem::replace(&mut self.pid, self.world.last_pid);
        let program = format!("/bin/{program}");
        self.size_from(&program, &[(0.0, 20e3), (1.0, 600e3)]);
        self.act(&program, Op::Exec);
        steps(self);
        self.act("", Op::Exit);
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
        format!("/tmp/{name}{}", self.pid)
    }

    /// A lasting file's size. One that has not been mentioned yet existed beforehand.
    pub fn size_from(&mut self, path: &str, distribution: &[(f64, f64)]) -> u64 {
        if let Some(size) = self.world.sizes.get(path) {
            return *size;
        }
        let length = self.world.size(distribution);
        self.world.sizes.insert(path.into(), length);
        let op = Op::Exists { length, directory: false };
        self.actions.push((
            0.0,
            Action { client: self.user, pid: String::new(), handle: String::new(), path: path.into(), op },
        ));
        length
    }

    pub fn size(&mut self, path: &str) -> u64 {
        self.size_from(path, ANY_FILE)
    }

    pub fn transfer(&mut self, path: &str, writes: bool, start: u64, end: u64) {
        for offset in (start..end).step_by(TRANSFER as usize) {
            let length = TRANSFER.min(end - offset);
            self.act(path, if writes { Op::Write { offset, length } } else { Op::Read { offset, length } });
        }
    }

    pub fn read_to(&mut self, path: &str, end: u64) {
        self.act(path, Op::Open(Access::Read));
        self.transfer(path, false, 0, end);
        self.act(path, Op::Close);
    }

    /// Reads a lasting file whole, and returns its size.
    pub fn read(&mut self, path: &str) -> u64 {
        let size = self.size(path);
        self.read_to(path, size);
        size
    }

    pub fn create(&mut self, path: &str, size: u64) {
        self.act(path, Op::Open(Access::Write));
        self.transfer(path, true, 0, size);
        self.act(path, Op::Close);
    }

    /// Gives a lasting file new contents, in place.
    pub fn rewrite(&mut self, path: &str, size: u64, sync: bool) {
        self.act(path, Op::Open(Access::Write));
        if self.world.sizes.insert(path.into(), size).is_some() {
            self.act(path, Op::Truncate { length: 0 });
        }
        self.transfer(path, true, 0, size);
        if sync {
            self.act(path, Op::Fsync);
        }
        self.act(path, Op::Close);
    }

    pub fn append(&mut self, path: &str, length: u64) {
        let size = self.size(path);
        self.world.sizes.insert(path.into(), size + length);
        self.act(path, Op::Open(Access::Write));
        self.transfer(path, true, size, size + length);
        self.act(path, Op::Close);
    }
}
