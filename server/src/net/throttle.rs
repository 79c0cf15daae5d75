//! The layer that keeps each connection to its limits. It delays calls and refuses none, so no client needs to know.

use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::Instant;
use tonic::body::Body;
use tonic::codegen::http::Request;
use tonic::transport::server::TlsConnectInfo;
use tower::{Service, ServiceExt};

use super::limits::Limits;

/// How far ahead of its rate a connection may get.
const BURST: Duration = Duration::from_millis(250);
/// Other clients, or the caller's lease, wait for these. They have a budget of their own, so they queue behind no
/// others.
const URGENT: [&str; 2] = ["/spritefs.v1.Files/Answer", "/spritefs.v1.Files/Renew"];

/// A call's place among its connection's streams. A call that outlives its stream keeps it, so hanging up gains
/// nothing.
pub type Permit = Arc<OwnedSemaphorePermit>;

struct Lane {
    turns: Arc<Semaphore>,
    /// When the calls so far would have been made, at the full rate.
    paid_until: Mutex<Instant>,
}

pub struct Budget {
    interval: Duration,
    /// The ordinary one, and the urgent one.
    lanes: [Lane; 2],
}

impl Budget {
    pub fn new(limits: Limits) -> Budget {
        let lane = |()| Lane {
            turns: Arc::new(Semaphore::new(limits.streams as usize)),
            paid_until: Mutex::new(Instant::now()),
        };
        Budget { interval: Duration::from_secs(1) / limits.rate.max(1), lanes: [(); 2].map(lane) }
    }

    async fn take_turn(&self, is_urgent: bool) -> Option<Permit> {
        let lane = &self.lanes[usize::from(is_urgent)];
        let turn = lane.turns.clone().acquire_owned().await.ok()?;
        let (now, mut wait) = (Instant::now(), Duration::ZERO);
        {
            let mut paid_until = lane.paid_until.lock();
            wait += paid_until.saturating_duration_since(now + BURST);
            *paid_until = now.max(*paid_until) + self.interval;
        }
        if !wait.is_zero() {
            tokio::time::sleep(wait).await;
        }
        Some(Arc::new(turn))
    }
}

#[derive(Clone)]
pub struct Throttle<S>(pub S);

impl<S: Service<Request<Body>, Future: Send> + Clone + Send + 'static> Service<Request<Body>> for Throttle<S> {
    type Response = S::Response;
    type Error = S::Error;
    type Future = BoxFuture<'static, Result<S::Response, S::Error>>;

    fn poll_ready(&mut self, _: &mut Context) -> Poll<Result<(), S::Error>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, mut request: Request<Body>) -> Self::Future {
        let under_tls = || request.extensions().get::<TlsConnectInfo<Arc<Budget>>>().map(TlsConnectInfo::get_ref);
        let (budget, inner) = (request.extensions().get::<Arc<Budget>>().or_else(under_tls).cloned(), self.0.clone());
        Box::pin(async move {
            if let Some(budget) = budget
                && let Some(turn) = budget.take_turn(URGENT.contains(&request.uri().path())).await
            {
                request.extensions_mut().insert(turn);
            }
            inner.oneshot(request).await
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn calls_past_the_burst_are_spaced_and_urgent_ones_pass_them() {
        let (budget, start) = (Budget::new(Limits { streams: 4, rate: 100 }), Instant::now());
        for _ in 0..126 {
            budget.take_turn(false).await;
        }
        assert_eq!(start.elapsed(), Duration::from_secs(1));
        let _held = futures::future::join_all([(); 4].map(|()| budget.take_turn(false))).await;
        assert!(tokio::time::timeout(Duration::from_secs(9), budget.take_turn(false)).await.is_err());
        assert!(tokio::time::timeout(Duration::ZERO, budget.take_turn(true)).await.is_ok());
    }
}
