//! The ways to reach a server. Each counts what it carries.

mod direct;
mod grpc;
mod socket;

use std::sync::atomic::{AtomicU64, Ordering};

pub use direct::Direct;
pub use grpc::{Grpc, check_address};

/// Bytes on the wire. Several connections may share one.
#[derive(Debug, Default)]
pub struct WireMeter {
    to_server: AtomicU64,
    from_server: AtomicU64,
}

impl WireMeter {
    pub fn sent_bytes(&self) -> u64 {
        self.to_server.load(Ordering::Relaxed)
    }

    pub fn received_bytes(&self) -> u64 {
        self.from_server.load(Ordering::Relaxed)
    }

    fn count_sent(&self, bytes: usize) {
        self.to_server.fetch_add(bytes as u64, Ordering::Relaxed);
    }

    fn count_received(&self, bytes: usize) {
        self.from_server.fetch_add(bytes as u64, Ordering::Relaxed);
    }
}
