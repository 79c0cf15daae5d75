//! Answering the kernel from what the leases offer.
//!
//! An answer asks the client for a loan under the same lock as it notes that loan. A recall stops the lending before it
//! takes that lock, so it misses nothing.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use spritefs_client::DataVersion;
use spritefs_proto::{Attributes, Kind};
use tokio::sync::Notify;
use tokio::time::Instant;

use super::lookup_credit::LookupCredit;
use super::notices::Notices;
use super::state::{Busy, CacheState, Described, Inode, Named, Names, PageUse, Pages};
use crate::NodeId;
use crate::tree::{Located, ROOT};

pub struct Kernel {
    /// Locked before the client's cache.
    state: Mutex<CacheState>,
    /// Told when a request begins to wait, in case a recall is waiting for it, and when a write or a lengthening ends.
    pub(super) waits_changed: Notify,
    /// Told when a notice for a name has landed, in case a recall is waiting for another of the same name.
    pub(super) name_taken: Notify,
    /// Set before the first request.
    pub(super) notices: OnceLock<Notices>,
    pub lookup_credit: LookupCredit,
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

/// From the leases, or else `asked`, which the server has just said. A loan is never older.
fn offer(file: &Located, asked: Option<Attributes>, may_lend: bool) -> Option<Described> {
    let loan = file.client.lender().attributes(file.file).map(|loan| (loan.lent, loan.term));
    let (attributes, term) = loan.or_else(|| Some((with_latest_size(file, asked?), Duration::ZERO)))?;
    let term = if may_lend && !file.is_stand_in() { term } else { Duration::ZERO };
    Some(Described { term, ..Described::unlent(file.node, attributes) })
}

/// A write on this mount may have overtaken the server's answer.
fn with_latest_size(file: &Located, asked: Attributes) -> Attributes {
    let known = file.client.lender().contents(file.file).filter(|_| asked.kind() == Kind::File);
    Attributes { size: known.map_or(asked.size, |known| known.size), ..asked }
}

/// Counts as [`Busy`] until it is dropped.
pub struct Occupied(Arc<Kernel>, NodeId, Busy);

impl Drop for Occupied {
    fn drop(&mut self) {
        self.0.pages(self.1, |pages| pages.end(self.2));
        if matches!(self.2, Busy::Lengthening | Busy::Padding | Busy::Write) {
            self.0.waits_changed.notify_waiters();
        }
    }
}

impl Kernel {
    pub fn new(root: Attributes) -> Kernel {
        let (waits_changed, name_taken, notices, lookup_credit) = Default::default();
        Kernel { state: Mutex::new(CacheState::new(root, false)), waits_changed, name_taken, notices, lookup_credit }
    }

    pub fn connect(&self, notices: Notices) {
        self.state().names = Names::new(notices.can_expire());
        self.notices.get_or_init(|| notices);
    }

    /// The caller must not keep it across a call of this type's other methods.
    pub fn state(&self) -> MutexGuard<'_, CacheState> {
        self.state.lock()
    }

    pub fn with<T>(&self, node: NodeId, change: impl FnOnce(&mut Inode) -> T) -> Option<T> {
        self.state().inodes.get_mut(node).map(change)
    }

    /// Some answers make the kernel take attributes whatever a notice has said meanwhile: those may not lend.
    pub fn describe(&self, file: &Located, asked: Option<Attributes>, may_lend: bool) -> Option<Described> {
        let mut state = self.state();
        state.describe(offer(file, asked, may_lend)?, file.data_version(), Instant::now())
    }

    /// Answers a lookup from the leases alone, if they reach and there is no hazard.
    pub fn look_up(&self, thread: u32, directory: &Located, name: &[u8]) -> Option<Named> {
        let (mut state, place) = (self.state(), (directory.node, name));
        let loan = directory.client.lender().entry(directory.file, name).filter(|_| !directory.is_stand_in())?;
        let (file, data_version) = match loan.lent.map(|entry| directory.beside(entry.id())) {
            Some(file) if state.check_lookup(thread, place, file.node).is_some() => return None,
            Some(file) => (Some(offer(&file, None, true)?), file.data_version()),
            None => (None, None),
        };
        let named = state.name(Some(thread), place, Named { file, term: loan.term }, data_version, Instant::now());
        drop(state);
        named.file.iter().for_each(|file| self.protect_readers(file));
        Some(named)
    }

    /// Answers, within a listing, the lookup of a regular file that nothing has open. The kernel takes a listing under
    /// the directory's lock, so no notice for the name can overtake it. It counts as a lookup.
    pub fn look_up_listed(&self, directory: &Located, name: &[u8], node: NodeId) -> Option<Described> {
        let (mut state, now) = (self.state(), Instant::now());
        let is_needed = match state.inodes.get(node) {
            Some(inode) => inode.is_idle() && !state.names.is_lent((directory.node, name), now),
            None => true,
        };
        if !is_needed || directory.is_stand_in() || !self.lookup_credit.take_answer() {
            return None;
        }
        let loan = directory.client.lender().entry(directory.file, name)?;
        let file = loan.lent.map(|entry| directory.beside(entry.id())).filter(|file| file.node == node)?;
        let described = offer(&file, None, true).filter(|offer| !offer.term.min(loan.term).is_zero())?;
        let named = Named { file: Some(described), term: loan.term };
        let named = state.name(None, (directory.node, name), named, file.data_version(), now);
        named.file.map(|file| Described { term: file.term.min(named.term), ..file })
    }

