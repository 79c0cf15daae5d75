//! What the kernel may have cached of each node.
//!
//! Invariants:
//! - Attributes and names get a time to live only from a loan, which is looked at and noted under one lock. A recall
//!   stops the lending before it takes that lock, so it misses nothing.
//! - While a file is open and its pages may be old, its attributes get no time to live. The kernel then asks for them
//!   before each read, and the pages are dropped first. So it is for a directory that stays open past a recall.
//! - A node stays for as long as the kernel counts lookups of it.

mod mappings;
mod notices;
mod pages;
mod recall;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::OnceLock;
use std::time::Duration;

use bytes::Bytes;
use mappings::Stores;
pub use notices::Notices;
use pages::Pages;
use parking_lot::Mutex;
pub use recall::KernelBorrower;
use spritefs_proto::Attributes;
use tokio::time::Instant;

use crate::NodeId;
use crate::tree::{Located, ROOT};

/// The kernel starts a time to live when the caller next runs, which may be this much after we have answered.
const SLACK: Duration = Duration::from_secs(1);
/// On a kernel that has no epochs, a recall may have to wait names out.
const BRIEF_NAME_TERM: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq)]
struct Lent {
    at: Instant,
    until: Instant,
}

impl Lent {
    fn now(term: Duration) -> Lent {
        let at = Instant::now();
        Lent { at, until: at + term + SLACK }
    }

    fn is_running(&self) -> bool {
        self.until > Instant::now()
    }
}

#[derive(Clone, Copy, PartialEq)]
struct LentName {
    /// 0 for a name that does not exist.
    node: NodeId,
    lent: Lent,
}

#[derive(Default)]
struct Node {
    lookups: u64,
    parent: NodeId,
    /// The last that the kernel was told, for a file that another client then removes.
    attributes: Attributes,
    target: Bytes,
    lent: Option<Lent>,
    /// Requests that wait for the server. The kernel may hold a lock for them that a notice needs.
    waiting: u32,
    opens: u32,
    /// Those that could be mapped for writing.
    mappable_opens: u32,
    stores: Stores,
    pages: Pages,
    droppings: u32,
    /// The kernel takes the file to be at least this long.
    least_size: u64,
    names: BTreeMap<Box<[u8]>, LentName>,
    /// The client's count of lapses, if the listing that the kernel may have was right under that lease.
    listing: Option<u64>,
    /// Open directories that feed the kernel's listing.
    listers: u32,
    /// They have outlasted the lease, and go on feeding it.
    has_unvouched_listing: bool,
}

#[derive(Default)]
struct Ledger {
    nodes: BTreeMap<NodeId, Node>,
    with_names: BTreeSet<NodeId>,
    open: BTreeSet<NodeId>,
}

#[derive(Default)]
pub struct Kernel {
    /// Locked before the client's cache.
    ledger: Mutex<Ledger>,
    /// Set before the first request.
    pub notices: OnceLock<Notices>,
}

/// Attributes, and for how long the kernel may use them.
#[derive(Clone, Copy)]
pub struct Described {
    pub node: NodeId,
    pub attributes: Attributes,
    pub term: Duration,
}

/// What a name stands for, if anything, and for how long.
#[derive(Clone, Copy)]
pub struct Named {
    pub file: Option<Described>,
    pub term: Duration,
}

/// Counts a request as waiting until it is dropped.
pub struct Waiting<'a>(&'a Kernel, [NodeId; 2]);

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.1.iter().for_each(|node| _ = self.0.with(*node, |node| node.waiting = node.waiting.saturating_sub(1)));
    }
}

impl Node {
    /// `asked` is what the server has just said. A loan is never older.
    fn describe(&mut self, file: &Located, asked: Option<Attributes>, may_lend: bool) -> Option<Described> {
        let loan = file.client.lend_attributes(file.file).map(|loan| (loan.lent, loan.term));
        let (attributes, term) = loan.or(asked.map(|asked| (asked, Duration::ZERO)))?;
        let is_vouched = !self.has_unvouched_listing && (self.opens == 0 || self.has_good_pages(file));
        let term = if may_lend && is_vouched { term } else { Duration::ZERO };
        if !term.is_zero() {
            self.lent = Some(Lent::now(term));
        }
        (self.attributes, self.least_size) = (attributes, self.least_size.min(attributes.size));
        Some(Described { node: file.node, attributes, term })
    }
}

