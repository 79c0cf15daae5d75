//! Fetching blocks before an application asks for them: those that `prediction` proposes, and small files for a scan.
//!
//! A prefetch holds no file's lock while it is under way, and the server calls nobody back for it. What it brings is
//! cached under a version, as a closed file's blocks are, so the next open decides whether it is still good.

use std::collections::BTreeSet;
use std::ops::Range;

use spritefs_common::limits::{BLOCK_SIZE, MAX_PREFETCHED_FILES};
use spritefs_common::units::{KIB, MIB};
use spritefs_common::{FileId, Result, Time};
use spritefs_proto::{Path, PrefetchRequest, Prefetched, Span, Wanted};

use super::context::Context;
use super::deltas::Fetching;
use crate::cache::{Cache, validity};
use crate::config::Prefetch;
use crate::counts::Fetch;
use crate::data::{Fetched, blocks_of};
use crate::handle::Handle;
use crate::link::CallKind;
use crate::prediction::{Candidate, Deferred, Prefetcher, Priority, SavedGraph};

/// One batch is under way at a time, so this is the most that a demand read can find ahead of it on the link.
const BATCH_BLOCKS: u64 = 256 * KIB / BLOCK_SIZE;
/// The limit for one open or one round of hints, however large the cache is.
const MAX_BLOCKS: u64 = 16 * MIB / BLOCK_SIZE;
/// What is needed later may take this part of the cache, so that it pushes out nothing that is needed sooner.
const JOINING_SHARE: u64 = 8;
/// Hints leave this part of the cache to whatever else goes on.
const UNHINTED_SHARE: u64 = 4;

/// Runs of blocks, by file.
pub(super) type Batch = Vec<(FileId, Vec<Range<u64>>)>;

/// A client's prefetching. It does nothing unless the settings turn it on.
#[derive(Clone, Copy)]
pub struct Prefetching<'a>(pub(crate) &'a Context);

impl Prefetching<'_> {
    /// Does the prefetching that is due. A client that runs its own cleaner does this by itself too.
    pub async fn run_once(self) -> Result<()> {
        let (cx, Some(prefetcher)) = (self.0, &self.0.prefetcher) else { return Ok(()) };
        let hints = prefetcher.planner().take_hinted_paths();
        for hints in hints.chunks(MAX_PREFETCHED_FILES) {
            prefetcher.until_no_demand_reads().await;
            let files = resolve(cx, hints).await?;
            prefetcher.planner().add_hinted(files);
        }
        let Some(candidates) = prefetcher.planner().take_round() else { return Ok(()) };
        let (missing, deferred) = rescue(&mut cx.cache(), candidates, cx.config.prefetch != Prefetch::Rescue);
        prefetcher.planner().defer(deferred);
        for blocks in missing.chunks(BATCH_BLOCKS as usize) {
            prefetcher.until_no_demand_reads().await;
            let _alone = prefetcher.lock_for_prediction().await;
            let is_missing = |&(file, index): &(FileId, u64)| !cx.cache().blocks.table().has_block(file, index);
            fetch(cx, prefetcher, batch_of(&Vec::from_iter(blocks.iter().copied().filter(is_missing)))).await?;
        }
        Ok(())
    }

    /// A program has opened a directory, which it may list without the client's help.
    pub fn enter_directory(self, directory: FileId, parent: Option<FileId>) {
        if self.0.config.follows_scans() {
            self.0.scanner.tell(|scans| scans.enter_directory(directory, parent, self.0.now()));
        }
    }

    /// The prefetch graph, if the client prefetches with [`Prefetch::Auto`] and has learnt something.
    pub fn save_graph(self) -> Option<Vec<u8>> {
        let saved = self.0.prefetcher.as_ref()?.planner().save()?;
        Some(saved.to_bytes())
    }

    pub fn load_graph(self, bytes: &[u8]) -> Result<()> {
        let saved = SavedGraph::from_bytes(bytes)?;
        if let Some(prefetcher) = &self.0.prefetcher {
            prefetcher.planner().load(saved);
        }
        Ok(())
    }
}

