//! The machine's programs, as the cache's rival for memory.
//!
//! Programs do not ask before they take a frame, so a reserve is kept free for them, and looked at often enough that
//! they cannot use it up in between. The cache grows into what is free beyond it, and makes up any shortfall at once.

mod gauges;
mod heap;

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread::Thread;
use std::time::Duration;

use gauges::{Gauges, Reading};
use heap::HeapWatch;
use spritefs_client::{Client, FRAME_COST, Rival};
use spritefs_common::Time;
use spritefs_common::allocator::release_free_pages;
use spritefs_common::limits::BLOCK_SIZE;
use spritefs_common::units::{GIB, MIB};
use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::Instant;

/// How fast programs are taken to fill memory, in bytes a second: a few cores that do nothing but fault pages in.
const FASTEST_GROWTH: f64 = 8.0 * GIB as f64;
const SHORTEST_PERIOD: Duration = Duration::from_millis(4);
const LONGEST_PERIOD: Duration = Duration::from_millis(250);
/// Waiting for memory this part of the time is pressure, however much seems to be free.
const PRESSURE: f64 = 0.1;
/// Under pressure, the part of the cache that goes in each of the longest periods.
const YIELDED_SHARE: u64 = 16;
/// A program can fill memory as fast as the cache frees it, so it must not have to wait until all has been freed.
const SHEDDING_STEPS: u64 = 4;
/// Dirty blocks cannot make way at once. Writers are held back when those take this part of the memory.
const DIRTY_SHARE: u64 = 12;
const LONGEST_HOLD: Duration = Duration::from_secs(1);
/// The mount itself can grow by about as much as programs read and write, so it also looks after so many bytes.
const BYTES_PER_LOOK: u64 = 4 * MIB;
/// The cache is cleaned if dirty blocks keep it this far above its ceiling.
const MAX_EXCESS: u64 = 8 * MIB;

/// What this process and its neighbours may use in all.
pub fn machine_memory() -> u64 {
    Gauges::find().readings().iter().map(|reading| reading.total).min().unwrap_or(GIB)
}

#[derive(Default)]
pub struct Programs {
    unused_frames: AtomicU64,
    /// There is more dirty data than could be cleared in time.
    is_choked: watch::Sender<bool>,
    transferred: AtomicU64,
    arbiter: OnceLock<Thread>,
}

impl Rival for Programs {
    fn unused_frames(&self) -> u64 {
        self.unused_frames.load(Ordering::Relaxed)
    }

    /// The cache never takes a program's page.
    fn oldest_use(&self) -> Option<Time> {
        None
    }

    fn give_up_frame(&self) {
        _ = self.unused_frames.try_update(Ordering::Relaxed, Ordering::Relaxed, |frames| frames.checked_sub(1));
    }
}

/// For each gauge, how much memory the programs had left over at the last look, the cache's included.
#[derive(Default)]
struct Trend(Vec<u64>);

impl Trend {
    /// What the readings will be if programs take as much again as they have since the last look.
    fn project(&mut self, mut readings: Vec<Reading>, cached: u64) -> Vec<Reading> {
        let left = readings.iter().map(|reading| reading.available + cached).collect();
        for (reading, before) in readings.iter_mut().zip(std::mem::replace(&mut self.0, left)) {
            let taken = before.saturating_sub(reading.available + cached);
            reading.available = reading.available.saturating_sub(taken);
        }
        readings
    }
}

#[derive(Debug, PartialEq)]
struct Verdict {
    /// In bytes.
    may_grow_by: u64,
    must_shrink_by: u64,
    most_dirty: u64,
    next_look: Duration,
}

fn judge(readings: &[Reading], cached: u64, ceiling: u64, is_pressed: bool) -> Verdict {
    let reserve = |reading: &Reading| (reading.total / 4).min(2 * GIB);
    let least = |of: &dyn Fn(&Reading) -> u64| readings.iter().map(of).min().unwrap_or(GIB);
    // Whatever has eaten into the reserve is likely to go on, so half as much again is freed ahead of it.
    let short = readings.iter().filter(|reading| reading.available < reserve(reading));
    let shortfall = short.map(|reading| reserve(reading) * 3 / 2 - reading.available).max();
    let spare = if is_pressed { 0 } else { least(&|reading| reading.available.saturating_sub(reserve(reading))) };
    let safe_for = Duration::from_secs_f64(least(&|reading| reading.available) as f64 / FASTEST_GROWTH);
    Verdict {
        // Half, since blocks cost more than their bytes, and programs may be growing too.
        may_grow_by: (spare / 2).min(ceiling.saturating_sub(cached)),
        must_shrink_by: shortfall.unwrap_or(0).max(if is_pressed { cached / YIELDED_SHARE } else { 0 }),
        most_dirty: least(&|reading| reading.total) / DIRTY_SHARE,
        next_look: if cached > MIB || spare > 0 {
            safe_for.clamp(SHORTEST_PERIOD, LONGEST_PERIOD)
        } else {
            LONGEST_PERIOD
        },
    }
}

