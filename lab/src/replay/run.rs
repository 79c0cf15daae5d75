//! One run: set up, replay on the trace's clock, drain, count, read back.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures::future::join_all;
use spritefs_client::{CLEANER_PERIOD, Client, ClientConfig, Replacement, Traffic};
use spritefs_common::{Error, Result, Time};
use spritefs_proto::StatisticsReply;

use super::cluster::Cluster;
use super::driver::Driver;
use super::machine::{Machine, Surroundings};
use super::{Counts, Replay, Settings, Usage, Wire};
use crate::model::Model;
use crate::trace::{Event, Op};

/// Events between two reports of progress.
const PROGRESS_STEP: u64 = 256;
const LEAVING_PATIENCE: Duration = Duration::from_secs(2);

struct Run<'a> {
    replay: &'a Replay<'a>,
    settings: Settings,
    cluster: &'a Cluster,
    model: Model,
    driver: Driver<'a>,
    clients: BTreeMap<u32, Client>,
    /// Only with a pager.
    machines: BTreeMap<u32, Machine>,
    usage: Usage,
    /// The cleaners look at this time, and every period after it. Set by the first action.
    next_look: Option<Time>,
}

pub async fn run(replay: &Replay<'_>, settings: Settings) -> Result<Counts> {
    let was_reached = replay.progress.done.load(Ordering::Relaxed) > 0;
    let live_bytes = replay.survey.most_live_bytes + settings.memory.map_or(0, |_| replay.survey.touched.most_bytes);
    let mut cluster = Cluster::start(&replay.options.route, settings, live_bytes, was_reached).await?;
    let counts = match cluster.claim_directory().await {
        Ok(()) => Run::new(replay, settings, &cluster).complete().await,
        Err(error) => Err(error),
    };
    let removed = cluster.remove_directory().await;
    let uncounted = Wire::of(&cluster.uncounted);
    counts.and_then(|counts| removed.map(|()| Counts { uncounted, ..counts }))
}

