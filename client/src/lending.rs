//! Lending what the leases vouch for to a cache above this one, which answers without asking: the kernel's.
//!
//! Invariants:
//! - No loan outlasts the client's own lease from the server.
//! - A lease is given back only after the borrower has let go of the file's attributes and contents, with nothing lent
//!   meanwhile.
//! - For as long as the borrower has names of a directory, the client keeps at least a *watch* of it. The server then
//!   says which names are about to change, and the borrower lets go of only those.

use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use spritefs_common::{FileId, Time};
use spritefs_proto::Attributes;
use spritefs_proto::walk::Node;

use crate::Client;
use crate::cache::Cache;

/// It is called with none of the client's locks held, so that it can go on using the files.
#[async_trait]
pub trait Borrower: Send + Sync {
    /// Returns once it uses no attributes, contents or listing that it has of these files.
    async fn let_go(&self, files: &[FileId]);
    /// Returns once it no longer uses these names. Says whether it has others of the directory.
    async fn let_go_of_names(&self, directory: FileId, names: &[Bytes]) -> bool;
    /// The client has given up these files to make room, and the borrower may as well.
    fn shed(&self, files: &[FileId]);
    /// Returns once it has written what it holds of the file.
    async fn write_back(&self, file: FileId);
    /// A read or write of the file begins or ends a wait for a new lease or handle, and so perhaps for a recall.
    fn note_stall(&self, file: FileId, begins: bool);
}

/// What the borrower needs of a call that it has asked for.
#[derive(Clone, Copy, Default)]
pub struct Needs {
    /// It cannot let go of names until the change ends. So if that is in a circle of waits, it is to fail as
    /// [`Yielded`](spritefs_common::ErrorKind::Yielded).
    pub yields: bool,
    /// It moves lent names along, so their directories must be watched afterwards.
    pub watches: bool,
    /// It will cache the file in any case, so an open must bring a lease if there can be one, and otherwise a callback.
    pub insists: bool,
    /// The open is on behalf of a handle that exists, and so is not refused for a program that has begun since.
    pub reopens: bool,
}

pub struct Loan<T> {
    pub lent: T,
    pub term: Duration,
}

/// While this stays the same, no other client has written the file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Edition {
    pub lapses: u64,
    pub version: u64,
}

/// Of a file that is open, and cached.
#[derive(Clone, Copy)]
pub struct Contents {
    pub edition: Edition,
    pub size: u64,
    pub modified: Time,
}

/// Nothing is lent of these files until it is dropped.
pub(crate) struct Withdrawal<'a> {
    client: &'a Client,
    files: &'a [FileId],
    _watching: Vec<Watching<'a>>,
}

impl Drop for Withdrawal<'_> {
    fn drop(&mut self) {
        self.files.iter().for_each(|file| self.client.cache().leases.withdrawn.remove(*file));
    }
}

/// Until it is dropped, a watch takes the place of the directory's lease if that is given back.
pub(crate) struct Watching<'a>(&'a Client, FileId);

impl Drop for Watching<'_> {
    fn drop(&mut self) {
        self.0.cache().leases.watched.remove(self.1);
    }
}

pub(crate) struct Stall<'a>(&'a dyn Borrower, FileId);

impl Drop for Stall<'_> {
    fn drop(&mut self) {
        self.0.note_stall(self.1, false);
    }
}

impl Client {
    /// There is only ever one.
    pub fn lend_to(&self, borrower: Box<dyn Borrower>) {
        self.borrower.get_or_init(|| borrower);
    }

    pub fn lend_attributes(&self, file: FileId) -> Option<Loan<Attributes>> {
        self.lend(file, |cache| cache.attributes(file))
    }

    /// What the name stands for, if anything.
    pub fn lend_entry(&self, directory: FileId, name: &[u8]) -> Option<Loan<Option<Node>>> {
        let look = |cache: &mut Cache| Some((cache.leases.entry(directory, name)?, cache.leases.leasing.has_watches));
        let Loan { lent: (lent, has_watches), term } = self.lend(directory, look)?;
        Some(Loan { lent, term: if has_watches { term } else { Duration::ZERO } })
    }

    /// The directory that holds a directory, if a lease says so.
    pub fn leased_parent(&self, directory: FileId) -> Option<FileId> {
        Some(self.cache().leases.consult(directory)?.parent)
    }

    /// The same client, for one call.
    pub fn needing(&self, needs: Needs) -> Client {
        let mut client = self.clone();
        client.needs = needs;
        client
    }

    pub fn contents(&self, file: FileId) -> Option<Contents> {
        let cache = self.cache();
        cache.contents(file).filter(|_| self.link.look(|state| state.lease.is_valid()))
    }

    /// How often the lease has lapsed, or nothing while it cannot be believed. No borrower is told of that: its loans
    /// have run out, unless its clock has stood still.
    pub fn lapses(&self) -> Option<u64> {
        let cache = self.cache();
        self.link.look(|state| state.lease.is_valid()).then_some(cache.lapses)
    }

    fn lend<T>(&self, file: FileId, look: impl FnOnce(&mut Cache) -> Option<T>) -> Option<Loan<T>> {
        let mut cache = self.cache();
        let term = self.link.look(|state| if state.has_late_names { Duration::ZERO } else { state.lease.remaining() });
        let lent = look(&mut cache).filter(|_| !term.is_zero())?;
        // A borrowed lease ends with the session, and nobody is called back.
        let is_lasting = cache.leases.count_use(file).is_some_and(|held| !held.is_borrowed);
        let may_keep = is_lasting && !cache.leases.withdrawn.contains(file);
        Some(Loan { lent, term: if may_keep { term } else { Duration::ZERO } })
    }

    /// Before the files' leases or their caching end. `names` are about to change in them. The caller holds no lock.
    pub(crate) async fn withdraw<'a>(&'a self, files: &'a [FileId], names: &[Bytes]) -> Option<Withdrawal<'a>> {
        let borrower = self.borrower.get().filter(|_| !files.is_empty())?;
        files.iter().for_each(|file| self.cache().leases.withdrawn.insert(*file));
        let mut withdrawal = Withdrawal { client: self, files, _watching: Vec::new() };
        borrower.let_go(files).await;
        for file in files {
            if borrower.let_go_of_names(*file, names).await {
                withdrawal._watching.push(self.watch(*file));
            }
        }
        Some(withdrawal)
    }

    pub(crate) fn watch(&self, directory: FileId) -> Watching<'_> {
        self.cache().leases.watch(directory);
        Watching(self, directory)
    }

    pub(crate) fn stall(&self, file: FileId) -> Option<Stall<'_>> {
        let borrower = self.borrower.get()?;
        borrower.note_stall(file, true);
        Some(Stall(&**borrower, file))
    }
}
