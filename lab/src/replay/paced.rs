//! Replay in scaled real time, with the clients running side by side.
//!
//! An event waits for its time, for its own client's earlier events, and for earlier events of others that it conflicts
//! with. So every read still has one right answer.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::time::Duration;

use futures::future::try_join_all;
use hdrhistogram::Histogram;
use spritefs_common::{Error, Result, Time};
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, sleep_until, timeout_at};

use super::Progress;
use super::cluster::Cluster;
use super::conflicts::{Conflicts, Turn};
use super::lockstep::{Seats, look_from};
use super::script::Script;
use super::seat::Seat;
use super::workstation::{Job, Order};
use crate::model::Tree;

/// Jobs that a client may be behind before it holds up the others.
const BACKLOG: usize = 1024;
/// How often a long wait looks up, for an interrupt and for the server's own timer.
const GLANCE: Duration = Duration::from_millis(100);
pub const PERCENTILES: [(&str, f64); 5] = [("p50", 0.5), ("p90", 0.9), ("p99", 0.99), ("p999", 0.999), ("max", 1.0)];

/// How a run went in real time.
#[derive(Clone, Debug, PartialEq)]
pub struct Pace {
    pub speed: f64,
    pub elapsed: Duration,
    /// Events that made any call.
    pub operations: u64,
    /// Of those, where they were made, by [`PERCENTILES`].
    pub latencies: [Duration; 5],
    /// The most that one began after its time.
    pub most_behind: Duration,
}

struct Stage {
    began: Instant,
    start: Time,
    speed: f64,
    /// The number of each client's last finished job.
    finished: BTreeMap<u32, watch::Sender<u64>>,
    nanoseconds: RefCell<Histogram<u64>>,
    most_behind: RefCell<Duration>,
}

type Cue = (u64, Box<Job>, Vec<Turn>);

pub async fn play(
    script: &mut Script<'_>,
    seats: &mut Seats<'_>,
    cluster: &Cluster,
    start: Time,
    speed: f64,
    progress: &Progress,
) -> Result<Pace> {
    let nanoseconds = RefCell::new(Histogram::new(3).map_err(|cause| Error::invalid(cause.to_string()))?);
    let finished = seats.keys().map(|client| (*client, watch::Sender::new(0))).collect();
    let stage = Stage { began: Instant::now(), start, speed, finished, nanoseconds, most_behind: RefCell::default() };
    let (mut queues, mut clients) = (BTreeMap::new(), Vec::new());
    for (client, seat) in seats {
        let (queue, cues) = mpsc::channel(BACKLOG);
        queues.insert(*client, queue);
        clients.push(stage.act(*client, seat, cues, progress));
    }
    tokio::try_join!(stage.direct(script, queues, cluster, progress), try_join_all(clients))?;
    let nanoseconds = stage.nanoseconds.into_inner();
    Ok(Pace {
        speed,
        elapsed: stage.began.elapsed(),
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

    async fn direct(
        &self,
        script: &mut Script<'_>,
        queues: BTreeMap<u32, mpsc::Sender<Cue>>,
        cluster: &Cluster,
        progress: &Progress,
    ) -> Result<()> {
        let (mut conflicts, mut number, mut look) = (Conflicts::default(), 0, self.start);
        while let Some(mut job) = script.next_job()? {
            let (client, time) = (job.event.action.client, job.event.slot.time);
            while Instant::now() < self.moment_of(time) {
                sleep_until(self.moment_of(time).min(Instant::now() + GLANCE)).await;
                progress.check()?;
            }
            cluster.clock.set(time);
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
            let _ = queue.send((number, job, awaited)).await;
        }
        Ok(())
    }

    async fn act(
        &self,
        client: u32,
        seat: &mut Seat<'_>,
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
            let comes_first =
                |(_, job, _): &mut Cue| look.is_none_or(|look| job.event.slot.time < look || look == Time(i64::MAX));
            let Some((number, job, awaited)) = next.take_if(comes_first) else {
                seat.give(Order::Tick(look.unwrap_or(self.start)), &nothing).await?;
                seat.settle().await?;
                continue;
            };
            for (other, number) in awaited {
                let _ = self.finished[&other].subscribe().wait_for(|finished| *finished >= number).await;
            }
            let behind = self.moment_of(job.event.slot.time).elapsed();
            self.most_behind.replace_with(|most| behind.max(*most));
            seat.give(Order::Perform(job), &nothing).await?;
            if let Some(latency) = seat.settle().await? {
                let _ = self.nanoseconds.borrow_mut().record(latency.as_nanos() as u64);
            }
            self.finished[&client].send_replace(number);
        }
    }
}
