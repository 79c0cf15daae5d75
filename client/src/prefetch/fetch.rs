//! Granting the prefetcher's wishes: rescuing what is cached, and fetching the rest in batches, behind demand reads.

use std::collections::BTreeSet;
use std::ops::Range;

use spritefs_common::limits::{BLOCK_SIZE, MAX_PREFETCHED_FILES};
use spritefs_common::units::{KIB, MIB};
use spritefs_common::{FileId, Result, Time};
use spritefs_proto::{Path, PrefetchRequest, Prefetched, Span, Wanted};

use super::{Urge, Wish, enqueue};
use crate::cache::blocks_of;
use crate::link::Manner;
use crate::{Client, Fetch, Handle, Prefetch};

/// One batch is under way at a time, so this is the most that a demand read can find ahead of it on the link.
const BATCH_BLOCKS: u64 = 256 * KIB / BLOCK_SIZE;
/// For one open or round of hints, however large the cache.
const MOST_BLOCKS: u64 = 16 * MIB / BLOCK_SIZE;
/// What is needed later may take this part of the cache, so that it pushes out nothing that is needed sooner.
const JOINING_SHARE: u64 = 8;
/// Hints leave this part of the cache to whatever else goes on.
const UNHINTED_SHARE: u64 = 4;

/// How far down the hints one round looks.
const MOST_HINTED_FILES: usize = 256;

type Missing = Vec<(FileId, u64)>;
type Batch = Vec<(FileId, Vec<Range<u64>>)>;

impl Client {
    /// Says that the file will be read. It costs no wait, and does nothing unless the client prefetches.
    pub fn hint(&self, path: impl AsRef<[u8]>) {
        if let Some(prefetcher) = &self.prefetcher {
            enqueue(&mut prefetcher.lock().hints, self.origin(path));
            self.prefetch_due.notify_one();
        }
    }

    /// Does the prefetching that is due. A client that runs its own cleaner does this by itself too.
    pub async fn prefetch(&self) -> Result<()> {
        let Some(prefetcher) = &self.prefetcher else { return Ok(()) };
        let hints = Vec::from_iter(prefetcher.lock().hints.drain(..));
        for hints in hints.chunks(MAX_PREFETCHED_FILES) {
            let (wishes, prefetcher) = (self.resolve(hints).await?, &mut *prefetcher.lock());
            for wish in wishes {
                prefetcher.hinted.retain(|earlier| earlier.file != wish.file);
                enqueue(&mut prefetcher.hinted, wish);
            }
            (prefetcher.is_due, prefetcher.opens_since_hint) = (true, 0);
        }
        let wishes = {
            let prefetcher = &mut *prefetcher.lock();
            if !std::mem::take(&mut prefetcher.is_due) {
                return Ok(());
            }
            Vec::from_iter(prefetcher.wishes.drain(..).chain(prefetcher.hinted.iter().take(MOST_HINTED_FILES).cloned()))
        };
        let (missing, deferred) = self.rescue(wishes);
        prefetcher.lock().deferred = deferred;
        for blocks in missing.chunks(BATCH_BLOCKS as usize) {
            self.demand_reads_done().await;
            let _alone = self.fetching_ahead.write().await;
            let is_missing = |(file, index): &(FileId, u64)| !self.cache().has_block(*file, *index);
            self.fetch_batch(batch_of(&Vec::from_iter(blocks.iter().copied().filter(is_missing)))).await?;
        }
        Ok(())
    }

    /// Fetches what is missing of these bytes of an open file, if it is cached.
    pub async fn read_ahead(&self, handle: &Handle, mut bytes: Range<u64>) -> Result<()> {
        let (file, _shared) = (handle.file(), handle.locks.operation.read().await);
        loop {
            let Some(run) = self.cache_for(handle, false)?.first_absent(file, bytes.clone()) else { return Ok(()) };
            let (before, data) = (self.contents(file), self.fetch(file, run.clone(), Fetch::Prefetch).await?);
            let mut cache = self.cache_for(handle, false)?;
            if cache.contents(file).map(|now| now.edition) != before.map(|before| before.edition) {
                return Ok(());
            }
            for (data, index) in data.chunks(BLOCK_SIZE as usize).zip(blocks_of(&run)) {
                cache.enter_unasked(file, index, data, Time(i64::MIN));
            }
            bytes.start = run.end;
        }
    }

