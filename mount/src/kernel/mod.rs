//! What the kernel has cached, and taking it back.
//!
//! `state` has the rules, with no I/O. This module asks the client what its leases offer, under the same lock as it
//! notes the answer. A recall stops the lending before it takes that lock, so it misses nothing. `recall` and `pages`
//! send the notices, and `relocation` makes the kernel follow a directory that another client has moved.

mod notices;
mod pages;
mod recall;
mod relocation;
mod state;

use std::sync::OnceLock;
use std::time::Duration;

pub use notices::Notices;
use parking_lot::{Mutex, MutexGuard};
pub use recall::KernelBorrower;
pub use relocation::Relocator;
use spritefs_proto::Attributes;
pub use state::{Busy, Described, Hazard, MOMENT, Mark, Named, Pages, Place, UNKNOWN};
use state::{Inode, State};
use tokio::sync::Notify;
use tokio::time::Instant;

use crate::NodeId;
use crate::tree::{Located, ROOT};

pub struct Kernel {
    /// Locked before the client's cache.
    state: Mutex<State>,
    /// Told when a request begins to wait, in case a recall is waiting for it.
    waits_changed: Notify,
    /// Told when a notice for a name has landed, in case a recall is waiting for another of the same name.
    name_taken: Notify,
    /// Set before the first request.
    notices: OnceLock<Notices>,
}

/// What an answer can safely give a time to live.
#[derive(Clone, Copy, PartialEq)]
pub enum Lends {
    Nothing,
    Name,
    Both,
}

/// A rename that is under way.
pub struct Moving<'a> {
    kernel: &'a Kernel,
    from: Vec<NodeId>,
    /// The kernel will have a name in a new place without having asked for it.
    pub moves_lent_name: bool,
}

impl Drop for Moving<'_> {
    fn drop(&mut self) {
        self.from.iter().for_each(|directory| self.kernel.state().names.end_move(*directory));
    }
}

impl Located {
    /// From the leases, or else `asked`, which the server has just said. A loan is never older.
    fn offer(&self, asked: Option<Attributes>, may_lend: bool) -> Option<Described> {
        let loan = self.client.lend_attributes(self.file).map(|loan| (loan.lent, loan.term));
        let (attributes, term) = loan.or(asked.map(|asked| (asked, Duration::ZERO)))?;
        let term = if may_lend && !self.is_stand_in() { term } else { Duration::ZERO };
        Some(Described { term, ..Described::unlent(self.node, attributes) })
    }
}

impl Kernel {
    pub fn new(root: Attributes) -> Kernel {
        let (waits_changed, name_taken, notices) = Default::default();
        Kernel { state: Mutex::new(State::new(root, false)), waits_changed, name_taken, notices }
    }

    pub fn connect(&self, notices: Notices) {
        self.state().names = state::Names::new(notices.can_expire());
        self.notices.get_or_init(|| notices);
    }

    /// The caller must not keep it across a call of this type's other methods.
    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    pub fn with<T>(&self, node: NodeId, change: impl FnOnce(&mut Inode) -> T) -> Option<T> {
        self.state().inodes.get_mut(node).map(change)
    }

    /// Some answers make the kernel take attributes whatever a notice has said meanwhile: those may not lend.
    pub fn describe(&self, file: &Located, asked: Option<Attributes>, may_lend: bool) -> Option<Described> {
        let mut state = self.state();
        state.describe(file.offer(asked, may_lend)?, file.edition(), Instant::now())
    }

    /// Answers a lookup from the leases alone, if they reach and there is no hazard.
    pub fn look_up(&self, thread: u32, directory: &Located, name: &[u8]) -> Option<Named> {
        let (mut state, place) = (self.state(), (directory.node, name));
        let loan = directory.client.lend_entry(directory.file, name).filter(|_| !directory.is_stand_in())?;
        let (file, edition) = match loan.lent.map(|entry| directory.beside(entry.id())) {
            Some(file) if state.check_lookup(thread, place, file.node).is_some() => return None,
            Some(file) => (Some(file.offer(None, true)?), file.edition()),
            None => (None, None),
        };
        Some(state.name(Some(thread), place, Named { file, term: loan.term }, edition, Instant::now()))
    }

