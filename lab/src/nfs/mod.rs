//! This module models the NFS client of Linux 6.12, with version 3 and default options. It gives a replay a baseline
//! for what sites run today.
//!
//! It has no callbacks. It writes a file back when that is closed, asks for a file's attributes when that is opened,
//! and otherwise trusts the attributes and names that it has cached until they time out. So it can be stale, and it
//! counts when it is. The data is real: `calls` makes each NFS call as a plain call to the real server.
//!
//! `inodes` caches attributes and names, and `pages` caches contents.
//! `names` and `files` are the client's two halves, which make the trace's calls with those.
//! `benches/nfs/check.sh` compares the model with the real client.

mod calls;
mod counts;
mod files;
mod inodes;
mod names;
mod pages;

use std::time::Duration;

use spritefs_client::Cause;
use spritefs_common::text::quoted;
use spritefs_common::{Error, FileId, Result, Time};

pub use self::calls::{Calls, Switch};
pub use self::counts::{NfsCounts, Procedure};
use self::files::Files;
use self::inodes::Inodes;
use self::names::{Intent, Names};
use crate::model::{NameChange, Node, Step, Tree};
use crate::replay::{Driver, Settings, pieces};

/// Linux's `dirty_expire_centisecs`.
const DIRTY_EXPIRY: Duration = Duration::from_secs(30);

/// What both halves of the client work with.
struct Mount {
    calls: Calls,
    inodes: Inodes,
    now: Time,
}

pub struct NfsClient {
    mount: Mount,
    names: Names,
    files: Files,
}

impl NfsClient {
    pub async fn mount(calls: Calls, settings: &Settings) -> Result<NfsClient> {
        let (names, files) = (Names::new(calls.root().await?), Files::new(settings.cache));
        let inodes = Inodes::new(settings.min_attribute_timeout, settings.max_attribute_timeout);
        Ok(NfsClient { mount: Mount { calls, inodes, now: Time(0) }, names, files })
    }

    pub fn set_time(&mut self, now: Time) {
        self.mount.now = now;
    }

    pub fn calls(&self) -> &Calls {
        &self.mount.calls
    }

    pub fn file_of(&self, open_number: u64) -> Option<FileId> {
        self.files.file_of(open_number)
    }

    pub fn knows(&self, file: FileId) -> bool {
        self.mount.inodes.is_open(file)
    }

    pub fn cached_bytes(&self) -> u64 {
        self.files.cached_bytes()
    }

    pub fn next_write_back(&self) -> Option<Time> {
        self.files.dirty_files().map(|(_, since)| since.after(DIRTY_EXPIRY)).min()
    }

    /// Writes back the files that have been dirty for long enough.
    pub async fn tick(&mut self) -> Result<()> {
        self.write_back(Cause::Timer, DIRTY_EXPIRY).await
    }

    pub async fn drain(&mut self) -> Result<()> {
        self.write_back(Cause::Drain, Duration::ZERO).await
    }

    async fn write_back(&mut self, cause: Cause, age: Duration) -> Result<()> {
        let due = self.files.dirty_files().filter(|(_, since)| since.after(age) <= self.mount.now);
        for (file, _) in Vec::from_iter(due) {
            self.files.flush(&mut self.mount, file, cause).await?;
        }
        Ok(())
    }

