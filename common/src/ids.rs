//! Files, clients and file versions each have an identifier type of their own, so that the compiler keeps them apart.
//! Each is a `u64` on the wire and on disk.

use std::fmt;
use std::hash::{BuildHasher, RandomState};

macro_rules! identifier {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize)]
        pub struct $name(pub u64);

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    };
}

identifier! {
    /// An inode number. Never used twice by one store.
    FileId
}
identifier! {
    /// A client, as the server knows it. Never used twice by one store.
    ClientId
}
identifier! {
    /// Rises at each open for writing. Cached blocks are good only for the version they were read under.
    Version
}

impl FileId {
    pub const ROOT: FileId = FileId(1);
}

/// From the operating system, for what must differ between processes. Nothing that affects a count may use it.
pub fn fresh_random() -> u64 {
    RandomState::new().hash_one(std::process::id())
}
