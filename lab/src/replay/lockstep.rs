//! This module replays a trace in lockstep: one event at a time, in the trace's order, wherever its client runs. The
//! clock jumps from event to event, so nothing waits in real time. Between events, the replay runs each client's
//! *cleaner*, the periodic check for dirty data that is old enough to write back.

use std::collections::BTreeMap;
use std::time::Duration;

use spritefs_client::CLEANER_PERIOD;
use spritefs_common::{Result, Time};

use super::Usage;
use super::calendar::Calendar;
use super::cluster::Cluster;
use super::script::Script;
use super::seat::ClientSlot;
use super::workstation::Command;
use crate::model::Tree;

pub type Seats<'a> = BTreeMap<u32, ClientSlot<'a>>;

/// The cleaners' first look at or after `time`. They look at `start`, and every period after it.
pub fn look_from(start: Time, time: Time) -> Time {
    let periods = time.since(start).as_nanos().div_ceil(CLEANER_PERIOD.as_nanos());
    start.after(Duration::from_secs(periods as u64 * CLEANER_PERIOD.as_secs()))
}

/// With `usage`, it samples the caches' size.
pub async fn play(
    script: &mut Script<'_>,
    seats: &mut Seats<'_>,
    cluster: &Cluster,
    calendar: &mut Calendar<'_>,
    mut usage: Option<&mut Usage>,
) -> Result<()> {
    let (start, mut look, mut busy) = (calendar.start, calendar.start, None);
    while let Some(job) = script.next_job()? {
        let (client, now) = (job.event.action.client, job.event.slot.time);
        if let Some(other) =
            busy.take_if(|other| *other != client || look <= now).and_then(|other| seats.get_mut(&other))
        {
            other.settle().await?;
        }
        look = look_until(now, look, seats, cluster, calendar, &script.model.tree).await?;
        advance(now, seats, busy, calendar).await?;
        cluster.set_time(now);
        if let Some(usage) = &mut usage {
            let mean =
                || seats.values().map(|seat| seat.standing().cached_bytes).sum::<u64>() / seats.len().max(1) as u64;
            usage.sample(now.since(start), mean);
        }
        if let Some(seat) = seats.get_mut(&client) {
            seat.give(Command::Perform(job), &script.model.tree).await?;
            busy = Some(client);
        }
    }
    match busy.and_then(|last| seats.get_mut(&last)) {
        Some(last) => last.settle().await.map(drop),
        None => Ok(()),
    }
}

/// Reads every client's counts if a boundary lies before `now`. The `busy` one's calls can still add to the others'.
async fn advance(now: Time, seats: &mut Seats<'_>, busy: Option<u32>, calendar: &mut Calendar<'_>) -> Result<()> {
    let Some(boundary) = calendar.advance(now) else { return Ok(()) };
    if let Some(busy) = busy.and_then(|busy| seats.get_mut(&busy)) {
        busy.settle().await?;
    }
    for seat in seats.values_mut() {
        seat.pass(boundary).await?;
    }
    calendar.pass(boundary).await
}

/// Lets the cleaners look at every period up to `time`, passing over those at which none has work. Returns the next.
async fn look_until(
    time: Time,
    mut look: Time,
    seats: &mut Seats<'_>,
    cluster: &Cluster,
    calendar: &mut Calendar<'_>,
    tree: &Tree,
) -> Result<Time> {
    while look <= time && look < Time(i64::MAX) {
        advance(look, seats, None, calendar).await?;
        cluster.set_time(look);
        for seat in seats.values_mut().filter(|seat| seat.standing().next_write_back.is_some_and(|due| due <= look)) {
            seat.give(Command::Tick(look), tree).await?;
            seat.settle().await?;
        }
        cluster.server.iter().try_for_each(|server| server.tick())?;
        let timers = seats.values().filter_map(|seat| seat.standing().next_write_back);
        let timers = timers.chain(cluster.server.iter().filter_map(|server| server.next_sync()));
        let soon = |time: Time| time.after(Duration::from_nanos(1));
        look = look_from(look, timers.fold(soon(time), Time::min).max(soon(look)));
    }
    Ok(look)
}
