//! The inventory records what a capture shows of each file, to work out which files existed before the capture began.
//!
//! A replay works that out from the reads alone. An importer often knows more: that a lookup succeeded, that a write
//! went into the middle of a disk, or that a read really returned its bytes. It says so here, and the inventory emits
//! an `exists` event for each such file, at the place where the file was first seen.

use std::collections::{BTreeMap, BTreeSet};

use spritefs_common::Result;
use spritefs_common::units::show_count;

use super::recording::Recording;
use super::{Action, Builder, Op, Slot, paths};

struct Entry {
    /// Where it was first seen, by which client, and under which path.
    first: (Slot, u32, String),
    is_directory: bool,
    size: u64,
    /// The least size that it had beforehand, if it is known to have existed.
    original_size: Option<u64>,
    /// The capture created or truncated it, so its size says nothing more about the past.
    is_new: bool,
}

impl Entry {
    fn declare(self, builder: &mut Builder) -> Result<()> {
        let (Some(length), (slot, client, path)) = (self.original_size, self.first) else { return Ok(()) };
        let op = Op::Exists { length, directory: self.is_directory };
        builder.push(slot, Action { client, pid: String::new(), handle: String::new(), path, op, is_copy: false })
    }
}

/// Paths must be normal ones.
#[derive(Default)]
pub struct Inventory {
    entries: BTreeMap<String, Entry>,
    /// Hashes of the paths that were removed. Whatever is there later is new.
    vacated: BTreeSet<u64>,
    /// Reads that found more in a new file than the capture shows being written.
    unexplained_reads: u64,
}

impl Inventory {
    pub fn knows(&self, path: &str) -> bool {
        self.entries.contains_key(path)
    }

    pub fn size(&self, path: &str) -> u64 {
        self.entries.get(path).map_or(0, |entry| entry.size)
    }

    pub fn is_directory(&self, path: &str) -> bool {
        self.entries.get(path).is_some_and(|entry| entry.is_directory)
            || paths::subtree(&self.entries, path).any(|(name, _)| name != path)
    }

    /// Whether it has been used as only a file can be.
    pub fn is_file(&self, path: &str) -> bool {
        self.entries.get(path).is_some_and(|entry| !entry.is_directory && (entry.is_new || entry.size > 0))
    }

    fn is_vacated(&self, path: &str) -> bool {
        !self.vacated.is_empty() && paths::prefixes(path).any(|prefix| self.vacated.contains(&paths::hash(prefix)))
    }

    fn entry(&mut self, recording: &mut Recording, path: &str) -> &mut Entry {
        let is_new = !self.knows(path) && self.is_vacated(path);
        self.entries.entry(path.into()).or_insert_with(|| Entry {
            first: (recording.slot(), recording.client, path.into()),
            is_directory: false,
            size: 0,
            original_size: None,
            is_new,
        })
    }

    /// A call found the path. If the capture had removed it, then it was made again unseen, and is made here.
    pub fn found(&mut self, recording: &mut Recording, path: &str, is_directory: bool) -> Result<()> {
        let (is_first_sight, is_directory) = (!self.knows(path), is_directory && !self.is_file(path));
        let entry = self.entry(recording, path);
        entry.is_directory |= is_directory;
        match (is_first_sight, entry.is_new) {
            (true, true) if is_directory => recording.emit("", "", path, Op::Mkdir)?,
            (true, true) => recording.emit("", "", path, Op::Truncate { length: 0 })?,
            (true, false) => entry.original_size = Some(0),
            (false, _) => {}
        }
        Ok(())
    }

    /// The file is at least this long. That tells of its past, unless it is new.
    pub fn observe(&mut self, recording: &mut Recording, path: &str, size: u64) {
        let entry = self.entry(recording, path);
        if !entry.is_new && size > entry.size {
            (entry.original_size, entry.size) = (Some(size), size);
        }
    }

    /// A read returned bytes up to `end`. A new file that is shorter was written unseen, and is lengthened here.
    pub fn confirm_read(&mut self, recording: &mut Recording, path: &str, end: u64) -> Result<()> {
        self.observe(recording, path, end);
        let entry = self.entry(recording, path);
        if end <= entry.size {
            return Ok(());
        }
        entry.size = end;
        self.unexplained_reads += 1;
        recording.emit("", "", path, Op::Truncate { length: end })
    }

    /// A write that starts past all known contents shows that there were contents before it.
    pub fn written(&mut self, recording: &mut Recording, path: &str, offset: u64, length: u64) {
        self.observe(recording, path, offset);
        let entry = self.entry(recording, path);
        entry.size = entry.size.max(if length > 0 { offset.saturating_add(length) } else { 0 });
    }

    /// The capture made the path, or gave the file this size.
    pub fn made(&mut self, recording: &mut Recording, path: &str, is_directory: bool, size: u64) {
        let entry = self.entry(recording, path);
        (entry.is_directory, entry.size, entry.is_new) = (is_directory, size, true);
    }

    pub fn removed(&mut self, builder: &mut Builder, path: &str) -> Result<()> {
        self.vacated.insert(paths::hash(path));
        paths::take_subtree(&mut self.entries, path).into_iter().try_for_each(|(_, entry)| entry.declare(builder))
    }

    pub fn renamed(&mut self, builder: &mut Builder, from: &str, to: &str) -> Result<()> {
        let moved = paths::take_subtree(&mut self.entries, from);
        self.removed(builder, to)?;
        self.vacated.remove(&paths::hash(to));
        self.vacated.insert(paths::hash(from));
        self.entries.extend(moved.into_iter().map(|(path, entry)| (format!("{to}{}", &path[from.len()..]), entry)));
        Ok(())
    }

    /// What had to be assumed since this was last asked.
    pub fn take_note(&mut self) -> Option<String> {
        let reads = Some(std::mem::take(&mut self.unexplained_reads)).filter(|reads| *reads > 0)?;
        Some(format!("{} reads found data whose writing is not shown; their files were lengthened", show_count(reads)))
    }

    pub fn finish(self, builder: &mut Builder) -> Result<()> {
        self.entries.into_values().try_for_each(|entry| entry.declare(builder))
    }
}
