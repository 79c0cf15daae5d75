//! Dropping the kernel's pages of a file, and collecting what programs have stored in them through mappings. The kernel
//! writes such stores, a page at a time, when it is told to drop the pages.

use std::pin::pin;
use std::sync::Arc;

use spritefs_common::{Error, Result};
use tokio::time::timeout_at;

use super::answers::Kernel;
use super::state::Busy;
use crate::NodeId;
use crate::tree::Located;

/// The pages go afterwards, in case that byte has been written meanwhile.
pub async fn lengthen(kernel: &Arc<Kernel>, file: NodeId, size: u64, last_byte: u8) {
    let sender = kernel.clone();
    let lengthen = move || _ = sender.notices.get().inspect(|notices| notices.lengthen(file, size, last_byte));
    _ = tokio::task::spawn_blocking(lengthen).await;
    drop_all(kernel, file).await;
    kernel.pages(file, |pages| pages.reached(size));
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
