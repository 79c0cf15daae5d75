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
use super::{Counts, Replay, Settings, Wire};
use crate::model::Model;
use crate::trace::Op;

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
    /// The cleaners look at this time, and every period after it. Set by the first action.
    next_look: Option<Time>,
}

pub async fn run(replay: &Replay<'_>, settings: Settings) -> Result<Counts> {
    let was_reached = replay.progress.done.load(Ordering::Relaxed) > 0;
    let mut cluster =
        Cluster::start(&replay.options.route, settings, replay.survey.most_live_bytes, was_reached).await?;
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
        let model = Model::new(&replay.survey.beforehand);
        Run { replay, settings, cluster, model, driver, clients: BTreeMap::new(), next_look: None }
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
        let Settings { policy, cache, nvram, delay, replacement, .. } = self.settings;
        for (number, order) in self.replay.survey.active_clients.iter().zip(0..) {
            let (name, seed) = (&self.replay.trace.clients[*number as usize], self.replay.options.seed ^ order);
            let config = ClientConfig { cache, nvram, delay, replacement, seed, ..ClientConfig::new(name, policy) };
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
        Ok(Counts { traffic, wire, uncounted: Wire::default(), disk, verified: self.driver.verified.clone() })
    }

    async fn replay_events(&mut self) -> Result<()> {
        let (trace, progress) = (self.replay.trace, self.replay.progress);
        for (event, done) in trace.events().zip(1..) {
            let event = event?;
            let was_right = self.driver.verified.mismatches == 0;
            let step = async {
                // What existed beforehand has no time, and must not set the cleaners' phase.
                if !matches!(event.action.op, Op::Exists { .. }) {
                    self.advance_to(event.slot.time).await?;
                }
                self.model.apply(&event)?;
                self.perform_steps(event.action.client).await
            };
            step.await.map_err(|error| error.at(trace.place(event.slot)))?;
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

    async fn perform_steps(&mut self, number: u32) -> Result<()> {
        for step in self.model.steps() {
            self.driver.perform(&self.clients[&number], &self.model.tree, step).await?;
        }
        Ok(())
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
        for number in self.clients.keys().copied().collect::<Vec<_>>() {
            self.model.end_client(number);
            self.perform_steps(number).await?;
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
