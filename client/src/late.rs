//! Writes that outlived their lease. They are applied if nobody has written the file since, and otherwise saved
//! beside it as a conflict copy. They never overwrite newer data, and are never dropped in silence.

use std::collections::BTreeMap;
use std::time::Duration;

use futures::StreamExt;
use spritefs_common::text::quoted;
use spritefs_common::{Error, ErrorKind, FileId, Result};
use spritefs_proto::{OpenRequest, Ownership, Path, RemoveRequest, Request, StatRequest, WriteRequest, conflict_name};

use crate::cache::{Origin, Selection, Stranded};
use crate::leased::Parcel;
use crate::link::{Manner, Phase};
use crate::names::owned;
use crate::{Cause, Client, Handle};

const CONCURRENT_FILES: usize = 16;
const RETRY_PAUSE: Duration = Duration::from_secs(1);
const MOST_COPIES_OF_A_FILE: u32 = 1000;

impl Client {
    /// Until the client is closed.
    pub(crate) async fn settle_late_data(&self) {
        loop {
            self.link.until(|state| (state.phase == Phase::Up && state.has_late_data).then_some(())).await;
            let mut outcome = self.send_late_queue().await;
            let files = Vec::from_iter(self.cache().late_files().into_iter().filter(|_| outcome.is_ok()));
            let mut settled =
                futures::stream::iter(files).map(|file| self.settle(file)).buffer_unordered(CONCURRENT_FILES);
            while let Some(one) = settled.next().await {
                outcome = outcome.and(one);
            }
            {
                let cache = self.cache();
                let remains = !cache.late_files().is_empty() || !cache.relied_on.is_empty();
                self.link.update(|state| state.has_late_data = remains);
            }
            if let Some(error) = outcome.err().filter(|error| error.kind() != ErrorKind::Lapsed) {
                tracing::warn!("{}: cannot write back yet: {error}", self.config.name);
                self.link.update(|state| {
                    state.trouble = Some(error.at("writes from before the lease lapsed are still waiting"))
                });
                tokio::time::sleep(RETRY_PAUSE).await;
            }
        }
    }

    /// The changes to names; then the data of which this client is still the last writer, many files at a time.
    async fn send_late_queue(&self) -> Result<()> {
        if self.link.look(|state| state.has_late_names) {
            self.send_together(u64::MAX, Vec::new(), Manner::Late).await?;
            self.return_what_was_relied_on().await?;
            self.link.update(|state| state.has_late_names = false);
        }
        let parcels =
            Vec::from_iter(self.cache().late_files().into_iter().filter(|_| self.is_leasing).map(Parcel::recalled));
        // What fails here is tried again by itself.
        let _ = self.send_together(0, parcels, Manner::Late).await;
        Ok(())
    }

    pub(crate) async fn settle(&self, file: FileId) -> Result<()> {
        let locks = self.cache().locks(file);
        // A write-back from before the lapse may still be finding out whether it was applied.
        drop(locks.sending.lock().await);
        let lapses = self.cache().lapses;
        let version = self.cache().known_version(file);
        if self.cache().has_any(file, Selection::All) {
            let path = Some(Path::of_file(file));
            let request = OpenRequest { path, write: true, unchanged_since: Some(version), ..OpenRequest::default() };
            match self.open_with(request, Manner::Late).await {
                Ok(handle) => {
                    self.cache().vindicated(file, handle.version());
                    let written = self.write_back_late(file, Selection::All, Cause::Recall, Some(lapses)).await;
                    self.close_handle(handle).await.and(written)?;
                }
                // A recall has taken the data meanwhile.
                Err(_) if !self.cache().has_any(file, Selection::All) => {}
                // Nobody can have seen an older version in place of what NVRAM held, so this is a plain delete.
                Err(error) if error.kind() == ErrorKind::Stale && self.has_claim_on_files() => self.discard(file),
                Err(error) if matches!(error.kind(), ErrorKind::Exists | ErrorKind::Stale) => {
                    let stranded = self.cache().stranded(file);
                    let report = self.save_copy(file, stranded).await?;
                    tracing::warn!("{}: {report}", self.config.name);
                    let mut cache = self.cache();
                    self.reports.lock().add_conflict(file, cache.last_handle(), report);
                    cache.saved_elsewhere(file, self.link.next_call());
                }
                Err(error) => return Err(error),
            }
        }
        let mut cache = self.cache();
        if cache.is_late(file) {
            cache.distrust(file, 0, self.link.next_call());
        }
        cache.sync_journal()
    }

    fn has_claim_on_files(&self) -> bool {
        let retains = self.cache().journal.is_some();
        retains && !self.reports.lock().was_forgotten
    }

