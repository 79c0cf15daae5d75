//! Running ahead of programs that go through a tree: `walk` lists directories, and `sweep` fetches small files.
//!
//! Those two only decide. Each earns the right to guess by what the program has really used, so that what is fetched
//! in vain never comes to much more than that. A pause ends a scan, and with it what was earned.

mod sweep;
mod walk;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};
use spritefs_client::Sibling;
use tokio::sync::watch;
use tokio::time::Instant;

use self::sweep::{LARGEST_FILE, Sweep};
use self::walk::Walk;
use crate::NodeId;
use crate::tree::Located;

/// Longer than a few slow round trips, and shorter than a person takes between commands.
const PAUSE: Duration = Duration::from_secs(2);

#[derive(Clone, Default)]
pub struct Scans(Arc<Mutex<ScanState>>);

#[derive(Default)]
struct ScanState {
    walk: Walk,
    sweep: Sweep,
    last_step: Option<Instant>,
    /// Each sender is dropped when its call has ended.
    under_way: BTreeMap<NodeId, watch::Receiver<()>>,
}

impl ScanState {
    fn has_paused(&self) -> bool {
        self.last_step.is_some_and(|last| last.elapsed() > PAUSE)
    }
}

impl Scans {
    fn step(&self) -> MappedMutexGuard<'_, ScanState> {
        MutexGuard::map(self.0.lock(), |state| {
            if state.has_paused() {
                state.walk.end();
                state.sweep = Sweep::default();
            }
            state.last_step = Some(Instant::now());
            state
        })
    }

    pub fn opened_directory(&self, directory: NodeId, parent: NodeId) {
        self.step().walk.enter(directory, parent);
    }

    /// Returns once the directory is not being listed ahead.
    pub async fn before_listing(&self, directory: &Located) {
        self.list_ahead(directory);
        self.arrival_of(directory.node).await
    }

    pub fn listed(&self, directory: &Located, inside: impl DoubleEndedIterator<Item = NodeId>) {
        if directory.client.prefetching().follows_scans() {
            self.step().walk.find(inside);
            self.list_ahead(directory);
        }
    }

    fn list_ahead(&self, near: &Located) {
        let mut state = self.0.lock();
        // Each listing that arrives starts others, whether or not the program is still there.
        while !state.has_paused()
            && let Some(directory) =
                state.walk.next().map(|node| near.numbering.file(node).map(|file| near.beside(file)))
        {
            let Some(directory) = directory else {
                state.walk.arrive();
                continue;
            };
            let (scans, (arrived, arrival)) = (self.clone(), watch::channel(()));
            state.under_way.insert(directory.node, arrival);
            tokio::spawn(async move {
                // The program will meet any error itself.
                let inside = directory.client.prefetching().list_ahead(directory.file).await.unwrap_or_default();
                {
                    let mut state = scans.0.lock();
                    state.under_way.remove(&directory.node);
                    state.walk.arrive();
                    state.walk.find(inside.into_iter().map(|file| directory.numbering.node(file)));
                }
                drop(arrived);
                scans.list_ahead(&directory);
            });
        }
    }

    /// Returns once the file is not being fetched ahead.
    pub async fn before_reading(&self, file: &Located, directory: NodeId, offset: u64, length: u64) {
        let client = &file.client;
        let size = client.lender().contents(file.file).map(|contents| contents.size);
        let Some(size) = size.filter(|size| *size <= LARGEST_FILE && client.prefetching().follows_scans()) else {
            return;
        };
        {
            let mut state = self.step();
            if let Some(within) = file.numbering.file(directory).filter(|_| state.walk.has_entered(directory)) {
                let is_miss = offset == 0
                    && !state.under_way.contains_key(&file.node)
                    && client.prefetching().lacks_start_of(file.file);
                let read =
                    sweep::Read { directory, file: file.file, bytes: length.min(size.saturating_sub(offset)), is_miss };
                for batch in state
                    .sweep
                    .advance(read, client.paging().cache_room() / 4, || client.prefetching().uncached_files(within))
                {
                    self.fetch(&mut state, file, batch);
                }
            }
        }
        self.arrival_of(file.node).await
    }

    fn fetch(&self, state: &mut ScanState, near: &Located, batch: Vec<Sibling>) {
        let (scans, near, (arrived, arrival)) = (self.clone(), near.clone(), watch::channel(()));
        state.under_way.extend(batch.iter().map(|sibling| (near.numbering.node(sibling.file), arrival.clone())));
        tokio::spawn(async move {
            // The reads that need these files will meet any error themselves.
            _ = near.client.prefetching().fetch_whole(&batch).await;
            let mut state = scans.0.lock();
            batch.iter().for_each(|sibling| _ = state.under_way.remove(&near.numbering.node(sibling.file)));
            drop(arrived);
        });
    }

    async fn arrival_of(&self, node: NodeId) {
        let arrival = self.0.lock().under_way.get(&node).cloned();
        if let Some(mut arrival) = arrival {
            _ = arrival.changed().await;
        }
    }
}
