//! Looking names up for the kernel, and keeping it out of the traps that other clients' renames set.

use bytes::Bytes;
use fuser::Errno;
use spritefs_common::limits::MAX_NAME;
use spritefs_proto::{Kind, StatReply};
use tokio::time::Instant;

use super::{locks, nodes, removed, retries};
use crate::NodeId;
use crate::caller::Caller;
use crate::context::Context;
use crate::failure::Outcome;
use crate::kernel::{Hazard, Lends, Named, recall};
use crate::tree::Located;

pub async fn look_up(cx: &Context, caller: Caller, directory: NodeId, name: &[u8]) -> Outcome<Named> {
    if name.len() > MAX_NAME {
        return Err(Errno::ENAMETOOLONG.into());
    }
    let directory = cx.tree.locate(directory);
    let is_plain = !caller.is_retrying && cx.tree.border(directory.node, name).is_none();
    let named = match is_plain.then(|| cx.kernel.look_up(caller.thread, &directory, name)).flatten() {
        Some(named) => named,
        None => match retries::find_for(cx, caller, &directory, name).await? {
            Some((file, found)) => answer_lookup(cx, caller, (&directory, name), file, found).await?,
            None => cx.kernel.miss(caller.thread, &directory, name),
        },
    };
    match named.file {
        Some(file) => locks::note_name(cx, file.node, name),
        None => removed::check_miss(cx, caller, (directory.node, name))?,
    }
    // A recording needs to see each lookup.
    if named.file.is_some_and(|file| file.attributes.kind() == Kind::File)
        && !named.term.is_zero()
        && !cx.recorder.is_on()
    {
        cx.kernel.lookup_credit.note_lookup();
    }
    cx.recorder.looked_up(caller, directory.node, name, named.file);
    Ok(named)
}

async fn answer_lookup(
    cx: &Context,
    caller: Caller,
    (directory, name): (&Located, &[u8]),
    file: Located,
    found: StatReply,
) -> Outcome<Named> {
    let place = (directory.node, name);
    let (mut hazard, mut also) = (cx.kernel.state().check_lookup(caller.thread, place, file.node), None);
    let is_directory = found.attributes.is_some_and(|found| found.kind() == Kind::Directory);
    // Refused a name that it had, such an open keeps the directory's lock and goes on to make the name.
    let creates = hazard.is_some() && caller.system_call().is_some_and(|call| call.creates());
    if creates && !is_directory {
        hazard = None;
    } else if let Some(Hazard::SeenAs((other, other_name))) = hazard {
        let there = nodes::find(cx, &cx.tree.locate(other), &other_name).await?;
        hazard = match !is_directory && there.is_some_and(|(there, _)| there.node == file.node) {
            true => None,
            false if caller.is_retrying => Some(Hazard::Unmovable),
            false => Some(Hazard::Stale),
        };
        also = Some(other);
    }
    if hazard == Some(Hazard::Dead) {
        hazard = Some(Hazard::Unmovable);
    } else if hazard.is_some() && cx.relocator.is_walker(caller.thread) {
        // Its whole purpose is to have the kernel try the move.
        hazard = Some(Hazard::Moved);
    } else if (creates && hazard == Some(Hazard::Stale))
        || (hazard.is_some() && caller.system_call().is_some_and(|call| call.makes_name()))
    {
        hazard = Some(Hazard::Unmovable);
    } else if hazard == Some(Hazard::Stale) {
        recall::expect_retry(&cx.kernel, caller.thread, also.as_slice(), false).await;
        cx.kernel.state().refuse_lookup(caller.thread, place, Instant::now());
        return Err(Errno::ESTALE.into());
    }
    hazard.as_ref().inspect(|hazard| tracing::debug!(thread = caller.thread, node = file.node, ?hazard, "a lookup"));
    let file = if hazard == Some(Hazard::Unmovable) { cx.tree.stand_in_for(file) } else { file };
    let attributes = found.attributes.unwrap_or_default();
    // A retry must ask about a directory before it locks it.
    let must_ask = caller.is_retrying && attributes.kind() == Kind::Directory;
    let lends = if must_ask { Lends::Name } else { Lends::Both };
    let named = cx.kernel.introduce(Some(caller.thread), (directory, name), &file, attributes, lends);
    if !found.target.is_empty() {
        cx.kernel.with(file.node, |inode| inode.target = Bytes::copy_from_slice(&found.target));
    }
    if hazard == Some(Hazard::Moved) {
        recall::expire_attributes(&cx.kernel, directory.node).await;
    }
    Ok(named)
}