/// The background task of a client that runs its own cleaner. It never ends.
pub async fn run(cx: &Context) {
    let Some(prefetcher) = &cx.prefetcher else { return std::future::pending().await };
    loop {
        prefetcher.until_due().await;
        if let Err(error) = Prefetching(cx).run_once().await {
            tracing::debug!("{}: cannot prefetch: {error}", cx.config.name);
        }
    }
}

pub fn hint(cx: &Context, path: Path) {
    cx.prefetcher.iter().for_each(|prefetcher| prefetcher.tell(|planner| planner.hint(path.clone())));
}

pub fn note_open(cx: &Context, process: u64, handle: &Handle) {
    let (file, write) = (handle.file(), handle.may_write());
    cx.prefetcher.iter().for_each(|prefetcher| prefetcher.tell(|planner| planner.opened(process, file, write)));
}

pub fn may_fetch(cx: &Context, file: FileId) -> bool {
    cx.prefetcher.as_ref().is_some_and(|prefetcher| prefetcher.planner().may_propose(file))
}

/// Learns what is read of the file, and judges the prefetched blocks that the read was the first to use.
pub(super) fn note_read(cx: &Context, file: FileId, bytes: Range<u64>) {
    let first_uses = cx.cache().blocks.take_first_uses();
    let Some(prefetcher) = &cx.prefetcher else { return };
    let (now, mut planner) = (time_on_link(cx), prefetcher.planner());
    planner.read(file, blocks_of(&bytes));
    planner.count_first_uses(&first_uses, now);
}

/// The clock, set forward by all that applications have waited on the modelled link.
fn time_on_link(cx: &Context) -> Time {
    cx.config.modelled_link.map_or(Time(i64::MIN), |link| cx.now().after(cx.traffic().stall(link)))
}

async fn resolve(cx: &Context, hints: &[Path]) -> Result<Vec<Candidate>> {
    let files = hints.iter().map(|path| Wanted { path: Some(path.clone()), ..Wanted::default() }).collect();
    let reply = cx.link.call(PrefetchRequest { call: None, files }, CallKind::Background).await?;
    let mut candidates = Vec::new();
    for (path, found) in hints.iter().zip(reply.files).filter_map(|(path, found)| Some((path, found.attributes?))) {
        let file = FileId(found.file);
        cx.config.by_file.iter().for_each(|by_file| by_file.note_hinted(file, path.names.clone()));
        candidates.push(Candidate { file, priority: Priority::Hinted, blocks: vec![blocks_of(&(0..found.size))] });
    }
    Ok(candidates)
}

/// Makes the candidates' cached blocks the newest, and returns the blocks to fetch. Together they fit the cache, beside
/// what the file that has just been opened will read. This also returns the candidates that must wait for its close.
fn rescue(cache: &mut Cache, candidates: Vec<Candidate>, may_fetch: bool) -> (Vec<(FileId, u64)>, Option<Deferred>) {
    let placement = cache.blocks.placement();
    let room = placement.available_frames().saturating_sub(placement.dirty_frames()).min(MAX_BLOCKS);
    let (mut missing, mut deferred, mut taken, mut seen) = (Vec::new(), None, 0, BTreeSet::new());
    for candidate in candidates.into_iter().filter(|candidate| seen.insert(candidate.file)) {
        let Candidate { file, priority, .. } = candidate;
        let (most, fetches) = match priority {
            Priority::Protect if !cache.files.is_open(file) => continue,
            Priority::Protect | Priority::Rescue => (room, false),
            Priority::Fetch => (room, true),
            Priority::Join => (room / JOINING_SHARE, !missing.is_empty()),
            Priority::Hinted => (room - room / UNHINTED_SHARE, true),
        };
        let mut blocks = candidate.blocks.iter().cloned().flatten();
        for index in blocks.by_ref().take(most.saturating_sub(taken) as usize) {
            let is_cached = cache.blocks.rescue(file, index);
            let is_fetched = !is_cached && fetches && may_fetch && validity::may_prefetch(cache, file, index);
            missing.extend(is_fetched.then_some((file, index)));
            taken += u64::from(is_cached || is_fetched || priority == Priority::Protect);
        }
        match (priority, &mut deferred) {
            (Priority::Protect, _) => deferred = Some(Deferred { open_file: file, candidates: Vec::new() }),
            (Priority::Fetch, Some(deferred)) if blocks.next().is_some() => deferred.candidates.push(candidate.clone()),
            _ => {}
        }
    }
    (missing, deferred.filter(|deferred| !deferred.candidates.is_empty() || taken + room / UNHINTED_SHARE >= room))
}

