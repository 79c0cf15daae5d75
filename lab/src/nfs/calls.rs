//! This module carries out the NFS model's procedures. It makes each as one plain call to the real spritefs server,
//! through a client that caches nothing.
//!
//! Our server needs an open before a read or a write, and its replies lack the attributes that NFS's carry. The calls
//! that make up for that are made *aside*: they are in no count, and a shaped link does not slow them.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use async_trait::async_trait;
use spritefs_client::transport::WireMeter;
use spritefs_client::{ByFile, Cause, Client, Fetch, Flows, Handle, Traffic};
use spritefs_common::{ErrorKind, FileId, Result};
use spritefs_proto::{AttachRequest, Attributes, Callbacks, Reply, Request, Transport};

use super::{NfsCounts, Procedure};
use crate::replay::{Wire, refusal};

/// Sends calls over the client's link, or past it while they are made aside.
pub struct Switch {
    link: Arc<dyn Transport>,
    shortcut: Arc<dyn Transport>,
    is_aside: AtomicBool,
    /// Of the messages over the link, both ways. Unlike the wire, it is the same on every transport.
    bytes: AtomicU64,
}

impl Switch {
    /// `link` is `shortcut`, perhaps shaped.
    pub fn new(link: Arc<dyn Transport>, shortcut: Arc<dyn Transport>) -> Switch {
        Switch { link, shortcut, is_aside: AtomicBool::new(true), bytes: AtomicU64::new(0) }
    }
}

#[async_trait]
impl Transport for Switch {
    async fn attach(&self, request: AttachRequest) -> Result<Callbacks> {
        self.shortcut.attach(request).await
    }

    async fn call(&self, request: Request) -> Result<Reply> {
        if self.is_aside.load(Ordering::Relaxed) {
            return self.shortcut.call(request).await;
        }
        let (sent, reply) = (request.encoded_len(), self.link.call(request).await);
        self.bytes.fetch_add((sent + reply.as_ref().map_or(0, Reply::encoded_len)) as u64, Ordering::Relaxed);
        reply
    }
}

pub struct Calls {
    /// Its own calls are all made aside. [`Calls::count`] makes one that counts.
    pub client: Client,
    switch: Arc<Switch>,
    meter: Arc<WireMeter>,
    by_file: Option<Arc<ByFile>>,
    pub traffic: Traffic,
    pub wire: Wire,
    pub counts: NfsCounts,
}

/// `None` for a file that no longer exists.
fn unless_gone<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::Stale => Ok(None),
        other => refusal(other),
    }
}

impl Calls {
    /// `client` goes through `switch`, and `meter` counts all that it sends.
    pub fn new(client: Client, switch: Arc<Switch>, meter: Arc<WireMeter>, by_file: Option<Arc<ByFile>>) -> Calls {
        let (traffic, wire, counts) = Default::default();
        Calls { client, switch, meter, by_file, traffic, wire, counts }
    }

    pub(super) async fn root(&self) -> Result<FileId> {
        Ok(FileId(self.client.stat("").await?.file))
    }

    /// Makes `call` as one round trip of `procedure`, for `file` or else for the path of the event under way.
    pub(super) async fn count<T>(
        &mut self,
        (procedure, file, is_awaited): (Procedure, Option<FileId>, bool),
        call: impl Future<Output = T>,
    ) -> T {
        let before = Wire::of(&self.meter);
        self.switch.is_aside.store(false, Ordering::Relaxed);
        let outcome = call.await;
        self.switch.is_aside.store(true, Ordering::Relaxed);
        let bytes = self.switch.bytes.swap(0, Ordering::Relaxed);
        self.wire += Wire::of(&self.meter).combine(before, u64::saturating_sub);
        self.counts.calls[procedure as usize] += 1;
        self.traffic.round_trips += 1;
        self.note(file, |flows| flows.round_trips += 1);
        if is_awaited {
            self.traffic.waits += 1;
            self.traffic.waited_bytes += bytes;
        }
        outcome
    }

    fn note(&self, file: Option<FileId>, add: impl FnOnce(&mut Flows)) {
        if let Some(by_file) = &self.by_file {
            by_file.count(file, add);
        }
    }

    pub(super) fn count_sent(&mut self, file: FileId, cause: Cause, bytes: u64) {
        self.traffic.sent[cause as usize] += bytes;
        self.note(Some(file), |flows| flows.sent[cause as usize] += bytes);
    }

    pub(super) fn count_fetched(&mut self, file: FileId, why: Fetch, bytes: u64) {
        self.traffic.fetched[why as usize] += bytes;
        self.note(Some(file), |flows| flows.fetched[why as usize] += bytes);
    }

    /// What the server has at `path` below `start` now, asked aside.
    pub(super) async fn peek(&self, start: FileId, path: &str) -> Result<Option<Attributes>> {
        unless_gone(self.client.within(start).stat(path).await)
    }

    /// GETATTR or ACCESS.
    pub(super) async fn describe(&mut self, procedure: Procedure, file: FileId) -> Result<Option<Attributes>> {
        let client = self.client.within(file);
        unless_gone(self.count((procedure, None, true), client.stat("")).await)
    }

    pub(super) async fn look_up(&mut self, directory: FileId, name: &str) -> Result<Option<Attributes>> {
        let client = self.client.within(directory);
        unless_gone(self.count((Procedure::Lookup, None, true), client.stat(name)).await)
    }

    /// Opens the file aside. The handle must be closed, which is done aside too.
    pub(super) async fn open(&self, file: FileId, write: bool) -> Result<Option<Handle>> {
        unless_gone(self.client.open_by_number(file, write).await)
    }

    /// READ, with the file's attributes. The caller counts the bytes.
    pub(super) async fn read(
        &mut self,
        file: FileId,
        bytes: Range<u64>,
        is_awaited: bool,
    ) -> Result<Option<(Vec<u8>, Attributes)>> {
        let Some(handle) = self.open(file, false).await? else {
            return self.describe(Procedure::Read, file).await.map(|_| None);
        };
        let client = self.client.clone();
        let reading = client.read(&handle, bytes.start, bytes.end - bytes.start);
        let data = self.count((Procedure::Read, Some(file), is_awaited), reading).await?;
        let attributes = self.peek(file, "").await?;
        client.close(handle).await?;
        Ok(attributes.map(|attributes| (data, attributes)))
    }
}