    pub(crate) async fn run_prefetcher(&self) {
        loop {
            self.prefetch_due.notified().await;
            if let Err(error) = self.prefetch().await {
                tracing::debug!("{}: cannot prefetch: {error}", self.config.name);
            }
        }
    }

    pub(crate) fn note_open(&self, process: u64, file: FileId, write: bool) {
        if let Some(prefetcher) = &self.prefetcher {
            prefetcher.lock().opened(process, file, write);
            self.prefetch_due.notify_one();
        }
    }

    pub(crate) fn note_close(&self, file: FileId) {
        if let Some(prefetcher) = &self.prefetcher {
            prefetcher.lock().closed(file);
            self.prefetch_due.notify_one();
        }
    }

    /// Learns what is read of the file, and judges the prefetched blocks that the read was the first to use.
    pub(crate) fn note_read(&self, file: FileId, bytes: Range<u64>) {
        let first_uses = std::mem::take(&mut self.cache().first_uses);
        let Some(prefetcher) = &self.prefetcher else { return };
        let now = self.time_on_link();
        let late: u64 = first_uses.iter().filter(|(arrival, _)| *arrival > now).map(|(_, bytes)| bytes).sum();
        let prefetcher = &mut *prefetcher.lock();
        prefetcher.read(file, blocks_of(&bytes));
        prefetcher.counts.used += first_uses.iter().map(|(_, bytes)| bytes).sum::<u64>() - late;
        prefetcher.counts.late += late;
        if let Some((link, (arrival, _))) = self.config.modelled_link.zip(first_uses.iter().max()) {
            // A read that would wait longer than a fetch of its own makes one.
            prefetcher.counts.waited =
                prefetcher.counts.waited.saturating_add(arrival.since(now).min(link.price(1, late)));
        }
    }

    /// The clock, set forward by all that applications have waited on the modelled link.
    fn time_on_link(&self) -> Time {
        let now = self.config.clock.now();
        self.config.modelled_link.map_or(Time(i64::MIN), |link| now.after(self.traffic().stall(link)))
    }

    async fn resolve(&self, hints: &[Path]) -> Result<Vec<Wish>> {
        let files = hints.iter().map(|path| Wanted { path: Some(path.clone()), spans: Vec::new() }).collect();
        self.demand_reads_done().await;
        let reply = self.link.call(PrefetchRequest { call: None, files }, Manner::Background).await?;
        for (path, found) in hints.iter().zip(&reply.files) {
            if let Some((by_file, found)) = self.config.by_file.as_ref().zip(found.attributes) {
                by_file.note_hinted(FileId(found.file), path.names.clone());
            }
        }
        let found = reply.files.into_iter().filter_map(|found| found.attributes);
        let whole = |size: u64| vec![blocks_of(&(0..size))];
        Ok(found
            .map(|found| Wish { file: FileId(found.file), urge: Urge::Hinted, blocks: whole(found.size) })
            .collect())
    }

