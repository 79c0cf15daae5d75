//! Who has a handle of which file, and which of them may be caching it. This is the state of Sprite's protocol.
//!
//! A file is here only while it is in use. Its last writer is in its inode, so that this table stays small.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use spritefs_common::{ClientId, FileId};

/// Lets one open of a file at a time call clients back, so that new opens cannot undo its work. Reads and write-backs
/// do not take it, so they can land while its holder waits.
pub type OpenLock = Arc<tokio::sync::Mutex<()>>;

#[derive(Default)]
struct OpenFile {
    lock: OpenLock,
    /// Calls that hold or wait for the lock.
    pins: usize,
    openers: BTreeMap<ClientId, Opener>,
}

#[derive(Default)]
pub(super) struct Opener {
    handles: BTreeSet<u64>,
    write_handles: BTreeSet<u64>,
    pub is_caching: bool,
}

impl Opener {
    pub fn is_writing(&self) -> bool {
        !self.write_handles.is_empty()
    }
}

/// All that opening or closing one handle changes. The default is a closed handle.
#[derive(Clone, Copy, Default)]
pub(super) struct HandleState {
    pub is_open: bool,
    pub writes: bool,
    /// This is the same for all of the client's handles of the file.
    pub is_caching: bool,
}

#[derive(Default)]
pub struct Opens {
    files: BTreeMap<FileId, OpenFile>,
    handles: BTreeMap<ClientId, BTreeSet<(FileId, u64)>>,
}

impl Opens {
    /// Whether the file is open, or is being opened.
    pub fn is_in_use(&self, file: FileId) -> bool {
        self.files.contains_key(&file)
    }

    /// Whether an open holds the file's lock, or waits for it.
    pub fn is_being_opened(&self, file: FileId) -> bool {
        self.files.get(&file).is_some_and(|open| open.pins > 0)
    }

    pub fn is_open(&self, file: FileId) -> bool {
        self.openers(file).next().is_some()
    }

    pub fn has_writer(&self, file: FileId) -> bool {
        self.openers(file).any(|(_, opener)| opener.is_writing())
    }

    pub fn has_open(&self, file: FileId, client: ClientId) -> bool {
        self.opener(file, client).is_some()
    }

    pub fn is_writing(&self, file: FileId, client: ClientId) -> bool {
        self.opener(file, client).is_some_and(Opener::is_writing)
    }

    /// The clients whose handles rule out a lease for reading, or for writing.
    pub fn in_way_of_lease(&self, file: FileId, write: bool) -> impl Iterator<Item = ClientId> {
        self.openers(file).filter(move |(_, opener)| write || opener.is_writing()).map(|(client, _)| client)
    }

    pub fn handle_count(&self, client: ClientId) -> usize {
        self.handles.get(&client).map_or(0, BTreeSet::len)
    }

    pub(super) fn handles_of(&self, client: ClientId) -> impl Iterator<Item = (FileId, u64)> {
        self.handles.get(&client).into_iter().flatten().copied()
    }

    pub(super) fn openers(&self, file: FileId) -> impl Iterator<Item = (ClientId, &Opener)> {
        self.files.get(&file).into_iter().flat_map(|open| &open.openers).map(|(client, opener)| (*client, opener))
    }

    pub(super) fn get(&self, file: FileId, client: ClientId, handle: u64) -> HandleState {
        self.opener(file, client).map_or_else(HandleState::default, |opener| HandleState {
            is_open: opener.handles.contains(&handle),
            writes: opener.write_handles.contains(&handle),
            is_caching: opener.is_caching,
        })
    }

    pub(super) fn set(&mut self, file: FileId, client: ClientId, handle: u64, state: HandleState) {
        let of_client = self.handles.entry(client).or_default();
        set_member(of_client, (file, handle), state.is_open);
        if of_client.is_empty() {
            self.handles.remove(&client);
        }
        self.change(file, |open| {
            let opener = open.openers.entry(client).or_default();
            set_member(&mut opener.handles, handle, state.is_open);
            set_member(&mut opener.write_handles, handle, state.is_open && state.writes);
            opener.is_caching = state.is_caching;
            if opener.handles.is_empty() {
                open.openers.remove(&client);
            }
        });
    }

    pub(super) fn note_stopped_caching(&mut self, file: FileId, client: ClientId) {
        self.change(file, |open| {
            open.openers.get_mut(&client).into_iter().for_each(|opener| opener.is_caching = false)
        });
    }

    pub(super) fn pin(&mut self, file: FileId) -> OpenLock {
        let open = self.files.entry(file).or_default();
        open.pins += 1;
        open.lock.clone()
    }

    pub(super) fn unpin(&mut self, file: FileId) {
        self.change(file, |open| open.pins -= 1);
    }

    fn opener(&self, file: FileId, client: ClientId) -> Option<&Opener> {
        self.files.get(&file)?.openers.get(&client)
    }

    fn change(&mut self, file: FileId, change: impl FnOnce(&mut OpenFile)) {
        let open = self.files.entry(file).or_default();
        change(open);
        if open.pins == 0 && open.openers.is_empty() {
            self.files.remove(&file);
        }
    }
}

fn set_member<T: Ord>(set: &mut BTreeSet<T>, item: T, is_member: bool) {
    _ = if is_member { set.insert(item) } else { set.remove(&item) };
}
