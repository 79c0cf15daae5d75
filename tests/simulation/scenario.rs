//! One run: set up, work under faults, end the faults, and demand convergence and a clean store.

use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use futures::future::join_all;
use spritefs_client::{Client, ClientConfig, Consistency, Journal, OpenMode, Pipeline, Policy, Prefetch, Replacement};
use spritefs_common::units::KIB;
use spritefs_common::{ErrorKind, Result};
use spritefs_server::store::StoreConfig;
use spritefs_server::store::bucket::{BucketConfig, Durability};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use crate::checker::{Ending, Life};
use crate::devices::Machine;
use crate::network::Wire;
use crate::service::Service;
use crate::workload::{CELLS, FILES, Program, REPLACED, values};
use crate::world::{LEASE, Run, World};

/// A run of many seeds that lacks any of these has not tested what it claims to.
pub const MUST_HAPPEN: [&str; 41] = [
    "lost messages",
    "partitions",
    "freezes",
    "client kills",
    "client power cuts",
    "evictions",
    "server kills",
    "server power cuts",
    "crashes in recovery",
    "full disks",
    "freed segments",
    "conflict copies",
    "redone changes",
    "prefetched bytes read",
    "recalled leases",
    "recalled ranges",
    "leases returned in batches",
    "dirty files shared in batches",
    "patches",
    "refused patches",
    "deltas",
    "documents checked",
    "copies",
    "queued changes",
    "queues taken over",
    "moved directories",
    "checks under permission leases",
    "refused locks",
    "deliveries",
    "lost deliveries",
    "slow bucket requests",
    "throttled bucket requests",
    "failed bucket requests",
    "lost bucket replies",
    "bucket requests that land late",
    "repeated puts",
    "ranged reads",
    "deleted objects",
    "outages",
    "lost servers",
    "takeovers from a live server",
];
const FAULTY_TIME: Duration = Duration::from_secs(25);
/// For files of five blocks.
const NARROW: Pipeline = Pipeline { calls: 3, blocks_per_call: 1 };
const FEW_LEASES: usize = 24;
const CONVERGENCE_DEADLINE: Duration = Duration::from_secs(600);

struct Scenario {
    seed: u64,
    is_ordered: bool,
    world: Arc<World>,
    service: Service,
    /// The last is the administrator's, and has no faults of its own.
    hosts: Vec<Arc<Machine>>,
}

/// In three seeds of four, the clients are ordered, as mounts are.
pub fn run(seed: u64) -> Run {
    run_as(seed, true, seed % 4 != 1)
}

pub fn run_unordered(seed: u64) -> Run {
    run_as(seed, true, false)
}

/// It draws nothing for leases, so that the seeds that tests name keep their histories.
pub fn run_without_leases(seed: u64) -> Run {
    run_as(seed, false, false)
}

fn run_as(seed: u64, is_mixed: bool, is_ordered: bool) -> Run {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
    runtime.block_on(async {
        let mut random = fastrand::Rng::with_seed(seed);
        let store = StoreConfig {
            segment_size: 16 * KIB,
            nvram: random.choice([0, 0, 3 * KIB, 16 * KIB, 50 * KIB]).unwrap(),
            capacity: random.choice([512 * KIB, u64::MAX]).unwrap(),
            read_cache: random.choice([0, 64 * KIB]).unwrap(),
            checkpoint_interval: random.choice([16 * KIB, 128 * KIB, 1024 * KIB]).unwrap(),
            accept_loss: false,
        };
        let hosts: Vec<_> = (0..random.usize(3..=5)).map(|_| Machine::new(random.u64(..))).collect();
        let (machine, bucket) = (Machine::new(random.u64(..)), bucket(seed).filter(|_| is_mixed));
        let world = World::new(random, hosts.len(), is_mixed);
        let mut service = Service::new(world.clone(), machine.clone(), store, bucket);
        service.max_leases = seed.is_multiple_of(5).then_some(FEW_LEASES);
        let scenario = Scenario { seed, is_ordered, world: world.clone(), service, hosts };
        world.note(format_args!("{store:?}, {bucket:?}"));
        tokio::select! {
            biased;
            () = scenario.service.keep() => {}
            outcome = timeout(CONVERGENCE_DEADLINE, scenario.play()) => match outcome {
                Ok(Ok(())) => {}
                Ok(Err(error)) => world.violation(format_args!("after the faults: {error}")),
                Err(_) => world.violation("the cluster does not converge"),
            },
        }
        world.count("freed segments", if bucket.is_none() { machine.hardware().segments_freed } else { 0 });
        let stopped = world.state().server.take();
        let replaced = world.state().replaced.take();
        drop((stopped, replaced));
        let mut state = world.state();
        let violations = state.ledger.violations();
        state.run.violations.extend(violations);
        std::mem::take(&mut state.run)
    })
}