    /// The answer to a lookup by `thread` for which the server has found nothing. It is lent if the leases agree. A file
    /// that they have learnt of since is left out, because a retry would not be holding it open.
    pub fn miss(&self, thread: u32, directory: &Located, name: &[u8]) -> Named {
        let mut state = self.state();
        let loan = directory.client.lend_entry(directory.file, name);
        let term = loan.filter(|loan| loan.lent.is_none() && !directory.is_stand_in()).map(|loan| loan.term);
        let missing = Named { file: None, term: term.unwrap_or_default() };
        state.name(Some(thread), (directory.node, name), missing, None, Instant::now())
    }

    /// For a file that the server has named to `thread`, or that has just been made. The name is lent if the leases agree.
    pub fn introduce(
        &self,
        thread: Option<u32>,
        (directory, name): (&Located, &[u8]),
        file: &Located,
        attributes: Attributes,
        lends: Lends,
    ) -> Named {
        let mut state = self.state();
        let loan = directory.client.lend_entry(directory.file, name).filter(|loan| {
            let agrees = loan.lent.is_some_and(|entry| directory.numbering.node(entry.id()) == file.node);
            agrees && lends != Lends::Nothing && !directory.is_stand_in()
        });
        let term = loan.map_or(Duration::ZERO, |loan| loan.term);
        let offer = Named { file: file.offer(Some(attributes), lends == Lends::Both), term };
        state.name(thread, (directory.node, name), offer, file.edition(), Instant::now())
    }

    /// For a file that has no name.
    pub fn introduce_nameless(&self, directory: NodeId, node: NodeId, attributes: Attributes) -> Named {
        self.state().inodes.count_lookup(node, attributes, (directory, b"")).is_nameless = true;
        Named { file: Some(Described::unlent(node, attributes)), term: Duration::ZERO }
    }

    /// At an unmount the kernel forgets everything, without saying so.
    pub fn forget_all(&self) {
        *self.state() = State::new(Attributes::default(), false);
    }

    /// This mount has changed the directory's entries.
    pub fn changed(&self, directory: NodeId) {
        self.state().inodes.directory(directory).into_iter().for_each(|directory| directory.changed());
    }

    /// `None` if it is to yield at once. `moves` are from where and to where: one, or two for an exchange.
    pub fn begin_rename(&self, moves: &[[(NodeId, &[u8]); 2]], may_yield: bool) -> Option<Moving<'_>> {
        let (mut state, now, mut moves_lent_name) = (self.state(), Instant::now(), false);
        if may_yield && moves.iter().any(|[from, to]| state.spoils_retry(*from, to.0, now)) {
            return None;
        }
        moves.iter().for_each(|[from, to]| moves_lent_name |= state.names.begin_move(*from, *to, now));
        Some(Moving { kernel: self, from: moves.iter().map(|[from, _]| from.0).collect(), moves_lent_name })
    }

    /// `None` if the kernel is not to cache the listing; otherwise whether it may keep the one that it has.
    pub fn open_directory(&self, directory: &Located) -> Option<bool> {
        let mut state = self.state();
        let is_leased = directory.offer(None, true).is_some_and(|offer| !offer.term.is_zero());
        state.inodes.open_directory(directory.node, directory.client.lapses().filter(|_| is_leased))
    }

    pub fn parent(&self, node: NodeId) -> NodeId {
        self.with(node, |inode| inode.parent()).unwrap_or(ROOT)
    }

    pub fn last_attributes(&self, node: NodeId) -> Attributes {
        self.with(node, |inode| inode.attributes()).unwrap_or_default()
    }
}
