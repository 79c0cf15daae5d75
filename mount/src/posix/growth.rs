//! Letting the kernel learn that a file has grown by bytes that did not go through its pages.
//!
//! A reader could otherwise take the zeros after the old end for data, as `kernel/state/readers.rs` explains.

use spritefs_proto::Attributes;

use crate::caller::Caller;
use crate::context::Context;
use crate::failure::Outcome;
use crate::kernel::{Busy, PageUse, pages, recall};
use crate::open::OpenFile;
use crate::tree::Located;

/// Before the answer to a read's request for attributes, or to a write that has bypassed the pages.
pub(super) async fn before_transfer(cx: &Context, caller: Caller, file: &Located, size: u64) {
    if cx.kernel.with(file.node, |inode| inode.readers.exist() && inode.pages.may_be_shorter(size)) == Some(true) {
        if cx.kernel.pages(file.node, |pages| pages.may_exist()) {
            pages::drop_all(&cx.kernel, file.node).await;
        }
        pages::wait_for_readers(&cx.kernel, file.node, caller.thread).await;
    }
    cx.kernel.pages(file.node, |pages| pages.allow_size(size));
}

/// Before the answer to `stat`, or to a check of the caller's rights. The caller may hold a directory's lock.
pub(super) async fn before_stat(cx: &Context, caller: Caller, file: &Located, found: &Attributes) {
    let (node, size) = (file.node, found.size);
    let grows = cx.kernel.with(node, |inode| inode.size_to_tell(size) < size) == Some(true);
    let has_same_ownership = cx.kernel.with(node, |inode| inode.take_ownership_change(found)) == Some(false);
    let drops = grows && has_same_ownership && cx.kernel.pages(node, |pages| pages.may_exist());
    if drops {
        recall::drop_pages_unless_stuck(&cx.kernel, node).await;
    }
    if grows {
        pages::wait_for_readers(&cx.kernel, node, caller.thread).await;
    }
    cx.kernel.pages(node, |pages| pages.allow_size(size));
    if drops && !cx.kernel.pages(node, |pages| pages.is_stuck()) {
        let reads = |open: &OpenFile| open.file.node == node && open.page_use == PageUse::Reads;
        if let Some(open) = cx.files.all().into_iter().find(|open| reads(open)) {
            // The attributes are right even if the file cannot be read.
            _ = insist_on_size(cx, &open, size).await;
        }
    }
}

/// The kernel ignores attributes that any notice has overtaken, and would then end a read at the old size.
pub(super) async fn insist_on_size(cx: &Context, open: &OpenFile, mut size: u64) -> Outcome<()> {
    let file = &open.file;
    while cx.kernel.pages(file.node, |pages| pages.may_be_shorter(size)) {
        let lengthening = cx.kernel.occupy(file.node, Busy::Lengthening);
        let last = file.client.read(&*open.handle().await?, size - 1, 1).await?;
        match last.first() {
            Some(byte) => {
                pages::lengthen(&cx.kernel, file.node, size, *byte, lengthening).await;
                break;
            }
            None => size = file.attributes().await?.size.min(size - 1),
        }
    }
    Ok(())
}
