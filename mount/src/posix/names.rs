//! Looking names up, and changing them.

use bytes::Bytes;
use fuser::Errno;
use spritefs_client::{Client, Needs, Renaming};
use spritefs_common::limits::MAX_NAME;
use spritefs_common::{Clock, Error, ErrorKind, FileId, Result, WallClock};
use spritefs_proto::{Attributes, Kind, Ownership, StatReply, redirection};
use tokio::time::Instant;

use super::FileSystem;
use crate::NodeId;
use crate::caller::Caller;
use crate::failure::{Outcome, in_directory};
use crate::kernel::{Hazard, Lends, Named};
use crate::tree::Located;

/// A file that is to be made.
pub struct New {
    pub kind: Kind,
    pub ownership: Ownership,
    /// Of a symbolic link.
    pub target: Vec<u8>,
}

impl FileSystem {
    /// The client, for a change to this directory's entries.
    pub(super) fn changer(&self, caller: Caller, directory: &Located) -> Client {
        let yields = self.may_yield(caller, &[directory.node]);
        directory.client.needing(Needs { yields, ..Needs::default() })
    }

    pub async fn look_up(&self, caller: Caller, directory: NodeId, name: &[u8]) -> Outcome<Named> {
        if name.len() > MAX_NAME {
            return Err(Errno::ENAMETOOLONG.into());
        }
        let directory = self.tree.locate(directory);
        let is_plain = !caller.is_retrying && self.border(&directory, name).is_none();
        let named = match is_plain.then(|| self.kernel.look_up(caller.thread, &directory, name)).flatten() {
            Some(named) => named,
            None => match self.find_for(caller, &directory, name).await? {
                Some((file, found)) => self.answer_lookup(caller, (&directory, name), file, found).await?,
                None => self.kernel.miss(caller.thread, &directory, name),
            },
        };
        match named.file {
            Some(file) => self.note_name(file.node, name),
            None => self.check_miss(caller, (directory.node, name))?,
        }
        self.recorder.looked_up(caller, directory.node, name, named.file);
        Ok(named)
    }