impl Ledger {
    fn lend_name(&mut self, directory: NodeId, name: &[u8], lent: LentName) {
        if let Some(node) = self.nodes.get_mut(&directory) {
            node.names.insert(name.into(), lent);
            self.with_names.insert(directory);
        }
    }
}

impl Kernel {
    pub fn new(root: Attributes) -> Kernel {
        let kernel = Kernel::default();
        kernel.ledger.lock().nodes.insert(ROOT, Node { lookups: 1, parent: ROOT, attributes: root, ..Node::default() });
        kernel
    }

    fn with<T>(&self, node: NodeId, change: impl FnOnce(&mut Node) -> T) -> Option<T> {
        self.ledger.lock().nodes.get_mut(&node).map(change)
    }

    /// From the leases, or else from `asked`. Some replies make the kernel take attributes whatever a notice has said
    /// meanwhile: those may not lend.
    pub fn describe(&self, file: &Located, asked: Option<Attributes>, may_lend: bool) -> Option<Described> {
        self.with(file.node, |node| node.describe(file, asked, may_lend)).flatten()
    }

    /// Answers a lookup from the leases alone, if they reach.
    pub fn look_up(&self, directory: &Located, name: &[u8]) -> Option<Named> {
        let mut ledger = self.ledger.lock();
        let loan = directory.client.lend_entry(directory.file, name)?;
        let file = match loan.lent.map(|entry| directory.beside(entry.id())) {
            Some(file) => {
                let attributes = file.client.lend_attributes(file.file)?.lent;
                Some(count_lookup(&mut ledger, directory, &file, attributes, true))
            }
            None => None,
        };
        Some(self.name(&mut ledger, directory, name, file, loan.term))
    }

    /// For a file that the server has named, or that has just been made. The name is lent if the leases agree.
    pub fn introduce(
        &self,
        directory: &Located,
        name: &[u8],
        file: &Located,
        attributes: Attributes,
        lends: Lends,
    ) -> Named {
        let mut ledger = self.ledger.lock();
        let described = count_lookup(&mut ledger, directory, file, attributes, lends == Lends::Both);
        let loan = directory.client.lend_entry(directory.file, name).filter(|loan| {
            lends != Lends::Nothing && loan.lent.is_some_and(|entry| directory.numbering.node(entry.id()) == file.node)
        });
        self.name(&mut ledger, directory, name, Some(described), loan.map_or(Duration::ZERO, |loan| loan.term))
    }

    fn name(
        &self,
        ledger: &mut Ledger,
        directory: &Located,
        name: &[u8],
        file: Option<Described>,
        term: Duration,
    ) -> Named {
        let term = if self.notices.get().is_some_and(Notices::has_epochs) { term } else { term.min(BRIEF_NAME_TERM) };
        if !term.is_zero() {
            let lent = LentName { node: file.map_or(0, |file| file.node), lent: Lent::now(term) };
            ledger.lend_name(directory.node, name, lent);
        }
        Named { file, term }
    }

    pub fn forget(&self, node: NodeId, lookups: u64) {
        let mut ledger = self.ledger.lock();
        let Some(known) = ledger.nodes.get_mut(&node).filter(|_| node != ROOT) else { return };
        known.lookups = known.lookups.saturating_sub(lookups);
        if known.lookups == 0 {
            ledger.nodes.remove(&node);
            ledger.open.remove(&node);
        }
    }

    /// At an unmount the kernel forgets everything, without saying so.
    pub fn forget_all(&self) {
        *self.ledger.lock() = Ledger::default();
    }

    /// This mount has changed the directory's entries.
    pub fn changed(&self, directory: NodeId) {
        self.with(directory, |node| node.listing = None);
    }

