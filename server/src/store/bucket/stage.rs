//! The store's disk, when it has a bucket: writes go to the stage, and older segments are read through the cache.

use std::sync::Arc;

use spritefs_common::Result;

use super::Replica;
use crate::store::Position;
use crate::store::disk::{Disk, Object};
use crate::store::manifest::Manifest;

impl Replica {
    /// Its number, if it is a segment that has left the stage.
    fn in_bucket(&self, object: Object) -> Option<u64> {
        let Object::Segment(number) = object else { return None };
        self.look(|progress| number < progress.first_staged).then_some(number)
    }
}

impl Disk for Replica {
    fn place(&self, object: Object) -> String {
        self.in_bucket(object).map_or_else(|| self.stage.place(object), |_| self.remote.place(&object.name()))
    }

    fn read(&self, object: Object, offset: u64, length: usize) -> Result<Option<Vec<u8>>> {
        // In this order, since a segment can leave the stage at any moment.
        let staged = if self.in_bucket(object).is_none() { self.stage.read(object, offset, length)? } else { None };
        let Some(segment) = self.in_bucket(object).filter(|_| staged.is_none()) else { return Ok(staged) };
        let end = offset.saturating_add(length as u64).min(self.segment_size).max(offset);
        self.cache.read(segment, offset..end, |bytes| self.remote.read(segment, bytes))
    }

    fn write(&self, object: Object, offset: u64, bytes: &[u8]) -> Result<()> {
        self.stage.write(object, offset, bytes)
    }

    fn sync(&self, object: Object) -> Result<()> {
        self.in_bucket(object).map_or_else(|| self.stage.sync(object), |_| Ok(()))
    }

    fn replace(&self, object: Object, bytes: &[u8]) -> Result<()> {
        self.stage.replace(object, bytes)?;
        match object {
            Object::Checkpoint => {
                let manifest = Arc::new(Manifest::parse(bytes, &self.stage.place(object))?);
                self.update(|progress| progress.staged = Some(manifest));
            }
            // An accepted loss can end the log in a segment that had been shipped.
            Object::Segment(number) => {
                self.update(|progress| progress.first_staged = progress.first_staged.min(number))
            }
            Object::Run(_) | Object::Owner => {}
        }
        Ok(())
    }

    /// What a checkpoint has freed stays until a head names that checkpoint. Anything else was never shipped.
    fn remove(&self, objects: &[Object]) -> Result<()> {
        let freed = self.look(|progress| progress.staged.clone()).map(|staged| staged.freed()).unwrap_or_default();
        let freed = std::collections::BTreeSet::from_iter(freed);
        let (doomed, others): (Vec<_>, Vec<_>) = objects.iter().partition(|object| freed.contains(object));
        self.update(|progress| progress.doomed.extend(doomed));
        self.stage.remove(&others)
    }

    fn list(&self) -> Result<Vec<Object>> {
        let mut objects = self.stage.list()?;
        objects.retain(|object| *object != Object::Owner);
        objects.extend(self.listed.iter().filter(|object| self.in_bucket(**object).is_some()));
        objects.sort();
        Ok(objects)
    }

    fn least_log_end(&self) -> Position {
        self.claimed.0.end
    }
}
