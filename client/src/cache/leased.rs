//! Where leases meet blocks: opening a file under one, and what becomes of the blocks when it ends.

use std::ops::Range;

use rangemap::RangeSet;
use spritefs_common::limits::BLOCK_SIZE;
use spritefs_common::{FileId, Time, Version};
use spritefs_proto::*;

use super::{Cache, IDLE_LIMIT, blocks_of};
use crate::advisory::Advisory;
use crate::leases::Knowledge;

/// Of the files in a directory that is recalled. Their returns then fit one message.
const MOST_SPARED: usize = 16_384;

impl Cache {
    pub fn has_write_lease(&self, id: FileId) -> bool {
        self.files.get(&id).is_some_and(|file| file.leased == Level::Write && file.version.is_some())
    }

    /// Takes what the reply to call number `call` granted.
    pub fn take_leases(&mut self, leases: &[Lease], call: u64) {
        if leases.iter().any(|lease| lease.sole) {
            self.plan_review();
        }
        for lease in leases {
            let mut attributes = lease.attributes.unwrap_or_default();
            let id = FileId(attributes.file);
            if lease.level() != Level::Read || !self.admits(id, lease, call) {
                continue;
            }
            let is_behind = self.queue.last_preceding_data(id).is_some();
            let Some(file) = self.files.get_mut(&id) else {
                self.leases.take(lease, attributes, self.clock.now());
                continue;
            };
            if lease.caller_writes && (is_behind || file.holds_changes() || call < file.changed_before) {
                file.correct(&mut attributes);
            }
            if self.leases.take(lease, attributes, self.clock.now()) {
                file.modified = Time(attributes.modified);
            }
        }
    }

    /// The server ends the lease of a file that a queued change destroys, without a callback.
    fn admits(&self, id: FileId, lease: &Lease, call: u64) -> bool {
        self.leases.admits(id, lease, call) && !self.is_late(id) && !self.queue.destroys(id)
    }

    fn plan_review(&mut self) {
        if self.policy.uses_nvram() {
            self.next_review.get_or_insert(self.clock.now().after(IDLE_LIMIT));
        }
    }

    pub fn surplus_leases(&mut self) -> Vec<FileId> {
        self.leases.surplus(|id| self.files.get(&id).is_some_and(|file| file.opens > 0))
    }

    pub fn advisory(&mut self, id: FileId) -> &mut Advisory {
        self.linger(id);
        &mut self.file(id).advisory
    }

    /// Whether no other client can have a lock that conflicts, nor take one without a recall.
    pub fn covers_lock(&self, id: FileId, lock: &Lock) -> bool {
        self.leases.get(id).is_some_and(|held| held.level >= lock.level()) && !self.leases.is_leaving(id)
    }

    pub fn attributes(&mut self, id: FileId) -> Option<Attributes> {
        let held = self.leases.consult(id)?;
        let mut attributes = held.attributes;
        if held.level == Level::Write {
            self.files.get(&id).filter(|file| file.version.is_some())?.correct(&mut attributes);
        }
        Some(attributes)
    }

    pub fn describe(&mut self, id: FileId) -> Option<StatReply> {
        let (attributes, held) = (Some(self.attributes(id)?), self.leases.get(id)?);
        Some(StatReply {
            attributes,
            target: held.target.clone(),
            extended: held.extended.clone(),
            parent: if held.attributes.kind() == Kind::Directory { held.parent.0 } else { 0 },
            ..StatReply::default()
        })
    }

    /// The version that the file's blocks were cached under, if there are any.
    pub fn cached_version(&self, id: FileId) -> Option<u64> {
        Some(self.files.get(&id).filter(|file| !file.blocks.is_empty())?.version?.0)
    }

    /// Whether the lease that is held will do for the file's contents.
    pub fn use_lease(&mut self, id: FileId, write: bool) -> bool {
        let is_leaving = self.leases.is_leaving(id);
        let Some(held) = self.leases.consult(id).filter(|_| !is_leaving) else { return false };
        held.changed_at = if write { self.clock.now() } else { held.changed_at };
        let (level, attributes) = (held.level, held.attributes);
        self.linger(id);
        let file = self.file(id);
        if file.is_leased(write) {
            return true;
        }
        // Blocks of an older version may be partly good, which only the server can tell.
        let is_current = file.version == Some(Version(attributes.version));
        let is_blank = file.blocks.is_empty() && !file.holds_changes() && file.handles.is_empty();
        // A read from before a lapse may still be bringing blocks.
        let is_idle = file.locks.operation.try_write().is_ok();
        if write || level != Level::Read || file.late || !(is_current || (is_blank && is_idle)) {
            return false;
        }
        if !file.holds_changes() {
            file.take_size(&attributes);
        }
        (file.version, file.leased) = (Some(Version(attributes.version)), Level::Read);
        file.known_version = file.known_version.max(Version(attributes.version));
        true
    }

