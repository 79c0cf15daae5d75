//! This module replays a trace in real time, scaled by `--speed`, with the clients running side by side. Unlike a
//! replay in lockstep, it measures throughput and latency.
//!
//! An event waits for its time, for its own client's earlier events, and for earlier events of others that it conflicts
//! with. So every read still has one right answer.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::time::Duration;

use futures::future::try_join_all;
use hdrhistogram::Histogram;
use spritefs_common::{Error, Result, Time};
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, sleep_until, timeout_at};

use super::Progress;
use super::calendar::{Boundary, Calendar};
use super::cluster::Cluster;
use super::conflicts::{Conflicts, JobId};
use super::lockstep::{Seats, look_from};
use super::script::Script;
use super::seat::ClientSlot;
use super::workstation::{Command, Job};
use crate::model::Tree;

/// Jobs that a client may be behind before it holds up the others.
const BACKLOG: usize = 1024;
/// How often a long wait looks up, for an interrupt and for the server's own timer.
const POLL_PERIOD: Duration = Duration::from_millis(100);
pub const PERCENTILES: [(&str, f64); 5] = [("p50", 0.5), ("p90", 0.9), ("p99", 0.99), ("p999", 0.999), ("max", 1.0)];

/// How a run went in real time, after its warm-up.
#[derive(Clone, Debug, PartialEq)]
pub struct Pace {
    pub speed: f64,
    pub elapsed: Duration,
    /// Events that made any call.
    pub operations: u64,
    /// Their latencies at each of [`PERCENTILES`], measured where the calls were made.
    pub latencies: [Duration; 5],
    /// The longest that an event began after it was due.
    pub most_behind: Duration,
}

struct Stage {
    began: Instant,
    /// When the first client had done its warm-up.
    warmed_up: Cell<Option<Instant>>,
    start: Time,
    speed: f64,
    /// The number of each client's last finished job.
    finished: BTreeMap<u32, watch::Sender<u64>>,
    nanoseconds: RefCell<Histogram<u64>>,
    most_behind: RefCell<Duration>,
}

enum Cue {
    /// With its number, and the jobs that it must wait for.
    Job(u64, Box<Job>, Vec<JobId>),
    Boundary(Boundary, Time),
}

impl Cue {
    fn time(&self) -> Time {
        match self {
            Cue::Job(_, job, _) => job.event.slot.time,
            // Ahead of a write-back that is due at that very time.
            Cue::Boundary(_, time) => Time(time.0.saturating_sub(1)),
        }
    }
}

pub async fn play(
    script: &mut Script<'_>,
    seats: &mut Seats<'_>,
    cluster: &Cluster,
    calendar: &mut Calendar<'_>,
    speed: f64,
    progress: &Progress,
) -> Result<Pace> {
    let nanoseconds = RefCell::new(Histogram::new(3).map_err(|cause| Error::invalid(cause.to_string()))?);
    let finished = seats.keys().map(|client| (*client, watch::Sender::new(0))).collect();
    let (start, (warmed_up, most_behind)) = (calendar.start, Default::default());
    let stage = Stage { began: Instant::now(), warmed_up, start, speed, finished, nanoseconds, most_behind };
    let (mut queues, mut clients) = (BTreeMap::new(), Vec::new());
    for (client, seat) in seats {
        let (queue, cues) = mpsc::channel(BACKLOG);
        queues.insert(*client, queue);
        clients.push(stage.act(*client, seat, cues, progress));
    }
    tokio::try_join!(stage.direct(script, queues, cluster, calendar, progress), try_join_all(clients))?;
    let nanoseconds = stage.nanoseconds.into_inner();
    Ok(Pace {
        speed,
        elapsed: stage.warmed_up.get().unwrap_or(stage.began).elapsed(),
        operations: nanoseconds.len(),
        latencies: PERCENTILES.map(|(_, share)| Duration::from_nanos(nanoseconds.value_at_quantile(share))),
        most_behind: stage.most_behind.into_inner(),
    })
}

