//! The client as its callers see it. It holds no state of its own beyond where its paths begin, and hands each call to
//! `ops`.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use spritefs_common::{FileId, Result};
use spritefs_proto::{
    Attributes, Entry, EvictRequest, Kind, OpenRequest, Ownership, Path, SetAttributesRequest, StatReply, StatRequest,
    Transport,
};
use tokio::task::JoinSet;

use crate::borrower::Needs;
use crate::coherence::Origin;
use crate::config::ClientConfig;
use crate::counts::Traffic;
use crate::handle::{Handle, OpenMode};
use crate::journal::{Journal, Retained};
use crate::link::{CallKind, Phase};
use crate::ops::cleaner::{self, Cleaner};
use crate::ops::lending::Lender;
use crate::ops::locks::Locks;
use crate::ops::names::{self, Renaming};
use crate::ops::open::{self, Purpose, owned};
use crate::ops::paging::Paging;
use crate::ops::prefetch::{self, Prefetching};
use crate::ops::{Context, callbacks, copies, files, handles, holes, late, lookups, scans, session, write_back};
use crate::status::Status;

/// It is cheap to clone. When the last clone is dropped the client is gone, as in a crash, so [`Client::detach`] comes
/// first.
#[derive(Clone)]
pub struct Client {
    cx: Arc<Context>,
    /// Where its paths begin.
    start: FileId,
    needs: Needs,
    /// The background work, which is aborted when this is dropped.
    _background: Option<Arc<JoinSet<()>>>,
}

impl Client {
    pub async fn attach(transport: Arc<dyn Transport>, config: ClientConfig) -> Result<Client> {
        Client::resume(transport, config, None).await
    }

    /// With a journal, every completed write survives this process, and what an earlier one left is written back.
    pub async fn resume(
        transport: Arc<dyn Transport>,
        config: ClientConfig,
        nvram: Option<(Journal, Retained)>,
    ) -> Result<Client> {
        let ((client, background), mut tasks) = (Client::unstarted(transport, config, nvram)?, JoinSet::new());
        tasks.spawn(background);
        let client = Client { _background: Some(Arc::new(tasks)), ..client };
        client.attached().await.map(|()| client)
    }

    /// Returns the client, and the work that it needs done in the background for as long as it lives.
    pub fn unstarted(
        transport: Arc<dyn Transport>,
        config: ClientConfig,
        nvram: Option<(Journal, Retained)>,
    ) -> Result<(Client, impl Future<Output = ()> + Send + use<>)> {
        let inherited = nvram.as_ref().and_then(|(_, retained)| retained.identity);
        let cx = Arc::new(Context::new(transport, config, nvram)?);
        let client = Client { start: cx.config.root, cx: cx.clone(), needs: Needs::default(), _background: None };
        let background = async move {
            let (sender, receiver) = callbacks::channel();
            tokio::select! {
                biased;
                () = cx.link.until(|state| (state.phase() == Phase::Closed).then_some(())) => {}
                () = session::run(&cx, inherited, sender) => {}
                () = callbacks::run(&cx, receiver) => {}
                () = late::run(&cx) => {}
                () = cleaner::run(&cx), if cx.config.runs_cleaner => {}
                () = cleaner::send_when_idle(&cx), if cx.config.sends_when_idle() => {}
                () = prefetch::run(&cx), if cx.config.runs_cleaner => {}
                () = scans::run(&cx), if cx.config.runs_cleaner => {}
            }
        };
        Ok((client, background))
    }

    /// Returns once the first session is up, or has been given up on.
    pub async fn attached(&self) -> Result<()> {
        session::first_attached(&self.cx).await
    }

    /// Writes back all that is dirty, and ends the session. After an error of the kind `Conflict`, it has done both.
    pub async fn detach(&self) -> Result<()> {
        self.flush_all().await?;
        self.abandon().await?;
        session::record_identity(&self.cx, None).await?;
        self.status().check_reports()
    }

    /// Ends the session, whatever is still dirty.
    pub async fn abandon(&self) -> Result<()> {
        session::leave(&self.cx).await
    }

    /// Writes back all that is dirty or queued.
    pub async fn drain(&self) -> Result<()> {
        write_back::drain(&self.cx).await
    }

