//! This module defines how a change, such as a write or a new directory entry, affects a file's attributes. The server
//! applies these rules, and so does a client that queues the change to send later, so both get the same result.

use bytes::Bytes;
use spritefs_common::limits::{MAX_EXTENDED, MAX_NAME, MAX_PATH};
use spritefs_common::{Error, ErrorKind, FileId, Result, Time};

use crate::walk::fault;
use crate::{
    ApplyRequest, Attributes, Callback, Demand, ExtendedAttribute, ExtendedChange, Kind, Name, Ownership, Path,
    SetAttributesRequest, WriteRequest, step,
};

/// How many file numbers one [`crate::Numbers`] grants to a client.
pub const NUMBERS_GRANTED: u64 = 1 << 14;
/// The first version of a file that a client creates by a queued change.
pub const BORN_VERSION: u64 = 1;
const PERMISSION_BITS: u32 = 0o7777;

impl Attributes {
    pub fn of_new(file: FileId, kind: Kind, ownership: Ownership, target: &[u8], now: Time) -> Result<Attributes> {
        if (kind == Kind::Symlink) == target.is_empty() || target.len() >= MAX_PATH || target.contains(&0) {
            return Err(Error::invalid("a symbolic link, and nothing else, needs a target of 1 to 4,095 bytes"));
        }
        Ok(Attributes {
            file: file.0,
            kind: kind.into(),
            size: target.len() as u64,
            version: 0,
            links: if kind == Kind::Directory { 2 } else { 1 },
            ownership: Some(Ownership { mode: ownership.mode & PERMISSION_BITS, ..ownership }),
            accessed: now.0,
            modified: now.0,
            changed: now.0,
            holes: 0,
            born: now.0,
        })
    }

    pub fn set(&mut self, request: &SetAttributesRequest, now: Time) {
        let ownership = self.ownership.get_or_insert_default();
        ownership.mode = request.mode.unwrap_or(ownership.mode) & PERMISSION_BITS;
        ownership.user = request.user.unwrap_or(ownership.user);
        ownership.group = request.group.unwrap_or(ownership.group);
        self.accessed = request.accessed.unwrap_or(self.accessed);
        self.modified = request.modified.unwrap_or(self.modified);
        self.changed = now.0;
    }

    /// A time that the file has already may be one that a program has set, and then says nothing of when it changed.
    pub fn note_write(&mut self, size: u64, modified: Time) {
        let changed = if modified.0 == self.modified { self.changed } else { self.changed.max(modified.0) };
        let holes = if (size, modified.0) == (self.size, self.modified) { self.holes } else { 0 };
        (self.size, self.modified, self.changed, self.holes) = (size, modified.0, changed, holes);
    }

    /// The most that the file's contents can take.
    pub fn stored(&self) -> u64 {
        self.size.saturating_sub(self.holes)
    }

    pub fn note_stored(&mut self, stored: u64) {
        self.holes = self.size.saturating_sub(stored);
    }

    /// Of a directory that has gained an entry of this kind, or lost one.
    pub fn note_entry(&mut self, kind: Kind, gained: bool, now: Time) {
        let links = i32::from(kind == Kind::Directory) * if gained { 1 } else { -1 };
        (self.links, self.modified, self.changed) = (self.links.saturating_add_signed(links), now.0, now.0);
    }

    pub fn drop_link(&mut self, now: Time) {
        self.links = if self.kind() == Kind::Directory { 0 } else { self.links.saturating_sub(1) };
        self.changed = now.0;
    }
}

impl ExtendedChange {
    pub fn apply(&self, attributes: &mut Vec<ExtendedAttribute>) -> Result<()> {
        if !(1..=MAX_NAME).contains(&self.name.len()) || self.name.contains(&0) {
            return Err(fault(ErrorKind::Invalid, &self.name));
        }
        let exists = attributes.iter().any(|old| old.name == self.name);
        if exists && self.must_be_new {
            return Err(fault(ErrorKind::Exists, &self.name));
        } else if !exists && (self.must_exist || self.value.is_none()) {
            return Err(fault(ErrorKind::NotFound, &self.name));
        }
        attributes.retain(|old| old.name != self.name);
        attributes.extend(self.value.clone().map(|value| ExtendedAttribute { name: self.name.clone(), value }));
        if attributes.iter().map(ExtendedAttribute::cost).sum::<usize>() > MAX_EXTENDED {
            return Err(Error::new(
                ErrorKind::NoSpace,
                format!("a file's extended attributes take at most {MAX_EXTENDED} bytes"),
            ));
        }
        Ok(())
    }
}

impl ExtendedAttribute {
    pub fn cost(&self) -> usize {
        self.name.len() + self.value.len() + 8
    }
}

impl Path {
    pub fn of_file(file: FileId) -> Path {
        Path { start: file.0, names: Bytes::new() }
    }

    /// Its first name, and whether that is the only one. It has no empty names.
    pub fn split_first(&self) -> Option<(Bytes, bool)> {
        let first = self.names.split(|byte| *byte == b'/').next().filter(|first| !first.is_empty())?;
        Some((self.names.slice_ref(first), first.len() == self.names.len()))
    }
}

impl ApplyRequest {
    pub fn writes_mut(&mut self) -> impl Iterator<Item = &mut WriteRequest> {
        let steps = self.steps.iter_mut().flat_map(|step| &mut step.step);
        steps.filter_map(|step| if let step::Step::Write(write) = step { Some(write) } else { None })
    }
}

impl Callback {
    pub fn of(file: FileId, demand: Demand) -> Callback {
        Callback { file: file.0, demand: demand.into(), ..Callback::default() }
    }

    /// The directory's entries that are about to change. With none, any may.
    pub fn names(&self) -> &[Bytes] {
        self.changing.as_ref().map_or(&[], |changing| &changing.names)
    }
}

impl Name {
    pub fn path(&self) -> Path {
        Path { start: self.directory, names: self.name.clone() }
    }
}

/// `PATH.conflict-N`, with the last name shortened if it must be.
pub fn conflict_name(path: &[u8], number: u32) -> Vec<u8> {
    let suffix = format!(".conflict-{number}");
    let name_length = path.rsplit(|byte| *byte == b'/').next().map_or(0, <[u8]>::len);
    [&path[..path.len() - (name_length + suffix.len()).saturating_sub(MAX_NAME)], suffix.as_bytes()].concat()
}
