//! A [`Workstation`] is one of a trace's clients during a run: the real client, its open files and its pager. The
//! replay drives it with [`Command`]s, which bring all that it needs from the model. It can therefore live in the
//! replay's process or in an agent's.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use spritefs_client::transport::{Shaped, WireMeter};
use spritefs_client::{
    ByFile, Client, ClientConfig, Consistency, FileCounts, Flows, Journal, Pipeline, Policy, Retained,
};
use spritefs_common::{FileId, ManualClock, Result, Time};
use spritefs_proto::Transport;
use tokio::time::Instant;

use super::breakdown::{Paths, TrafficByPath};
use super::cluster::RESTART_PATIENCE;
use super::driver::Driver;
use super::machine::{Machine, StepContext};
use super::{Protocol, Settings, Tally, Usage, Verified, Wire};
use crate::model::{NodeId, Step, Tree};
use crate::nfs::{Calls, NfsClient, Switch};
use crate::trace::{Event, Op};

/// The replay has just reached the server, so a client that cannot is likely to be set up wrongly.
const FIRST_PATIENCE: Duration = Duration::from_secs(10);

#[derive(Clone, Serialize, Deserialize)]
pub struct Setup {
    pub name: String,
    pub settings: Settings,
    pub seed: u64,
    /// The client's position among the trace's clients.
    pub rank: u64,
    pub root: FileId,
    /// Nothing counts until [`Command::EndWarmUp`].
    pub warms_up: bool,
    pub counts_by_file: bool,
    /// The trace was recorded on a mount, so its reads are those that the kernel passed on.
    pub is_from_mount: bool,
}

/// An event, with what the model made of it.
#[derive(Serialize, Deserialize)]
pub struct Job {
    pub event: Event,
    pub steps: Vec<Step>,
    /// What the process runs, if its pager may read that.
    pub program: Option<NodeId>,
    /// For omniscient replacement: when each block of its write changes next.
    pub foreseen: Vec<u64>,
    /// More hints follow at once, and can share a batch.
    pub has_more_hints: bool,
    /// The part of the model that it needs, if the model may have moved on by the time it is done.
    pub excerpt: Option<Tree>,
}

impl Job {
    pub fn detach_from(&mut self, tree: &Tree) {
        self.excerpt.get_or_insert_with(|| tree.excerpt(&self.steps, self.program));
    }
}

