//! Letting the kernel learn that a file has grown by bytes that did not go through its pages.
//!
//! A reader could otherwise take zeros for data, as `kernel/state/readers.rs` explains.

use std::sync::Arc;

use spritefs_proto::Attributes;

use crate::caller::Caller;
use crate::context::Context;
use crate::failure::Outcome;
use crate::kernel::{Busy, Described, pages};
use crate::open::OpenFile;
use crate::tree::Located;

/// Every machine's page size is a multiple of this.
const SMALLEST_PAGE: u64 = 4096;

fn grows_under_readers(cx: &Context, file: &Located, size: u64) -> bool {
    cx.kernel.with(file.node, |inode| inode.grows_under_readers(size)) == Some(true)
}

/// Returns once no reader can take the file's old end for data, so that the kernel may learn this size.
pub(super) async fn allow_size(cx: &Context, caller: Caller, file: &Located, size: u64) {
    // If a write through the pages is the cause, a notice is needless, and could put zeros over the next write's page.
    if grows_under_readers(cx, file, size) {
        pages::wait_for_write(&cx.kernel, file.node).await;
    }
    loop {
        let paddings = cx.kernel.pages(file.node, |pages| pages.paddings());
        if grows_under_readers(cx, file, size) {
            pages::drop_old_end(&cx.kernel, file.node).await;
            pages::wait_for_readers(&cx.kernel, file.node, caller.thread).await;
        }
        if cx.kernel.with(file.node, |inode| inode.pages.try_allow_size(size, paddings)) != Some(false) {
            return;
        }
    }
}

/// Before the answer to a write that has bypassed the pages. The kernel raises the size when the writer next runs.
pub(super) async fn note_write(cx: &Context, caller: Caller, open: &OpenFile, end: u64) {
    let file = &open.file;
    allow_size(cx, caller, file, end).await;
    if !grows_under_readers(cx, file, end) {
        return cx.kernel.pages(file.node, |pages| pages.reached(end));
    }
    cx.kernel.pages(file.node, |pages| pages.will_reach(end));
    // Whoever asks next sends the notice, unless a mapping could by then be storing to the byte that it carries.
    if cx.kernel.pages(file.node, |pages| pages.may_be_mapped_for_writing()) {
        // The data is written even if it cannot be read back.
        _ = insist_on_size(cx, open, end).await;
    }
}

/// The answer to `stat`, or to a check of the caller's rights.
pub(super) async fn describe(cx: &Arc<Context>, caller: Caller, file: Located, found: Attributes) -> Option<Described> {
    let (node, grows) = (file.node, grows_under_readers(cx, &file, found.size));
    if cx.kernel.with(node, |inode| inode.take_quiet_answer(&found))? {
        if grows {
            pages::wait_for_readers(&cx.kernel, node, caller.thread).await;
        }
        cx.kernel.pages(node, |pages| pages.allow_size(found.size));
        return cx.kernel.describe(&file, Some(found), true);
    } else if !grows {
        cx.kernel.pages(node, |pages| pages.allow_size(found.size));
        return cx.kernel.describe(&file, Some(found), true).inspect(|answer| cx.kernel.protect_readers(answer));
    }
    // A task of its own, because the client's calls must run to their end.
    let mut growing = tokio::spawn(grow_and_describe(cx.clone(), caller, file, found));
    tokio::select! {
        biased;
        described = &mut growing => return described.ok()?,
        () = pages::until_stuck(&cx.kernel, node) => {}
    }
    // The pages wait for a recall, which could be waiting for the lock of a directory that such a call holds.
    if caller.system_call().is_none_or(|call| call.links() || call.renames()) {
        cx.kernel.overtake_answers(node);
        return Some(Described::unlent(node, found));
    }
    growing.await.ok()?
}

async fn grow_and_describe(cx: Arc<Context>, caller: Caller, file: Located, found: Attributes) -> Option<Described> {
    allow_size(&cx, caller, &file, found.size).await;
    let described = cx.kernel.describe(&file, Some(found), true)?;
    for open in cx.files.all().into_iter().filter(|open| open.file.node == file.node) {
        // It may have been closed meanwhile. The attributes are right even if the file cannot be read.
        if insist_on_size(&cx, &open, described.attributes.size).await.is_ok() {
            break;
        }
    }
    cx.kernel.protect_readers(&described);
    Some(described)
}

/// Raises the kernel's size by a notice. An answer would not do: the kernel ignores one that any notice has overtaken,
/// and one that it takes can harm readers.
pub(super) async fn insist_on_size(cx: &Context, open: &OpenFile, mut size: u64) -> Outcome<()> {
    let (file, mut has_shrunk) = (&open.file, false);
    while cx.kernel.pages(file.node, |pages| pages.may_be_shorter(size)) {
        let mut busy = vec![cx.kernel.occupy(file.node, Busy::Lengthening)];
        // The kernel takes a last byte that begins a page for the whole page, so no larger size may be on its way.
        if size % SMALLEST_PAGE == 1 {
            busy.push(cx.kernel.occupy(file.node, Busy::Padding));
            let allowed = cx.kernel.pages(file.node, |pages| pages.allowed_size());
            if allowed > size && !has_shrunk {
                size = allowed;
                continue;
            }
        }
        match file.client.read(&*open.handle().await?, size - 1, 1).await?.first() {
            Some(last) => {
                pages::lengthen(&cx.kernel, file.node, size, *last, busy).await;
                break;
            }
            None => (size, has_shrunk) = (file.attributes().await?.size.min(size - 1), true),
        }
    }
    Ok(())
}
