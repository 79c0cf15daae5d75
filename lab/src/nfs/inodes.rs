//! This module is the NFS model's cache of attributes and names. It decides when the client stops trusting them.
//!
//! Attributes are trusted for a timeout that starts at the minimum, and doubles up to the maximum each time that they
//! are found unchanged after it. A directory's names are trusted until its attributes show another client's change.

use std::collections::BTreeMap;
use std::time::Duration;

use spritefs_common::{FileId, Time};
use spritefs_proto::{Attributes, Kind};

/// Linux's `acdirmin` is this many times its `acregmin`.
const DIRECTORY_FACTOR: u32 = 10;
/// Beyond this many inodes and names, those that were checked longest ago are dropped, as a lack of memory would.
const MAX_ENTRIES: usize = 1 << 18;

pub struct Inode {
    pub is_directory: bool,
    /// With this client's dirty data.
    pub size: u64,
    /// The last answer to ACCESS still holds.
    pub has_access: bool,
    /// Another client has changed the file since its pages were cached.
    pub has_old_pages: bool,
    /// It did so while this client was writing the file, so the pages are kept until the file is next opened anew.
    pub drops_pages_at_open: bool,
    /// WRITEs that were sent before the one before had been answered.
    pub overlapped_writes: u64,
    pub is_dirty: bool,
    /// A name that is known to be missing has `None`.
    pub names: BTreeMap<String, Option<FileId>>,
    /// `names` has all that the directory holds, from one listing.
    pub is_listed: bool,
    pub opens: u64,
    pub write_opens: u64,
    /// Stands for NFS's change time.
    change: (u64, i64),
    /// `None` once the attributes are known to be out of date.
    checked: Option<Time>,
    timeout: Duration,
}

pub struct Inodes {
    inodes: BTreeMap<FileId, Inode>,
    least: Duration,
    most: Duration,
    /// Inodes and names that have been added since the cache was last measured.
    added: usize,
}

fn change_of(attributes: &Attributes) -> (u64, i64) {
    (attributes.version, attributes.changed)
}

impl Inodes {
    pub fn new(least: Duration, most: Duration) -> Inodes {
        Inodes { inodes: BTreeMap::new(), least, most, added: 0 }
    }

    pub fn get(&self, file: FileId) -> Option<&Inode> {
        self.inodes.get(&file)
    }

    /// Does nothing for a file that is not cached.
    pub fn update(&mut self, file: FileId, change: impl FnOnce(&mut Inode)) {
        self.inodes.get_mut(&file).map(change);
    }

    pub fn is_open(&self, file: FileId) -> bool {
        self.get(file).is_some_and(|inode| inode.opens > 0)
    }

    pub fn is_fresh(&self, file: FileId, now: Time) -> bool {
        self.get(file).is_some_and(|inode| inode.checked.is_some_and(|checked| now < checked.after(inode.timeout)))
    }

    /// The outer `None` means that the server has to be asked.
    pub fn name(&self, directory: FileId, name: &str) -> Option<Option<FileId>> {
        let known = self.get(directory)?.names.get(name).copied();
        known.filter(|file| file.is_none_or(|file| self.inodes.contains_key(&file)))
    }

    pub fn set_name(&mut self, directory: FileId, name: &str, file: Option<FileId>) {
        self.added += 1;
        self.update(directory, |inode| _ = inode.names.insert(name.into(), file));
    }

    /// Takes in attributes that a reply has brought.
    pub fn refresh(&mut self, attributes: &Attributes, now: Time) {
        let is_directory = attributes.kind() == Kind::Directory;
        let least = self.least.saturating_mul(if is_directory { DIRECTORY_FACTOR } else { 1 }).min(self.most);
        let inode = self.inodes.entry(FileId(attributes.file)).or_insert_with(|| {
            self.added += 1;
            Inode {
                is_directory,
                size: 0,
                has_access: false,
                // Pages may be left from before the inode was dropped.
                has_old_pages: true,
                drops_pages_at_open: false,
                overlapped_writes: 0,
                is_dirty: false,
                names: BTreeMap::new(),
                is_listed: false,
                opens: 0,
                write_opens: 0,
                change: change_of(attributes),
                checked: Some(now),
                timeout: least,
            }
        });
        if inode.change != change_of(attributes) {
            (inode.change, inode.timeout) = (change_of(attributes), least);
            inode.drops_pages_at_open |= inode.write_opens > 0;
            if inode.write_opens == 0 {
                (inode.has_old_pages, inode.has_access, inode.is_listed) = (true, false, false);
                inode.names.clear();
            }
        } else if inode.checked.is_some_and(|checked| now >= checked.after(inode.timeout)) {
            inode.timeout = inode.timeout.saturating_mul(2).min(self.most);
        }
        inode.size = if inode.is_dirty { inode.size.max(attributes.size) } else { attributes.size };
        inode.checked = Some(now);
    }

    /// For a change by this client. NFS's reply has the attributes from just before it, which show whether it was
    /// alone.
    pub fn refresh_after_change(&mut self, before: &Attributes, after: &Attributes, now: Time) {
        self.update(FileId(after.file), |inode| {
            inode.is_listed = false;
            if inode.change == change_of(before) {
                inode.change = change_of(after);
            }
        });
        self.refresh(after, now);
    }

    pub fn expire(&mut self, file: FileId) {
        self.update(file, |inode| inode.checked = None);
    }

    /// For a file that no longer exists.
    pub fn forget(&mut self, file: FileId) {
        if self.is_open(file) { self.expire(file) } else { _ = self.inodes.remove(&file) }
    }

    /// Call it between two of the trace's calls.
    pub fn trim(&mut self) {
        if self.added < MAX_ENTRIES / 4 {
            return;
        }
        self.added = 0;
        let mut by_age = Vec::from_iter(self.inodes.iter().map(|(file, inode)| (inode.checked, *file)));
        by_age.sort_unstable();
        let mut kept = 0;
        for (_, file) in by_age.into_iter().rev() {
            kept += 1 + self.get(file).map_or(0, |inode| inode.names.len());
            if kept > MAX_ENTRIES && !self.is_open(file) {
                self.inodes.remove(&file);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_timeout_doubles_while_nothing_changes_and_starts_over_at_a_change() {
        let mut inodes = Inodes::new(Duration::from_secs(3), Duration::from_secs(60));
        let mut asked = Vec::new();
        for second in 0..260 {
            let now = Time(0).after(Duration::from_secs(second));
            if !inodes.is_fresh(FileId(2), now) {
                inodes.refresh(&Attributes { file: 2, version: second / 200, ..Attributes::default() }, now);
                asked.push(second);
            }
        }
        assert_eq!(asked, [0, 3, 9, 21, 45, 93, 153, 213, 216, 222, 234, 258]);
    }
}
