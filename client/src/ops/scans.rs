//! Telling `scans` what programs read, write and list, and carrying out the jobs that come of it.
//!
//! A client that runs in real time does the jobs side by side in the background. In a replay the program's own call
//! does them one after another, so that the counts do not depend on timing. A job ignores its errors, since the
//! program will meet them itself.

use std::ops::Range;

use bytes::Bytes;
use futures::StreamExt;
use spritefs_common::limits::BLOCK_SIZE;
use spritefs_common::{FileId, Result, Time};
use spritefs_proto::{Entry, Kind, ListRequest, Path, Terms};

use super::context::Context;
use super::leased_call::LeasedCall;
use super::lending::{self, Lender};
use super::statahead::named_files;
use super::upload::Flush;
use super::{lookups, prefetch, transfers, write_back};
use crate::cache::{Cache, validity};
use crate::coherence::Walked;
use crate::counts::{Cause, Fetch};
use crate::data::{Fetched, Selection, blocks_of};
use crate::handle::Handle;
use crate::link::{CallKind, Phase, SessionState};
use crate::scans::{Job, LARGEST_FILE, Named, STRIDE, Sibling, SmallRead, WHOLE, WIDEST_WINDOW, listing_position};

/// What comes must not push out what has come and is not yet read, so it takes at most this part of the cache.
const CACHE_SHARE: u64 = 4;

/// The background task that does the jobs. It never ends.
pub async fn run(cx: &Context) {
    let jobs = futures::stream::repeat(()).then(|()| cx.scanner.next_job());
    jobs.for_each_concurrent(None, |job| perform(cx, job)).await
}

/// Returns once none of these bytes are still on their way. The caller holds no lock.
pub async fn before_reading(cx: &Context, handle: &Handle, bytes: Range<u64>) {
    let file = handle.file();
    let Some(size) = cx.config.reads_ahead.then(|| Lender(cx).contents(file)).flatten().map(|found| found.size) else {
        return;
    };
    let within = |bytes: Range<u64>| Some(bytes.start..bytes.end.min(size)).filter(|bytes| !bytes.is_empty());
    let Some(bytes) = within(bytes) else { return };
    if !cx.config.models_kernel {
        return run_ahead_of(cx, handle, bytes, size).await;
    }
    let reads = {
        let cache = cx.cache();
        handle.stream().kernel_reads(blocks_of(&bytes), |index| cache.blocks.table().has_used_block(file, index))
    };
    for read in reads.into_iter().filter_map(|pages| within(pages.start * BLOCK_SIZE..pages.end * BLOCK_SIZE)) {
        run_ahead_of(cx, handle, read.clone(), size).await;
        _ = Box::pin(read_ahead(cx, file, read)).await;
    }
}

/// This follows a write of these bytes. The caller holds no lock.
pub async fn after_writing(cx: &Context, handle: &Handle, offset: Option<u64>, length: u64) {
    if !cx.config.writes_ahead || cx.policy().uses_nvram() {
        return;
    }
    let start = offset.or_else(|| cx.cache().size(handle.file())?.checked_sub(length));
    if let Some(run) = start.and_then(|start| handle.stream().note_write(start..start + length)) {
        cx.scanner.tell(|scans| scans.write_behind(handle.file(), run));
        do_jobs_in_replay(cx).await;
    }
}

/// As [`lookups::list`], and as a step of a walk.
pub async fn list(cx: &Context, path: Path) -> Result<Vec<Entry>> {
    if !cx.config.follows_scans() {
        return lookups::list(cx, path).await;
    }
    let enter = || {
        let (directory, parent) = find_directory(&mut cx.cache(), &path)?;
        cx.scanner.tell(|scans| scans.enter_directory(directory, parent, cx.now()));
        Some(directory)
    };
    let known = enter();
    if let Some(directory) = known {
        await_arrival(cx, directory, &WHOLE).await;
    }
    let entries = lookups::list(cx, path.clone()).await?;
    known.or_else(enter);
    let mut inside = Vec::from_iter(entries.iter().filter(|entry| entry.kind() == Kind::Directory));
    inside.sort_by_cached_key(|entry| listing_position(&entry.name));
    cx.scanner.tell(|scans| scans.note_listed(inside.iter().map(|entry| FileId(entry.file)).collect(), cx.now()));
    do_jobs_in_replay(cx).await;
    Ok(entries)
}

/// The directory that the leases say the path leads to, and its parent.
fn find_directory(cache: &mut Cache, path: &Path) -> Option<(FileId, Option<FileId>)> {
    match Walked::along(&mut cache.leases, path, true).ok()? {
        Walked::Found(place) => {
            let directory = place.entry?.id();
            Some((directory, place.name.map(|_| place.directory).or_else(|| cache.leases.parent(directory))))
        }
        Walked::Stuck(rest) => rest.names.is_empty().then_some((FileId(rest.start), None)),
    }
}

/// `read` is what a mount's kernel asks for.
async fn run_ahead_of(cx: &Context, handle: &Handle, read: Range<u64>, size: u64) {
    let (file, room) = (handle.file(), || cx.cache().blocks.placement().available_frames() * BLOCK_SIZE / CACHE_SHARE);
    if let Some(directory) = handle.directory().filter(|_| size <= LARGEST_FILE && cx.config.follows_scans()) {
        let is_uncached = read.start == 0 && validity::lacks_start(&cx.cache(), file);
        let (small, room) = (SmallRead { directory, file, bytes: read.end - read.start, is_uncached }, room());
        cx.scanner
            .tell(|scans| scans.note_small_read(small, room, cx.now(), |among| uncached_files(cx, directory, among)));
    } else if size > STRIDE {
        let widest = WIDEST_WINDOW.min(room());
        let pieces = handle.stream().advance(&read, size, widest);
        cx.scanner.tell(|scans| pieces.into_iter().for_each(|piece| scans.read_ahead(file, piece)));
    }
    await_arrival(cx, file, &read).await
}

