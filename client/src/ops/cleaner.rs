//! Writing back without being asked: when the delay is over, and early where other clients are looking.

use std::collections::BTreeSet;
use std::time::Duration;

use spritefs_common::{FileId, Result, Time};

use super::context::Context;
use super::{returns, write_back};
use crate::config::Policy;
use crate::counts::Cause;
use crate::data::Selection;
use crate::names::mentions;

/// How often Sprite's block cleaner looks for files that have been dirty long enough.
pub const CLEANER_PERIOD: Duration = Duration::from_secs(5);
/// A change that has stood for this long, or a closed file that has not been written for this long, counts as finished.
const IDLE_TIME: Duration = Duration::from_secs(1);

/// The cleaner, for a caller that keeps the time itself or is short of memory.
#[derive(Clone, Copy)]
pub struct Cleaner<'a>(pub(crate) &'a Context);

impl Cleaner<'_> {
    /// When [`Cleaner::tick`] will next have work.
    pub fn next_due(self) -> Option<Time> {
        let (cx, cache) = (self.0, self.0.cache());
        let data = cache.blocks.table().exposed_files().next().map(|(since, _)| since);
        let oldest = data.into_iter().chain(cache.queue.after(0).map(|first| Time(first.time)));
        let due = oldest.filter(|_| cx.policy().uses_timer()).map(|since| since.after(cx.config.delay));
        due.chain(cache.leases.next_review()).min()
    }

    /// Writes back the files and the changes whose delay is over, and shares the leases that lie idle.
    pub async fn tick(self) -> Result<()> {
        let (cx, now) = (self.0, self.0.now());
        cx.cache().retired.expire(now);
        let is_due = |since: Time| cx.policy().uses_timer() && since.after(cx.config.delay) <= now;
        let (files, through) = {
            let cache = cx.cache();
            let due = cache.blocks.table().exposed_files().take_while(|(since, _)| is_due(*since));
            (Vec::from_iter(due.map(|(_, file)| file)), cache.queue.last_due(is_due))
        };
        write_back::flush_many(cx, through, &files, Selection::Exposed, Cause::Timer).await?;
        files.into_iter().for_each(|file| cx.cache().blocks.restart_timer(file, now));
        returns::share_idle(cx, now).await
    }

    /// Writes back what is dirty in volatile memory, so that it can make way.
    pub async fn clean_volatile_memory(self) -> Result<()> {
        let selection = if self.0.policy() == Policy::WriteAside { Selection::All } else { Selection::Exposed };
        let files = self.0.cache().dirty_files();
        write_back::flush_many(self.0, 0, &files, selection, Cause::Eviction).await
    }
}

/// The background task that ticks in real time. It never ends.
pub async fn run(cx: &Context) {
    loop {
        tokio::time::sleep(CLEANER_PERIOD).await;
        if let Err(error) = Cleaner(cx).tick().await {
            tracing::warn!("{}: cannot write back yet: {error}", cx.config.name);
        }
    }
}

/// The background task that sends finished work in the trees that other clients have shown interest in. It never ends.
pub async fn send_when_idle(cx: &Context) {
    loop {
        cx.interest_shown.notified().await;
        let mut before = Unsent::default();
        while cx.interest.lock().expire(cx.now()) {
            let unsent = before.update(cx);
            // Work that goes on elsewhere must not hold back what is finished.
            let idle = Vec::from_iter(unsent.files.intersection(&before.files).map(|(file, _)| *file));
            if let Err(error) = write_back::flush_many(cx, before.through, &idle, Selection::All, Cause::Timer).await {
                tracing::warn!("{}: cannot write back yet: {error}", cx.config.name);
                tokio::time::sleep(CLEANER_PERIOD).await;
            }
            before = unsent;
            tokio::time::sleep(IDLE_TIME).await;
        }
    }
}

/// What the server lacks of those trees.
#[derive(Default)]
struct Unsent {
    /// The number of the last change, or 0.
    through: u64,
    /// The files that have been closed, with the times of their last writes.
    files: BTreeSet<(FileId, Time)>,
    /// The last change that had been queued when this was worked out.
    as_of: u64,
}

impl Unsent {
    /// Unless the interest has grown, this looks only at what is new. Much may be waiting in other trees.
    fn update(&self, cx: &Context) -> Unsent {
        let (cache, mut interest) = (cx.cache(), cx.interest.lock());
        let since = if interest.take_growth() { 0 } else { self.as_of };
        let is_covered = |file| interest.covers(file, &cache.leases);
        let mut changes = cache.queue.iter().rev().take_while(|change| change.number > since);
        let last = changes.find(|change| mentions(change).any(is_covered));
        let directory = |file| cache.leases.parent(file).or_else(|| cache.files.get(file)?.origin.directory);
        let known = self.files.iter().map(|(file, _)| *file).filter(|file| cache.closed.closed_after(*file).is_some());
        let files = known.chain(cache.closed.files_since(since));
        let files = files.filter(|file| is_covered(*file) || directory(*file).is_some_and(is_covered));
        Unsent {
            through: last.map_or(self.through, |change| change.number),
            as_of: cache.queue.last_number(),
            files: files.map(|file| (file, cache.blocks.table().metadata(file).modified)).collect(),
        }
    }
}
