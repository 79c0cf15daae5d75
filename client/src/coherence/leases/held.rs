//! One lease, with what the server said of its file.

use bytes::Bytes;
use spritefs_common::{FileId, Time};
use spritefs_proto::{Attributes, ExtendedAttribute, Kind, Lease, Level};

use super::listing::Listing;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Validity {
    /// The attributes and entries must come from the server again.
    #[default]
    Unknown,
    /// This call of ours may be changing them.
    Suspended(u64),
    Valid,
}

/// Only [`Leases`](super::Leases) changes this. Others get a shared reference.
#[derive(Default)]
pub struct Held {
    pub level: Level,
    pub is_sole: bool,
    /// The size and time are the word of another client that is writing, so the lease ends with the session.
    pub is_borrowed: bool,
    pub stamp: u64,
    pub validity: Validity,
    pub attributes: Attributes,
    /// A directory's parent. For any other file, it is a directory in which the file has a name, or 0.
    pub parent: FileId,
    pub target: Bytes,
    pub extended: Vec<ExtendedAttribute>,
    pub listing: Option<Box<Listing>>,
    /// Changes that were cancelled have left the directory with a time that the server lacks.
    pub has_unsent_time: bool,
    /// How many calls it has saved.
    pub uses: u32,
    /// When it was granted, or last let the client change something.
    pub changed_at: Time,
    pub(super) last_use: u64,
}

impl Held {
    pub fn is_exclusive(&self) -> bool {
        self.is_sole || self.level == Level::Write
    }

    pub fn is_sole_directory(&self) -> bool {
        self.is_sole && self.attributes.kind() == Kind::Directory
    }

    pub fn is_suspended(&self) -> bool {
        matches!(self.validity, Validity::Suspended(_))
    }

    pub(super) fn invalidate(&mut self) {
        (self.validity, self.listing) = (Validity::Unknown, None);
    }

    /// Takes a grant. Returns whether it took the attributes too: under a sole lease, ours are newer than the server's.
    pub(super) fn renew(&mut self, lease: &Lease, attributes: Attributes, now: Time) -> bool {
        let was_suspended = self.is_suspended();
        if was_suspended && lease.renews != Some(self.stamp) {
            self.invalidate();
        }
        let is_news = self.validity != Validity::Valid || !self.is_sole;
        if is_news {
            // These are copies, because a slice would keep the whole message in memory.
            let copy = |ExtendedAttribute { name, value }: &ExtendedAttribute| ExtendedAttribute {
                name: name.to_vec().into(),
                value: value.to_vec().into(),
            };
            (self.attributes, self.parent) = (attributes, FileId(lease.parent));
            (self.target, self.extended) = (lease.target.to_vec().into(), lease.extended.iter().map(copy).collect());
        }
        self.attributes.version = attributes.version;
        if attributes.kind() == Kind::Directory {
            self.listing.get_or_insert_default().learn(&lease.entries, lease.page.as_ref(), was_suspended);
        }
        if lease.level() == Level::Write || (lease.sole && !self.is_sole) {
            self.changed_at = now;
        }
        (self.level, self.is_sole) = (self.level.max(lease.level()), self.is_sole || lease.sole);
        (self.stamp, self.is_borrowed, self.validity) = (lease.stamp, lease.borrowed, Validity::Valid);
        is_news
    }
}