    /// The kernel keeps a name's time to live when it renames it. Returns whether the new place has no lease for that.
    pub fn move_name(&self, from: (&Located, &[u8]), to: (&Located, &[u8])) -> bool {
        let mut ledger = self.ledger.lock();
        let lent = ledger.nodes.get(&from.0.node).and_then(|directory| directory.names.get(from.1)).copied();
        let Some(mut lent) = lent.filter(|name| name.lent.is_running()) else { return false };
        if let Some(moved) = ledger.nodes.get_mut(&lent.node) {
            moved.parent = to.0.node;
        }
        // In an exchange, the name that was there is still to be moved.
        let earlier = ledger.nodes.get(&to.0.node).and_then(|directory| directory.names.get(to.1));
        lent.lent.until = earlier.map_or(lent.lent.until, |earlier| earlier.lent.until.max(lent.lent.until));
        ledger.lend_name(to.0.node, to.1, lent);
        to.0.client.lend_entry(to.0.file, to.1).is_none_or(|loan| loan.term.is_zero())
    }

    /// `None` if the kernel is not to cache the listing; otherwise whether it may keep the one that it has.
    pub fn open_listing(&self, directory: &Located) -> Option<bool> {
        let open = |node: &mut Node| {
            directory.client.lend_attributes(directory.file).filter(|loan| !loan.term.is_zero())?;
            let lapses = Some(directory.client.lapses()?);
            let keeps = node.listing == lapses;
            // One that was opened before a change may yet feed the kernel old entries.
            (keeps || node.listers == 0).then(|| {
                (node.listing, node.listers) = (lapses, node.listers + 1);
                keeps
            })
        };
        self.with(directory.node, open).flatten()
    }

    pub fn close_listing(&self, directory: NodeId) {
        self.with(directory, |node| {
            node.listers = node.listers.saturating_sub(1);
            node.has_unvouched_listing &= node.listers > 0;
        });
    }

    pub fn has_unvouched_listing(&self, directory: NodeId) -> bool {
        self.with(directory, |node| node.has_unvouched_listing) == Some(true)
    }

    pub fn parent(&self, node: NodeId) -> NodeId {
        self.with(node, |node| node.parent).unwrap_or(ROOT)
    }

    pub fn last_attributes(&self, node: NodeId) -> Attributes {
        self.with(node, |node| node.attributes).unwrap_or_default()
    }

    /// A symbolic link's never changes.
    pub fn target(&self, node: NodeId) -> Option<Bytes> {
        self.with(node, |node| node.target.clone()).filter(|target| !target.is_empty())
    }

    pub fn keep_target(&self, node: NodeId, target: &[u8]) {
        self.with(node, |node| node.target = Bytes::copy_from_slice(target));
    }

    pub fn waiting(&self, nodes: [NodeId; 2]) -> Waiting<'_> {
        nodes.iter().for_each(|node| _ = self.with(*node, |node| node.waiting += 1));
        Waiting(self, nodes)
    }

    /// The kernel says nothing when it drops a name.
    pub fn forget_expired_names(&self) {
        let (Ledger { nodes, with_names, .. }, now) = (&mut *self.ledger.lock(), Instant::now());
        with_names.retain(|directory| {
            nodes.get_mut(directory).is_some_and(|directory| {
                directory.names.retain(|_, name| name.lent.until > now);
                !directory.names.is_empty()
            })
        });
    }

    pub fn node_count(&self) -> usize {
        self.ledger.lock().nodes.len()
    }
}

/// What a reply can safely give a time to live.
#[derive(Clone, Copy, PartialEq)]
pub enum Lends {
    Nothing,
    Name,
    Both,
}

fn count_lookup(
    ledger: &mut Ledger,
    directory: &Located,
    file: &Located,
    asked: Attributes,
    may_lend: bool,
) -> Described {
    let node = ledger.nodes.entry(file.node).or_insert_with(|| Node { least_size: asked.size, ..Node::default() });
    (node.lookups, node.parent) = (node.lookups + 1, directory.node);
    let unlent = Described { node: file.node, attributes: asked, term: Duration::ZERO };
    node.describe(file, Some(asked), may_lend).unwrap_or(unlent)
}
