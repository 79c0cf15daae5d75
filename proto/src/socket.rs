//! This module wraps a TCP stream to count the bytes that it sends and receives. The wrapper sits below TLS and HTTP/2,
//! so the count includes every frame and header.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

/// What waits in the kernel for its turn on the link. More only slows a stream down.
const MAX_UNSENT: u32 = 128 << 10;

/// Bytes on the wire. Several connections may share one.
#[derive(Debug, Default)]
pub struct WireMeter {
    sent: AtomicU64,
    received: AtomicU64,
}

impl WireMeter {
    pub fn sent_bytes(&self) -> u64 {
        self.sent.load(Ordering::Relaxed)
    }

    pub fn received_bytes(&self) -> u64 {
        self.received.load(Ordering::Relaxed)
    }

    pub fn count_sent(&self, bytes: usize) {
        self.sent.fetch_add(bytes as u64, Ordering::Relaxed);
    }

    pub fn count_received(&self, bytes: usize) {
        self.received.fetch_add(bytes as u64, Ordering::Relaxed);
    }
}

/// A server's calls find `tag` among their extensions.
pub struct CountedSocket<T> {
    stream: TcpStream,
    meter: Arc<WireMeter>,
    tag: T,
}

impl<T> CountedSocket<T> {
    pub fn new(stream: TcpStream, meter: Arc<WireMeter>, tag: T) -> io::Result<CountedSocket<T>> {
        // Only speed depends on it, and some sandboxes refuse it.
        _ = socket2::SockRef::from(&stream).set_tcp_notsent_lowat(MAX_UNSENT);
        stream.set_nodelay(true).map(|()| CountedSocket { stream, meter, tag })
    }
}

impl<T: Clone + Send + Sync + 'static> tonic::transport::server::Connected for CountedSocket<T> {
    type ConnectInfo = T;

    fn connect_info(&self) -> T {
        self.tag.clone()
    }
}

impl<T: Unpin> AsyncRead for CountedSocket<T> {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        let poll = Pin::new(&mut self.stream).poll_read(context, buffer);
        self.meter.count_received(buffer.filled().len() - before);
        poll
    }
}

impl<T: Unpin> AsyncWrite for CountedSocket<T> {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        parts: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        let poll = Pin::new(&mut self.stream).poll_write_vectored(context, parts);
        if let Poll::Ready(Ok(written)) = poll {
            self.meter.count_sent(written);
        }
        poll
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
