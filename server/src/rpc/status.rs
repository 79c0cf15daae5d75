//! What the server can say of itself: as a reply to Status, and as metrics.

use std::sync::atomic::{AtomicU64, Ordering};

use spritefs_common::ClientId;
use spritefs_proto::{StatisticsReply, StatusReply};

use super::context::Context;
use crate::counts::DEMANDS;
use crate::net::Connections;
use crate::net::metrics::Scrape;

pub fn statistics(context: &Context) -> StatisticsReply {
    let (counts, space) = (context.store.log().counts(), context.store.space());
    StatisticsReply {
        full_segments: counts.full_segments,
        partial_segments: counts.partial_segments,
        segment_bytes: counts.segment_bytes,
        nvram_syncs: counts.nvram_syncs,
        nvram_size: context.config.store.nvram,
        usable: space.usable(),
        used: space.used(),
    }
}

pub fn status(context: &Context) -> StatusReply {
    let ([capacity, used, footprint], mut status) = (sizes(context), context.sessions.status());
    for client in &mut status.clients {
        let (number, table) = (ClientId(client.number), &context.coherence.lock().table);
        client.open_files = table.opens().handle_count(number) as u64;
        client.leases = table.leases().count(number) as u64;
    }
    StatusReply {
        version: env!("CARGO_PKG_VERSION").into(),
        halted: context.store.health().why_halted().map(|why| why.to_string()).unwrap_or_default(),
        capacity,
        used,
        footprint,
        disk: Some(statistics(context)),
        bucket: context.store.bucket().map(|disk| disk.status(context.store.log().end())),
        ..status
    }
}

pub fn scrape(context: &Context, connections: &Connections, scrape: &mut Scrape) {
    let (status, store, disk) = (context.sessions.status(), context.store.counts(), statistics(context));
    let [capacity, used, footprint] = sizes(context);
    let (wire, count) = (&connections.wire, |count: &AtomicU64| count.load(Ordering::Relaxed));
    scrape.activity(&status.activity.unwrap_or_default());
    scrape.gauge("clients", "Clients that the server knows", status.client_count as f64);
    scrape.gauge("silent_clients", "Those whose lease has lapsed", status.lapsed_count as f64);
    scrape.gauge("leases", "Leases of files and directories", context.coherence.lock().table.leases().total() as f64);
    scrape.gauge("waiting_callbacks", "Callbacks that have not been answered", status.wait_count as f64);
    scrape.counters(
        "callbacks",
        "Callbacks sent; write_back is a recall",
        "demand",
        DEMANDS.into_iter().zip(context.counts.callbacks.iter().map(count)),
    );
    scrape.counter("lapses", "Leases that have lapsed", count(&context.counts.lapses));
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
    scrape.gauge("capacity_bytes", "The most that the store may take", capacity as f64);
    scrape.gauge("used_bytes", "What it would take after perfect cleaning", used as f64);
    scrape.gauge("footprint_bytes", "What it takes", footprint as f64);
    scrape.gauge(
        "halted",
        "1 once a failed device has stopped all writes",
        f64::from(context.store.health().why_halted().is_some()),
    );
    if let Some(disk) = context.store.bucket() {
        let (bucket, (requests, bytes)) = (disk.status(context.store.log().end()), disk.counts());
        scrape.gauge("bucket_unshipped_bytes", "What the bucket lacks of the log", bucket.unshipped_bytes as f64);
        scrape.gauge("bucket_lag_seconds", "For at most how long", bucket.lag_milliseconds as f64 / 1000.0);
        scrape.counters("bucket_requests", "Requests, less retries and further pages", "kind", requests);
        scrape.counters("bucket_bytes", "Bytes of objects", "direction", bytes);
    }
    scrape.latencies("Time to answer a call", &context.counts.latencies);
}

fn sizes(context: &Context) -> [u64; 3] {
    let space = context.store.space();
    [space.capacity(), space.used(), space.footprint()]
}