/// Two seeds in seven have one.
fn bucket(seed: u64) -> Option<BucketConfig> {
    let durability = *Durability::ALL.get(seed as usize % 7)?;
    let mut random = fastrand::Rng::with_seed(!seed);
    let usual = BucketConfig::new(durability, random.choice([128 * KIB, 1024 * KIB]).unwrap(), LEASE);
    Some(BucketConfig { chunk: 4 * KIB, most_inline: random.choice([0, 2048]).unwrap(), ..usual })
}

impl Scenario {
    /// In six seeds of thirteen, the clients use what a mount has for speed, and at the first chance.
    fn is_eager(&self) -> bool {
        self.world.is_mixed && (self.seed + 3) % 13 < 6
    }

    fn files(&self) -> std::ops::Range<usize> {
        0..if self.world.is_mixed { FILES.len() } else { REPLACED + 1 }
    }

    async fn play(&self) -> Result<()> {
        let world = &self.world;
        self.administer(async |program| {
            for name in &FILES[..REPLACED] {
                program.client.close(program.client.open(name, OpenMode::CreateNew).await?).await?;
            }
            if world.is_mixed {
                program.client.close(program.client.open("log", OpenMode::CreateNew).await?).await?;
                program.make_homes().await?;
            }
            if self.is_eager() {
                program.save_first_document().await?;
                program.make_spool().await?;
            }
            program.replace(REPLACED).await
        })
        .await?;
        // The administrator's detach has synced the first versions of the replaced files.
        let (synced, loss_chance) = (world.moment(), world.draw(|random| random.choice([0.0, 0.003, 0.03]).unwrap()));
        world.state().ledger.writes.iter_mut().for_each(|write| write.synced = Some(synced));
        world.state().has_faults = true;
        world.state().loss_chance = loss_chance;

        let hosts = join_all((0..self.hosts.len() - 1).map(|host| self.keep_host(host)));
        tokio::select! {
            biased;
            hosts = hosts => hosts.into_iter().collect::<Result<()>>()?,
            outcome = self.cause_faults() => outcome?,
        }
        if self.service.bucket.is_some() {
            // So that all that is inspected comes from the bucket.
            self.service.running().await.stop_and_ship().await?;
            self.service.move_on(false);
        }
        self.administer(async |program| self.inspect(program).await).await?;
        let running = world.state().server.take().unwrap();
        running.server.stop_and_ship().await?;
        self.service.check("at the end").await;
        Ok(())
    }

    async fn cause_faults(&self) -> Result<()> {
        let (world, end) = (&self.world, Instant::now() + FAULTY_TIME);
        // Each seed leaves some kinds out, so that the others get deep.
        let kinds: Vec<u8> = (0..5).filter(|_| world.chance(0.6)).collect();
        while Instant::now() < end {
            sleep(world.span(Duration::from_secs(8))).await;
            let (host, until) =
                (world.draw(|random| random.usize(..self.hosts.len() - 1)), Instant::now() + world.span(6 * LEASE));
            let fuse = Some(world.draw(|random| random.u32(..30)));
            match world.draw(|random| random.choice(&kinds).copied()) {
                Some(0) => {
                    world.state().partitions[host] = until;
                    world.fault("partitions", host);
                }
                Some(1) => {
                    world.state().freezes[host] = until;
                    world.fault("freezes", host);
                }
                Some(2) if world.chance(0.5) => self.hosts[host].set_fuse(fuse),
                Some(2) => self.hosts[host].kill(),
                Some(3) => self.service.machine().set_fuse(fuse),
                Some(_) => self.service.machine().kill(),
                None => {}
            }
            self.service.disturb_bucket();
        }
        self.hosts.iter().for_each(|machine| machine.set_fuse(None));
        self.service.calm();
        world.state().loss_chance = 0.0;
        world.state().has_faults = false;
        world.note("the faults end");
        // Long after every program has ended, what dead ones left may still keep late data out of a small store.
        loop {
            sleep(CONVERGENCE_DEADLINE / 4).await;
            self.administer(async |program| self.remove_litter(program.client).await).await?;
        }
    }

    async fn remove_litter(&self, client: &Client) -> Result<()> {
        for entry in client.list("/").await? {
            if [b"filler", b"draft-"].iter().any(|start| entry.name.starts_with(*start))
                && client.remove_file(&entry.name).await.is_ok()
            {
                self.world.note(format_args!("removed {:?}", entry.name));
            }
        }
        Ok(())
    }

