//! A link that really has a delay and a bandwidth, laid over any transport. It needs no `tc` and no privileges.
//!
//! Each direction carries one message at a time, for as long as its bytes take, and delivers it half a round trip
//! later. Messages count at their encoded size. The transport underneath adds its own time, and its headers are free.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures::StreamExt;
use parking_lot::Mutex;
use prost::Message;
use spritefs_common::Result;
use spritefs_proto::{AttachRequest, Callbacks, Reply, Request, Transport};
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep_until};

use super::direct::PREFIX;
use crate::counts::ModelledLink;

/// Longer than any call's deadline, and short enough to add to an `Instant`.
const LONGEST_WAIT: Duration = Duration::from_secs(365 * 86_400);
const TIMER_SLACK: Duration = Duration::from_millis(3);
/// Callbacks that can be on their way at once.
const CALLBACKS_IN_FLIGHT: usize = 256;

/// One direction of the link.
struct Lane {
    link: ModelledLink,
    /// When it will have sent all that it has been given.
    free_at: Mutex<Instant>,
}

impl Lane {
    /// When a message that is ready at `now` arrives. An urgent one passes those that wait, and holds up later ones.
    fn arrival(&self, now: Instant, bytes: usize, is_urgent: bool) -> Instant {
        let (sending, mut free_at) =
            (self.link.price(0, (PREFIX + bytes) as u64).min(LONGEST_WAIT), self.free_at.lock());
        *free_at = (now.max(*free_at) + sending).min(now + LONGEST_WAIT);
        (if is_urgent { now + sending } else { *free_at }) + (self.link.rtt / 2).min(LONGEST_WAIT)
    }
}

pub struct Shaped {
    inner: Arc<dyn Transport>,
    up: Lane,
    down: Arc<Lane>,
}

impl Shaped {
    pub fn new(inner: Arc<dyn Transport>, link: ModelledLink) -> Shaped {
        let lane = || Lane { link, free_at: Mutex::new(Instant::now()) };
        Shaped { inner, up: lane(), down: Arc::new(lane()) }
    }
}

#[async_trait]
impl Transport for Shaped {
    async fn attach(&self, request: AttachRequest) -> Result<Callbacks> {
        wait_until(self.up.arrival(Instant::now(), request.encoded_len(), true)).await;
        let down = self.down.clone();
        let delayed = self.inner.attach(request).await?.map(move |callback| {
            let arrival = down.arrival(Instant::now(), callback.as_ref().map_or(0, Message::encoded_len), true);
            async move {
                wait_until(arrival).await;
                callback
            }
        });
        Ok(delayed.buffered(CALLBACKS_IN_FLIGHT).boxed())
    }

    async fn call(&self, request: Request) -> Result<Reply> {
        // A heartbeat that waited behind megabytes on a slow link would cost the client its lease.
        let is_urgent = matches!(request, Request::Answer(_) | Request::Renew(_));
        let arrival = self.up.arrival(Instant::now(), request.encoded_len(), is_urgent);
        wait_until(arrival).await;
        let began = Instant::now();
        let reply = self.inner.call(request).await;
        // Counted from when the request was due, so that waking late for it is made up on the way back.
        let answered = arrival + began.elapsed();
        wait_until(self.down.arrival(answered, reply.as_ref().map_or(0, Reply::encoded_len), is_urgent)).await;
        reply
    }
}

/// Tokio's timer wakes up to 2 ms late, which is a tenth of a 20 ms round trip. So a thread sleeps for the last of it.
async fn wait_until(deadline: Instant) {
    let left = move || deadline.saturating_duration_since(Instant::now());
    if left() > TIMER_SLACK {
        sleep_until(deadline - TIMER_SLACK).await;
    }
    if !left().is_zero() {
        let _ = spawn_blocking(move || std::thread::sleep(left())).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn messages_queue_for_the_bandwidth_and_share_the_delay() {
        let (start, link) = (Instant::now(), ModelledLink { rtt: Duration::from_millis(20), bandwidth: 8_000_000 });
        let lane = Lane { link, free_at: Mutex::new(start) };
        let arrival = |ready: u64, bytes: usize, is_urgent| {
            let ready = start + Duration::from_millis(ready);
            (lane.arrival(ready, bytes - PREFIX, is_urgent) - start).as_millis()
        };
        assert_eq!([arrival(0, 100_000, false), arrival(0, 100_000, false)], [110, 210]);
        assert_eq!([arrival(50, 1000, true), arrival(50, 1000, false)], [61, 212]);
        assert_eq!(arrival(1000, 1000, false), 1011);
    }

    #[test]
    fn no_link_is_slow_enough_to_overflow() {
        let (now, link) = (Instant::now(), ModelledLink { rtt: Duration::MAX, bandwidth: 1 });
        let lane = Lane { link, free_at: Mutex::new(now) };
        assert!((0..3).all(|_| lane.arrival(now, usize::MAX / 2, false) == now + 2 * LONGEST_WAIT));
    }
}
