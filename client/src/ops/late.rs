//! Settling *late* work: the writes and changes that have outlived their lease.
//!
//! Late data is applied if nobody has written the file since, and is otherwise saved as a conflict copy. It never
//! overwrites newer data, and is never dropped in silence.

use std::collections::BTreeMap;
use std::time::Duration;

use futures::StreamExt;
use spritefs_common::{ErrorKind, FileId, Result};
use spritefs_proto::{OpenRequest, Path, Request, WriteRequest};

use super::batches::Shipment;
use super::context::Context;
use super::upload::Flush;
use super::{conflict_copy, handles, open, returns, write_back};
use crate::cache::{lapse, validity};
use crate::counts::Cause;
use crate::link::{CallKind, Phase, SessionState};

const CONCURRENT_FILES: usize = 16;
const RETRY_PAUSE: Duration = Duration::from_secs(1);

/// The background task that settles late work whenever there is any. It never ends.
pub async fn run(cx: &Context) {
    loop {
        cx.link.until(|state| (state.phase() == Phase::Up && state.has_late_data()).then_some(())).await;
        let mut outcome = send_in_batches(cx).await;
        let files = if outcome.is_ok() { cx.cache().files.late() } else { Vec::new() };
        let mut settled = futures::stream::iter(files).map(|file| settle(cx, file)).buffer_unordered(CONCURRENT_FILES);
        while let Some(one) = settled.next().await {
            outcome = outcome.and(one);
        }
        {
            let cache = cx.cache();
            let remains = !cache.files.late().is_empty() || !cache.queue.relied_on().is_empty();
            cx.link.update(|state| state.set_late_data(remains));
        }
        if let Some(error) = outcome.err().filter(|error| error.kind() != ErrorKind::Lapsed) {
            tracing::warn!("{}: cannot write back yet: {error}", cx.config.name);
            cx.link
                .update(|state| state.note_trouble(error.at("writes from before the lease lapsed are still waiting")));
            tokio::time::sleep(RETRY_PAUSE).await;
        }
    }
}

/// A server without a write buffer crashed with these requests unsynced, and this client came back too late to redo
/// them. Contents become late data. Changes to names are gone, since others may have used those names meanwhile.
pub(super) fn note_lost(cx: &Context, lost: Vec<Request>) {
    let (mut files, mut names) = (BTreeMap::<u64, (u64, Vec<Request>)>::new(), 0);
    for request in lost {
        let (file, version, request) = match request {
            Request::Write(write) => (write.file, write.version, WriteRequest { clean_version: 0, ..write }.into()),
            Request::Truncate(truncate) => (truncate.file, truncate.version, request),
            _ => {
                names += 1;
                continue;
            }
        };
        let (newest, requests) = files.entry(file).or_default();
        *newest = version.max(*newest);
        requests.push(request);
    }
    if names > 0 {
        cx.report_loss(format!(
            "the server crashed while this client was away, and lost {names} unsynced changes to names"
        ));
    }
    if !files.is_empty() {
        let mut cache = cx.cache();
        files
            .into_iter()
            .for_each(|(file, (version, requests))| lapse::lose(&mut cache, FileId(file), version, requests));
        cx.link.update(SessionState::note_loss);
    }
}

/// Sends the late changes to names, and then the data of which this client is still the last writer.
async fn send_in_batches(cx: &Context) -> Result<()> {
    if cx.link.look(SessionState::has_late_names) {
        ship(cx, u64::MAX, &[]).await?;
        returns::return_relied_on(cx).await?;
        cx.link.update(|state| state.set_late_names(false));
    }
    let files = if cx.config.leases() { cx.cache().files.late() } else { Vec::new() };
    // What fails here is tried again by itself.
    let _ = ship(cx, 0, &Vec::from_iter(files.into_iter().map(|file| Flush::all(file, Cause::Recall)))).await;
    Ok(())
}

async fn ship(cx: &Context, through: u64, flushes: &[Flush<'_>]) -> Result<()> {
    let mut shipment = Shipment::new(cx, through, flushes, CallKind::Late);
    while let Some(separate) = shipment.advance().await? {
        let is_late = cx.cache().files.is_late(separate.file);
        if is_late { settle(cx, separate.file).await } else { write_back::send(cx, separate).await }?;
    }
    Ok(())
}

async fn settle(cx: &Context, file: FileId) -> Result<()> {
    let locks = cx.cache().locks(file);
    // A write-back from before the lapse may still be finding out whether it was applied.
    drop(locks.sending.lock().await);
    let lapses = cx.lapses();
    let (path, unchanged_since) = (Some(Path::of_file(file)), Some(cx.cache().files.known_version(file)));
    if !cx.cache().is_clean(file) {
        let request = OpenRequest { path, write: true, unchanged_since, ..OpenRequest::default() };
        match open::without_lease(cx, request, CallKind::Late).await {
            Ok(handle) => {
                cx.cache().files.entry(file).raise_known_version(handle.version());
                let written = write_back::send_as_last_writer(cx, Flush::all(file, Cause::Recall), lapses).await;
                handles::release(cx, handle).await.and(written)?;
            }
            // A recall has taken the data meanwhile.
            Err(_) if cx.cache().is_clean(file) => {}
            // Nobody can have seen an older version in place of what NVRAM held, so this is a plain delete.
            Err(error) if error.kind() == ErrorKind::Stale && has_claim_on_files(cx) => cx.discard(file).await,
            Err(error) if matches!(error.kind(), ErrorKind::Exists | ErrorKind::Stale) => {
                conflict_copy::save(cx, file).await?
            }
            Err(error) => return Err(error),
        }
    }
    {
        let mut cache = cx.cache();
        if cache.files.is_late(file) {
            validity::distrust(&mut cache, file, 0);
        }
    }
    cx.sync_journal().await
}

/// Whether the server has kept others from this client's dirty files while it was away.
fn has_claim_on_files(cx: &Context) -> bool {
    cx.journal.is_some() && !cx.reports.lock().was_evicted()
}
