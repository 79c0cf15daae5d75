//! The driver makes the model's calls on a real client, and checks each result against the model. It also creates the
//! files that exist before the trace, and reads every file back at the end.

use std::collections::BTreeMap;
use std::ops::Range;

use serde::{Deserialize, Serialize};
use spritefs_client::{Client, Handle, OpenMode};
use spritefs_common::limits::{BLOCK_SIZE, MAX_TRANSFER};
use spritefs_common::text::quoted;
use spritefs_common::{Error, ErrorKind, FileId, Result};
use spritefs_proto::Kind;

use super::foresight::blocks;
use crate::model::{NameChange, Node, NodeId, Opened, Step, Tree, Writers};
use crate::trace::Slot;

/// Read-back reads through holes up to this size, and looks at the edges of larger ones.
const SMALL_HOLE: u64 = 64 << 10;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Verified {
    pub bytes: u64,
    /// Reads, lookups and listings that differed from the model, and calls that succeeded or failed against it.
    pub mismatches: u64,
    pub first_mismatch: Option<String>,
    /// Its event, unless it was in the read-back.
    pub first_at: Option<Slot>,
}

impl Verified {
    pub(crate) fn add(&mut self, other: Verified) {
        if self.mismatches == 0 || other.first_at.zip(self.first_at).is_some_and(|(theirs, ours)| theirs < ours) {
            (self.first_mismatch, self.first_at) = (other.first_mismatch, other.first_at);
        }
        (self.bytes, self.mismatches) = (self.bytes + other.bytes, self.mismatches + other.mismatches);
    }
}

pub struct Driver {
    pub seed: u64,
    /// The event under way.
    pub at: Option<Slot>,
    /// An earlier process may have made the next call already.
    is_in_doubt: bool,
    pub verified: Verified,
    pub handles: BTreeMap<u64, Handle>,
    /// If set, wrong bytes of a file that several clients wrote are counted here, and are no mismatch.
    pub lost_bytes: Option<u64>,
}

/// Cuts a transfer at multiples of the largest call, so that no block is split and memory stays small.
pub fn pieces(range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    let mut start = range.start;
    std::iter::from_fn(move || {
        let end = range.end.min((start / MAX_TRANSFER + 1) * MAX_TRANSFER);
        (start < end).then(|| std::mem::replace(&mut start, end)..end)
    })
}

/// Those that are missing or too many count too.
pub fn differing_bytes(got: &[u8], expected: &[u8]) -> u64 {
    let wrong = if got == expected { 0 } else { got.iter().zip(expected).filter(|(got, right)| got != right).count() };
    (wrong + got.len().abs_diff(expected.len())) as u64
}

fn process_number(pid: &str) -> u64 {
    pid.bytes().fold(0, |hash: u64, byte| hash.wrapping_mul(1_000_003) ^ u64::from(byte))
}

/// As `copy_file_range` on a mount, where the kernel reads and writes what the server does not copy.
async fn copy(client: &Client, from: (&Handle, u64), to: (&Handle, u64), length: u64) -> Result<u64> {
    let mut copied = client.copy(from, to, length).await?.unwrap_or(0);
    for Range { start, end } in pieces(copied..length) {
        let data = client.read(from.0, from.1 + start, end - start).await?;
        client.write(to.0, to.1 + start, &data).await?;
        copied += data.len() as u64;
    }
    Ok(copied)
}

/// Tells a refusal that a file system may give from a failure of this one.
pub fn refusal<T>(result: Result<T>) -> Result<Option<T>> {
    use ErrorKind::*;
    match result {
        Err(error) if matches!(error.kind(), NotFound | Exists | NotDirectory | IsDirectory | NotEmpty | Invalid) => {
            Ok(None)
        }
        other => other.map(Some),
    }
}

impl Driver {
    pub fn new(seed: u64) -> Driver {
        Driver {
            seed,
            at: None,
            is_in_doubt: false,
            verified: Verified::default(),
            handles: BTreeMap::new(),
            lost_bytes: None,
        }
    }

