//! A layer: changes to the table that are held in memory, and hide what the layers below say of the same keys.

use std::collections::BTreeMap;

use crate::store::schema::Key;

pub struct Version {
    /// `None` is a deletion.
    pub value: Option<Vec<u8>>,
    /// A lower layer has the key, so deleting it must leave a tombstone.
    pub(super) shadows: bool,
}

impl From<Option<Vec<u8>>> for Version {
    fn from(value: Option<Vec<u8>>) -> Version {
        Version { value, shadows: true }
    }
}

pub type Layer = BTreeMap<Key, Version>;
