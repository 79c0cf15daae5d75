//! Lending what the leases vouch for to a cache above this one, which answers without asking: the kernel's.
//!
//! Invariants: no loan outlasts the client's own lease from the server; and a lease is given back only after the
//! borrower has let go, with nothing lent meanwhile.

use std::time::Duration;

use async_trait::async_trait;
use spritefs_common::{FileId, Time};
use spritefs_proto::Attributes;
use spritefs_proto::walk::Node;

use crate::Client;
use crate::cache::Cache;

/// It is called with none of the client's locks held, so that it can go on using the files.
#[async_trait]
pub trait Borrower: Send + Sync {
    /// Returns once it uses nothing that it has of these files.
    async fn let_go(&self, files: &[FileId]);
    /// Returns once it has written what it holds of the file.
    async fn write_back(&self, file: FileId);
}

pub struct Loan<T> {
    pub lent: T,
    pub term: Duration,
}

/// While this stays the same, no other client has written the file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Edition {
    pub(crate) lapses: u64,
    pub(crate) version: u64,
}

/// Of a file that is open, and cached.
#[derive(Clone, Copy)]
pub struct Contents {
    pub edition: Edition,
    pub size: u64,
    pub modified: Time,
}

/// Nothing is lent of these files until it is dropped.
pub(crate) struct Withdrawal<'a>(&'a Client, &'a [FileId]);

impl Drop for Withdrawal<'_> {
    fn drop(&mut self) {
        self.1.iter().for_each(|file| self.0.cache().leases.withdrawn.remove(*file));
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
        self.lend(directory, |cache| cache.leases.entry(directory, name))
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

    /// Before the files' leases or their caching end. The caller holds no lock.
    pub(crate) async fn withdraw<'a>(&'a self, files: &'a [FileId]) -> Option<Withdrawal<'a>> {
        let borrower = self.borrower.get().filter(|_| !files.is_empty())?;
        files.iter().for_each(|file| self.cache().leases.withdrawn.insert(*file));
        let withdrawal = Withdrawal(self, files);
        borrower.let_go(files).await;
        Some(withdrawal)
    }
}
