//! Taking back what the kernel has cached.
//!
//! | What | Its notice waits for | If that is itself waiting for a recall |
//! | --- | --- | --- |
//! | Attributes, a listing | nothing | |
//! | Pages | a read or write of them | The notice goes on alone. Reads ask for attributes first, and so wait for it |
//! | A name | any request in its directory | The server makes one of the two changes yield, and the kernel retries it |

use std::collections::BTreeMap;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures::future::join_all;
use spritefs_client::Borrower;
use spritefs_common::FileId;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep, timeout_at};

use super::answers::Kernel;
use super::pages;
use super::state::{Busy, Inode, Notice, UNKNOWN};
use crate::NodeId;
use crate::caller::Progress;
use crate::tree::Located;
use crate::tree::Numbering;

/// For a lock on a page that none of our requests explains.
const UNEXPLAINED_WAIT: Duration = Duration::from_secs(5);
const POLL_PERIOD: Duration = Duration::from_millis(1);

struct KernelBorrower {
    kernel: Arc<Kernel>,
    numbering: Numbering,
}

/// Makes the kernel the borrower of this server's client.
pub fn borrow_from(kernel: &Arc<Kernel>, server: &Located) {
    server.client.lender().lend_to(Box::new(KernelBorrower { kernel: kernel.clone(), numbering: server.numbering }));
}

#[async_trait]
impl Borrower for KernelBorrower {
    async fn let_go(&self, files: &[FileId]) {
        for file in files {
            let_go(&self.kernel, self.numbering.node(*file)).await;
        }
    }

    async fn let_go_of_names(&self, directory: FileId, names: &[Bytes]) -> bool {
        let_go_of_names(&self.kernel, self.numbering.node(directory), names).await
    }

    async fn let_go_of_all_names(&self, directories: &[FileId]) {
        drain(&self.kernel, &Vec::from_iter(directories.iter().map(|file| self.numbering.node(*file)))).await
    }

    fn shed(&self, files: &[FileId]) {
        let (kernel, nodes) =
            (self.kernel.clone(), Vec::from_iter(files.iter().map(|file| self.numbering.node(*file))));
        spawn_blocking(move || kernel.notices.get().into_iter().for_each(|notices| notices.prune(&nodes)));
    }

    async fn write_back(&self, file: FileId) {
        let node = self.numbering.node(file);
        if self.kernel.pages(node, |pages| pages.may_have_stores()) {
            drop_pages_unless_stuck(&self.kernel, node).await;
        }
    }

    fn note_stall(&self, file: FileId, begins: bool) {
        match begins {
            true => self.kernel.begin(self.numbering.node(file), Busy::Stall),
            false => self.kernel.pages(self.numbering.node(file), |pages| pages.end(Busy::Stall)),
        }
    }
}

pub fn warn_of_deadline(what: &str) {
    tracing::warn!("the kernel has not {what} in time; a call has waited for a deadline");
}

/// Of all but its names.
async fn let_go(kernel: &Arc<Kernel>, node: NodeId) {
    let has_pages = |inode: &mut Inode| {
        inode.pages.are_in_use() || inode.directory().is_some_and(|directory| directory.take_listing())
    };
    let Some(has_pages) = kernel.with(node, has_pages) else { return };
    // If it is about to move, they must find that out before they are next used.
    let below = kernel.state().inodes.open_directories_below(node);
    for node in below.into_iter().chain([node]) {
        expire_attributes(kernel, node).await;
    }
    if has_pages {
        drop_pages_unless_stuck(kernel, node).await;
    }
}

/// Returns whether the kernel has other names of the directory.
async fn let_go_of_names(kernel: &Arc<Kernel>, directory: NodeId, names: &[Bytes]) -> bool {
    let notices = kernel.state().recall(directory, names, Instant::now());
    let movable = kernel.state().movable(directory, names);
    for node in movable {
        expire_attributes(kernel, node).await;
    }
    // Side by side, so that all are in the queue for the lock when a change that yields lets go of it.
    join_all(notices.into_iter().map(|notice| take_name(kernel, notice))).await;
    let (mut state, now) = (kernel.state(), Instant::now());
    let has_others = state.names.has_any(directory, now);
    if has_others && state.names.note_recall(directory) {
        let (kernel, sent) = (kernel.clone(), send(kernel, state.names.drain(directory, &state.threads, now)));
        tokio::spawn(async move {
            sent.await;
            kernel.state().names.end_drain(directory);
        });
    }
    has_others
}

/// This mount has changed the name through a stand-in, so the kernel does not know.
pub async fn let_go_of_entry(kernel: &Arc<Kernel>, directory: NodeId, name: &[u8]) {
    let_go(kernel, directory).await;
    let_go_of_names(kernel, directory, &[Bytes::copy_from_slice(name)]).await;
}

