//! The counter that numbers the client's calls.
//!
//! Replies arrive in any order, so the cache must know whether a reply can have missed something that happened here. It
//! records the next call's number at that moment. A call with a lower number had already begun.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

/// Clones share the count. The first call has the number 1.
#[derive(Clone, Default)]
pub struct CallNumbers(Arc<AtomicU64>);

impl CallNumbers {
    pub fn next(&self) -> u64 {
        self.0.load(Ordering::SeqCst) + 1
    }

    pub fn take(&self) -> u64 {
        self.0.fetch_add(1, Ordering::SeqCst) + 1
    }
}
