//! One of a trace's clients at work: the real client, its open files and its pager. It needs no model but what its
//! orders bring, so it can live in the replay's process or in an agent's.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use spritefs_client::transport::WireMeter;
use spritefs_client::{Client, ClientConfig, Journal, Retained, Traffic};
use spritefs_common::{FileId, ManualClock, Result, Time};
use spritefs_proto::Transport;
use tokio::time::Instant;

use super::cluster::RESTART_PATIENCE;
use super::driver::Driver;
use super::machine::{Machine, Surroundings};
use super::{Settings, Usage, Verified, Wire};
use crate::model::{NodeId, Step, Tree};
use crate::trace::{Event, Op};

/// The replay has just reached the server, so a client that cannot is likely to be set up wrongly.
const FIRST_PATIENCE: Duration = Duration::from_secs(10);

#[derive(Clone, Serialize, Deserialize)]
pub struct Setup {
    pub name: String,
    pub settings: Settings,
    pub seed: u64,
    /// Among the trace's clients.
    pub rank: u64,
    pub root: FileId,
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
pub enum Order {
    Perform(Box<Job>),
    /// The cleaner looks.
    Tick(Time),
    Drain,
    /// Ends the processes, and closes what they left open.
    Finish(Vec<Step>),
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Standing {
    pub next_write_back: Option<Time>,
    pub cached_bytes: u64,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Summary {
    pub traffic: Traffic,
    pub wire: Wire,
    pub verified: Verified,
    pub usage: Usage,
    /// How often its process was replaced.
    pub restarts: u64,
}

/// Hears of each step as it is done.
pub trait Witness: Send {
    /// How many of the job's steps an earlier process did.
    fn steps_done(&self) -> usize {
        0
    }

    fn step_done(&mut self, _index: usize, _driver: &Driver, _books: &dyn Fn() -> Summary) {}
}

impl Witness for () {}

pub struct Workstation {
    pub client: Client,
    pub driver: Driver,
    /// What earlier processes counted.
    pub inherited: Summary,
    clock: Arc<ManualClock>,
    meter: Arc<WireMeter>,
    machine: Option<Machine>,
    usage: Usage,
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
        let Settings { policy, cache, nvram, delay, replacement, prefetch, lookahead, .. } = settings;
        let (machine, negotiation) = settings.memory.map(|memory| Machine::new(&setup.name, memory, settings)).unzip();
        let is_heir = nvram_file.as_ref().is_some_and(|(_, retained)| retained.identity.is_some());
        let config = ClientConfig {
            root: setup.root,
            consistency: settings.consistency,
            ordered: settings.ordered,
            cache,
            negotiation: negotiation.flatten(),
            nvram,
            delay,
            replacement,
            prefetch,
            lookahead,
            min_chance: settings.min_chance.fraction() as f32,
            modelled_link: Some(settings.link()),
            clock: clock.clone(),
            seed: setup.seed ^ setup.rank,
            attach_patience: if is_heir { RESTART_PATIENCE } else { FIRST_PATIENCE },
            ..ClientConfig::new(&setup.name, policy)
        };
        let (client, driver) = (Client::resume(transport, config, nvram_file).await?, Driver::new(setup.seed));
        Ok(Workstation {
            client,
            driver,
            inherited: Summary::default(),
            clock,
            meter,
            machine,
            usage: Usage::default(),
        })
    }

    pub fn standing(&self) -> Standing {
        Standing { next_write_back: self.client.next_write_back(), cached_bytes: self.client.cached_bytes() }
    }

    /// `tree` is the model's, for a job without an excerpt. Returns how long an event's calls took, if it had any.
    pub async fn obey(&mut self, order: &Order, tree: &Tree, witness: &mut dyn Witness) -> Result<Option<Duration>> {
        match order {
            Order::Perform(job) => return self.perform(job, job.excerpt.as_ref().unwrap_or(tree), witness).await,
            Order::Tick(time) => {
                self.clock.set(*time);
                self.client.tick().await?;
            }
            Order::Drain => self.client.drain().await?,
            Order::Finish(closes) => {
                let Workstation { client, driver, usage, .. } = self;
                if let Some(machine) = self.machine.take() {
                    machine.finish(&mut Surroundings { client, driver, tree, usage, now: Time(0) }).await?;
                }
                for step in closes {
                    driver.perform(client, "", tree, step, &[]).await?;
                }
            }
        }
        Ok(None)
    }

    async fn perform(&mut self, job: &Job, tree: &Tree, witness: &mut dyn Witness) -> Result<Option<Duration>> {
        let (Event { slot, action }, started) = (&job.event, Instant::now());
        self.clock.set(slot.time);
        self.driver.at = Some(*slot);
        let Workstation { client, driver, usage, machine, meter, inherited, .. } = self;
        let around = &mut Surroundings { client, driver, tree, usage, now: slot.time };
        if let Some(machine) = machine {
            machine.begin_event(around).await?;
        }
        for (index, step) in job.steps.iter().enumerate().skip(witness.steps_done()) {
            around.driver.perform(client, &action.pid, tree, step, &job.foreseen).await?;
            witness.step_done(index, around.driver, &|| books(inherited, client, meter, around.driver));
        }
        if action.op == Op::Hint {
            client.hint(&action.path);
        }
        if let Some(machine) = machine {
            machine.end_event(action, &job.steps, around).await?;
            usage.largest_cache = usage.largest_cache.max(client.cached_bytes());
        }
        let time = (!job.steps.is_empty()).then(|| started.elapsed());
        if !job.has_more_hints {
            client.prefetch().await?;
        }
        Ok(time)
    }

    pub fn books(&self) -> Summary {
        books(&self.inherited, &self.client, &self.meter, &self.driver)
    }

    /// The detach is on the wire, and in no other count.
    pub async fn leave(&mut self) -> Result<Summary> {
        let traffic = self.books().traffic;
        self.client.detach().await?;
        Ok(Summary { traffic, usage: std::mem::take(&mut self.usage), ..self.books() })
    }
}

fn books(inherited: &Summary, client: &Client, meter: &WireMeter, driver: &Driver) -> Summary {
    let mut books = Summary { verified: driver.verified.clone(), usage: Usage::default(), ..*inherited };
    books.traffic += client.traffic();
    books.wire += Wire::of(meter);
    books
}