impl Stage {
    fn moment_of(&self, time: Time) -> Instant {
        const DECADE: f64 = 3.2e8;
        self.began + Duration::from_secs_f64((time.since(self.start).as_secs_f64() / self.speed).min(DECADE))
    }

    async fn wait_for(&self, time: Time, progress: &Progress) -> Result<()> {
        while Instant::now() < self.moment_of(time) {
            sleep_until(self.moment_of(time).min(Instant::now() + POLL_PERIOD)).await;
            progress.check()?;
        }
        Ok(())
    }

    async fn direct(
        &self,
        script: &mut Script<'_>,
        queues: BTreeMap<u32, mpsc::Sender<Cue>>,
        cluster: &Cluster,
        calendar: &mut Calendar<'_>,
        progress: &Progress,
    ) -> Result<()> {
        let (mut conflicts, mut number, mut look) = (Conflicts::default(), 0, self.start);
        while let Some(mut job) = script.next_job()? {
            let (client, time) = (job.event.action.client, job.event.slot.time);
            while let Some((boundary, at)) = calendar.next_boundary(time) {
                self.wait_for(at, progress).await?;
                for queue in queues.values() {
                    let _ = queue.send(Cue::Boundary(boundary, at)).await;
                }
                calendar.pass(boundary).await?;
            }
            self.wait_for(time, progress).await?;
            cluster.set_time(time);
            if look <= time {
                look = look_from(self.start, time.after(Duration::from_nanos(1)));
                cluster.server.iter().try_for_each(|server| server.tick())?;
            }
            let Some(queue) = queues.get(&client) else { continue };
            number += 1;
            job.detach_from(&script.model.tree);
            let awaited = conflicts
                .enter((client, number), &job.steps, |(client, number)| *self.finished[&client].borrow() >= number);
            // A client that has stopped has its own error to tell.
            let _ = queue.send(Cue::Job(number, job, awaited)).await;
        }
        Ok(())
    }

    async fn act(
        &self,
        client: u32,
        seat: &mut ClientSlot<'_>,
        mut cues: mpsc::Receiver<Cue>,
        progress: &Progress,
    ) -> Result<()> {
        let (nothing, mut next) = (Tree::default(), None);
        loop {
            let look = seat.standing().next_write_back.map(|due| look_from(self.start, due));
            if next.is_none() {
                match timeout_at(self.moment_of(look.unwrap_or(Time(i64::MAX))), cues.recv()).await {
                    Ok(None) => return Ok(()),
                    cue => next = cue.ok().flatten(),
                }
            }
            progress.check()?;
            let comes_first = |cue: &mut Cue| look.is_none_or(|look| cue.time() < look || look == Time(i64::MAX));
            let (number, job, awaited) = match next.take_if(comes_first) {
                Some(Cue::Job(number, job, awaited)) => (number, job, awaited),
                Some(Cue::Boundary(boundary, _)) => {
                    seat.pass(boundary).await?;
                    self.warmed_up.set(self.warmed_up.get().or(boundary.ends_warm_up.then(Instant::now)));
                    continue;
                }
                None => {
                    seat.give(Command::Tick(look.unwrap_or(self.start)), &nothing).await?;
                    seat.settle().await?;
                    continue;
                }
            };
            for (other, number) in awaited {
                let _ = self.finished[&other].subscribe().wait_for(|finished| *finished >= number).await;
            }
            let behind = self.moment_of(job.event.slot.time).elapsed();
            seat.give(Command::Perform(job), &nothing).await?;
            let latency = seat.settle().await?;
            if seat.is_counting() {
                self.most_behind.replace_with(|most| behind.max(*most));
            }
            if let Some(latency) = latency.filter(|_| seat.is_counting()) {
                let _ = self.nanoseconds.borrow_mut().record(latency.as_nanos() as u64);
            }
            self.finished[&client].send_replace(number);
        }
    }
}
