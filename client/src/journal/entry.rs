//! What the journal's records say, and the dirty data that they add up to.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;
use prost::{Enumeration, Message};
use spritefs_common::limits::{BLOCK_SIZE, MAX_FILE_SIZE};
use spritefs_common::{FileId, Time};
use spritefs_proto::{Action, Identity};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Enumeration)]
pub enum EntryKind {
    /// Never written, so that no entry encodes as no bytes at all.
    Unknown = 0,
    /// A file has become dirty: its size in `number`, its path in `bytes`, `version` and `time`.
    File = 1,
    /// `bytes` at offset `number`, within one block.
    Write = 2,
    /// The server has `blocks`.
    Clean = 3,
    /// The file is gone, or saved elsewhere.
    Dropped = 4,
    /// A truncation to `number` bytes is about to be sent.
    TruncationBegun = 5,
    TruncationMade = 6,
    TruncationFailed = 7,
    /// Whose journal this is: `identity`, the client's name in `bytes`, and 1 in `number` if it was evicted.
    Owner = 8,
    /// `queued` joins the queue, the changes numbered in `blocks` leave it, and `file`, unless it is 0, is gone.
    Queued = 9,
}

#[derive(Clone, PartialEq, Message)]
pub struct Entry {
    #[prost(enumeration = "EntryKind", tag = "1")]
    pub kind: i32,
    #[prost(uint64, tag = "2")]
    pub file: u64,
    #[prost(uint64, tag = "3")]
    pub number: u64,
    #[prost(bytes = "bytes", tag = "4")]
    pub bytes: Bytes,
    #[prost(uint64, tag = "5")]
    pub version: u64,
    #[prost(sfixed64, tag = "6")]
    pub time: i64,
    #[prost(uint64, repeated, tag = "7")]
    pub blocks: Vec<u64>,
    #[prost(message, optional, tag = "8")]
    pub identity: Option<Identity>,
    #[prost(message, optional, tag = "9")]
    pub queued: Option<spritefs_proto::Change>,
}

impl Entry {
    pub fn of(kind: EntryKind, file: FileId) -> Entry {
        Entry { kind: kind.into(), file: file.0, ..Entry::default() }
    }
}

#[derive(Debug, Default, PartialEq)]
pub(crate) struct RetainedFile {
    pub path: Bytes,
    pub size: u64,
    pub version: u64,
    pub modified: Time,
    /// Each block's dirty span, and its data up to the end of that.
    pub blocks: BTreeMap<u64, (Range<usize>, Vec<u8>)>,
    pub unfinished_truncation: Option<u64>,
}

impl RetainedFile {
    fn cut(&mut self, size: u64) {
        self.size = size;
        self.blocks.retain(|index, (span, data)| {
            span.end = span.end.min(size.saturating_sub(index * BLOCK_SIZE).min(BLOCK_SIZE) as usize);
            data.truncate(span.end);
            span.start < span.end
        });
    }

    fn write(&mut self, offset: u64, bytes: &[u8]) -> Option<()> {
        let part = (offset % BLOCK_SIZE) as usize..(offset % BLOCK_SIZE) as usize + bytes.len();
        let (span, data) = self.blocks.entry(offset / BLOCK_SIZE).or_insert((part.clone(), Vec::new()));
        let end = offset + bytes.len() as u64;
        let joins = part.start <= span.end && span.start <= part.end;
        (joins && !part.is_empty() && part.end as u64 <= BLOCK_SIZE && end <= MAX_FILE_SIZE).then(|| {
            *span = span.start.min(part.start)..span.end.max(part.end);
            data.resize(span.end, 0);
            data[part].copy_from_slice(bytes);
            self.size = self.size.max(end);
        })
    }
}

/// What a journal holds.
#[derive(Debug, Default, PartialEq)]
pub struct Retained {
    /// `None` if its client never attached, or has detached.
    pub identity: Option<Identity>,
    pub name: String,
    /// The server gave up on an earlier identity, so the data has no claim on its files.
    pub(crate) was_evicted: bool,
    /// The client that a damaged journal belonged to. It has to be evicted, since nobody can speak for it any more.
    pub disowned: Option<u64>,
    pub(crate) files: BTreeMap<FileId, RetainedFile>,
    /// By number.
    pub(crate) queue: BTreeMap<u64, spritefs_proto::Change>,
    /// Why the newest writes are missing, if they are.
    pub loss: Option<String>,
}

impl Retained {
    pub fn file_count(&self) -> usize {
        self.files.len()
    }

    pub fn change_count(&self) -> usize {
        self.queue.len()
    }

    pub fn bytes(&self) -> u64 {
        self.files.values().flat_map(|file| file.blocks.values()).map(|(span, _)| span.len() as u64).sum()
    }

    /// `None` if the entry makes no sense.
    pub(super) fn apply(&mut self, entry: Entry) -> Option<()> {
        let (kind, id) =
            (EntryKind::try_from(entry.kind).ok().filter(|_| entry.number <= MAX_FILE_SIZE)?, FileId(entry.file));
        if kind == EntryKind::Owner {
            (self.identity, self.name) = (entry.identity, String::from_utf8_lossy(&entry.bytes).into());
            self.was_evicted = entry.number == 1;
            return Some(());
        } else if kind == EntryKind::Queued {
            return self.requeue(entry);
        }
        let file = self.files.entry(id).or_default();
        file.version = file.version.max(entry.version);
        match kind {
            EntryKind::File => (file.size, file.modified, file.path) = (entry.number, Time(entry.time), entry.bytes),
            EntryKind::Write => file.write(entry.number, &entry.bytes).map(|()| file.modified = Time(entry.time))?,
            EntryKind::Clean => entry.blocks.iter().for_each(|index| drop(file.blocks.remove(index))),
            EntryKind::TruncationBegun => file.unfinished_truncation = Some(entry.number),
            EntryKind::TruncationMade => file.unfinished_truncation.take().into_iter().for_each(|size| file.cut(size)),
            EntryKind::TruncationFailed => file.unfinished_truncation = None,
            EntryKind::Dropped => *file = RetainedFile::default(),
            EntryKind::Unknown | EntryKind::Owner | EntryKind::Queued => return None,
        }
        Some(())
    }

    fn requeue(&mut self, entry: Entry) -> Option<()> {
        entry.blocks.iter().for_each(|number| drop(self.queue.remove(number)));
        self.files.remove(&FileId(entry.file));
        let Some(change) = entry.queued else { return Some(()) };
        if let Some(file) = self.files.get_mut(&FileId(change.file)) {
            let set_time = change.attributes.as_ref().and_then(|attributes| attributes.modified);
            file.modified = set_time.map_or(file.modified, Time);
            if change.action() == Action::Truncate {
                file.cut(change.size);
                file.modified = Time(change.time);
            }
        }
        (change.number > 0 && change.size <= MAX_FILE_SIZE).then(|| drop(self.queue.insert(change.number, change)))
    }

    /// Past damage there may have been records of newer writes that reached the server. So what is left must go to
    /// conflict copies, as a stranger's data of no known version does.
    pub(super) fn disown(&mut self) {
        (self.disowned, self.was_evicted) = (self.identity.take().map(|identity| identity.client), true);
        self.files.values_mut().for_each(|file| file.version = 0);
    }

    /// A truncation that was begun may have reached the server, so it has to be finished.
    pub(super) fn finish(&mut self) {
        self.files.retain(|_, file| {
            file.unfinished_truncation.inspect(|size| file.cut(*size));
            !file.blocks.is_empty() || file.unfinished_truncation.is_some()
        });
    }
}
