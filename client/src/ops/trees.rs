//! Asking for the leases of a whole part of the tree, once a program has met several conflicts there in a row.

use spritefs_common::FileId;
use spritefs_proto::{Path, Terms, TreeUse};

use super::context::Context;
use super::leased_call::LeasedCall;
use crate::link::CallKind;
use crate::scans::Scans;

/// Returns whether it has gained any leases. The caller holds no lock, and meets any error in its own next call.
pub async fn note_conflict(cx: &Context, purpose: TreeUse, file: FileId) -> bool {
    let is_possible = || (purpose != TreeUse::Remove || cx.config.queues()) && cx.cache().leases.settings.recalls_trees;
    let Some(streaks) = cx.streaks.as_ref().filter(|_| is_possible()) else { return false };
    let Some(request) = streaks.lock().note_conflict(purpose, file, cx.now()) else { return false };
    let recall = async {
        let mut call = LeasedCall::to_look_up(cx, &Path::of_file(file), Terms::default()).await?;
        call.send(request, CallKind::Waited).await.0
    };
    let reply = Box::pin(recall).await.unwrap_or_default();
    let has_gained = reply.gained > 0;
    streaks.lock().note_reply(purpose, reply, cx.now());
    has_gained
}

/// This follows a lookup or a listing. `contested` are the files whose leases it had to recall.
pub async fn note_contested(cx: &Context, contested: &[u64]) {
    if let Some(file) = contested.last() {
        note_conflict(cx, TreeUse::List, FileId(*file)).await;
    }
}

/// This precedes a read from the file's start, which would have to recall the data if its writer still keeps that.
pub async fn before_reading(cx: &Context, file: FileId) {
    let is_with_writer = cx.streaks.is_some() && {
        let cache = cx.cache();
        cache.leases.get(file).is_some_and(|held| held.is_borrowed) && !cache.blocks.table().has_block(file, 0)
    };
    if is_with_writer && note_conflict(cx, TreeUse::Read, file).await {
        cx.scanner.tell(Scans::note_written_back);
    }
}