    /// Returns once the server has all that is dirty or queued, durably. An error says what remains.
    pub async fn flush_all(&self) -> Result<()> {
        self.drain().await.map_err(|error| error.at(self.status().describe_unsent()))?;
        write_back::sync_unstable(&self.cx).await
    }

    /// Has the server give up on another client, and returns who that was.
    pub async fn evict(&self, client: &str) -> Result<String> {
        Ok(self.cx.link.call(EvictRequest { call: None, client: client.into() }, CallKind::Upkeep).await?.client)
    }

    /// The same client, with paths that begin at `start`. An empty path is that file itself.
    pub fn within(&self, start: FileId) -> Client {
        Client { start, ..self.clone() }
    }

    /// The same client, for one change to names that a borrower has asked for.
    pub fn needing(&self, needs: Needs) -> Client {
        Client { needs, ..self.clone() }
    }

    pub fn is_same_as(&self, other: &Client) -> bool {
        Arc::ptr_eq(&self.cx, &other.cx)
    }

    pub fn traffic(&self) -> Traffic {
        self.cx.traffic()
    }

    pub fn status(&self) -> Status<'_> {
        Status(&self.cx)
    }

    pub fn locks(&self) -> Locks<'_> {
        Locks(&self.cx)
    }

    pub fn lender(&self) -> Lender<'_> {
        Lender(&self.cx)
    }

    pub fn cleaner(&self) -> Cleaner<'_> {
        Cleaner(&self.cx)
    }

    pub fn paging(&self) -> Paging<'_> {
        Paging(&self.cx)
    }

    pub fn prefetching(&self) -> Prefetching<'_> {
        Prefetching(&self.cx)
    }

    /// Says that the file will be read. It costs no wait, and does nothing unless the client prefetches.
    pub fn hint(&self, path: impl AsRef<[u8]>) {
        prefetch::hint(&self.cx, self.path(path));
    }

    pub async fn stat(&self, path: impl AsRef<[u8]>) -> Result<Attributes> {
        Ok(self.describe(path, false).await?.attributes.unwrap_or_default())
    }

    /// With `no_follow`, a symbolic link is described with its target.
    pub async fn describe(&self, path: impl AsRef<[u8]>, no_follow: bool) -> Result<StatReply> {
        lookups::describe(&self.cx, self.path(path), StatRequest { no_follow, ..StatRequest::default() }).await
    }

    /// Describes the file at which this client's paths begin, even if that is a directory that has been removed lately.
    pub async fn describe_start(&self) -> Result<StatReply> {
        let request = StatRequest { no_follow: true, even_removed: true, ..StatRequest::default() };
        lookups::describe(&self.cx, self.path(""), request).await
    }

    /// The entries are in the byte order of their names.
    pub async fn list(&self, path: impl AsRef<[u8]>) -> Result<Vec<Entry>> {
        scans::list(&self.cx, self.path(path)).await
    }

    /// Only a symbolic link has a `target`.
    pub async fn make(
        &self,
        path: impl AsRef<[u8]>,
        kind: Kind,
        ownership: Ownership,
        target: &[u8],
    ) -> Result<FileId> {
        names::make(&self.cx, self.path(path), kind, ownership, target, self.needs).await
    }

    pub async fn make_directory(&self, path: impl AsRef<[u8]>) -> Result<()> {
        self.make(path, Kind::Directory, owned(0o755), b"").await.map(drop)
    }

    pub async fn symlink(&self, target: impl AsRef<[u8]>, path: impl AsRef<[u8]>) -> Result<()> {
        self.make(path, Kind::Symlink, owned(0o777), target.as_ref()).await.map(drop)
    }

    pub async fn link(&self, existing: impl AsRef<[u8]>, new: impl AsRef<[u8]>) -> Result<()> {
        self.link_to(existing, self, new).await
    }

    /// `new` begins where the paths of `there` do.
    pub async fn link_to(&self, existing: impl AsRef<[u8]>, there: &Client, new: impl AsRef<[u8]>) -> Result<()> {
        names::link(&self.cx, [self.path(existing), there.path(new)], self.needs).await
    }

    /// Gives its first name to a file from [`Client::open_nameless`].
    pub async fn name_file(&self, file: FileId, name: impl AsRef<[u8]>) -> Result<()> {
        names::name_file(&self.cx, file, self.path(name), self.needs).await
    }

    pub async fn remove_file(&self, path: impl AsRef<[u8]>) -> Result<()> {
        names::remove(&self.cx, self.path(path), false, self.needs).await
    }

    pub async fn remove_directory(&self, path: impl AsRef<[u8]>) -> Result<()> {
        names::remove(&self.cx, self.path(path), true, self.needs).await
    }

    pub async fn rename(&self, from: impl AsRef<[u8]>, to: impl AsRef<[u8]>) -> Result<()> {
        self.rename_to(from, self, to, Renaming::Replace).await
    }

    /// `to` begins where the paths of `there` do.
    pub async fn rename_to(
        &self,
        from: impl AsRef<[u8]>,
        there: &Client,
        to: impl AsRef<[u8]>,
        renaming: Renaming,
    ) -> Result<()> {
        let (from, to) = (self.path(from), there.path(to));
        if self.cx.config.uses_deltas() {
            self.cx.cache().lineage.note_rename(&(self.start, from.names.clone()), (there.start, to.names.clone()));
        }
        names::rename(&self.cx, [from, to], renaming, self.needs).await
    }

    /// Applies the fields of `changes` that are set.
    pub async fn set_attributes(&self, path: impl AsRef<[u8]>, changes: SetAttributesRequest) -> Result<()> {
        names::set_attributes(&self.cx, self.path(path), changes, self.needs).await
    }

    /// Returns once all changes to names and attributes so far would survive a power cut.
    pub async fn sync_names(&self) -> Result<()> {
        names::sync(&self.cx).await
    }

    pub async fn open(&self, path: impl AsRef<[u8]>, mode: OpenMode) -> Result<Handle> {
        self.open_for(0, path, mode).await
    }

    /// `process` tells the prefetcher whose open or exec this is.
    pub async fn open_for(&self, process: u64, path: impl AsRef<[u8]>, mode: OpenMode) -> Result<Handle> {
        self.open_as(process, path, mode, owned(0o644)).await
    }

    /// `ownership` is for a file that has to be created.
    pub async fn open_as(
        &self,
        process: u64,
        path: impl AsRef<[u8]>,
        mode: OpenMode,
        ownership: Ownership,
    ) -> Result<Handle> {
        let is_name = !path.as_ref().is_empty() && !path.as_ref().contains(&b'/');
        let request = OpenRequest {
            path: Some(self.path(&path)),
            write: mode != OpenMode::Read,
            create: matches!(mode, OpenMode::Create | OpenMode::CreateNew).then_some(ownership),
            exclusive: mode == OpenMode::CreateNew,
            ..OpenRequest::default()
        };
        let handle = open::by_path(&self.cx, request, self.needs).await?;
        if is_name {
            self.cx.cache().file(handle.file()).origin.directory = Some(self.start);
        }
        if !path.as_ref().is_empty() {
            self.note_name(&handle, Bytes::copy_from_slice(path.as_ref()));
        }
        prefetch::note_open(&self.cx, process, &handle);
        Ok(handle)
    }

    pub async fn open_by_number(&self, file: FileId, write: bool) -> Result<Handle> {
        open::by_number(&self.cx, file, write, Purpose::default()).await
    }

    /// Makes a file with no name, which belongs to the directory at which this client's paths begin.
    pub async fn open_nameless(&self, ownership: Ownership) -> Result<Handle> {
        let (path, create) = (Some(self.path("")), Some(ownership));
        let request = OpenRequest { path, write: true, create, nameless: true, ..OpenRequest::default() };
        open::by_path(&self.cx, request, self.needs).await
    }

    /// For a caller that opens files by their numbers, and so knows more of them than the client does. The origin is
    /// kept only for a file that is in the cache.
    pub fn note_origin(&self, file: FileId, origin: Origin) {
        if let Some(state) = self.cx.cache().files.get_mut(file) {
            state.origin = origin;
        }
    }

    /// For a caller that has opened a file by its number. Scans go by its directory, and deltas by its name.
    pub fn note_name(&self, handle: &Handle, name: Bytes) {
        if self.cx.config.follows_scans() {
            let directory =
                if name.contains(&b'/') { self.cx.cache().leases.parent(handle.file()) } else { Some(self.start) };
            directory.into_iter().for_each(|directory| handle.note_directory(directory));
        }
        if self.cx.config.uses_deltas() {
            self.cx.cache().lineage.note_open((self.start, name), handle.file(), handle.may_write());
        }
    }

    /// Asks the server whether a file that could not be cached now can.
    pub async fn try_caching(&self, handle: &Handle) -> Result<()> {
        handles::try_caching(&self.cx, handle).await
    }

    /// The result is short only at the end of the file.
    pub async fn read(&self, handle: &Handle, offset: u64, length: u64) -> Result<Vec<u8>> {
        self.read_shared(handle, offset, length).await.map(Vec::from)
    }

    /// The result may refer to the cache's own memory, and keeps up to 1 MiB of that in use.
    pub async fn read_shared(&self, handle: &Handle, offset: u64, length: u64) -> Result<Bytes> {
        files::read(&self.cx, handle, offset, length).await
    }

    /// On an error, a leading part of `data` may have been written.
    pub async fn write(&self, handle: &Handle, offset: u64, data: &[u8]) -> Result<()> {
        files::write(&self.cx, handle, Some(offset), data.into(), &[]).await
    }

    /// Writes without a copy, at the end if there is no offset. A replay may know the `next_changes`: for each block
    /// written, when it will next be written or die, on any rising scale.
    pub async fn write_owned(
        &self,
        handle: &Handle,
        offset: Option<u64>,
        data: Vec<u8>,
        next_changes: &[u64],
    ) -> Result<()> {
        files::write(&self.cx, handle, offset, data.into(), next_changes).await
    }

    /// Writes at the end of the file. Up to 1 MiB stays in one piece, whoever else appends.
    pub async fn append(&self, handle: &Handle, data: &[u8]) -> Result<()> {
        files::write(&self.cx, handle, None, data.into(), &[]).await
    }

    pub async fn truncate(&self, handle: &Handle, size: u64) -> Result<()> {
        files::truncate(&self.cx, handle, size, false).await
    }

    /// Makes the file at least `size` long. Unlike a truncation, it cuts off nothing that another client has added.
    pub async fn lengthen(&self, handle: &Handle, size: u64) -> Result<()> {
        files::truncate(&self.cx, handle, size, true).await
    }

    /// The bytes then read as zeros and take no space. The size stays.
    pub async fn make_hole(&self, handle: &Handle, bytes: Range<u64>) -> Result<()> {
        holes::make(&self.cx, handle, bytes).await
    }

    /// Has the server copy up to `length` bytes, each file at its offset, and returns how many it has. Returns nothing
    /// if the caller is to read and write them itself, because they are few or the server is too old.
    pub async fn copy(&self, from: (&Handle, u64), to: (&Handle, u64), length: u64) -> Result<Option<u64>> {
        copies::copy(&self.cx, from, to, length).await
    }

    /// Finds the first offset from `from` on that has data, or else that lies in a hole. It may lie past the file's
    /// end.
    pub async fn seek(&self, handle: &Handle, from: u64, finds_data: bool) -> Result<u64> {
        holes::seek(&self.cx, handle, from, finds_data).await
    }

    /// Returns once the file's data would survive a power cut, on the server or in this client's NVRAM.
    pub async fn fsync(&self, handle: &Handle) -> Result<()> {
        files::fsync(&self.cx, handle).await
    }

    /// Does what a close owes a caller that cannot wait for the handle's end: the policy's write-back, and the news of
    /// a conflict.
    pub async fn before_close(&self, handle: &Handle) -> Result<()> {
        handles::before_close(&self.cx, handle).await
    }

    /// The handle is closed even if this fails. Data that could not be written stays dirty.
    pub async fn close(&self, handle: Handle) -> Result<()> {
        handles::close(&self.cx, handle).await
    }

    fn path(&self, path: impl AsRef<[u8]>) -> Path {
        Path { start: self.start.0, names: Bytes::copy_from_slice(path.as_ref()) }
    }
}