    pub(super) async fn find(&self, directory: &Located, name: &[u8]) -> Outcome<Option<(Located, StatReply)>> {
        let border = match self.border(directory, name) {
            Some(border) => border,
            None => match directory.client.describe(name, true).await {
                Ok(found) => {
                    return Ok(Some((directory.beside(FileId(found.attributes.unwrap_or_default().file)), found)));
                }
                Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::Stale) => return Ok(None),
                Err(error) if error.kind() == ErrorKind::Elsewhere => {
                    let node = self.tree.cross(&redirection(&error), |server| self.borrow_from(server)).await?;
                    self.borders.lock().insert((directory.node, name.to_vec()), node);
                    self.tree.locate(node)
                }
                Err(error) => return Err(error.into()),
            },
        };
        let found = border.client.describe("", true).await?;
        Ok(Some((border, found)))
    }

    async fn answer_lookup(
        &self,
        caller: Caller,
        (directory, name): (&Located, &[u8]),
        file: Located,
        found: StatReply,
    ) -> Outcome<Named> {
        let place = (directory.node, name);
        let (mut hazard, mut also) = (self.kernel.state().check_lookup(caller.thread, place, file.node), None);
        let is_directory = found.attributes.is_some_and(|found| found.kind() == Kind::Directory);
        // Refused a name that it had, such an open keeps the directory's lock and goes on to make the name.
        let creates = hazard.is_some() && caller.system_call().is_some_and(|call| call.creates());
        if creates && !is_directory {
            hazard = None;
        } else if let Some(Hazard::SeenAs((other, other_name))) = hazard {
            let there = self.find(&self.tree.locate(other), &other_name).await?;
            hazard = match !is_directory && there.is_some_and(|(there, _)| there.node == file.node) {
                true => None,
                false if caller.is_retrying => Some(Hazard::Unmovable),
                false => Some(Hazard::Stale),
            };
            also = Some(other);
        }
        if hazard == Some(Hazard::Dead) {
            hazard = Some(Hazard::Unmovable);
        } else if hazard.is_some() && self.relocator.is_walker(caller.thread) {
            // Its whole purpose is to have the kernel try the move.
            hazard = Some(Hazard::Moved);
        } else if (creates && hazard == Some(Hazard::Stale))
            || (hazard.is_some() && caller.system_call().is_some_and(|call| call.makes_name()))
        {
            hazard = Some(Hazard::Unmovable);
        } else if hazard == Some(Hazard::Stale) {
            self.kernel.expect_retry(caller.thread, also.as_slice(), false).await;
            self.kernel.state().refuse_lookup(caller.thread, place, Instant::now());
            return Err(Errno::ESTALE.into());
        }
        hazard
            .as_ref()
            .inspect(|hazard| tracing::debug!(thread = caller.thread, node = file.node, ?hazard, "a lookup"));
        let file = if hazard == Some(Hazard::Unmovable) { self.tree.stand_in_for(file) } else { file };
        let attributes = found.attributes.unwrap_or_default();
        // A retry must ask about a directory before it locks it.
        let must_ask = caller.is_retrying && attributes.kind() == Kind::Directory;
        let lends = if must_ask { Lends::Name } else { Lends::Both };
        let named = self.kernel.introduce(Some(caller.thread), (directory, name), &file, attributes, lends);
        if !found.target.is_empty() {
            self.kernel.with(file.node, |inode| inode.target = Bytes::copy_from_slice(&found.target));
        }
        if hazard == Some(Hazard::Moved) {
            self.kernel.expire_attributes(directory.node).await;
        }
        Ok(named)
    }

    pub fn forget(&self, node: NodeId, lookups: u64) {
        if self.kernel.state().forget(node, lookups) {
            self.tree.forget(node);
        }
    }

    fn border(&self, directory: &Located, name: &[u8]) -> Option<Located> {
        let borders = self.borders.lock();
        let node = if borders.is_empty() { None } else { borders.get(&(directory.node, name.to_vec())) };
        node.map(|node| self.tree.locate(*node))
    }

    pub async fn make(&self, caller: Caller, directory: NodeId, name: &[u8], new: New) -> Outcome<Named> {
        let directory = self.tree.locate(directory);
        let ownership = self.inherit(&directory, new.kind, new.ownership);
        // The kernel does not retry `bind`, which is what makes a socket.
        let client = if new.kind == Kind::Socket { directory.client.clone() } else { self.changer(caller, &directory) };
        let made = client.make(name, new.kind, ownership, &new.target).await.map_err(in_directory)?;
        self.note_change(&directory, name).await;
        let named = self.introduce_new(&directory, name, made, &New { ownership, ..new }, Lends::Name)?;
        self.recorder.made(caller, directory.node, name, named.file);
        Ok(named)
    }

    /// The attributes are not lent, so they need be no more than the file's at its birth.
    pub(super) fn introduce_new(
        &self,
        directory: &Located,
        name: &[u8],
        file: FileId,
        new: &New,
        lends: Lends,
    ) -> Outcome<Named> {
        let attributes = Attributes::of_new(file, new.kind, new.ownership, &new.target, WallClock.now())?;
        Ok(self.kernel.introduce(None, (directory, name), &directory.beside(file), attributes, lends))
    }

    /// What a set-group-ID directory passes on. The kernel has just had its attributes, to check the caller's rights.
    pub(super) fn inherit(&self, directory: &Located, kind: Kind, wanted: Ownership) -> Ownership {
        let above = self.kernel.last_attributes(directory.node).ownership.unwrap_or_default();
        match (above.mode & libc::S_ISGID != 0, kind) {
            (false, _) => wanted,
            (true, Kind::Directory) => Ownership { group: above.group, mode: wanted.mode | libc::S_ISGID, ..wanted },
            (true, _) => Ownership { group: above.group, ..wanted },
        }
    }

    pub async fn link(&self, caller: Caller, file: NodeId, directory: NodeId, name: &[u8]) -> Outcome<Named> {
        let (file, directory) = (self.tree.locate(file), self.tree.locate(directory));
        if !file.shares_server_with(&directory) {
            return Err(Errno::EXDEV.into());
        }
        let (there, is_first) =
            (self.changer(caller, &directory), self.kernel.with(file.node, |inode| inode.is_nameless));
        let linked = match is_first {
            Some(true) => there.name_file(file.file, name).await,
            _ => there.within(file.file).link_to("", &there, name).await,
        };
        linked.map_err(in_directory)?;
        self.kernel.with(file.node, |inode| inode.is_nameless = false);
        self.note_change(&directory, name).await;
        self.recorder.linked(caller, file.node, directory.node, name);
        // The link has been made, whatever has become of the file since.
        let attributes = file.attributes().await.unwrap_or_else(|_| self.kernel.last_attributes(file.node));
        Ok(self.kernel.introduce(None, (&directory, name), &file, attributes, Lends::Name))
    }

    pub async fn remove(&self, caller: Caller, directory: NodeId, name: &[u8], is_directory: bool) -> Outcome<()> {
        let directory = self.tree.locate(directory);
        let (client, inside) = (self.changer(caller, &directory), self.subdirectories(&[(directory.node, name)]));
        let removed = if is_directory { client.remove_directory(name).await } else { client.remove_file(name).await };
        self.unless_yielded(caller, removed, &inside).await?;
        self.kernel.state().removed(caller.thread, (directory.node, name));
        self.note_change(&directory, name).await;
        self.recorder.removed(caller, directory.node, name, is_directory);
        Ok(())
    }

    pub async fn rename(
        &self,
        caller: Caller,
        from: (NodeId, &[u8]),
        to: (NodeId, &[u8]),
        renaming: Renaming,
    ) -> Outcome<()> {
        let (here, there, is_exchange) =
            (self.tree.locate(from.0), self.tree.locate(to.0), renaming == Renaming::Exchange);
        if !here.shares_server_with(&there) {
            return Err(Errno::EXDEV.into());
        }
        let (inside, yields) = (self.subdirectories(&[from, to]), self.may_yield(caller, &[from.0, to.0]));
        let moving = self.kernel.begin_rename(&[[from, to], [to, from]][..1 + usize::from(is_exchange)], yields);
        let renamed = match &moving {
            Some(moving) => {
                let client = here.client.needing(Needs { yields, watches: moving.moves_lent_name, ..Needs::default() });
                client.rename_to(from.1, &there.client, to.1, renaming).await
            }
            None => Err(Error::new(ErrorKind::Yielded, "the rename waits for its name to be taken back")),
        };
        self.unless_yielded(caller, renamed, &inside).await?;
        self.kernel.state().renamed(caller.thread, from, to, is_exchange);
        [from.0, to.0].into_iter().for_each(|directory| self.kernel.changed(directory));
        // It may hold the lock of a stand-in's real directory, so it cannot wait for notices there.
        if here.is_stand_in() || there.is_stand_in() {
            let kernel = self.kernel.clone();
            tokio::spawn(async move { kernel.let_go_of_all().await });
        }
        self.recorder.renamed(caller, from, to, is_exchange);
        Ok(())
    }

    /// The directories that the kernel has under these names. Their attributes are noted, in case they are about to go.
    fn subdirectories(&self, places: &[(NodeId, &[u8])]) -> Vec<NodeId> {
        let known =
            places.iter().filter_map(|(directory, name)| self.kernel.state().inodes.subdirectory(*directory, name));
        known.inspect(|node| _ = self.kernel.describe(&self.tree.locate(*node), None, false)).collect()
    }

    /// The kernel holds the locks of the directories `inside` too, and will again in a retry.
    async fn unless_yielded(&self, caller: Caller, outcome: Result<()>, inside: &[NodeId]) -> Outcome<()> {
        if outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::Yielded) {
            self.kernel.expect_retry(caller.thread, inside, true).await;
        }
        outcome.map_err(in_directory)
    }

    /// The kernel knows that this mount has changed the directory's entries, unless that was through a stand-in.
    pub(super) async fn note_change(&self, directory: &Located, name: &[u8]) {
        self.kernel.changed(directory.node);
        if directory.is_stand_in() {
            self.kernel.let_go_of_entry(self.tree.real(directory.node), name).await;
        }
    }
}