    /// Opens again what an earlier process had open, as far as it still exists.
    pub async fn take_over(
        &mut self,
        client: &Client,
        handles: &[(u64, FileId, bool)],
        verified: Verified,
    ) -> Result<()> {
        (self.verified, self.is_in_doubt) = (verified, true);
        for (number, file, write) in handles {
            match client.open_by_number(*file, *write).await {
                Err(error) if error.kind() == ErrorKind::Stale => {}
                handle => drop(self.handles.insert(*number, handle?)),
            }
        }
        Ok(())
    }

    /// `foreseen` is for the blocks of a write.
    pub async fn perform(
        &mut self,
        client: &Client,
        pid: &str,
        tree: &Tree,
        step: &Step,
        foreseen: &[u64],
    ) -> Result<()> {
        let was_in_doubt = std::mem::take(&mut self.is_in_doubt);
        match step {
            Step::Open { opened, path } => {
                let mode = if opened.access.writes() { OpenMode::Create } else { OpenMode::Read };
                self.handles.insert(opened.number, client.open_for(process_number(pid), path, mode).await?);
            }
            Step::FailedOpen { path } => {
                if let Some(handle) = refusal(client.open(path, OpenMode::Read).await)? {
                    self.check(false, || format!("{} could be opened, and should not exist", quoted(path)));
                    client.close(handle).await?;
                }
            }
            Step::Close { opened, .. } => {
                client.close(self.handles.remove(&opened.number).ok_or_else(lost_handle)?).await?
            }
            Step::Fsync { opened } => client.fsync(self.handle(opened)?).await?,
            Step::Truncate { opened, size } => client.truncate(self.handle(opened)?, *size).await?,
            Step::Read { opened, offset, length, .. } => {
                let handle = self.handles.remove(&opened.number).ok_or_else(lost_handle)?;
                self.read(client, &handle, tree.known(opened.node)?, *offset..offset + length).await?;
                self.handles.insert(opened.number, handle);
            }
            Step::Write { opened, offset, length } => {
                for Range { start, end } in pieces(*offset..offset + length) {
                    let data = tree.known(opened.node)?.bytes(self.seed, start, end - start);
                    let next_changes = foreseen
                        .get((start / BLOCK_SIZE - blocks(*offset, *length).start) as usize..)
                        .unwrap_or_default();
                    client.write_owned(self.handle(opened)?, Some(start), data, next_changes).await?;
                }
            }
            Step::Copy { source, source_offset, opened, offset, length } => {
                let (from, to) = ((self.handle(source)?, *source_offset), (self.handle(opened)?, *offset));
                let copied = copy(client, from, to, *length).await?;
                self.check(copied == *length, || format!("a copy moved {copied} bytes, not {length}"));
            }
            Step::Stat { path, node } => {
                self.stat(client, path, node.map(|node| tree.known(node)).transpose()?).await?
            }
            Step::List { path, node } => {
                self.list(client, path, node.map(|node| tree.known(node)).transpose()?).await?
            }
            Step::Name { path, change, succeeds } => {
                let outcome = match change {
                    NameChange::Mkdir => client.make_directory(path).await,
                    NameChange::Rmdir => client.remove_directory(path).await,
                    NameChange::Delete => client.remove_file(path).await,
                    NameChange::Rename(to) => client.rename(path, to).await,
                    NameChange::Link(to) => client.link(path, to).await,
                };
                let should = if *succeeds { "succeeded" } else { "failed" };
                self.check(refusal(outcome)?.is_some() == *succeeds || was_in_doubt, || {
                    format!("a change to {} should have {should}", quoted(path))
                });
            }
            Step::Died { .. } | Step::Gone { .. } => {}
        }
        Ok(())
    }

    /// Puts the model's files on the server.
    pub async fn set_up(&self, client: &Client, tree: &Tree) -> Result<()> {
        for (path, id) in tree.paths().skip(1) {
            if tree.is_directory(id) {
                client.make_directory(path).await?;
                continue;
            }
            let (node, handle) = (tree.node(id), client.open(path, OpenMode::CreateNew).await?);
            for Range { start, end } in node.contents.iter().flat_map(|(range, _)| pieces(range.clone())) {
                client.write(&handle, start, &node.bytes(self.seed, start, end - start)).await?;
            }
            if node.contents.last_range_value().map_or(0, |(range, _)| range.end) < node.size {
                client.truncate(&handle, node.size).await?;
            }
            client.close(handle).await?;
        }
        Ok(())
    }