    /// Applies an open that gave a lease, unless that has been overtaken. The caller holds the `operation` lock alone.
    pub fn opened_under_lease(
        &mut self,
        reply: &OpenReply,
        lease: &Lease,
        call: u64,
        unchanged: Option<Unchanged>,
    ) -> bool {
        let mut attributes = lease.attributes.unwrap_or_default();
        let id = FileId(attributes.file);
        if !self.admits(id, lease, call) || reply.stamp < self.file(id).stamp {
            return false;
        }
        let file = self.file(id);
        file.known_version = file.known_version.max(Version(attributes.version));
        if !self.validate(id, reply, call, unchanged) {
            return false;
        }
        let level = self.leases.get(id).map_or(Level::None, |held| held.level).max(lease.level());
        let newest = self.leases.sole(id).map_or(attributes, |held| held.attributes);
        let file = self.file(id);
        // What an earlier last writer said of the size may have died with it.
        if file.leased == Level::None && !file.holds_changes() && call >= file.changed_before {
            file.take_size(&newest);
        }
        file.leased = level;
        file.renounced &= level != Level::Write;
        file.correct(&mut attributes);
        self.leases.take(lease, attributes, self.clock.now());
        // The close.
        self.leases.count_use(id);
        self.plan_review();
        true
    }

    /// Keeps the blocks of a file of `size` bytes that lie within the stretches.
    pub(super) fn keep_unchanged(&mut self, id: FileId, size: u64, stretches: &[Stretch]) {
        let unchanged: RangeSet<u64> =
            stretches.iter().map(|bytes| bytes.range()).filter(|bytes| !bytes.is_empty()).collect();
        for index in Vec::from_iter(self.file(id).blocks.keys().copied()) {
            let (key, bytes) =
                (super::BlockKey { file: id, index }, index * BLOCK_SIZE..size.min((index + 1) * BLOCK_SIZE));
            match self.block_mut(key).filter(|_| {
                unchanged.get(&bytes.start).is_some_and(|around| bytes.start < bytes.end && bytes.end <= around.end)
            }) {
                Some(block) => block.data.truncate((bytes.end - bytes.start) as usize),
                None => self.remove_block(key),
            }
        }
    }

    /// The dirty blocks that these bytes touch.
    pub fn dirty_blocks(&self, id: FileId, bytes: Range<u64>) -> Vec<u64> {
        self.files.get(&id).into_iter().flat_map(|file| file.unclean.range(blocks_of(&bytes))).copied().collect()
    }

    pub fn dirty_stretches(&self, id: FileId) -> Vec<Stretch> {
        let Some(file) = self.files.get(&id) else { return Vec::new() };
        let mut dirty = RangeSet::new();
        for (index, block) in file.unclean.iter().filter_map(|index| Some((index, file.blocks.get(index)?))) {
            let within = block.dirty.iter().chain(block.sending.iter());
            dirty.extend(
                within.map(|bytes| index * BLOCK_SIZE + bytes.start as u64..index * BLOCK_SIZE + bytes.end as u64),
            );
        }
        dirty.into_iter().map(Stretch::from).collect()
    }

    /// Lowers the file's lease to a read lease, or ends it; and says so. Nothing queued may rely on it.
    pub fn give_back(&mut self, id: FileId, keeps_reading: bool, stamp: u64, next_call: u64) -> Return {
        let described = self
            .leases
            .get(id)
            .filter(|held| held.level == Level::Write)
            .map(|_| id)
            .and_then(|id| self.attributes(id));
        let (was, stamp) = self.leases.get(id).map_or((Level::None, stamp), |held| (held.level, held.stamp.max(stamp)));
        let keeps = match self.is_open(id) || self.leases.watched.contains(id) {
            _ if keeps_reading && was >= Level::Read => Level::Read,
            true => Level::Open,
            false => Level::None,
        };
        self.leases.lower(id, keeps, next_call);
        if let Some(held) = self.leases.get_mut(id) {
            held.stamp = stamp;
            match described {
                Some(attributes) => held.attributes = attributes,
                None if was == Level::Write => held.make_vague(),
                None => {}
            }
        }
        let mut given = Return { file: id.0, stamp, keeps: keeps.into(), ..Return::default() };
        if let Some(file) = self.files.get_mut(&id) {
            if !keeps_reading {
                given.handles.extend(file.handles.extract_if(.., |_, handle| handle.applied).map(|(number, _)| number));
            }
            file.leased = if keeps == Level::Read { file.leased.min(keeps) } else { Level::None };
            file.needed_below = next_call;
            given.clean_version = file.clean_version();
            self.linger(id);
        }
        given
    }