    fn wire(&self, host: usize, has_journal: bool, policy: Policy) -> Wire {
        let lives = &mut self.world.state().ledger.lives;
        lives.push(Life { host, has_journal, fsync_secures: has_journal || !policy.uses_nvram(), ..Life::default() });
        Wire::new(self.world.clone(), host, self.hosts[host].start(), lives.len() - 1)
    }

    fn config(&self, host: usize, policy: Policy) -> ClientConfig {
        let [seed, process] = [(); 2].map(|()| self.world.draw(|random| random.u64(1..)));
        let config = ClientConfig::new(format!("host-{host}"), policy);
        ClientConfig {
            clock: self.world.clone(),
            seed,
            process,
            runs_cleaner: true,
            attach_patience: CONVERGENCE_DEADLINE,
            ..config
        }
    }

    fn program<'a>(&self, wire: &'a Wire, client: &'a Client) -> Program<'a> {
        let Service { store, bucket, .. } = &self.service;
        Program {
            wire,
            client,
            is_ordered: self.is_ordered,
            is_eager: self.is_eager(),
            is_cramped: store.capacity < u64::MAX,
            is_unbuffered: store.nvram == 0 && bucket.is_none(),
        }
    }

    /// Each time as a new client, on a machine of its own.
    async fn administer(&self, work: impl AsyncFnOnce(&Program) -> Result<()>) -> Result<()> {
        let host = self.hosts.len() - 1;
        let mut wire = self.wire(host, false, Policy::NoCache);
        wire.process = Machine::new(0).start();
        let client = Client::attach(Arc::new(wire.clone()), self.config(host, Policy::NoCache)).await?;
        work(&self.program(&wire, &client)).await?;
        client.detach().await
    }

    /// Runs one client process after another, until one outlives the faults and detaches.
    async fn keep_host(&self, host: usize) -> Result<()> {
        let (world, machine) = (&self.world, &self.hosts[host]);
        let policy = world.draw(|random| {
            random
                .choice(Policy::ALL.into_iter().chain([Policy::Delayed, Policy::Unified]).collect::<Vec<_>>())
                .unwrap()
        });
        let has_journal = matches!(policy, Policy::Unified | Policy::WriteAside) && world.chance(0.9);
        let (cache, nvram) =
            world.draw(|random| (random.choice([2, 6, 64]).unwrap() * 4096, random.choice([1, 3, 16]).unwrap() * 4096));
        let (delay, replacement) =
            world.draw(|random| (Duration::from_secs(random.u64(..12)), random.choice(Replacement::ALL).unwrap()));
        // Not drawn, so that the seeds that tests name keep their histories.
        let prefetch = if self.seed % 3 == 1 { [Prefetch::On, Prefetch::Auto][host % 2] } else { Prefetch::Off };
        world.note(format_args!("host {host}: {policy:?}, cache {cache}, NVRAM {nvram}, journal {has_journal}"));
        loop {
            let wire = self.wire(host, has_journal, policy);
            // For each process, since one of either kind may take over the other's journal.
            let consistency =
                if world.is_mixed && world.chance(0.75) { Consistency::Lease } else { Consistency::Sprite };
            world.note(format_args!("host {host}: life {}, {consistency:?}", wire.life));
            let config = ClientConfig {
                consistency,
                ordered: self.is_ordered,
                cache,
                nvram,
                delay,
                replacement,
                prefetch,
                min_chance: 0.1,
                pipeline: (world.is_mixed && self.seed % 4 == 2).then_some(NARROW),
                tree_recall_after: self.is_eager().then_some(1),
                deltas: self.is_eager(),
                partial_leases: self.is_eager(),
                reads_ahead: self.is_eager(),
                models_kernel: true,
                ..self.config(host, policy)
            };
            let name = format!("life-{}", wire.life);
            tokio::select! {
                biased;
                () = wire.process.death() => {}
                outcome = self.freezable(host, self.live(&wire, ClientConfig { name, ..config }, has_journal)) => {
                    if wire.process.is_alive() {
                        return outcome;
                    }
                }
            }
            let ending = world.draw(|random| {
                random
                    .choice([Ending::Killed, Ending::Killed, Ending::PowerCut, Ending::PowerCut, Ending::Destroyed])
                    .unwrap()
            });
            let died = world.moment().time;
            world.state().ledger.lives[wire.life].ending = Some((died, ending));
            world.fault(
                if ending == Ending::Killed { "client kills" } else { "client power cuts" },
                format_args!("{host}, {ending:?}"),
            );
            (ending != Ending::Killed).then(|| machine.cut_power());
            sleep(world.span(4 * LEASE)).await;
            if has_journal && ending == Ending::Destroyed {
                machine.hardware().lose_nvram();
                self.evict_earlier_lives(host).await;
            }
        }
    }