    /// Checks that the server has exactly the model's names, sizes and contents.
    pub async fn read_back(&mut self, client: &Client, tree: &Tree) -> Result<()> {
        for (path, id) in tree.paths() {
            let before = self.verified.mismatches;
            self.read_back_one(client, tree, &path, id).await?;
            if let Some(first) = self.verified.first_mismatch.as_mut().filter(|_| before == 0) {
                *first = format!("reading {} back at the end: {first}", quoted(path));
            }
        }
        Ok(())
    }

    async fn read_back_one(&mut self, client: &Client, tree: &Tree, path: &str, id: NodeId) -> Result<()> {
        let node = tree.node(id);
        if tree.is_directory(id) {
            return self.list(client, path, Some(node)).await;
        }
        let Some(handle) = refusal(client.open(path, OpenMode::Read).await)? else {
            self.check(false, || "it is missing".into());
            return Ok(());
        };
        // One byte past the end shows that the size is right.
        let landmarks =
            node.contents.iter().map(|(range, _)| range.clone()).chain(std::iter::once(node.size..node.size + 1));
        let widened = |range: Range<u64>| {
            range.start.saturating_sub(SMALL_HOLE / 2)..(range.end + SMALL_HOLE / 2).min(node.size + 1)
        };
        for stretch in landmarks.map(widened).collect::<rangemap::RangeSet<u64>>() {
            self.read(client, &handle, node, stretch).await?;
        }
        client.close(handle).await
    }

    async fn read(&mut self, client: &Client, handle: &Handle, node: &Node, range: Range<u64>) -> Result<()> {
        for Range { start, end } in pieces(range) {
            let got = client.read_shared(handle, start, end - start).await?;
            let expected = node.bytes(self.seed, start, end.min(node.size).saturating_sub(start));
            self.verified.bytes += got.len() as u64;
            let lost = self.lost_bytes.as_mut().filter(|_| node.writers == Writers::Several);
            let is_excused = lost.map(|lost| *lost += differing_bytes(&got, &expected)).is_some();
            self.check(is_excused || got == expected, || {
                match got.iter().zip(&expected).position(|(got, expected)| got != expected) {
                    Some(index) => format!("byte {} is wrong", start + index as u64),
                    None => format!("a read at {start} gave {} bytes, not {}", got.len(), expected.len()),
                }
            });
            if end > node.size {
                break;
            }
        }
        Ok(())
    }

    async fn stat(&mut self, client: &Client, path: &str, node: Option<&Node>) -> Result<()> {
        let got = refusal(client.stat(path).await)?.map(|found| (found.kind() == Kind::Directory, found.size));
        let expected = node.map(|node| (node.entries.is_some(), node.size));
        self.check(got == expected, || format!("(directory, size) of {} is {got:?}, not {expected:?}", quoted(path)));
        Ok(())
    }

    async fn list(&mut self, client: &Client, path: &str, node: Option<&Node>) -> Result<()> {
        let same = match (refusal(client.list(path).await)?, node.and_then(|node| node.entries.as_ref())) {
            (Some(got), Some(expected)) => {
                got.iter().map(|entry| &entry.name[..]).eq(expected.keys().map(String::as_bytes))
            }
            (got, expected) => got.is_none() && expected.is_none(),
        };
        self.check(same, || format!("the listing of {} is wrong", quoted(path)));
        Ok(())
    }

    pub fn check_page(&mut self, got: &[u8], expected: &[u8]) {
        self.verified.bytes += got.len() as u64;
        self.check(got == expected, || "a page came in wrong".into());
    }

    pub fn handle(&self, opened: &Opened) -> Result<&Handle> {
        self.handles.get(&opened.number).ok_or_else(lost_handle)
    }

    pub fn check(&mut self, holds: bool, describe: impl FnOnce() -> String) {
        if !holds {
            self.verified.first_at = self.verified.first_at.or(self.at);
            self.verified.mismatches += 1;
            self.verified.first_mismatch.get_or_insert_with(describe);
        }
    }
}

fn lost_handle() -> Error {
    Error::new(ErrorKind::Stale, "the replay lost track of an open file")
}