impl<'a> Run<'a> {
    fn new(replay: &'a Replay<'a>, settings: Settings, cluster: &'a Cluster) -> Run<'a> {
        let foresight = replay.foresight.as_ref().filter(|_| settings.replacement == Replacement::Omniscient);
        let prophecies = foresight.map(|foresight| foresight.reader());
        let driver =
            Driver { seed: replay.options.seed, prophecies, verified: Default::default(), handles: BTreeMap::new() };
        let (mut model, (start, end)) = (Model::new(&replay.survey.beforehand), replay.survey.span);
        model.keeps_programs_open = settings.memory.is_some();
        let (usage, (clients, machines)) = (Usage::over(end.since(start)), Default::default());
        Run { replay, settings, cluster, model, driver, clients, machines, usage, next_look: None }
    }

    async fn complete(mut self) -> Result<Counts> {
        let observer = self.cluster.observer().await?;
        let counts = self.measure(&observer).await;
        if counts.is_err() {
            // Or the server would keep their files for them until their leases lapse.
            let leaving = join_all(self.clients.values().chain([&observer]).map(Client::abandon));
            let _ = tokio::time::timeout(LEAVING_PATIENCE, leaving).await;
        }
        counts
    }

    async fn attach_clients(&mut self) -> Result<()> {
        let Settings { policy, cache, nvram, delay, replacement, prefetch, lookahead, .. } = self.settings;
        for (number, order) in self.replay.survey.active_clients.iter().zip(0..) {
            let (name, seed) = (&self.replay.trace.clients[*number as usize], self.replay.options.seed ^ order);
            let (machine, negotiation) =
                self.settings.memory.map(|memory| Machine::new(name, memory, self.settings)).unzip();
            self.machines.extend(machine.map(|machine| (*number, machine)));
            let config = ClientConfig {
                cache,
                negotiation: negotiation.flatten(),
                nvram,
                delay,
                replacement,
                prefetch,
                lookahead,
                min_chance: self.settings.min_chance.fraction() as f32,
                modelled_link: Some(self.settings.link()),
                seed,
                ..ClientConfig::new(name, policy)
            };
            self.clients.insert(*number, self.cluster.client(config).await?);
        }
        Ok(())
    }

    async fn measure(&mut self, observer: &Client) -> Result<Counts> {
        self.attach_clients().await?;
        self.driver
            .set_up(observer, &self.model.tree)
            .await
            .map_err(|error| error.at("creating the files that exist beforehand"))?;
        self.cluster.server.iter().try_for_each(|server| server.settle())?;
        let before = observer.server_statistics().await?;

        self.replay_events().await?;
        let traffic = self.finish_clients().await.map_err(|error| error.at("at the end of the trace"))?;
        let after = observer.server_statistics().await?;
        for client in self.clients.values() {
            client.detach().await?;
        }
        let wire = Wire::of(&self.cluster.counted);

        self.driver.read_back(observer, &self.model.tree).await.map_err(|error| error.at("reading the files back"))?;
        observer.detach().await?;
        let disk = StatisticsReply {
            full_segments: after.full_segments.saturating_sub(before.full_segments),
            partial_segments: after.partial_segments.saturating_sub(before.partial_segments),
            segment_bytes: after.segment_bytes.saturating_sub(before.segment_bytes),
            nvram_syncs: after.nvram_syncs.saturating_sub(before.nvram_syncs),
            ..after
        };
        let (verified, usage) = (self.driver.verified.clone(), std::mem::take(&mut self.usage));
        Ok(Counts { traffic, wire, uncounted: Wire::default(), disk, verified, usage })
    }

    async fn replay_events(&mut self) -> Result<()> {
        let (trace, progress) = (self.replay.trace, self.replay.progress);
        for (event, done) in trace.events().zip(1..) {
            let event = event?;
            let was_right = self.driver.verified.mismatches == 0;
            self.perform(&event).await.map_err(|error| error.at(trace.place(event.slot)))?;
            if let Some(first) = self.driver.verified.first_mismatch.as_mut().filter(|_| was_right) {
                *first = format!("{}: {first}", trace.place(event.slot));
            }
            if progress.cancelled.load(Ordering::Relaxed) {
                return Err(Error::unavailable("the replay was interrupted"));
            }
            progress.done.fetch_add(if done % PROGRESS_STEP == 0 { PROGRESS_STEP } else { 0 }, Ordering::Relaxed);
        }
        progress.done.fetch_add(trace.events % PROGRESS_STEP, Ordering::Relaxed);
        Ok(())
    }

    async fn perform(&mut self, event: &Event) -> Result<()> {
        let (action, now) = (&event.action, event.slot.time);
        // What existed beforehand has no time, and must not set the cleaners' phase.
        if matches!(action.op, Op::Exists { .. }) {
            return Ok(());
        }
        self.advance_to(now).await?;
        if !self.machines.is_empty() {
            let mean = || self.clients.values().map(Client::cached_bytes).sum::<u64>() / self.clients.len() as u64;
            self.usage.sample(now.since(self.replay.survey.span.0), mean);
        }
        self.model.apply(event)?;
        let Some(client) = self.clients.get(&action.client) else { return Ok(()) };
        let (mut machine, tree, steps) = (self.machines.get_mut(&action.client), &self.model.tree, self.model.steps());
        let around = &mut Surroundings { client, driver: &mut self.driver, tree, usage: &mut self.usage, now };
        if let Some(machine) = &mut machine {
            machine.begin_event(around).await?;
        }
        for step in steps {
            around.driver.perform(client, &action.pid, tree, step).await?;
        }
        if action.op == Op::Hint {
            client.hint(&action.path);
        }
        if let Some(machine) = machine {
            machine.end_event(action, steps, around).await?;
            self.usage.largest_cache = self.usage.largest_cache.max(client.cached_bytes());
        }
        client.prefetch().await
    }

    /// Lets the cleaners look at every period up to `time`, passing over those at which none has work.
    async fn advance_to(&mut self, time: Time) -> Result<()> {
        let mut look = *self.next_look.get_or_insert(time);
        while look <= time && look < Time(i64::MAX) {
            self.cluster.clock.set(look);
            for client in self.clients.values().filter(|client| client.next_write_back().is_some_and(|due| due <= look))
            {
                client.tick().await?;
            }
            self.cluster.server.iter().try_for_each(|server| server.tick())?;
            let timers = self.clients.values().filter_map(Client::next_write_back);
            let timers = timers.chain(self.cluster.server.iter().filter_map(|server| server.next_sync()));
            let wake = timers.fold(time.after(Duration::from_nanos(1)), Time::min);
            let periods = wake.since(look).as_nanos().div_ceil(CLEANER_PERIOD.as_nanos()).max(1);
            look = look.after(Duration::from_secs(periods as u64 * CLEANER_PERIOD.as_secs()));
        }
        self.next_look = Some(look);
        self.cluster.clock.set(time);
        Ok(())
    }

    /// What is still dirty counts as drained, whatever a policy would do at close.
    async fn finish_clients(&mut self) -> Result<Traffic> {
        for client in self.clients.values() {
            client.drain().await?;
        }
        for (number, client) in &self.clients {
            if let Some(machine) = self.machines.remove(number) {
                let (driver, tree, now) = (&mut self.driver, &self.model.tree, self.replay.survey.span.1);
                machine.finish(&mut Surroundings { client, driver, tree, usage: &mut self.usage, now }).await?;
            }
            self.model.end_client(*number);
            for step in self.model.steps() {
                self.driver.perform(client, "", &self.model.tree, step).await?;
            }
        }
        if let Some((server, due)) = self.cluster.server.as_ref().and_then(|server| Some((server, server.next_sync()?)))
        {
            self.cluster.clock.set(due);
            server.tick()?;
        }
        let mut traffic = Traffic::default();
        self.clients.values().for_each(|client| traffic += client.traffic());
        Ok(traffic)
    }
}
