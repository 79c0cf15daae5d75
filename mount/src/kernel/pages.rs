//! Dropping the kernel's pages of a file, and collecting what programs have stored in them through mappings. The kernel
//! writes such stores, a page at a time, when it is told to drop the pages.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use spritefs_common::{Error, Result};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::answers::{Kernel, Occupied};
use super::state::{Busy, MOMENT, Pages};
use crate::NodeId;
use crate::caller::{Progress, is_runnable};
use crate::tree::Located;

const POLL_PERIOD: Duration = Duration::from_millis(1);

/// The pages go afterwards, in case that byte has been written meanwhile. `busy` lasts until they begin to. It goes on
/// if the future is dropped.
pub async fn lengthen(kernel: &Arc<Kernel>, file: NodeId, size: u64, last_byte: u8, busy: Vec<Occupied>) {
    let kernel = kernel.clone();
    let lengthen = move || {
        let Some(notices) = kernel.notices.get() else { return };
        notices.lengthen(file, size, last_byte);
        let _dropping = kernel.occupy(file, Busy::Dropping);
        kernel.pages(file, |pages| pages.reached(size));
        drop(busy);
        notices.drop_pages(file);
    };
    _ = tokio::task::spawn_blocking(lengthen).await;
}

/// It goes on if the future is dropped.
pub fn drop_all(kernel: &Arc<Kernel>, file: NodeId) -> impl Future<Output = ()> + use<> {
    let (kernel, dropping) = (kernel.clone(), kernel.occupy(file, Busy::Dropping));
    let sent = tokio::task::spawn_blocking(move || {
        kernel.notices.get().inspect(|notices| notices.drop_pages(file));
        drop(dropping);
    });
    async { _ = sent.await }
}

/// Returns once the kernel has no page that is padded with zeros from an earlier end of the file, and will get none.
pub async fn drop_old_end(kernel: &Arc<Kernel>, file: NodeId) {
    wait_until(kernel, file, |pages| pages.count(Busy::Padding) == 0).await;
    if kernel.pages(file, |pages| pages.may_exist()) {
        drop_all(kernel, file).await;
    }
}

/// Returns once no thread but `caller` can still hold a page that has been dropped. A reader holds one only while it
/// runs or waits for a processor.
pub async fn wait_for_readers(kernel: &Kernel, file: NodeId, caller: u32) {
    let began = Instant::now();
    let readers = kernel.with(file, |inode| inode.readers.recent(began)).unwrap_or_default();
    let runnable = readers.into_iter().filter(|thread| *thread != caller && is_runnable(*thread));
    for (thread, progress) in Vec::from_iter(runnable.map(|thread| (thread, Progress::of(thread)))) {
        // A thread that is starved of the processor must not hold the file up for good.
        while is_runnable(thread) && began.elapsed() < MOMENT {
            // One that merely sleeps stays on the list, since it may be waiting for us in the middle of its read.
            if progress.has_had_the_processor() {
                kernel.with(file, |inode| inode.readers.end(thread, began));
                break;
            }
            sleep(POLL_PERIOD).await;
        }
    }
}

/// Before a truncation is answered. A notice that is on its way would otherwise undo it in the kernel.
pub async fn wait_for_lengthening(kernel: &Kernel, file: NodeId) {
    // The notice may be behind a store through a mapping, which the kernel holds back during a truncation.
    _ = timeout(MOMENT, wait_until(kernel, file, |pages| pages.count(Busy::Lengthening) == 0)).await;
}

/// Waits for a write through the pages, if one is under way.
pub async fn wait_for_write(kernel: &Kernel, file: NodeId) {
    let before = kernel.pages(file, |pages| pages.writes());
    wait_until(kernel, file, |pages| pages.count(Busy::Write) == 0 || pages.writes() != before).await
}

/// Returns once a notice for the pages may be waiting for a recall.
pub async fn until_stuck(kernel: &Kernel, file: NodeId) {
    wait_until(kernel, file, |pages| pages.is_stuck()).await
}

async fn wait_until(kernel: &Kernel, file: NodeId, is_over: impl Fn(&Pages) -> bool) {
    loop {
        let changed = kernel.waits_changed.notified();
        if kernel.with(file, |inode| is_over(&inode.pages)).unwrap_or(true) {
            return;
        }
        changed.await;
    }
}

/// Mappings use pages without asking, so those that nothing vouches for must not stay long.
pub fn drop_unleased(kernel: &Arc<Kernel>, locate: impl Fn(NodeId) -> Located) {
    for file in kernel.open_files().into_iter().map(locate) {
        if kernel.pages(file.node, |pages| pages.is_idle() && !pages.are_good(file.data_version())) {
            drop(drop_all(kernel, file.node));
        }
    }
}

/// Returns once the client has them all. Unlike a recall, it holds up nobody, so it waits as long as a call would.
pub async fn collect_stores(kernel: &Arc<Kernel>, file: &Located) -> Result<()> {
    if !kernel.pages(file.node, |pages| pages.may_have_stores()) {
        return Ok(());
    }
    let stores = || kernel.pages(file.node, |pages| pages.stores);
    let (first, mut dropping) = (stores(), pin!(drop_all(kernel, file.node)));
    loop {
        let before = stores();
        let is_done = timeout_at(file.client.status().deadline(), &mut dropping).await.is_ok();
        let after = stores();
        if after.failed > first.failed || (!is_done && after.written == before.written) {
            return Err(Error::unavailable("what was stored through a mapping is not all on the server"));
        } else if is_done {
            return Ok(());
        }
    }
}
