//! These are the counts that only the NFS model has: its calls by procedure, and the stale reads and lost writes that
//! NFS's weaker consistency allows.

use serde::{Deserialize, Serialize};

/// The procedures of NFS version 3 that the model sends.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Procedure {
    Getattr,
    Setattr,
    Lookup,
    Access,
    Read,
    Write,
    Create,
    Mkdir,
    Remove,
    Rmdir,
    Rename,
    Link,
    Readdirplus,
    Commit,
}

impl Procedure {
    /// In the order of the variants.
    pub const NAMES: [&str; 14] = [
        "getattr",
        "setattr",
        "lookup",
        "access",
        "read",
        "write",
        "create",
        "mkdir",
        "remove",
        "rmdir",
        "rename",
        "link",
        "readdirplus",
        "commit",
    ];
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct NfsCounts {
    /// By [`Procedure`].
    pub calls: [u64; Procedure::NAMES.len()],
    /// Bytes that were sent, though no application wrote them, because a write was widened to its whole page.
    pub padding: u64,
    /// Reads that did not return the latest write, and how many of their bytes were wrong, missing or too many.
    pub stale_reads: u64,
    pub stale_bytes: u64,
    /// Paths that led to another file than the server's name does, and sizes that were out of date.
    pub stale_lookups: u64,
    /// Bytes that are wrong on the server at the end, because clients' writes overtook or overwrote each other.
    pub lost_bytes: u64,
}

impl NfsCounts {
    /// Applies `each` to every count and its counterpart, as for a sum or a difference.
    pub fn combine(self, other: NfsCounts, each: impl Fn(u64, u64) -> u64) -> NfsCounts {
        NfsCounts {
            calls: std::array::from_fn(|procedure| each(self.calls[procedure], other.calls[procedure])),
            padding: each(self.padding, other.padding),
            stale_reads: each(self.stale_reads, other.stale_reads),
            stale_bytes: each(self.stale_bytes, other.stale_bytes),
            stale_lookups: each(self.stale_lookups, other.stale_lookups),
            lost_bytes: each(self.lost_bytes, other.lost_bytes),
        }
    }
}