pub(super) async fn fetch(cx: &Context, prefetcher: &Prefetcher, batch: Batch) -> Result<()> {
    if batch.is_empty() {
        return Ok(());
    }
    let span = |blocks: &Range<u64>| Span {
        offset: blocks.start * BLOCK_SIZE,
        length: ((blocks.end - blocks.start) * BLOCK_SIZE) as u32,
    };
    let begin = |(file, runs): &(FileId, Vec<Range<u64>>)| {
        Fetching::begin(cx, *file, runs.first().map(|first| first.start * BLOCK_SIZE..first.end * BLOCK_SIZE)?)
    };
    let fetchings = Vec::from_iter(batch.iter().map(begin));
    let wanted = |((file, runs), fetching): (&(FileId, Vec<Range<u64>>), &Option<Fetching>)| Wanted {
        path: Some(Path::of_file(*file)),
        spans: runs.iter().map(span).collect(),
        signature: fetching.as_ref().map(Fetching::signature).unwrap_or_default(),
    };
    let (ticket, request) =
        (cx.link.ticket(), PrefetchRequest { call: None, files: batch.iter().zip(&fetchings).map(wanted).collect() });
    let mut reply = cx.link.call_as(&ticket, request, CallKind::Background).await?;
    for (Prefetched { extents, delta, .. }, fetching) in reply.files.iter_mut().zip(fetchings) {
        if let Some((first, fetching)) = extents.first_mut().zip(fetching) {
            first.data = fetching.finish(cx, std::mem::take(&mut first.data), delta.take()).unwrap_or_default();
        }
    }
    let size = |file: &Prefetched| file.extents.iter().map(|extent| extent.data.len() as u64).sum::<u64>();
    let now = time_on_link(cx);
    let arrival = prefetcher.planner().arrival(now, reply.files.iter().map(size).sum());
    for (&(file, _), prefetched) in batch.iter().zip(reply.files) {
        cx.counter.fetched(file, Fetch::Prefetch, size(&prefetched));
        let Some(attributes) = prefetched.attributes.filter(|attributes| attributes.file == file.0) else {
            prefetcher.planner().forget(file);
            continue;
        };
        if prefetched.extents.is_empty() {
            prefetcher.planner().drop_hint(file);
        }
        for extent in prefetched.extents.iter().filter(|extent| extent.offset.is_multiple_of(BLOCK_SIZE)) {
            let bytes = extent.offset..extent.offset.saturating_add(extent.data.len() as u64);
            for block in Fetched::new(&bytes, &extent.data).blocks() {
                validity::insert_prefetched(&mut cx.cache(), &attributes, block, ticket.number, arrival);
            }
        }
    }
    drop(ticket);
    cx.sweep();
    Ok(())
}

fn batch_of(blocks: &[(FileId, u64)]) -> Batch {
    let runs = |blocks: &[(FileId, u64)]| {
        blocks.chunk_by(|a, b| a.1 + 1 == b.1).map(|run| run[0].1..run[0].1 + run.len() as u64).collect()
    };
    blocks.chunk_by(|a, b| a.0 == b.0).map(|blocks| (blocks[0].0, runs(blocks))).collect()
}