    /// Makes the wished blocks that are cached the newest, and returns those to fetch. Together they fit the cache,
    /// beside what the file just opened will read. Also returns the wishes that must wait for its close.
    fn rescue(&self, wishes: Vec<Wish>) -> (Missing, Option<(FileId, Vec<Wish>)>) {
        let (mut cache, mut missing, mut deferred) = (self.cache(), Missing::new(), None);
        let (room, mut taken, mut wished) = (cache.room_for_prefetch().min(MOST_BLOCKS), 0, BTreeSet::new());
        for wish in wishes.into_iter().filter(|wish| wished.insert(wish.file)) {
            let Wish { file, urge, .. } = wish;
            let most = match urge {
                Urge::Protect if !cache.is_open(file) => continue,
                Urge::Join => room / JOINING_SHARE,
                Urge::Hinted => room - room / UNHINTED_SHARE,
                Urge::Protect | Urge::Rescue | Urge::Fetch => room,
            };
            let fetches = self.config.prefetch != Prefetch::Rescue
                && (matches!(urge, Urge::Fetch | Urge::Hinted) || (urge == Urge::Join && !missing.is_empty()));
            let mut blocks = wish.blocks.iter().cloned().flatten();
            for index in blocks.by_ref().take(most.saturating_sub(taken) as usize) {
                let is_cached = cache.rescue(file, index);
                let is_fetched = !is_cached && fetches && cache.may_prefetch(file, index);
                missing.extend(is_fetched.then_some((file, index)));
                taken += u64::from(is_cached || is_fetched || urge == Urge::Protect);
            }
            match (urge, &mut deferred) {
                (Urge::Protect, _) => deferred = Some((file, Vec::new())),
                (Urge::Fetch, Some((_, waiting))) if blocks.next().is_some() => waiting.push(wish.clone()),
                _ => {}
            }
        }
        (missing, deferred.filter(|(_, waiting)| !waiting.is_empty() || taken + room / UNHINTED_SHARE >= room))
    }

    pub(super) async fn fetch_batch(&self, batch: Batch) -> Result<()> {
        if batch.is_empty() {
            return Ok(());
        }
        let span = |blocks: &Range<u64>| Span {
            offset: blocks.start * BLOCK_SIZE,
            length: ((blocks.end - blocks.start) * BLOCK_SIZE) as u32,
        };
        let wanted = |(file, runs): &(FileId, Vec<Range<u64>>)| Wanted {
            path: Some(Path::of_file(*file)),
            spans: runs.iter().map(span).collect(),
        };
        let request = PrefetchRequest { call: None, files: batch.iter().map(wanted).collect() };
        let ticket = self.link.ticket();
        let reply = self.link.call_as(&ticket, request, Manner::Background).await?;
        let size = |file: &Prefetched| file.extents.iter().map(|extent| extent.data.len() as u64).sum::<u64>();
        let arrival = self.arrival_of(reply.files.iter().map(size).sum());
        for ((file, _), prefetched) in batch.iter().zip(reply.files) {
            self.cache().count_fetched(*file, Fetch::Prefetch, size(&prefetched));
            self.take_in(*file, prefetched, ticket.number, arrival);
        }
        drop(ticket);
        self.sweep();
        Ok(())
    }

    fn arrival_of(&self, bytes: u64) -> Time {
        let now = self.time_on_link();
        let Some((link, prefetcher)) = self.config.modelled_link.zip(self.prefetcher.as_ref()) else { return now };
        let free_at = &mut prefetcher.lock().link_free_at;
        *free_at = now.max(*free_at).after(link.price(0, bytes));
        free_at.after(link.rtt)
    }

    fn take_in(&self, file: FileId, prefetched: Prefetched, call: u64, arrival: Time) {
        let Some(prefetcher) = &self.prefetcher else { return };
        let Some(attributes) = prefetched.attributes.filter(|attributes| attributes.file == file.0) else {
            return prefetcher.lock().forget(file);
        };
        if prefetched.extents.is_empty() {
            prefetcher.lock().hinted.retain(|wish| wish.file != file);
        }
        for extent in prefetched.extents.iter().filter(|extent| extent.offset.is_multiple_of(BLOCK_SIZE)) {
            for (data, index) in extent.data.chunks(BLOCK_SIZE as usize).zip(extent.offset / BLOCK_SIZE..) {
                self.cache().enter_prefetched(&attributes, index, data, call, arrival);
            }
        }
    }

    async fn demand_reads_done(&self) {
        let _ = self.demand_reads.subscribe().wait_for(|under_way| *under_way == 0).await;
    }
}

fn batch_of(blocks: &[(FileId, u64)]) -> Batch {
    let runs = |blocks: &[(FileId, u64)]| {
        blocks.chunk_by(|a, b| a.1 + 1 == b.1).map(|run| run[0].1..run[0].1 + run.len() as u64).collect()
    };
    blocks.chunk_by(|a, b| a.0 == b.0).map(|blocks| (blocks[0].0, runs(blocks))).collect()
}
