//! Changes to a file's contents, with its size and its count of holes kept in step.

use std::ops::Range;

use spritefs_common::{Result, Time};

use super::Namespace;
use crate::store::schema::Inode;

impl Namespace<'_, '_> {
    /// The caller puts the inode.
    pub fn write(&mut self, inode: &mut Inode, offset: u64, data: &[u8], modified: Time) -> Result<()> {
        let bytes = offset..offset + data.len() as u64;
        let stored =
            inode.attributes.stored().saturating_sub(self.stored_in(inode, bytes.clone())?) + data.len() as u64;
        self.transaction.write(inode.id(), offset, data)?;
        inode.attributes.note_write(inode.attributes.size.max(bytes.end), modified);
        inode.attributes.note_stored(stored);
        Ok(())
    }

    pub fn truncate(&mut self, mut inode: Inode, size: u64, modified: Time) -> Result<()> {
        let stored = inode.attributes.stored().saturating_sub(self.stored_in(&inode, size..u64::MAX)?);
        self.transaction.mark_essential();
        self.transaction.trim(inode.id(), size)?;
        inode.attributes.note_write(size, modified);
        inode.attributes.note_stored(stored);
        self.transaction.put_inode(&inode);
        Ok(())
    }

    /// Returns how far it got.
    pub fn make_hole(&mut self, inode: &mut Inode, bytes: Range<u64>, modified: Time) -> Result<u64> {
        let (freed, reach) = self.transaction.stored_in(inode.id(), bytes.clone())?;
        let stored = inode.attributes.stored().saturating_sub(freed);
        self.transaction.mark_essential();
        self.transaction.make_hole(inode.id(), bytes.start..reach)?;
        inode.attributes.note_write(inode.attributes.size, modified);
        inode.attributes.note_stored(stored);
        self.transaction.put_inode(inode);
        Ok(reach)
    }

    /// Too few where there are very many extents, which errs on the side of fewer holes.
    fn stored_in(&self, inode: &Inode, bytes: Range<u64>) -> Result<u64> {
        let within = bytes.start.min(inode.attributes.size)..bytes.end.min(inode.attributes.size);
        match inode.attributes.holes {
            0 => Ok(within.end - within.start),
            _ => Ok(self.transaction.stored_in(inode.id(), within)?.0),
        }
    }
}