    /// Makes one of `client`'s calls. A wrong answer counts as stale if another client can be its cause, and goes to
    /// `driver` as a mismatch otherwise.
    pub async fn perform(&mut self, client: u32, tree: &Tree, step: &Step, driver: &mut Driver) -> Result<()> {
        let NfsClient { mount, names, files } = self;
        match step {
            Step::Open { opened, path } => {
                let (file, is_new) = names.open(mount, path, opened.access.writes()).await?;
                files.open(mount, *opened, file, is_new);
            }
            Step::FailedOpen { path } => {
                let found = names.resolve(mount, path, Intent::Open).await?.file;
                driver.check(found.is_none(), || format!("{} could be opened, and should not exist", quoted(path)));
            }
            Step::Close { opened, .. } => {
                let file = files.close(mount, opened.number).await?;
                names.closed(mount, file).await?;
                files.drop_if_gone(mount, file);
            }
            Step::Fsync { opened } => files.fsync(mount, opened.number).await?,
            Step::Truncate { opened, size } => files.truncate(mount, opened.number, *size).await?,
            Step::Write { opened, offset, length } => {
                for piece in pieces(*offset..offset + length) {
                    let data = tree.known(opened.node)?.bytes(driver.seed, piece.start, piece.end - piece.start);
                    files.write(mount, opened.number, piece.start, &data).await?;
                }
            }
            Step::Read { opened, offset, length, returned } => {
                self.read(client, opened.number, tree.known(opened.node)?, *offset..offset + length, driver).await?;
                self.mount.calls.traffic.read += returned;
            }
            Step::Stat { path, node } => {
                self.stat(client, path, node.map(|node| tree.known(node)).transpose()?, driver).await?
            }
            Step::List { path, node } => {
                let expected = node.map(|node| tree.known(node)).transpose()?.and_then(|node| node.entries.as_ref());
                let is_right = match (names.list(mount, path).await?, expected) {
                    (Some(got), Some(expected)) => got.iter().eq(expected.keys()),
                    (got, expected) => got.is_none() && expected.is_none(),
                };
                driver.check(is_right, || format!("the listing of {} is wrong", quoted(path)));
            }
            Step::Name { path, change, succeeds } => {
                let intent = if *change == NameChange::Mkdir { Intent::Make } else { Intent::Use };
                let place = names.resolve(mount, path, intent).await?;
                if let Some(file) = place.file {
                    files.flush(mount, file, Cause::Recall).await?;
                }
                let succeeded = names.change(mount, path, place, change).await?;
                place.file.iter().for_each(|file| files.drop_if_gone(mount, *file));
                let should = if *succeeds { "succeeded" } else { "failed" };
                driver.check(succeeded == *succeeds, || format!("a change to {} should have {should}", quoted(path)));
            }
            Step::Copy { .. } => return Err(Error::invalid("the NFS model takes a copy as a read and a write")),
            Step::Died { .. } | Step::Gone { .. } => {}
        }
        Ok(())
    }

    async fn read(
        &mut self,
        client: u32,
        open_number: u64,
        node: &Node,
        range: std::ops::Range<u64>,
        driver: &mut Driver,
    ) -> Result<()> {
        let (mut wrong, mut is_excused) = (0, node.writers.has_other_than(client));
        for piece in pieces(range) {
            let got = self.files.read(&mut self.mount, open_number, piece.clone()).await?;
            let expected = node.bytes(driver.seed, piece.start, piece.end.min(node.size).saturating_sub(piece.start));
            // The real client fails with ESTALE once another has removed the file.
            is_excused |= got.is_none();
            let got = got.unwrap_or_default();
            driver.verified.bytes += got.len() as u64;
            wrong += crate::replay::differing_bytes(&got, &expected);
            if piece.end > node.size {
                break;
            }
        }
        driver.check(wrong == 0 || is_excused, || format!("{wrong} bytes of a read are wrong"));
        if wrong > 0 && is_excused {
            let counts = &mut self.mount.calls.counts;
            (counts.stale_reads, counts.stale_bytes) = (counts.stale_reads + 1, counts.stale_bytes + wrong);
        }
        Ok(())
    }

    async fn stat(&mut self, client: u32, path: &str, node: Option<&Node>, driver: &mut Driver) -> Result<()> {
        let NfsClient { mount, names, files } = self;
        let file = names.resolve(mount, path, Intent::Describe).await?.file;
        if let Some(file) = file {
            // Only the server can give the time of the last write.
            files.flush(mount, file, Cause::Recall).await?;
        }
        let got = file.and_then(|file| mount.inodes.get(file)).map(|inode| (inode.is_directory, inode.size));
        let expected = node.map(|node| (node.entries.is_some(), node.size));
        let is_excused = got.is_some() && node.is_some_and(|node| node.writers.has_other_than(client));
        mount.calls.counts.stale_lookups += u64::from(got != expected && is_excused);
        driver.check(got == expected || is_excused, || {
            format!("(directory, size) of {} is {got:?}, not {expected:?}", quoted(path))
        });
        Ok(())
    }
}

impl Mount {
    /// Sends GETATTR if the file's attributes have timed out. Returns whether the file still exists, as far as is
    /// known.
    async fn revalidate(&mut self, file: FileId) -> Result<bool> {
        if self.inodes.is_fresh(file, self.now) { Ok(true) } else { self.ask(Procedure::Getattr, file).await }
    }

    /// Sends GETATTR or ACCESS, which both bring the attributes. Returns whether the file still exists.
    async fn ask(&mut self, procedure: Procedure, file: FileId) -> Result<bool> {
        let attributes = self.calls.describe(procedure, file).await?;
        match &attributes {
            Some(attributes) => self.inodes.refresh(attributes, self.now),
            None => self.inodes.forget(file),
        }
        Ok(attributes.is_some())
    }
}