#[derive(Serialize, Deserialize)]
pub enum Command {
    Perform(Box<Job>),
    /// Runs the client's periodic check for dirty data that is due to be written back.
    Tick(Time),
    /// Brings the counts by file up to date with what other clients' calls have caused.
    Count,
    EndWarmUp,
    Drain,
    /// Ends the processes, and closes what they left open.
    Finish(Vec<Step>),
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct CacheStatus {
    pub next_write_back: Option<Time>,
    pub cached_bytes: u64,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Summary {
    /// The counts from the start of the run, the warm-up included.
    pub tally: Tally,
    /// The part of that which was the warm-up. `None` until that is over.
    pub warm_up: Option<Tally>,
    pub verified: Verified,
    pub usage: Usage,
    /// How often its process was replaced.
    pub restarts: u64,
}

impl Summary {
    /// What came after the warm-up.
    pub fn counted(&self) -> Tally {
        self.tally.combine(self.warm_up.unwrap_or(self.tally), u64::saturating_sub)
    }
}

/// Hears of each step as it is done.
pub trait StepObserver: Send {
    /// How many of the job's steps an earlier process did.
    fn steps_done(&self) -> usize {
        0
    }

    fn step_done(&mut self, _index: usize, _driver: &Driver, _books: &dyn Fn() -> Summary) {}
}

impl StepObserver for () {}

pub struct Workstation {
    /// Under the NFS model, this only carries its calls.
    pub client: Client,
    pub driver: Driver,
    /// What earlier processes counted, and the warm-up.
    pub inherited: Summary,
    nfs: Option<Box<NfsClient>>,
    clock: Arc<ManualClock>,
    meter: Arc<WireMeter>,
    machine: Option<Machine>,
    usage: Usage,
    by_file: Option<Arc<ByFile>>,
    paths: Paths,
}

fn config_of(setup: &Setup) -> ClientConfig {
    let Settings { policy, ordered, cache, nvram, delay, replacement, prefetch, lookahead, .. } = setup.settings;
    let plain =
        ClientConfig { root: setup.root, seed: setup.seed ^ setup.rank, ..ClientConfig::new(&setup.name, policy) };
    let consistency = match setup.settings.consistency {
        Protocol::Sprite => Consistency::Sprite,
        Protocol::Lease => Consistency::Lease,
        Protocol::Nfs => return ClientConfig { policy: Policy::NoCache, ..plain },
    };
    let plain = match setup.settings.is_like_mount {
        true => {
            ClientConfig { pipeline: Some(Pipeline::WIDE), models_kernel: !setup.is_from_mount, ..plain.like_mount() }
        }
        false => plain,
    };
    let (min_chance, modelled_link) = (setup.settings.min_chance.fraction() as f32, Some(setup.settings.link()));
    ClientConfig {
        consistency,
        ordered,
        cache,
        nvram,
        delay,
        replacement,
        prefetch,
        lookahead,
        min_chance,
        modelled_link,
        ..plain
    }
}

impl Workstation {
    /// `meter` is the transport's.
    pub async fn start(
        setup: &Setup,
        transport: Arc<dyn Transport>,
        meter: Arc<WireMeter>,
        nvram_file: Option<(Journal, Retained)>,
    ) -> Result<Workstation> {
        let (settings, clock) = (setup.settings, Arc::new(ManualClock::default()));
        settings.check()?;
        let (machine, negotiation) = settings.memory.map(|memory| Machine::new(&setup.name, memory, settings)).unzip();
        let is_heir = nvram_file.as_ref().is_some_and(|(_, retained)| retained.identity.is_some());
        let by_file = setup.counts_by_file.then(Arc::<ByFile>::default);
        let config = ClientConfig {
            negotiation: negotiation.flatten(),
            by_file: by_file.clone().filter(|_| !settings.is_nfs()),
            clock: clock.clone(),
            attach_patience: if is_heir { RESTART_PATIENCE } else { FIRST_PATIENCE },
            ..config_of(setup)
        };
        let link = if settings.is_shaped {
            Arc::new(Shaped::new(transport.clone(), settings.link()))
        } else {
            transport.clone()
        };
        let (client, nfs) = if settings.is_nfs() {
            let switch = Arc::new(Switch::new(link, transport));
            let client = Client::attach(switch.clone(), config).await?;
            let calls = Calls::new(client.clone(), switch, meter.clone(), by_file.clone());
            (client, Some(Box::new(NfsClient::mount(calls, &settings).await?)))
        } else {
            (Client::resume(link, config, nvram_file).await?, None)
        };
        let inherited = Summary { warm_up: (!setup.warms_up).then(Tally::default), ..Summary::default() };
        let (driver, (usage, paths)) = (Driver::new(setup.seed), Default::default());
        Ok(Workstation { client, driver, inherited, nfs, clock, meter, machine, usage, by_file, paths })
    }

    pub fn standing(&self) -> CacheStatus {
        match &self.nfs {
            Some(nfs) => CacheStatus { next_write_back: nfs.next_write_back(), cached_bytes: nfs.cached_bytes() },
            None => CacheStatus {
                next_write_back: self.client.cleaner().next_due(),
                cached_bytes: self.client.paging().cached_bytes(),
            },
        }
    }

    fn set_time(&mut self, now: Time) {
        self.clock.set(now);
        self.nfs.iter_mut().for_each(|nfs| nfs.set_time(now));
    }

    /// `tree` is the model's, for a job without an excerpt. Returns how long an event's calls took, if it had any.
    pub async fn obey(
        &mut self,
        order: &Command,
        tree: &Tree,
        witness: &mut dyn StepObserver,
    ) -> Result<Option<Duration>> {
        // What other clients' calls have caused since the last order.
        self.charge((None, None));
        match (order, &mut self.nfs) {
            (Command::Perform(job), _) => {
                return self.perform(job, job.excerpt.as_ref().unwrap_or(tree), witness).await;
            }
            (Command::Tick(time), _) => self.tick(*time).await?,
            (Command::Count, _) => {}
            (Command::EndWarmUp, _) => self.end_warm_up(),
            (Command::Drain, Some(nfs)) => nfs.drain().await?,
            (Command::Drain, None) => self.client.drain().await?,
            (Command::Finish(closes), _) => {
                let Workstation { client, driver, usage, .. } = self;
                if let Some(machine) = self.machine.take() {
                    machine.finish(&mut StepContext { client, driver, tree, usage, now: Time(0) }).await?;
                }
                for step in closes {
                    self.take_step(None, tree, step).await?;
                }
            }
        }
        self.charge((None, None));
        Ok(None)
    }

    async fn tick(&mut self, now: Time) -> Result<()> {
        self.set_time(now);
        match &mut self.nfs {
            Some(nfs) => nfs.tick().await,
            None => self.client.cleaner().tick().await,
        }
    }

    async fn perform(&mut self, job: &Job, tree: &Tree, witness: &mut dyn StepObserver) -> Result<Option<Duration>> {
        let (Event { slot, action }, started) = (&job.event, Instant::now());
        self.set_time(slot.time);
        self.driver.at = Some(*slot);
        if let Workstation { client, driver, usage, machine: Some(machine), .. } = self {
            machine.begin_event(&mut StepContext { client, driver, tree, usage, now: slot.time }).await?;
        }
        for (index, step) in job.steps.iter().enumerate().skip(witness.steps_done()) {
            self.take_step(Some(job), tree, step).await?;
            witness.step_done(index, &self.driver, &|| self.books());
        }
        if action.op == Op::Hint {
            self.client.hint(&action.path);
        }
        if let Workstation { client, driver, usage, machine: Some(machine), .. } = self {
            let around = &mut StepContext { client, driver, tree, usage, now: slot.time };
            machine.end_event(action, &job.steps, around).await?;
            usage.largest_cache = usage.largest_cache.max(client.paging().cached_bytes());
        }
        let time = (!job.steps.is_empty()).then(|| started.elapsed());
        if !job.has_more_hints {
            self.client.prefetching().run_once().await?;
        }
        self.charge((Some(&action.path[..]).filter(|path| !path.is_empty()), None));
        self.paths
            .sweep(|file| self.nfs.as_ref().map_or_else(|| self.client.status().knows(file), |nfs| nfs.knows(file)));
        Ok(time)
    }

    /// A step with no job is a close at the end of the trace.
    async fn take_step(&mut self, job: Option<&Job>, tree: &Tree, step: &Step) -> Result<()> {
        let (client, pid, foreseen) =
            job.map_or((0, "", &[][..]), |job| (job.event.action.client, &job.event.action.pid, &job.foreseen));
        let file_before = self.file_of(step);
        match &mut self.nfs {
            Some(nfs) => nfs.perform(client, tree, step, &mut self.driver).await?,
            None => self.driver.perform(&self.client, pid, tree, step, foreseen).await?,
        }
        if self.by_file.is_some() {
            let file = file_before.or_else(|| self.file_of(step));
            file.zip(step.path()).into_iter().for_each(|(file, path)| self.paths.name(file, path));
            self.charge((step.path(), file));
            self.paths.follow(step);
        }
        Ok(())
    }

    /// The file that is open for the step, if traffic is counted by file.
    fn file_of(&self, step: &Step) -> Option<FileId> {
        let opened = self.by_file.as_ref().and(step.opened())?;
        match &self.nfs {
            Some(nfs) => nfs.file_of(opened.number),
            None => self.driver.handles.get(&opened.number).map(|handle| handle.file()),
        }
    }

    /// Puts paths to the client's latest counts by file. See [`Paths::charge`].
    fn charge(&mut self, subject: (Option<&str>, Option<FileId>)) {
        let Some(counts) = self.by_file.as_deref().map(ByFile::take).filter(FileCounts::has_any) else { return };
        self.machine.iter().flat_map(Machine::swap_files).for_each(|file| self.paths.name_swap(file));
        self.paths.charge(counts, subject);
    }

    /// The traffic by path since this was last called.
    pub fn take_charges(&mut self) -> TrafficByPath {
        let charges = self.paths.take_charges();
        if self.inherited.warm_up.is_some() { charges } else { TrafficByPath::new() }
    }

    /// The tally, at a moment when all of it has been charged for. A callback may be adding to both meanwhile.
    fn charged_tally(&mut self) -> Tally {
        loop {
            let tally = self.tally();
            self.charge((None, None));
            if self.tally().traffic == tally.traffic {
                return tally;
            }
        }
    }

    fn end_warm_up(&mut self) {
        self.inherited.warm_up = Some(self.charged_tally());
        self.paths.take_charges();
        self.usage = Usage::default();
        self.machine.iter_mut().for_each(Machine::start_counting);
    }

    fn tally(&self) -> Tally {
        let own = match self.nfs.as_deref().map(NfsClient::calls) {
            Some(calls) => Tally { traffic: calls.traffic, wire: calls.wire, nfs: calls.counts },
            None => Tally { traffic: self.client.traffic(), wire: Wire::of(&self.meter), ..Tally::default() },
        };
        own.combine(self.inherited.tally, u64::saturating_add)
    }

    /// What has crossed the link since the warm-up.
    pub fn counted(&self) -> Flows {
        let since = |warm_up: &Tally| Flows::of(&self.tally().traffic).since(Flows::of(&warm_up.traffic));
        self.inherited.warm_up.as_ref().map(since).unwrap_or_default()
    }

    pub fn books(&self) -> Summary {
        Summary {
            tally: self.tally(),
            verified: self.driver.verified.clone(),
            usage: Usage::default(),
            ..self.inherited
        }
    }

    /// The detach is on the wire, and in no other count.
    pub async fn leave(&mut self) -> Result<(Summary, TrafficByPath)> {
        let (traffic, charges) = (self.charged_tally().traffic, self.take_charges());
        self.client.detach().await?;
        let (tally, usage) = (Tally { traffic, ..self.tally() }, std::mem::take(&mut self.usage));
        Ok((Summary { tally, usage, ..self.books() }, charges))
    }
}
