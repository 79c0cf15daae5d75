//! The store's objects in a bucket: their names, and puts that a replaced server can do no harm with.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt};
use memmap2::MmapMut;
use spritefs_common::units::MIB;
use spritefs_common::{Error, ErrorKind, Result};

use super::head::{HEAD, Head};
use super::interface::{Bucket, Condition, Tag};
use crate::store::disk::{Disk, Object};
use crate::store::table::run::Run;
use crate::waiting::blocking;

/// Transfers at a time. Each holds its object in memory.
pub const PARALLEL: usize = 8;
pub const PIECES: &str = "pieces";
const SEGMENTS: &str = "segments";
/// A run can outgrow both memory and the largest put, so it is a folder of parts.
const RUN_PART: u64 = 8 * MIB;
const SLICE: usize = 256 << 10;
pub const REQUESTS: [&str; 4] = ["get", "put", "delete", "list"];

pub struct Remote {
    bucket: Arc<dyn Bucket>,
    /// What the head says while it is ours.
    pub term: u64,
    /// In the order of [`REQUESTS`].
    pub requests: [AtomicU64; REQUESTS.len()],
    pub stored_bytes: AtomicU64,
    pub received_bytes: AtomicU64,
}

pub async fn in_parallel(work: impl Iterator<Item = impl Future<Output = Result<()>>>) -> Result<()> {
    futures::stream::iter(work).buffer_unordered(PARALLEL).try_collect().await
}

fn parts(run: Run) -> impl Iterator<Item = (String, u64)> {
    let name = move |part| format!("{}/{part:06}", Object::Run(run.number).name());
    (0..run.bytes.div_ceil(RUN_PART)).map(move |part| (name(part), part * RUN_PART))
}

/// Into a mapping of its own, since malloc would keep the segments of a whole round for each thread that has led one.
pub fn read_whole(disk: &dyn Disk, object: Object, offset: u64, most: u64) -> Result<Bytes> {
    let missing = || Error::damaged(format!("{} is missing", disk.place(object)));
    let mut whole = MmapMut::map_anon(most as usize).map_err(|cause| Error::io("get memory for an upload", cause))?;
    let mut length = 0;
    for slice in whole.chunks_mut(SLICE) {
        let bytes = blocking(|| disk.read(object, offset + length as u64, slice.len()))?.ok_or_else(missing)?;
        slice[..bytes.len()].copy_from_slice(&bytes);
        length += bytes.len();
        if bytes.len() < slice.len() {
            break;
        }
    }
    Ok(Bytes::from_owner(whole).slice(..length))
}

impl Remote {
    pub fn new(bucket: Arc<dyn Bucket>, term: u64) -> Remote {
        let (requests, stored_bytes, received_bytes) = Default::default();
        Remote { bucket, term, requests, stored_bytes, received_bytes }
    }

    pub fn place(&self, name: &str) -> String {
        self.bucket.place(name)
    }

    fn count(&self, request: &str) {
        let counts = REQUESTS.iter().zip(&self.requests).filter(|(name, _)| **name == request);
        counts.for_each(|(_, count)| _ = count.fetch_add(1, Ordering::Relaxed));
    }

    fn count_received(&self, bytes: Option<&Bytes>) {
        self.count("get");
        self.received_bytes.fetch_add(bytes.map_or(0, Bytes::len) as u64, Ordering::Relaxed);
    }

    async fn get(&self, name: &str) -> Result<Option<(Bytes, Tag)>> {
        self.bucket.get(name).await.inspect(|found| self.count_received(found.as_ref().map(|(bytes, _)| bytes)))
    }

    pub async fn get_needed(&self, name: &str) -> Result<Bytes> {
        let missing = || Error::damaged(format!("{} is missing; restore it from a backup", self.place(name)));
        self.get(name).await?.map(|(bytes, _)| bytes).ok_or_else(missing)
    }

    pub fn read(&self, segment: u64, bytes: Range<u64>) -> Result<Option<Bytes>> {
        let found = blocking(|| self.bucket.read(&Object::Segment(segment).name(), bytes));
        found.inspect(|found| self.count_received(found.as_ref()))
    }

    pub async fn put(&self, name: &str, bytes: Bytes, condition: Condition) -> Result<Option<Tag>> {
        self.count("put");
        let (length, tag) = (bytes.len() as u64, self.bucket.put(name, bytes, condition).await?);
        self.stored_bytes.fetch_add(if tag.is_some() { length } else { 0 }, Ordering::Relaxed);
        Ok(tag)
    }

    pub async fn delete(&self, names: Vec<String>) -> Result<()> {
        if names.is_empty() {
            return Ok(());
        }
        self.count("delete");
        self.bucket.delete(names).await
    }

    pub async fn list(&self, folder: &str) -> Result<Vec<String>> {
        self.count("list");
        self.bucket.list(folder).await
    }

