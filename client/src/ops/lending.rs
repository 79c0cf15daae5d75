//! Lending to the [`Borrower`], and taking loans back.

use std::time::Duration;

use bytes::Bytes;
use spritefs_common::FileId;
use spritefs_proto::Attributes;
use spritefs_proto::walk::Node;

use super::context::{Context, Marked};
use crate::borrower::{Borrower, Contents, DataVersion, Loan};
use crate::cache::{Cache, leasing};
use crate::coherence::{Mark, Permissions};
use crate::data::Metadata;
use crate::link::SessionState;

/// What a borrower may ask of the client. None of it makes a call.
#[derive(Clone, Copy)]
pub struct Lender<'a>(pub(crate) &'a Context);

impl Lender<'_> {
    /// There is only ever one borrower.
    pub fn lend_to(self, borrower: Box<dyn Borrower>) {
        self.0.borrower.get_or_init(|| borrower);
    }

    pub fn attributes(self, file: FileId) -> Option<Loan<Attributes>> {
        self.lend(file, |cache| {
            let (attributes, calls) = (leasing::attributes(cache, file)?, leasing::describing_pays(cache, file).into());
            cache.leases.credit(file, calls);
            Some(attributes)
        })
    }

    /// What the name stands for, if anything.
    pub fn entry(self, directory: FileId, name: &[u8]) -> Option<Loan<Option<Node>>> {
        let look = |cache: &mut Cache| {
            let entry = cache.leases.entry(directory, name)?;
            cache.leases.credit(directory, 1);
            Some((entry, cache.leases.settings.has_watches))
        };
        let Loan { lent: (lent, has_watches), term } = self.lend(directory, look)?;
        Some(Loan { lent, term: if has_watches { term } else { Duration::ZERO } })
    }

    /// For a directory under a permission lease. It is good only now, so the borrower may not keep it.
    pub fn permissions(self, directory: FileId) -> Option<Permissions> {
        let mut cache = self.0.cache();
        cache.leases.permissions(directory).filter(|_| self.0.link.look(SessionState::has_lease))
    }

    /// The directory that holds a directory, if a lease says so.
    pub fn parent(self, directory: FileId) -> Option<FileId> {
        Some(self.0.cache().leases.consult(directory)?.parent)
    }

    pub fn contents(self, file: FileId) -> Option<Contents> {
        let cache = self.0.cache();
        contents(&cache, file).filter(|_| self.0.link.look(SessionState::has_lease))
    }

    /// How often the lease has lapsed, or nothing while it cannot be believed. No borrower is told of a lapse, because
    /// its loans have run out by then, unless its clock has stood still.
    pub fn lapses(self) -> Option<u64> {
        let cache = self.0.cache();
        self.0.link.look(SessionState::has_lease).then_some(cache.files.lapses())
    }

    fn lend<T>(self, file: FileId, look: impl FnOnce(&mut Cache) -> Option<T>) -> Option<Loan<T>> {
        let mut cache = self.0.cache();
        let term =
            self.0.link.look(|state| if state.has_late_names() { Duration::ZERO } else { state.lease_remaining() });
        let lent = look(&mut cache).filter(|_| !term.is_zero())?;
        // A borrowed lease ends with the session, and nobody is called back.
        let is_lasting = cache.leases.get(file).is_some_and(|held| !held.is_borrowed);
        let may_keep = is_lasting && !cache.leases.is(file, Mark::Withdrawn);
        Some(Loan { lent, term: if may_keep { term } else { Duration::ZERO } })
    }
}

pub(super) fn contents(cache: &Cache, file: FileId) -> Option<Contents> {
    let state = cache.files.get(file).filter(|file| file.is_guarded())?;
    let data_version = DataVersion { lapses: cache.files.lapses(), version: state.version()?.0 };
    let Metadata { size, modified, .. } = cache.blocks.table().metadata(file);
    Some(Contents { data_version, size, modified, is_exclusive: state.is_exclusive() })
}

/// Takes the files from the borrower before their leases or their caching end. `names` are about to change in them.
/// Nothing of them is lent until the result is dropped. The caller holds no lock.
pub(super) async fn withdraw<'a>(cx: &'a Context, files: &[FileId], names: &[Bytes]) -> Vec<Marked<'a>> {
    let Some(borrower) = cx.borrower.get().filter(|_| !files.is_empty()) else { return Vec::new() };
    let mut marks = Vec::from_iter(files.iter().map(|file| cx.mark(*file, Mark::Withdrawn)));
    borrower.let_go(files).await;
    for file in files {
        if borrower.let_go_of_names(*file, names).await {
            marks.push(cx.mark(*file, Mark::Watched));
        }
    }
    marks
}

/// As [`withdraw`], but the borrower lets go of the directories' names too, so that no watch need stay.
pub(super) async fn withdraw_wholly<'a>(cx: &'a Context, files: &[FileId]) -> Vec<Marked<'a>> {
    let Some(borrower) = cx.borrower.get() else { return Vec::new() };
    let _lending_stopped = Vec::from_iter(files.iter().map(|file| cx.mark(*file, Mark::Withdrawn)));
    borrower.let_go_of_all_names(files).await;
    withdraw(cx, files, &[]).await
}

/// Tells the borrower that an access to the file is waiting for the server, until it is dropped.
pub(super) struct Stall<'a>(&'a dyn Borrower, FileId);

impl<'a> Stall<'a> {
    pub fn begin(cx: &'a Context, file: FileId) -> Option<Stall<'a>> {
        let borrower = cx.borrower.get()?;
        borrower.note_stall(file, true);
        Some(Stall(&**borrower, file))
    }
}

impl Drop for Stall<'_> {
    fn drop(&mut self) {
        self.0.note_stall(self.1, false);
    }
}
