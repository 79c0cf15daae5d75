//! Prometheus metrics over HTTP. They are read from the process's own counts at each scrape.

use std::time::Duration;

use futures::StreamExt;
use hyper::header::CONTENT_TYPE;
use hyper::server::conn::http1;
use hyper::{Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;
use spritefs_proto::{Activity, CAUSES, FETCHES};
use tokio::net::TcpListener;

/// Anyone may connect, and the store needs its descriptors.
const MAX_CONNECTIONS: usize = 16;
const CONNECTION_DEADLINE: Duration = Duration::from_secs(5);

type Label = [(&'static str, &'static str); 1];

#[derive(Clone)]
pub struct Latencies(Family<Label, Histogram>);

impl Default for Latencies {
    /// From 25 µs to 52 s.
    fn default() -> Latencies {
        Latencies(Family::new_with_constructor(|| Histogram::new(exponential_buckets(25e-6, 2.0, 22))))
    }
}

impl Latencies {
    pub fn record(&self, call: &'static str, time: Duration) {
        self.0.get_or_create(&[("call", call)]).observe(time.as_secs_f64());
    }
}

/// One scrape. Scripts depend on every name: add, never rename.
pub struct Scrape(Registry);

impl Scrape {
    pub fn counter(&mut self, name: &str, help: &str, count: u64) {
        self.0.register(name, help, prometheus_client::metrics::counter::ConstCounter::new(count));
    }

    pub fn counters(
        &mut self,
        name: &str,
        help: &str,
        label: &'static str,
        counts: impl IntoIterator<Item = (&'static str, u64)>,
    ) {
        let family = Family::<Label, Counter>::default();
        counts.into_iter().for_each(|(value, count)| _ = family.get_or_create(&[(label, value)]).inc_by(count));
        self.0.register(name, help, family);
    }

    pub fn gauge(&mut self, name: &str, help: &str, value: f64) {
        self.0.register(name, help, ConstGauge::new(value));
    }

    pub fn latencies(&mut self, help: &str, latencies: &Latencies) {
        self.0.register("call_seconds", help, latencies.0.clone());
    }

    /// What clients have done, as they count it.
    pub fn activity(&mut self, activity: &Activity) {
        let by_cause = |names: &'static [&'static str], bytes: &[u64]| {
            Vec::from_iter(names.iter().copied().zip(bytes.iter().copied().chain(std::iter::repeat(0))))
        };
        self.counters(
            "to_server_bytes",
            "File bytes that clients sent, by why",
            "cause",
            by_cause(&CAUSES, &activity.to_server),
        );
        self.counters(
            "from_server_bytes",
            "File bytes that clients fetched, by why",
            "cause",
            by_cause(&FETCHES, &activity.from_server),
        );
        self.counters(
            "cache_blocks",
            "Blocks that applications read",
            "result",
            [("hit", activity.hits), ("miss", activity.misses)],
        );
        self.gauge("dirty_bytes", "Bytes that only clients have", activity.dirty_bytes as f64);
        self.gauge(
            "dirty_age_seconds",
            "How long the oldest dirty file has been so",
            activity.dirty_milliseconds as f64 / 1e3,
        );
    }
}

/// Serves `/metrics` until the future is dropped. `fill` may block.
pub async fn serve(listener: TcpListener, prefix: &'static str, fill: impl Fn(&mut Scrape) + Send + Sync + 'static) {
    let respond = |request: Request<_>| {
        let (mut scrape, mut text) = (Scrape(Registry::with_prefix(prefix)), String::new());
        if request.uri().path() != "/metrics" {
            return std::future::ready(Response::builder().status(StatusCode::NOT_FOUND).body(text));
        }
        crate::waiting::blocking(|| fill(&mut scrape));
        // Writing to a string cannot fail.
        let _ = prometheus_client::encoding::text::encode(&mut text, &scrape.0);
        let kind = "application/openmetrics-text; version=1.0.0; charset=utf-8";
        std::future::ready(Response::builder().header(CONTENT_TYPE, kind).body(text))
    };
    let answer = |socket| async {
        let service = hyper::service::service_fn(respond);
        let connection = http1::Builder::new().keep_alive(false).serve_connection(TokioIo::new(socket), service);
        let _ = tokio::time::timeout(CONNECTION_DEADLINE, connection).await;
    };
    super::socket::with_room(listener).boxed().for_each_concurrent(MAX_CONNECTIONS, answer).await
}