impl Programs {
    /// A program has read or written so many bytes.
    pub fn note_transfer(&self, bytes: usize) {
        let before = self.transferred.fetch_add(bytes as u64, Ordering::Relaxed);
        if before % BYTES_PER_LOOK + bytes as u64 >= BYTES_PER_LOOK {
            self.arbiter.get().into_iter().for_each(Thread::unpark);
        }
    }

    pub async fn hold_back_writer(&self) {
        if *self.is_choked.borrow() {
            _ = tokio::time::timeout(LONGEST_HOLD, self.is_choked.subscribe().wait_for(|is_choked| !is_choked)).await;
        }
    }

    /// Keeps the caches of `clients` within `ceiling` together, and out of the programs' way, until there are none.
    /// It needs a thread of its own, where no other work can make it late.
    pub fn arbitrate(&self, ceiling: u64, runtime: &Handle, clients: impl Fn() -> Option<Vec<Client>>) {
        let (gauges, mut trend, mut cleaning) = (Gauges::find(), Trend::default(), JoinSet::new());
        let (mut pressure, mut heap) = ((Instant::now(), gauges.stalled()), HeapWatch::new(ceiling));
        self.arbiter.get_or_init(std::thread::current);
        while let Some(clients) = clients() {
            let in_nvram = clients.iter().map(|client| client.paging().nvram_footprint()).sum();
            let size = || gauges.own_size().saturating_sub(in_nvram);
            let ceiling = heap.look(size(), || {
                release_free_pages();
                size()
            });
            let mut is_pressed = false;
            if pressure.0.elapsed() >= LONGEST_PERIOD {
                let (since, stalled) = std::mem::replace(&mut pressure, (Instant::now(), gauges.stalled()));
                is_pressed = pressure.1.saturating_sub(stalled).div_duration_f64(since.elapsed()) > PRESSURE;
            }
            let (readings, offered) = (gauges.readings(), self.unused_frames());
            let cached = clients.iter().map(|client| client.paging().footprint()).sum::<u64>();
            let verdict = judge(&trend.project(readings, cached), cached, ceiling, is_pressed);
            let less_taken_meanwhile =
                |left: u64| Some((verdict.may_grow_by / FRAME_COST).saturating_sub(offered - left));
            _ = self.unused_frames.try_update(Ordering::Relaxed, Ordering::Relaxed, less_taken_meanwhile);
            let excess = cached.saturating_sub(ceiling).div_ceil(FRAME_COST * clients.len().max(1) as u64);
            let kept = clients.iter().map(|client| excess - client.paging().shrink(excess)).sum::<u64>() * FRAME_COST;
            let wanted = verdict.must_shrink_by.div_ceil(BLOCK_SIZE);
            let lacking = shed(&clients, wanted);
            let dirty: u64 = clients.iter().map(|client| client.paging().exposed_bytes()).sum();
            while cleaning.try_join_next().is_some() {}
            let most_dirty =
                if lacking > 0 || kept > MAX_EXCESS { verdict.most_dirty.min(MIB) } else { verdict.most_dirty };
            self.is_choked.send_if_modified(|is_choked| std::mem::replace(is_choked, dirty > most_dirty) != *is_choked);
            if cleaning.is_empty() && dirty > most_dirty / 2 {
                for client in clients {
                    cleaning.spawn_on(async move { client.cleaner().clean_volatile_memory().await }, runtime);
                }
            }
            // Freeing takes long enough for the readings to be out of date.
            if lacking == wanted {
                std::thread::park_timeout(verdict.next_look);
            }
        }
    }
}

/// Returns how many blocks could not be freed.
fn shed(clients: &[Client], blocks: u64) -> u64 {
    let (step, mut lacking) = ((blocks / SHEDDING_STEPS).max(MIB / BLOCK_SIZE), blocks);
    for client in clients {
        while lacking > 0
            && let freed @ 1.. = client.paging().give_way(lacking.min(step))
        {
            release_free_pages();
            lacking -= freed;
        }
    }
    if lacking < blocks {
        tracing::debug!("the cache has given up {} blocks of {blocks} wanted", blocks - lacking);
    }
    lacking
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn programs_are_expected_to_go_on_growing() {
        let mut trend = Trend::default();
        let project = |(available, cached)| trend.project(vec![Reading { total: 400, available }], cached)[0].available;
        assert_eq!([(200, 0), (100, 100), (70, 100), (70, 50), (150, 50)].map(project), [200, 100, 40, 20, 150]);
    }

    #[test]
    fn the_tightest_limit_decides() {
        let sizes = |available: u64, cached: u64, is_pressed| {
            let readings = [
                Reading { total: 64 * GIB, available: 60 * GIB },
                Reading { total: 400 * MIB, available: available * MIB },
            ];
            let verdict = judge(&readings, cached * MIB, 200 * MIB, is_pressed);
            [verdict.may_grow_by, verdict.must_shrink_by, verdict.most_dirty].map(|bytes| bytes / MIB)
        };
        assert_eq!(sizes(300, 0, false), [100, 0, 33]);
        assert_eq!(sizes(300, 190, false), [10, 0, 33]);
        assert_eq!(sizes(70, 160, false), [0, 80, 33]);
        assert_eq!(sizes(300, 160, true), [0, 10, 33]);
    }
}
