//! What the server can say of itself: as a reply to Status, and as metrics.

use std::sync::atomic::{AtomicU64, Ordering};

use spritefs_proto::{StatisticsReply, StatusReply};

use crate::net::Connections;
use crate::net::metrics::{Latencies, Scrape};
use crate::server::Server;
use crate::waiting::blocking;

/// In the order of [`spritefs_proto::Demand`].
pub const DEMANDS: [&str; 7] = ["report", "write_back", "stop_caching", "discard", "share", "return", "surrender"];

#[derive(Default)]
pub(crate) struct Counts {
    pub latencies: Latencies,
    pub callbacks: [AtomicU64; DEMANDS.len()],
    pub lapses: AtomicU64,
}

impl Server {
    pub(crate) fn statistics(&self) -> StatisticsReply {
        let (counts, (usable, used)) = blocking(|| (self.store.disk_counts(), self.store.space_for_files()));
        StatisticsReply {
            full_segments: counts.full_segments,
            partial_segments: counts.partial_segments,
            segment_bytes: counts.segment_bytes,
            nvram_syncs: counts.nvram_syncs,
            nvram_size: self.config.store.nvram,
            usable,
            used,
        }
    }

    pub(crate) fn status(&self) -> StatusReply {
        let (store, mut status) = (blocking(|| self.store.condition()), self.sessions.status());
        for client in &mut status.clients {
            let number = spritefs_common::ClientId(client.number);
            client.open_files = self.sharing.lock().handle_count(number) as u64;
            client.leases = self.leases.lock().table.count(number) as u64;
        }
        StatusReply {
            version: env!("CARGO_PKG_VERSION").into(),
            halted: store.halted.map(|why| why.to_string()).unwrap_or_default(),
            capacity: store.capacity,
            used: store.used,
            footprint: store.footprint,
            disk: Some(self.statistics()),
            bucket: self.store.replica().map(|replica| replica.status(self.store.log_end())),
            ..status
        }
    }

    pub fn scrape(&self, connections: &Connections, scrape: &mut Scrape) {
        let (status, store, disk) = (self.sessions.status(), self.store.condition(), self.statistics());
        let (wire, count) = (&connections.wire, |count: &AtomicU64| count.load(Ordering::Relaxed));
        scrape.activity(&status.activity.unwrap_or_default());
        scrape.gauge("clients", "Clients that the server knows", status.client_count as f64);
        scrape.gauge("silent_clients", "Those whose lease has lapsed", status.lapsed_count as f64);
        scrape.gauge("leases", "Leases of files and directories", self.leases.lock().table.total() as f64);
        scrape.gauge("waiting_callbacks", "Callbacks that have not been answered", status.wait_count as f64);
        scrape.counters(
            "callbacks",
            "Callbacks sent; write_back is a recall",
            "demand",
            DEMANDS.into_iter().zip(self.counts.callbacks.iter().map(count)),
        );
        scrape.counter("lapses", "Leases that have lapsed", count(&self.counts.lapses));
        scrape.counter("connections", "Connections accepted", count(&connections.accepted));
        scrape.counters(
            "wire_bytes",
            "Bytes at the sockets",
            "direction",
            [("to_server", wire.received_bytes()), ("from_server", wire.sent_bytes())],
        );
        scrape.counters(
            "segment_writes",
            "Writes to the log on disk",
            "kind",
            [("full", disk.full_segments), ("partial", disk.partial_segments)],
        );
        scrape.counter("segment_bytes", "Bytes in those writes", disk.segment_bytes);
        scrape.counter("nvram_syncs", "Syncs of the write buffer", disk.nvram_syncs);
        scrape.counter("cleaned_segments", "Segments that the cleaner has read", store.cleaned_segments);
        scrape.counter("cleaner_bytes", "Bytes that it has logged", store.cleaner_bytes);
        scrape.counters(
            "read_cache_records",
            "Records read for clients",
            "result",
            [("hit", store.cache_hits), ("miss", store.cache_misses)],
        );
        scrape.gauge("capacity_bytes", "The most that the store may take", store.capacity as f64);
        scrape.gauge("used_bytes", "What it would take after perfect cleaning", store.used as f64);
        scrape.gauge("footprint_bytes", "What it takes", store.footprint as f64);
        scrape.gauge("halted", "1 once a failed device has stopped all writes", f64::from(store.halted.is_some()));
        if let Some(replica) = self.store.replica() {
            let (bucket, (requests, bytes)) = (replica.status(self.store.log_end()), replica.counts());
            scrape.gauge("bucket_unshipped_bytes", "What the bucket lacks of the log", bucket.unshipped_bytes as f64);
            scrape.gauge("bucket_lag_seconds", "For at most how long", bucket.lag_milliseconds as f64 / 1000.0);
            scrape.counters("bucket_requests", "Requests, less retries and further pages", "kind", requests);
            scrape.counters("bucket_bytes", "Bytes of objects", "direction", bytes);
        }
        scrape.latencies("Time to answer a call", &self.counts.latencies);
    }
}