    /// Whether nothing is in the way of giving the lease back.
    pub fn can_spare(&self, id: FileId) -> bool {
        self.leases.get(id).is_some_and(|held| {
            let is_directory = held.is_sole && held.attributes.kind() == Kind::Directory;
            !matches!(held.knowledge, Knowledge::Suspended(_))
                && !held.has_unsent_time
                && !self.leases.is_leaving(id)
                && !self.is_open(id)
                && (held.level > Level::Open || !self.leases.watched.contains(id))
                && self.queue.last_relying_on(id, is_directory).is_none()
        })
    }

    pub fn is_clean(&self, id: FileId) -> bool {
        self.files.get(&id).is_none_or(|file| !file.holds_changes())
    }

    /// Whoever has recalled a directory is likely to go on to its files, so the idle ones are shared with it.
    pub fn share_files_in(&mut self, directory: FileId, next_call: u64) -> Vec<Return> {
        let listing = self.leases.get(directory).filter(|held| held.is_sole).and_then(|held| held.listing.as_ref());
        let files = listing.into_iter().flat_map(|listing| listing.nodes()).filter(|(_, node)| !node.is_directory());
        let is_idle = |id: &FileId| {
            self.leases.get(*id).is_some_and(|held| held.is_exclusive()) && self.can_spare(*id) && self.is_clean(*id)
        };
        let idle = Vec::from_iter(files.map(|(_, node)| node.id()).filter(is_idle).take(MOST_SPARED));
        idle.into_iter().map(|id| self.give_back(id, true, 0, next_call)).collect()
    }

    /// The server no longer stands by what it said of the file, so the next use asks it again.
    pub fn doubt_lease(&mut self, id: FileId, next_call: u64) {
        if self.leases.get(id).is_some_and(|held| held.is_borrowed) {
            self.leases.lower(id, if self.is_open(id) { Level::Open } else { Level::None }, next_call);
            self.files.entry(id).and_modify(|file| file.leased = Level::None);
        }
    }

    /// Stops using the leases that call number `call` may break.
    pub fn suspend(&mut self, files: &[FileId], call: u64) -> Vec<(Suspended, Knowledge)> {
        let suspend = |id: &FileId| {
            let (is_open, is_leaving) = (self.is_open(*id), self.leases.is_leaving(*id));
            let is_free = |knowledge| !is_leaving && !matches!(knowledge, Knowledge::Suspended(_));
            let held = self.leases.get_mut(*id).filter(|held| held.level >= Level::Read && is_free(held.knowledge))?;
            let before = std::mem::replace(&mut held.knowledge, Knowledge::Suspended(call));
            Some((Suspended { file: id.0, stamp: held.stamp, is_open }, before))
        };
        files.iter().filter_map(suspend).collect()
    }

    /// For a lease that the call's reply has not renewed. `before` is given if the call was never sent.
    pub fn end_suspension(&mut self, id: FileId, call: u64, before: Option<Knowledge>, next_call: u64) {
        if let Some(held) = self.leases.get_mut(id).filter(|held| held.knowledge == Knowledge::Suspended(call)) {
            match before {
                Some(before) => held.knowledge = before,
                None => held.make_vague(),
            }
        }
        self.leases.raise_floor(id, next_call);
    }

    /// A file that the client has destroyed by itself.
    pub(super) fn bury(&mut self, id: FileId) {
        self.leases.lower(id, Level::None, 0);
        if self.files.contains_key(&id) {
            self.remove_blocks_from(id, 0);
            let file = self.file(id);
            (file.version, file.leased, file.origin) = (None, Level::None, Default::default());
            self.linger(id);
        }
        self.births = 0;
    }

    pub fn lease_claims(&mut self, next_call: u64) -> Vec<LeaseClaim> {
        for id in Vec::from_iter(self.leases.iter().filter(|(_, held)| held.is_borrowed).map(|(id, _)| id)) {
            self.doubt_lease(id, next_call);
        }
        let mut claims = std::collections::BTreeMap::<FileId, LeaseClaim>::new();
        for (id, held) in self.leases.iter() {
            claims.insert(
                id,
                LeaseClaim { level: held.level.into(), sole: held.is_sole, stamp: held.stamp, ..LeaseClaim::default() },
            );
        }
        self.relied_on.iter().for_each(|id| _ = claims.entry(*id).or_default());
        // The server would drop the locks of a file that it has not heard of. Its lease covers them.
        let is_due = |id: FileId, locks: &Advisory| !locks.is_empty() && !self.queue.is_unborn(id);
        for (id, file) in self.files.iter_mut().filter(|(id, file)| is_due(**id, &file.advisory)) {
            claims.entry(*id).or_default().locks = file.advisory.publish();
        }
        claims.into_iter().map(|(id, claim)| LeaseClaim { file: id.0, ..claim }).collect()
    }
}

/// What the server says is as it was under a version.
#[derive(Clone, Copy)]
pub struct Unchanged<'a> {
    pub file: FileId,
    pub since: Version,
    pub stretches: &'a [Stretch],
}