async fn take_name(kernel: &Arc<Kernel>, notice: Notice) {
    let mut sent = pin!(send(kernel, vec![notice.clone()]));
    loop {
        let taken = kernel.name_taken.notified();
        if kernel.state().names.is_overtaken(&notice, Instant::now()) {
            return;
        }
        tokio::select! {
            () = &mut sent => return,
            () = taken => {}
        }
    }
}

/// After something that no recall has told of: a lapse, or a change that its caller did not wait for.
pub async fn let_go_of_all(kernel: &Arc<Kernel>) {
    let (nodes, directories) = {
        let state = kernel.state();
        let lent = state.inodes.iter().filter(|(_, inode)| inode.has_lent_anything()).map(|(node, _)| node);
        (Vec::from_iter(lent), Vec::from_iter(state.names.directories()))
    };
    for node in nodes {
        let_go(kernel, node).await;
    }
    drain(kernel, &directories).await;
}

fn drain(kernel: &Arc<Kernel>, directories: &[NodeId]) -> impl Future<Output = ()> + use<> {
    let (state, now) = (kernel.state(), Instant::now());
    send(kernel, directories.iter().flat_map(|directory| state.names.drain(*directory, &state.threads, now)).collect())
}

/// Returns once the kernel has no names of these directories, in which none are being lent.
pub async fn drain_for_certain(kernel: &Arc<Kernel>, directories: &[NodeId]) {
    let mut progress = BTreeMap::new();
    loop {
        let doubts = {
            let (state, now) = (kernel.state(), Instant::now());
            let doubts = directories.iter().flat_map(|directory| state.names.doubts(*directory, &state.threads, now));
            Vec::from_iter(doubts.map(|renewal| (renewal, state.threads.is_answered(&renewal))))
        };
        let mut is_certain = true;
        for (renewal, is_answered) in doubts {
            let thread = renewal.thread();
            match is_answered && progress.entry(thread).or_insert_with(|| Progress::of(thread)).has_run_on() {
                true => kernel.state().threads.note_taken(&renewal),
                false => is_certain = false,
            }
        }
        if is_certain {
            return drain(kernel, directories).await;
        }
        sleep(POLL_PERIOD).await;
    }
}

/// Before `thread` gets ESTALE. Its retry may change these directories.
pub async fn expect_retry(kernel: &Arc<Kernel>, thread: u32, directories: &[NodeId], is_of_change: bool) {
    kernel.state().expect_retry(thread, directories, is_of_change, Instant::now());
    for directory in directories {
        expire_attributes(kernel, *directory).await;
    }
    if thread == UNKNOWN {
        drop(drain(kernel, directories));
    }
}

pub async fn expire_attributes(kernel: &Kernel, node: NodeId) {
    let loan = || kernel.with(node, |inode| inode.loan(Instant::now())).flatten();
    let (Some(notices), Some(until)) = (kernel.notices.get(), loan()) else { return };
    // Unknown to the kernel, it is either on its way there or about to be forgotten. No event tells of the first.
    while !notices.expire_attributes(node) && loan().is_some() {
        sleep(POLL_PERIOD).await;
    }
    kernel.with(node, |inode| inode.end_loan(until));
}

pub async fn drop_pages_unless_stuck(kernel: &Arc<Kernel>, file: NodeId) {
    let mut dropping = pin!(pages::drop_all(kernel, file));
    loop {
        let (changed, written) = (kernel.waits_changed.notified(), kernel.pages(file, |pages| pages.stores.written));
        if kernel.pages(file, |pages| pages.is_stuck()) {
            return;
        }
        tokio::select! {
            biased;
            () = &mut dropping => return,
            () = changed => {}
            () = sleep(UNEXPLAINED_WAIT) => {
                if kernel.pages(file, |pages| !pages.is_transferring() && pages.stores.written == written) {
                    return warn_of_deadline("dropped a file's pages");
                }
            }
        }
    }
}

/// The future ends when they have landed, or the loans have run out. They go on if it is dropped.
fn send(kernel: &Arc<Kernel>, notices: Vec<Notice>) -> impl Future<Output = ()> + use<> {
    let (kernel, until) = (kernel.clone(), notices.iter().map(|notice| notice.until).max());
    let send = move || {
        for notice in notices {
            kernel.notices.get().inspect(|notices| notices.take_name(notice.directory, &notice.name, notice.drops));
            kernel.state().names.landed(&notice);
            kernel.name_taken.notify_waiters();
        }
    };
    let sent = until.map(|until| (until, spawn_blocking(send)));
    async move {
        if let Some((until, sent)) = sent
            && let began = Instant::now()
            && timeout_at(until, sent).await.is_err()
            && began.elapsed() > UNEXPLAINED_WAIT
        {
            warn_of_deadline("let go of a name");
        }
    }
}
