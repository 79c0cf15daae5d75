//! The server's side of a run: it is started again whenever it dies, and with a bucket it can move to another machine.

use std::sync::Arc;

use parking_lot::Mutex;
use spritefs_common::{ErrorKind, Result};
use spritefs_server::store::bucket::{BucketConfig, Durability};
use spritefs_server::store::disk::{Disk, Object};
use spritefs_server::store::{Devices, Findings, Site, StoreConfig, claim, inspect};
use spritefs_server::{Server, ServerConfig, fsck};
use tokio::sync::Notify;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use crate::cloud::{Cloud, Uplink};
use crate::devices::{Machine, Process};
use crate::world::{LEASE, RunningServer, World};

pub struct Service {
    world: Arc<World>,
    pub store: StoreConfig,
    /// If it is not the usual.
    pub max_leases: Option<usize>,
    pub bucket: Option<(Arc<Cloud>, BucketConfig)>,
    machine: Mutex<Arc<Machine>>,
    uplink: Mutex<Option<Arc<Uplink>>>,
    moved: Notify,
}

fn devices(process: &Process) -> Devices {
    Devices::new(Arc::new(process.clone()), process.nvram())
}

fn site(devices: Devices) -> Site {
    Site { devices, cache: tempfile::tempfile().unwrap() }
}

impl Service {
    pub fn new(world: Arc<World>, machine: Arc<Machine>, store: StoreConfig, bucket: Option<BucketConfig>) -> Service {
        let bucket = bucket.map(|config| (Cloud::new(world.clone()), config));
        let (machine, uplink, moved) = (Mutex::new(machine), Mutex::default(), Notify::new());
        Service { world, store, max_leases: None, bucket, machine, uplink, moved }
    }

    pub fn machine(&self) -> Arc<Machine> {
        self.machine.lock().clone()
    }

    /// Returns only if the server cannot be started.
    pub async fn keep(&self) {
        let world = &self.world;
        loop {
            let (machine, has_faults) = (self.machine(), world.state().has_faults);
            let process = machine.start();
            if has_faults && world.chance(0.25) {
                machine.set_fuse(Some(world.draw(|random| random.u32(..25))));
            }
            match self.start(&process).await {
                Ok(server) => {
                    let mut tasks = JoinSet::new();
                    tasks.spawn(server.clone().keep_store());
                    tasks.spawn(server.clone().keep_leases());
                    self.bucket.is_some().then(|| tasks.spawn(server.clone().keep_bucket()));
                    world.note("the server is up");
                    world.state().server = Some(RunningServer { server, process: process.clone(), tasks });
                    tokio::select! {
                        biased;
                        () = self.moved.notified() => continue,
                        () = process.death() => {}
                    }
                    let dead = world.state().server.take();
                    drop(dead);
                }
                Err(error) if self.bucket.is_some() && error.kind() == ErrorKind::Unavailable => {
                    world.note(format_args!("the server cannot start yet: {error}"));
                    sleep(world.span(LEASE)).await;
                    continue;
                }
                Err(error) if process.is_alive() => {
                    return world.violation(format_args!("the server cannot start: {error}"));
                }
                Err(_) => world.fault("crashes in recovery", "server"),
            }
            let loses_power = world.chance(0.6);
            loses_power.then(|| machine.cut_power());
            world.fault(if loses_power { "server power cuts" } else { "server kills" }, "server");
            self.check("after a crash").await;
            sleep(world.span(2 * LEASE)).await;
        }
    }

    async fn start(&self, process: &Process) -> Result<Server> {
        let usual = ServerConfig::new(self.store, self.world.clone(), self.world.draw(|random| random.u64(..)));
        let config = ServerConfig { lease: LEASE, max_leases: self.max_leases.unwrap_or(usual.max_leases), ..usual };
        let Some((cloud, settings)) = &self.bucket else { return Server::start(devices(process), config) };
        let (uplink, seed) = (cloud.uplink(Some(process.clone())), self.world.draw(|random| random.u64(..)));
        *self.uplink.lock() = Some(uplink.clone());
        Server::start(claim(site(devices(process)), uplink, *settings, self.store, seed).await?, config)
    }

    /// fsck, of the server's machine and of the bucket alone. No server may be running on that machine.
    pub async fn check(&self, when: &str) {
        let (machine, mut stores) = (self.machine(), Vec::new());
        let process = machine.start();
        match &self.bucket {
            None => stores.push(("", Ok(devices(&process)))),
            Some((cloud, _)) => {
                stores.push((" of the bucket", inspect(site(Devices::in_memory()), cloud.uplink(None)).await));
                if process.list().unwrap().contains(&Object::Checkpoint) {
                    stores.push((" of the stage", inspect(site(devices(&process)), cloud.uplink(None)).await));
                }
            }
        }
        for (which, devices) in stores {
            let report = devices.and_then(fsck::check);
            let is_leak =
                |place: &String| self.bucket.iter().any(|(cloud, _)| !cloud.once_deleted.lock().contains(place));
            let problems = |findings: Findings| {
                let leaks =
                    findings.strays.into_iter().filter(is_leak).map(|place| format!("{place} was never deleted"));
                Vec::from_iter(leaks.chain(findings.problems))
            };
            for problem in report.map_or_else(|error| vec![error.to_string()], |report| problems(report.findings)) {
                self.world.violation(format_args!("fsck{which} {when}: {problem}"));
            }
        }
        if machine.hardware().most_disk_bytes > self.store.capacity {
            self.world.violation(format_args!("the store has been over its capacity, as seen {when}"));
        }
    }

    /// Perhaps an outage; or where the bucket has all that was acknowledged, a takeover.
    pub fn disturb_bucket(&self) {
        let (world, Some((cloud, settings))) = (&self.world, &self.bucket) else { return };
        let (until, kind) = (Instant::now() + world.span(6 * LEASE), world.draw(|random| random.u8(..8)));
        cloud.weather().fault_chance = world.draw(|random| random.choice([0.0, 0.01, 0.05]).unwrap());
        let is_running = world.state().server.as_ref().is_some_and(|running| running.process.is_alive());
        if kind == 0 {
            cloud.weather().outage_end = until;
            world.fault("outages", "bucket");
        } else if kind <= 3 && is_running && settings.durability == Durability::Bucket {
            world.fault(if kind == 1 { "lost servers" } else { "takeovers from a live server" }, "server");
            if kind == 3 {
                self.uplink.lock().iter().for_each(|uplink| *uplink.stall_end.lock() = until + 2 * LEASE);
            }
            self.move_on(kind != 1);
        }
    }

    /// Starts a server on a machine with an empty disk.
    pub fn move_on(&self, old_lives_on: bool) {
        let new = Machine::new(self.world.draw(|random| random.u64(..)));
        let old = std::mem::replace(&mut *self.machine.lock(), new);
        let replaced = self.world.state().server.take().filter(|_| old_lives_on);
        let earlier = std::mem::replace(&mut self.world.state().replaced, replaced);
        drop(earlier);
        self.moved.notify_one();
        (!old_lives_on).then(|| old.kill());
    }

    pub fn calm(&self) {
        self.machine().set_fuse(None);
        self.bucket.iter().for_each(|(cloud, _)| cloud.weather().fault_chance = 0.0);
    }

    pub async fn running(&self) -> Server {
        loop {
            if let Some(running) = &self.world.state().server {
                return running.server.clone();
            }
            sleep(LEASE / 10).await;
        }
    }
}
