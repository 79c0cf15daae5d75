//! This module carries out one run. It creates the files that exist beforehand, replays the trace, *drains* the clients
//! by writing back what is still dirty, and collects the counts. Then it reads every file back, to check it against the
//! model.

use std::cell::RefCell;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use spritefs_client::Client;
use spritefs_common::Result;

use super::breakdown::Collector;
use super::calendar::Calendar;
use super::cluster::Cluster;
use super::driver::Driver;
use super::lockstep::{self, Seats};
use super::script::Script;
use super::seat::ClientSlot;
use super::workstation::{Command, Setup};
use super::{Counts, Replay, Settings, Usage, Wire, paced};

const LEAVING_PATIENCE: Duration = Duration::from_secs(2);

struct Run<'a> {
    replay: &'a Replay<'a>,
    settings: Settings,
    cluster: &'a Cluster,
    script: Script<'a>,
    seats: Seats<'a>,
    collector: &'a RefCell<Collector>,
}

/// On `server`, or else on one of its own.
pub async fn run(replay: &Replay<'_>, settings: Settings, server: Option<&str>) -> Result<Counts> {
    let live_bytes = replay.survey.most_live_bytes + settings.memory.map_or(0, |_| replay.survey.touched.most_bytes);
    let mut cluster = Cluster::start(replay.options, server, settings, live_bytes).await?;
    let counts = match cluster.claim_directory().await {
        Ok(()) => {
            let (script, seats, (start, end)) = (Script::new(replay, settings), Seats::new(), replay.survey.span);
            let collector = RefCell::new(Collector::new(&replay.options.counting, end.since(start)));
            let counts =
                Run { replay, settings, cluster: &cluster, script, seats, collector: &collector }.complete().await;
            counts.and_then(|counts| Ok(Counts { by: Arc::new(collector.into_inner().finish()?), ..counts }))
        }
        Err(error) => Err(error),
    };
    let removed = cluster.remove_directory().await;
    let uncounted = Wire::of(&cluster.uncounted);
    counts.and_then(|counts| removed.map(|()| Counts { uncounted, ..counts }))
}

impl Run<'_> {
    async fn complete(mut self) -> Result<Counts> {
        let observer = self.cluster.observer().await?;
        let counts = self.measure(&observer).await;
        if counts.is_err() {
            // Or the server would keep their files for them until their leases lapse.
            let leaving =
                async { tokio::join!(join_all(self.seats.values().map(ClientSlot::abandon)), observer.abandon()) };
            let _ = tokio::time::timeout(LEAVING_PATIENCE, leaving).await;
        }
        counts
    }

    async fn measure(&mut self, observer: &Client) -> Result<Counts> {
        let (Replay { trace, survey, options, progress, .. }, settings, cluster) =
            (self.replay, self.settings, self.cluster);
        for (number, rank) in survey.active_clients.iter().zip(0..) {
            let setup = Setup {
                name: trace.clients[*number as usize].clone(),
                settings,
                seed: options.seed,
                rank,
                root: cluster.root,
                warms_up: !options.counting.warm_up.is_zero(),
                counts_by_file: options.counting.needs_files(),
                is_from_mount: trace.imports.iter().any(|import| import.is_from_mount),
            };
            self.seats.insert(*number, ClientSlot::take(self.replay, cluster, self.collector, setup).await?);
        }
        let mut driver = Driver::new(options.seed);
        driver
            .set_up(observer, &self.script.model.tree)
            .await
            .map_err(|error| error.at("creating the files that exist beforehand"))?;
        cluster.server.iter().try_for_each(|server| server.settle())?;

        let ((start, end), mut counts) = (survey.span, Counts::default());
        let calendar = &mut Calendar::begin(start, &options.counting, observer).await?;
        counts.usage = Usage::over(end.since(start));
        match options.speed {
            Some(speed) => {
                counts.pace =
                    Some(paced::play(&mut self.script, &mut self.seats, cluster, calendar, speed, progress).await?)
            }
            None => {
                lockstep::play(
                    &mut self.script,
                    &mut self.seats,
                    cluster,
                    calendar,
                    settings.memory.map(|_| &mut counts.usage),
                )
                .await?
            }
        }
        self.finish_clients().await.map_err(|error| error.at("at the end of the trace"))?;
        counts.disk = calendar.disk_counts().await?;
        self.collect(&mut counts).await?;

        driver.lost_bytes = settings.is_nfs().then_some(0);
        driver
            .read_back(observer, &self.script.model.tree)
            .await
            .map_err(|error| error.at("reading the files back"))?;
        counts.nfs.lost_bytes = driver.lost_bytes.unwrap_or(0);
        counts.verified.add(driver.verified);
        if let Some((first, slot)) = counts.verified.first_mismatch.as_mut().zip(counts.verified.first_at) {
            *first = format!("{}: {first}", trace.place(slot));
        }
        observer.detach().await.map(|()| counts)
    }

    /// What is still dirty counts as drained, whatever a policy would do at close.
    async fn finish_clients(&mut self) -> Result<()> {
        let model = &mut self.script.model;
        for seat in self.seats.values_mut() {
            seat.give(Command::Drain, &model.tree).await?;
            seat.settle().await?;
        }
        for (number, seat) in &mut self.seats {
            model.end_client(*number);
            seat.give(Command::Finish(model.take_calls()), &model.tree).await?;
            seat.settle().await?;
        }
        if let Some((server, due)) = self.cluster.server.as_ref().and_then(|server| Some((server, server.next_sync()?)))
        {
            self.cluster.set_time(due);
            server.tick()?;
        }
        Ok(())
    }

    async fn collect(&mut self, counts: &mut Counts) -> Result<()> {
        let options = self.replay.options;
        counts.agents = options.agents.iter().map(|agent| (agent.clone(), Wire::default())).collect();
        for (number, rank) in self.replay.survey.active_clients.iter().zip(0..) {
            let Some(seat) = self.seats.get_mut(number) else { continue };
            let summary = seat.leave().await?;
            let counted = summary.counted();
            counts.set_tally(counts.tally().combine(counted, u64::saturating_add));
            counts.warm_up = counts.warm_up.combine(summary.warm_up.unwrap_or_default(), u64::saturating_add);
            counts.verified.add(summary.verified);
            counts.usage.add(summary.usage);
            counts.restarts += summary.restarts;
            counts
                .agents
                .iter_mut()
                .find(|(agent, _)| Some(&agent[..]) == options.agent_of(rank))
                .into_iter()
                .for_each(|(_, wire)| *wire += counted.wire);
        }
        Ok(())
    }
}
