//! The client and the server both rely on these bounds on sizes and counts. They are defined once, so that a client
//! never builds a request that a server would refuse as too large.

/// The cache's unit, as in Sprite.
pub const BLOCK_SIZE: u64 = 4096;
/// The largest offset that POSIX's `off_t` can express.
pub const MAX_FILE_SIZE: u64 = i64::MAX as u64;
/// Linux's `NAME_MAX`.
pub const MAX_NAME: usize = 255;
/// Linux's `PATH_MAX`; also bounds the target of a symbolic link.
pub const MAX_PATH: usize = 4096;
/// File bytes in one request or reply. FUSE hands over at most this much at a time.
pub const MAX_TRANSFER: u64 = 1 << 20;
/// Separate ranges in one write request.
pub const MAX_EXTENTS: usize = 4096;
/// The bytes that the patches of one request may refer to.
pub const MAX_PATCH_BASES: u64 = 4 * MAX_TRANSFER;
/// A full transfer, and as much again for its framing.
pub const MAX_MESSAGE: usize = 2 * MAX_TRANSFER as usize;
/// The most files that one prefetch request may name.
pub const MAX_PREFETCHED_FILES: usize = 64;
/// The most calls that a client has in progress, besides heartbeats and answers to callbacks. A server always has
/// streams left for those.
pub const MAX_CALLS: usize = 256;
/// The most steps that one `Apply` request may carry.
pub const MAX_STEPS: usize = 4096;
/// About the most leases that one `RecallTree` request is granted. They fit its reply.
pub const MAX_TREE_LEASES: u32 = 4096;
/// The most locks that one client may hold on one file, and the most dirty byte ranges in one report.
pub const MAX_STRETCHES: usize = 1024;
/// Bytes of one file's extended attributes, as on ext4.
pub const MAX_EXTENDED: usize = 4096;
/// The files that one call may ask for leases of, beside those that it is about.
pub const MAX_LEASED_AHEAD: usize = 512;