    /// In order.
    pub async fn segments(&self) -> Result<Vec<Object>> {
        let mut segments = Vec::from_iter(self.list(SEGMENTS).await?.iter().filter_map(|name| Object::named(name)));
        segments.sort();
        Ok(segments)
    }

    pub async fn head(&self) -> Result<Option<(Head, Tag)>> {
        let found = self.get(HEAD).await?;
        found.map(|(bytes, tag)| Ok((Head::parse(&bytes, &self.place(HEAD))?, tag))).transpose()
    }

    /// Fails as a conflict if another server has taken over.
    pub async fn own_head(&self) -> Result<Tag> {
        let missing = || Error::unavailable(format!("{} is missing", self.place(HEAD)));
        let (head, tag) = self.head().await?.ok_or_else(missing)?;
        (head.term == self.term).then_some(tag).ok_or_else(|| {
            let place = self.place("");
            Error::new(
                ErrorKind::Conflict,
                format!("another server has taken over {place}, and this one serves no more"),
            )
        })
    }

    /// `tag` is the last that is known. A put of our own whose reply was lost may have changed it since.
    pub async fn commit(&self, head: &Head, tag: &mut Tag) -> Result<()> {
        loop {
            match self.put(HEAD, head.to_bytes(), Condition::Version(tag.clone())).await? {
                Some(new) => {
                    *tag = new;
                    return Ok(());
                }
                None => match self.own_head().await? {
                    same if same == *tag => return Err(self.contested(HEAD)),
                    newer => *tag = newer,
                },
            }
        }
    }

    /// What is in the way can only be from a server that was replaced before it committed that, as long as the head is
    /// still ours after it has been seen.
    pub async fn upload(&self, name: &str, bytes: Bytes) -> Result<()> {
        if self.put(name, bytes.clone(), Condition::Nothing).await?.is_some() {
            return Ok(());
        }
        let (found, tag) = self.get(name).await?.ok_or_else(|| self.contested(name))?;
        if found != bytes {
            self.own_head().await?;
            self.put(name, bytes, Condition::Version(tag)).await?.ok_or_else(|| self.contested(name))?;
        }
        Ok(())
    }

    fn contested(&self, name: &str) -> Error {
        Error::unavailable(format!("another put of {} is under way", self.place(name)))
    }

    pub async fn upload_run(&self, disk: &dyn Disk, run: Run) -> Result<()> {
        let upload = |(name, offset): (String, u64)| async move {
            self.upload(&name, read_whole(disk, Object::Run(run.number), offset, RUN_PART)?).await
        };
        in_parallel(parts(run).map(upload)).await
    }

    pub async fn download_run(&self, run: Run, disk: &dyn Disk) -> Result<()> {
        let download =
            |(name, offset): (String, u64)| async move { self.get_needed(&name).await.map(|part| (part, offset)) };
        let mut downloads = futures::stream::iter(parts(run).map(download)).buffered(PARALLEL);
        while let Some((part, offset)) = downloads.try_next().await? {
            blocking(|| disk.write(Object::Run(run.number), offset, &part))?;
        }
        blocking(|| disk.sync(Object::Run(run.number)))
    }

    pub async fn delete_objects(&self, objects: &[Object]) -> Result<()> {
        let mut names = Vec::new();
        for object in objects {
            match object {
                Object::Run(_) => names.extend(self.list(&object.name()).await?),
                _ => names.push(object.name()),
            }
        }
        self.delete(names).await
    }

    /// Some stores take the conditions and ignore them, so each is tried. A late copy of a probe's first put can fake a
    /// failure, so that has to happen twice.
    pub async fn check_conditions(&self) -> Result<()> {
        let holds = self.probe(self.term).await? || self.probe(!self.term).await?;
        holds.then_some(()).ok_or_else(|| unconditional(&self.place("")))
    }

    async fn probe(&self, number: u64) -> Result<bool> {
        let name = format!("probes/{number:016x}");
        let put = |bytes: &'static str, condition| self.put(&name, bytes.into(), condition);
        let probe = async {
            let first = Condition::Version(put("first", Condition::Anything).await?.unwrap_or_default());
            put("second", Condition::Anything).await?;
            Ok(put("third", first).await?.is_none() && put("fourth", Condition::Nothing).await?.is_none())
        };
        let holds: Result<bool> = probe.await;
        // A store that may not be deleted from would grow for ever.
        let deleted = self.delete(vec![name.clone()]).await;
        if holds? { deleted.map(|()| true) } else { Ok(false) }
    }
}

pub fn unconditional(place: &str) -> Error {
    Error::invalid(format!(
        "{place} does not honour conditional puts (If-Match and If-None-Match), so two servers could both write to it; \
         use a store that does"
    ))
}