    async fn evict_earlier_lives(&self, host: usize) {
        let lives: Vec<usize> = self
            .world
            .state()
            .ledger
            .lives
            .iter()
            .enumerate()
            .filter(|(_, life)| life.host == host)
            .map(|(number, _)| number)
            .collect();
        for life in lives {
            while self
                .administer(async |program| self.evict(program.client, &format!("life-{life}")).await)
                .await
                .is_err()
            {}
        }
    }

    /// An attach that arrives very late makes a second client of the same name. The error then lists their numbers.
    async fn evict(&self, administrator: &Client, name: &str) -> Result<()> {
        match administrator.evict(name).await {
            Ok(_) => self.world.count("evictions", 1),
            Err(error) if error.kind() == ErrorKind::Unavailable => return Err(error),
            Err(error) if error.to_string().starts_with("give the number") => {
                for number in error.to_string().split(' ').filter(|word| word.parse::<u64>().is_ok()) {
                    Box::pin(self.evict(administrator, number)).await?;
                }
            }
            Err(_) => {}
        }
        Ok(())
    }

    async fn live(&self, wire: &Wire, config: ClientConfig, has_journal: bool) -> Result<()> {
        let journal = has_journal
            .then(|| Journal::open(wire.process.nvram(), config.nvram, config.process, false))
            .transpose()?;
        self.world.count("queues taken over", journal.as_ref().is_some_and(|(_, kept)| kept.change_count() > 0).into());
        let (client, background) = Client::unstarted(Arc::new(wire.clone()), config, journal)?;
        let program = self.program(wire, &client);
        let work = async {
            client.attached().await?;
            join_all((0..self.world.draw(|random| random.u8(1..=3))).map(|_| program.run())).await;
            self.world.count("prefetched bytes read", client.traffic().prefetch.used);
            // Another host may still be cut off or dead, but not for long.
            while let Err(error) = self.finish(&program).await {
                if !matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::NoSpace | ErrorKind::Stale) {
                    return Err(error);
                }
                sleep(LEASE).await;
            }
            Ok(())
        };
        let (mut work, mut background) = (pin!(work), pin!(background));
        tokio::select! {
            biased;
            outcome = &mut work => outcome,
            () = &mut background => work.await,
        }
    }

    async fn finish(&self, program: &Program<'_>) -> Result<()> {
        for file in self.files() {
            program.read_whole(file).await?;
        }
        match program.client.detach().await {
            Err(error) if error.kind() == ErrorKind::Conflict => self.world.note(error),
            detached => detached?,
        }
        Ok(())
    }

    /// While the host is frozen, none of the process's code runs, not even its timers.
    async fn freezable<T>(&self, host: usize, work: impl Future<Output = T>) -> T {
        let (mut work, mut thaw) = (pin!(work), pin!(sleep_until(Instant::now())));
        std::future::poll_fn(|context| {
            let until = self.world.state().freezes[host];
            if until > Instant::now() {
                thaw.as_mut().reset(until);
                if thaw.as_mut().poll(context).is_pending() {
                    return Poll::Pending;
                }
            }
            work.as_mut().poll(context)
        })
        .await
    }

    /// Reads everything, and looks for each surviving client's last word in its file or in a conflict copy.
    async fn inspect(&self, program: &Program<'_>) -> Result<()> {
        let (client, mut found) = (program.client, Vec::new());
        for file in self.files() {
            program.read_whole(file).await?;
        }
        for entry in client.list("/").await? {
            let Some(file) = FILES[..REPLACED].iter().position(|name| entry.name.starts_with(name.as_bytes())) else {
                continue;
            };
            self.world.count("conflict copies", (entry.name != FILES[file]).into());
            let handle = client.open(&entry.name, OpenMode::Read).await?;
            let cells = values(&client.read(&handle, 0, u64::MAX).await?, 0..CELLS).unwrap_or_default();
            found.extend(cells.into_iter().enumerate().map(|(cell, value)| (file, cell, value)));
            client.close(handle).await?;
        }
        if self.world.is_mixed {
            program.inspect_names().await.and(program.inspect_sharing().await)?;
            program.inspect_deliveries().await?;
            program.inspect_documents().await?;
        }
        let last_words = self.world.state().ledger.last_words();
        for (file, cell, value) in last_words.into_iter().filter(|word| word.0 < REPLACED && !found.contains(word)) {
            self.world.violation(format_args!("write {value} to cell {cell} of file {file} was dropped in silence"));
        }
        Ok(())
    }
}