    /// The answer to a lookup by `thread` for which the server has found nothing. It is lent if the leases agree. A
    /// file that they have learnt of since is left out, because a retry would not be holding it open.
    pub fn miss(&self, thread: u32, directory: &Located, name: &[u8]) -> Named {
        let mut state = self.state();
        let loan = directory.client.lender().entry(directory.file, name);
        let term = loan.filter(|loan| loan.lent.is_none() && !directory.is_stand_in()).map(|loan| loan.term);
        let missing = Named { file: None, term: term.unwrap_or_default() };
        state.name(Some(thread), (directory.node, name), missing, None, Instant::now())
    }

    /// For a file that the server has named to `thread`, or that has just been made. The name is lent if the leases
    /// agree.
    pub fn introduce(
        &self,
        thread: Option<u32>,
        (directory, name): (&Located, &[u8]),
        file: &Located,
        attributes: Attributes,
        lends: Lends,
    ) -> Named {
        let mut state = self.state();
        let loan = directory.client.lender().entry(directory.file, name).filter(|loan| {
            let agrees = loan.lent.is_some_and(|entry| directory.numbering.node(entry.id()) == file.node);
            agrees && lends != Lends::Nothing && !directory.is_stand_in()
        });
        let term = loan.map_or(Duration::ZERO, |loan| loan.term);
        let named = Named { file: offer(file, Some(attributes), lends == Lends::Both), term };
        let named = state.name(thread, (directory.node, name), named, file.data_version(), Instant::now());
        drop(state);
        named.file.iter().for_each(|file| self.protect_readers(file));
        named
    }

    /// Keeps the kernel from raising the size of a file with readers to the one in this answer.
    pub fn protect_readers(&self, answer: &Described) {
        let is_harmful = |inode: &mut Inode| inode.grows_under_readers(answer.attributes.size) && !inode.needs_quiet();
        if self.with(answer.node, is_harmful) == Some(true) {
            self.overtake_answers(answer.node);
        }
    }

    /// The kernel will show the attributes in the answers that it is waiting for to their callers, but not keep them.
    pub fn overtake_answers(&self, node: NodeId) {
        self.notices.get().map(|notices| notices.expire_attributes(node));
    }

    /// For a file that has no name.
    pub fn introduce_nameless(&self, directory: NodeId, node: NodeId, attributes: Attributes) -> Named {
        self.state().inodes.count_lookup(node, attributes, (directory, b"")).is_nameless = true;
        Named { file: Some(Described::unlent(node, attributes)), term: Duration::ZERO }
    }

    /// At an unmount the kernel forgets everything, without saying so.
    pub fn forget_all(&self) {
        *self.state() = CacheState::new(Attributes::default(), false);
    }

    /// This mount has changed the directory's entries.
    pub fn changed(&self, directory: NodeId) {
        self.state().inodes.directory(directory).into_iter().for_each(|directory| directory.forget_listing());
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
        let is_leased = offer(directory, None, true).is_some_and(|offer| !offer.term.is_zero());
        // A listing that is made anew lends the names anew.
        let has_names = state.names.has_any(directory.node, Instant::now());
        if let Some(own) = state.inodes.directory(directory.node).filter(|own| !has_names && own.has_idle_listing())
            && self.lookup_credit.take_relisting()
        {
            own.forget_listing();
        }
        state.inodes.open_directory(directory.node, directory.client.lender().lapses().filter(|_| is_leased))
    }

    pub fn parent(&self, node: NodeId) -> NodeId {
        self.with(node, |inode| inode.parent()).unwrap_or(ROOT)
    }

    pub fn last_attributes(&self, node: NodeId) -> Attributes {
        self.with(node, |inode| inode.attributes()).unwrap_or_default()
    }

    pub fn has_doubts(&self, directories: &[NodeId]) -> bool {
        let (state, now) = (self.state(), Instant::now());
        directories.iter().any(|directory| !state.names.doubts(*directory, &state.threads, now).is_empty())
    }

    /// The default, for a file that the kernel has forgotten.
    pub fn pages<T: Default>(&self, file: NodeId, change: impl FnOnce(&mut Pages) -> T) -> T {
        self.with(file, |inode| change(&mut inode.pages)).unwrap_or_default()
    }

    pub fn occupy(self: &Arc<Kernel>, file: NodeId, busy: Busy) -> Occupied {
        self.begin(file, busy);
        Occupied(self.clone(), file, busy)
    }

    pub(super) fn begin(&self, file: NodeId, busy: Busy) {
        let begin = |pages: &mut Pages| {
            pages.begin(busy);
            pages.is_stuck()
        };
        if self.pages(file, begin) {
            self.waits_changed.notify_waiters();
        }
    }

    /// Returns whether the kernel may keep its pages.
    pub fn opened(&self, file: &Located, is_mappable: bool, page_use: PageUse) -> bool {
        let inodes = &mut self.state().inodes;
        let keeps = inodes.get_mut(file.node).is_some_and(|inode| inode.pages.opened(file.data_version(), is_mappable));
        inodes.get_mut(file.node).into_iter().for_each(|inode| inode.readers.opened(page_use));
        inodes.note_opens(file.node);
        keeps
    }

    pub fn closed(&self, file: NodeId, was_mappable: bool, page_use: PageUse) {
        let inodes = &mut self.state().inodes;
        if let Some(inode) = inodes.get_mut(file) {
            inode.pages.closed(was_mappable);
            inode.readers.closed(page_use);
        }
        inodes.note_opens(file);
    }

    /// Before the answer that fills pages. `before` is the file's data version when the request came.
    pub fn filled(&self, file: &Located, before: Option<DataVersion>) {
        self.pages(file.node, |pages| pages.filled(before.filter(|_| before == file.data_version())));
    }

    pub fn has_old_pages(&self, file: &Located) -> bool {
        self.pages(file.node, |pages| !pages.are_good(file.data_version()))
    }

    pub fn open_files(&self) -> Vec<NodeId> {
        self.state().inodes.open_files().collect()
    }
}
