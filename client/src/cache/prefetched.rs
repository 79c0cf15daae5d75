//! Blocks that nobody has asked for yet.

use spritefs_common::limits::BLOCK_SIZE;
use spritefs_common::{FileId, Time, Version};
use spritefs_proto::{Attributes, Level};

use super::{Block, BlockKey, Cache, CachedFile};

impl Cache {
    /// In blocks of volatile memory. A prefetch pushes out no dirty block: that would cost a write, and a lock.
    pub fn room_for_prefetch(&self) -> u64 {
        self.volatile_room().saturating_sub(self.exposed_blocks)
    }

    fn make_room_for_prefetch(&mut self) -> bool {
        if self.volatile.has_room() || self.try_to_grow() {
            return true;
        }
        let victim = self.volatile.certain_victims().find(|key| self.block(*key).is_some_and(Block::is_clean));
        victim.inspect(|victim| self.remove_block(*victim)).is_some()
    }

    pub fn is_open(&self, file: FileId) -> bool {
        self.files.get(&file).is_some_and(|file| file.is_open())
    }

    pub fn has_block(&self, file: FileId, index: u64) -> bool {
        self.block(BlockKey { file, index }).is_some()
    }

    /// Makes a block the newest. Returns whether it is cached.
    pub fn rescue(&mut self, file: FileId, index: u64) -> bool {
        let key = BlockKey { file, index };
        self.block(key).is_some() && {
            self.use_block(key, |_| {});
            true
        }
    }

    /// Whether, as far as is known here, the server has the block and would part with it.
    pub fn may_prefetch(&self, id: FileId, index: u64) -> bool {
        self.files.get(&id).is_none_or(|file| {
            let is_there = if file.version.is_some() { index * BLOCK_SIZE < file.size } else { !file.is_open() };
            is_there && !file.holds_changes() && !file.is_writing()
        })
    }

    /// Whether a read of the file from its start would have to ask the server, as a prefetch may.
    pub fn lacks_start_of(&self, attributes: &Attributes) -> bool {
        let id = FileId(attributes.file);
        let has_it =
            |file: &CachedFile| file.version == Some(Version(attributes.version)) && file.blocks.contains_key(&0);
        attributes.stored() > 0 && self.may_prefetch(id, 0) && !self.files.get(&id).is_some_and(has_it)
    }

    /// Takes a block from the reply to call number `call`, unless the file has moved on since.
    pub fn enter_prefetched(&mut self, attributes: &Attributes, index: u64, data: &[u8], call: u64, arrival: Time) {
        let (key, version) = (BlockKey { file: FileId(attributes.file), index }, Version(attributes.version));
        let is_whole =
            data.len() as u64 == attributes.size.saturating_sub(index.saturating_mul(BLOCK_SIZE)).min(BLOCK_SIZE);
        let file = self.file(key.file);
        let is_settled = !file.holds_changes() && !file.late && call >= file.changed_before;
        let may_replace = !file.is_open() && file.leased == Level::None && version >= file.known_version;
        if is_whole && is_settled && file.version != Some(version) && may_replace {
            file.version = Some(version);
            file.take_size(attributes);
            self.remove_blocks_from(key.file, 0);
        }
        self.linger(key.file);
        if !is_whole || !is_settled || self.file(key.file).version != Some(version) {
            return;
        }
        self.enter_unasked(key.file, index, data, arrival);
    }

    /// Takes a block that is known to be good, if a clean one can make way.
    pub fn enter_unasked(&mut self, file: FileId, index: u64, data: &[u8], arrival: Time) {
        let key = BlockKey { file, index };
        if self.block(key).is_some() {
            // A demand read has overtaken it.
            self.traffic.prefetch.late += data.len() as u64;
            return;
        }
        if !self.make_room_for_prefetch() {
            return;
        }
        self.volatile.insert(key);
        let block = Block { data: data.to_vec(), prefetched: Some(arrival), ..Block::default() };
        self.file(key.file).blocks.insert(index, block);
        self.use_block(key, |_| {});
    }

    /// An application has come for the block.
    pub(super) fn note_use(&mut self, key: BlockKey) {
        let first_use = self.block_mut(key).and_then(|block| Some((block.prefetched.take()?, block.data.len() as u64)));
        self.first_uses.extend(first_use);
    }
}