async fn await_arrival(cx: &Context, file: FileId, bytes: &Range<u64>) {
    do_jobs_in_replay(cx).await;
    let is_closed = |state: &SessionState| (state.phase() == Phase::Closed).then_some(());
    tokio::select! {
        biased;
        () = cx.scanner.until_arrived(file, bytes) => {}
        () = cx.link.until(is_closed) => {}
    }
}

async fn do_jobs_in_replay(cx: &Context) {
    while let Some(job) = (!cx.config.runs_cleaner).then(|| cx.scanner.take_job()).flatten() {
        Box::pin(perform(cx, job)).await;
    }
}

async fn perform(cx: &Context, job: Job) {
    match job {
        Job::ReadAhead(file, bytes) => {
            _ = read_ahead(cx, file, bytes.clone()).await;
            cx.scanner.tell_of_arrival(|scans| scans.note_arrived(file, bytes));
        }
        Job::Fetch(files) => {
            _ = fetch_whole(cx, &files).await;
            cx.scanner.tell_of_arrival(|scans| files.iter().for_each(|each| scans.note_arrived(each.file, WHOLE)));
        }
        Job::List(directory) => {
            let inside = list_ahead(cx, directory).await.unwrap_or_default();
            cx.scanner.tell_of_arrival(|scans| scans.note_listed_ahead(directory, inside, cx.now()));
        }
        Job::WriteBehind(file) => {
            while let Some(bytes) = cx.scanner.tell(|scans| scans.next_behind(file)) {
                let blocks = cx.cache().blocks.table().dirty_blocks(file, bytes);
                _ = write_back::send(cx, Flush { file, selection: Selection::Blocks(&blocks), cause: Cause::Eviction })
                    .await;
            }
        }
    }
}

/// Fetches what is missing of these bytes, for as long as a lease or a handle vouches for the same version.
async fn read_ahead(cx: &Context, file: FileId, mut bytes: Range<u64>) -> Result<()> {
    let locks = cx.cache().locks(file);
    let _shared = locks.operation.read().await;
    let version = |cache: &Cache| {
        lending::contents(cache, file).filter(|_| cx.link.look(SessionState::has_lease)).map(|found| found.data_version)
    };
    loop {
        let absent = {
            let cache = cx.cache();
            version(&cache).zip(cache.blocks.first_absent(file, bytes.clone()))
        };
        let Some((before, run)) = absent else { return Ok(()) };
        let fetched = Fetched::new(&run, &transfers::read(cx, file, run.clone(), Fetch::Prefetch).await?);
        let mut cache = cx.cache();
        if version(&cache) != Some(before) {
            return Ok(());
        }
        fetched.blocks().for_each(|(index, data)| cache.blocks.insert_prefetched(file, index, data, Time(i64::MIN)));
        bytes.start = run.end;
    }
}

/// The leased files of which the server has bytes that the cache lacks, `among` these or else in all the directory.
fn uncached_files(cx: &Context, directory: FileId, among: Option<Vec<Named>>) -> Vec<Sibling> {
    let mut cache = cx.cache();
    let sibling = |(name, file): Named| {
        let attributes = cache.leases.get(file)?.attributes;
        let is_uncached = attributes.kind() == Kind::File && validity::lacks_start(&cache, file);
        is_uncached.then_some(Sibling { name, file, size: attributes.size })
    };
    let named = among.unwrap_or_else(|| named_files(&cache, directory, |file| validity::lacks_start(&cache, file)));
    let files = Vec::from_iter(named.into_iter().filter_map(sibling));
    files.iter().for_each(|Sibling { name, file, .. }| cache.lineage.note_listed((directory, name.clone()), *file));
    files
}

/// Fetches the files in one call, so that they are compressed as a whole. They must fit a call's limits.
async fn fetch_whole(cx: &Context, files: &[Sibling]) -> Result<()> {
    let Some(prefetcher) = &cx.prefetcher else { return Ok(()) };
    let (_ahead_of_predictions, _shared) = (prefetcher.begin_demand_read(), prefetcher.lock_for_scan().await);
    let missing = files.iter().filter(|sibling| validity::lacks_start(&cx.cache(), sibling.file));
    let batch = missing.map(|sibling| (sibling.file, vec![blocks_of(&(0..sibling.size))])).collect();
    prefetch::fetch(cx, prefetcher, batch).await
}

/// Gets the leases that come with the first page of a listing. Returns the directories that are known to be in it.
async fn list_ahead(cx: &Context, directory: FileId) -> Result<Vec<FileId>> {
    let known = |must_be_complete: bool| {
        let cache = cx.cache();
        let listing = cache.leases.listing(directory)?;
        let inside = listing.nodes().filter(|(_, node)| node.is_directory()).map(|(_, node)| node.id());
        (listing.is_complete() || !must_be_complete).then(|| inside.collect())
    };
    if let Some(inside) = known(true) {
        return Ok(inside);
    }
    let path = Path::of_file(directory);
    let mut call = LeasedCall::to_look_up(cx, &path, Terms::default()).await?;
    call.send(ListRequest { call: None, path: Some(path), after: Bytes::new() }, CallKind::Waited).await.0?;
    Ok(known(false).unwrap_or_default())
}