    /// A server without a write buffer crashed with these unsynced, and this client came back too late to redo them.
    /// Contents become late data. Changes to names are gone, since others may have used those names meanwhile.
    pub(crate) fn note_lost(&self, lost: Vec<Request>) {
        let (mut files, mut names) = (BTreeMap::<u64, (u64, Vec<Request>)>::new(), 0);
        for request in lost {
            let (file, version, request) = match request {
                Request::Write(write) => (write.file, write.version, WriteRequest { clean_version: 0, ..write }.into()),
                Request::Truncate(truncate) => (truncate.file, truncate.version, request),
                _ => {
                    names += 1;
                    continue;
                }
            };
            let (newest, requests) = files.entry(file).or_default();
            *newest = version.max(*newest);
            requests.push(request);
        }
        if names > 0 {
            let report =
                format!("the server crashed while this client was away, and lost {names} unsynced changes to names");
            self.report_loss(report);
        }
        if !files.is_empty() {
            let mut cache = self.cache();
            files.into_iter().for_each(|(file, (version, requests))| cache.lose(FileId(file), version, requests));
            self.link.update(|state| (state.has_late_data, state.losses) = (true, state.losses + 1));
        }
    }

    /// Returns the report.
    async fn save_copy(&self, file: FileId, stranded: Stranded) -> Result<String> {
        let (copy, original, name) = self.create_copy(file, &stranded.origin).await?;
        let is_at_top = original.start == self.start.0 && !name.contains(&b'/');
        let written = self.write_copy(&copy, stranded).await;
        if let Err(error) = self.close_handle(copy).await.and(written) {
            // The next try makes a whole one, and may need the space.
            let path = Some(Path { start: original.start, names: name.into() });
            let _ = self.link.call(RemoveRequest { call: None, path, directory: false }, Manner::Late).await;
            return Err(error);
        }
        Ok(format!(
            "{} was changed or removed while this client was away; this client's version is saved as {}{}",
            quoted(original.names),
            quoted(name),
            if is_at_top { ", at the top of the tree" } else { "" }
        ))
    }

    /// Beside the file; if it is gone, beside where it was opened; failing that, at the top. Also returns both names.
    async fn create_copy(&self, file: FileId, origin: &Origin) -> Result<(Handle, Path, Vec<u8>)> {
        let request = StatRequest { path: Some(Path::of_file(file)), locate: true, ..StatRequest::default() };
        let (location, attributes) = match self.link.call(request, Manner::Late).await {
            Err(error) if error.kind() == ErrorKind::Stale => (None, None),
            found => found.map(|found| (found.location, found.attributes))?,
        };
        // What others wrote may have earned the set-id bits, but this did not.
        let ownership = attributes.and_then(|attributes| attributes.ownership).or(origin.ownership);
        let ownership = ownership.map_or(owned(0o600), |theirs| Ownership { mode: theirs.mode & 0o777, ..theirs });
        let last_name = origin.path.rsplit(|byte| *byte == b'/').next().filter(|name| !name.is_empty());
        let opened_as = last_name.and_then(|name| match origin.directory.filter(|_| name == origin.path) {
            Some(directory) => Some(Path { start: directory.0, names: origin.path.clone() }),
            None => self.path(&origin.path),
        });
        // At the top, the file's own directories no longer keep anybody out.
        let private = Ownership { mode: ownership.mode & 0o700, ..ownership };
        let at_top = self.path(last_name.map_or(format!("file-{file}").into_bytes(), Vec::from));
        let mut failure =
            Error::unavailable(format!("there are {MOST_COPIES_OF_A_FILE} conflict copies of a file; remove some"));
        for (beside, ownership) in [(location, ownership), (opened_as, ownership), (at_top, private)] {
            let Some(beside) = beside else { continue };
            for number in 1..=MOST_COPIES_OF_A_FILE {
                let name = conflict_name(&beside.names, number);
                let path = Some(Path { start: beside.start, names: name.clone().into() });
                let request = OpenRequest {
                    path,
                    write: true,
                    create: Some(ownership),
                    exclusive: true,
                    writes_through: true,
                    ..Default::default()
                };
                match self.open_with(request, Manner::Late).await {
                    Ok(copy) => return Ok((copy, beside, name)),
                    Err(error) if error.kind() == ErrorKind::Exists => {}
                    Err(error) if matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::Io) => return Err(error),
                    Err(error) => {
                        failure = error;
                        break;
                    }
                }
            }
        }
        Err(failure)
    }

    async fn write_copy(&self, copy: &Handle, stranded: Stranded) -> Result<()> {
        self.cache().distrust(copy.file(), 0, self.link.next_call());
        let mut extents = stranded.extents.into_iter().peekable();
        while let Some(first) = extents.next() {
            let mut data = Vec::from(first.data);
            while let Some(next) = extents.next_if(|next| next.offset == first.offset + data.len() as u64) {
                data.extend_from_slice(&next.data);
            }
            for (data, offset) in data.chunks(1 << 20).zip((first.offset..).step_by(1 << 20)) {
                self.send_write(copy.file(), Some(offset), data, Manner::Late).await?;
            }
        }
        self.send_truncate(copy.file(), stranded.size, Manner::Late).await
    }

    /// The next fsync tells of it too.
    pub(crate) fn report_loss(&self, report: String) {
        tracing::warn!("{}: {report}", self.config.name);
        self.reports.lock().add_loss(report);
    }
}
