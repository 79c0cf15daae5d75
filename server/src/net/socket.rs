//! Accepting connections, each with a budget of its own.

use std::io;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use futures::{Stream, StreamExt};
use rustix::process::{Resource, getrlimit};
use spritefs_proto::{CountedSocket, WireMeter};
use tokio::net::{TcpListener, TcpStream};
use tokio_stream::wrappers::TcpListenerStream;

use super::limits::Limits;
use super::throttle::Budget;

/// Out of descriptors, accept fails at once and for as long as that lasts.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
const STORE_DESCRIPTORS: u64 = 16;

#[derive(Default)]
pub struct Connections {
    pub accepted: AtomicU64,
    pub wire: Arc<WireMeter>,
}

pub fn accept(
    listener: TcpListener,
    limits: Limits,
    all: Arc<Connections>,
) -> impl Stream<Item = io::Result<CountedSocket<Arc<Budget>>>> {
    with_room(listener).filter_map(move |socket| {
        all.accepted.fetch_add(1, Ordering::Relaxed);
        let counted = CountedSocket::new(socket, all.wire.clone(), Arc::new(Budget::new(limits)));
        std::future::ready(counted.ok().map(Ok))
    })
}

/// The connections that there are descriptors to spare for.
pub fn with_room(listener: TcpListener) -> impl Stream<Item = TcpStream> {
    TcpListenerStream::new(listener).filter_map(|accepted| async {
        let accepted = accepted.and_then(check_room);
        if let Err(error) = &accepted {
            tracing::warn!("cannot accept a connection: {error}");
            tokio::time::sleep(ACCEPT_PAUSE).await;
        }
        accepted.ok()
    })
}

/// Descriptors are given out lowest first, so a high one shows that few are left. The store needs those.
fn check_room(socket: TcpStream) -> io::Result<TcpStream> {
    let limit = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    if socket.as_raw_fd() as u64 >= limit - STORE_DESCRIPTORS.min(limit / 4) {
        return Err(io::Error::other(format!("there are as many as `ulimit -n` of {limit} allows")));
    }
    Ok(socket)
}
