//! What the server counts for its metrics, beside what the store and the sessions count.

use std::sync::atomic::AtomicU64;

use crate::net::metrics::Latencies;

/// The names of callbacks, in the order of [`spritefs_proto::Demand`].
pub const DEMANDS: [&str; 8] =
    ["report", "write_back", "stop_caching", "discard", "share", "return", "surrender", "forget_permissions"];

#[derive(Default)]
pub struct Counts {
    pub latencies: Latencies,
    pub callbacks: [AtomicU64; DEMANDS.len()],
    pub lapses: AtomicU64,
}
