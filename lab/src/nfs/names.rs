//! This half of the NFS model walks paths, lists directories and changes names, using cached names where Linux would.
//!
//! Where the cache leads a walk astray, an application would get an error or the wrong file. The trace cannot go on
//! from there, so the model counts a stale lookup and walks the path again at the server.

use std::collections::BTreeMap;

use spritefs_client::Handle;
use spritefs_common::text::quoted;
use spritefs_common::{Error, FileId, Result};
use spritefs_proto::{Kind, Ownership};

use super::{Mount, Procedure};
use crate::model::NameChange;
use crate::replay::refusal;
use crate::trace::paths;

/// What one reply to READDIRPLUS holds, and what an entry takes in it besides its name.
const LISTING_BYTES: usize = 32 << 10;
const ENTRY_BYTES: usize = 148;

/// What a path's last name is wanted for.
#[derive(Clone, Copy, PartialEq)]
pub enum Intent {
    Use,
    /// Its attributes must not have timed out.
    Describe,
    /// Its attributes must come from the server now. This is the "open" of close-to-open.
    Open,
    /// As an open, but a name that is not known to be taken is left to CREATE, which finds its file if it has one.
    Create,
    /// The call that makes the name finds out whether it is taken.
    Make,
}

#[derive(Clone, Copy, Default)]
pub struct Place {
    /// `None` for the root, or if the walk did not get that far.
    directory: Option<FileId>,
    pub file: Option<FileId>,
}

pub struct Names {
    root: FileId,
    /// Files that this client removed while it had them open. NFS keeps them under a hidden name, and we by a handle.
    hidden: BTreeMap<FileId, Handle>,
}

fn last_name(path: &str) -> &str {
    paths::split(path).unwrap_or_default().1
}

impl Names {
    pub fn new(root: FileId) -> Names {
        Names { root, hidden: BTreeMap::new() }
    }

    pub async fn resolve(&self, mount: &mut Mount, path: &str, intent: Intent) -> Result<Place> {
        mount.inodes.trim();
        let cached = self.walk(mount, path, intent, true).await?;
        if let Some(place) = cached {
            let truth = mount.calls.peek(self.root, path).await?.map(|found| FileId(found.file));
            let finds_out = matches!(intent, Intent::Create | Intent::Make) && place.directory.is_some();
            if place.file == truth || (finds_out && place.file.is_none()) {
                return Ok(place);
            }
            mount.calls.counts.stale_lookups += 1;
        }
        Ok(self.walk(mount, path, intent, false).await?.unwrap_or_default())
    }

    /// `None` if the server says that something on the way no longer exists. Linux then walks the path again.
    async fn walk(&self, mount: &mut Mount, path: &str, intent: Intent, trusts: bool) -> Result<Option<Place>> {
        let (mut place, mut is_just_found) = (Place { directory: None, file: Some(self.root) }, false);
        let mut names = paths::names(path).peekable();
        while let Some(name) = names.next() {
            let is_directory = |file: &FileId| mount.inodes.get(*file).is_none_or(|inode| inode.is_directory);
            let Some(directory) = place.file.filter(is_directory) else { return Ok(Some(Place::default())) };
            if !check_access(mount, directory).await? {
                return Ok(None);
            }
            let known = mount.inodes.name(directory, name).filter(|_| trusts);
            let is_left_to_the_call =
                matches!(intent, Intent::Make | Intent::Create) && names.peek().is_none() && trusts;
            is_just_found = known.is_none();
            let file = match known {
                // Linux does not refuse or replace a name on the word of its cache.
                Some(Some(_)) if is_left_to_the_call && intent == Intent::Make => {
                    look_up(mount, directory, name).await?
                }
                Some(file) => file,
                None if is_left_to_the_call => None,
                None => look_up(mount, directory, name).await?,
            };
            place = Place { directory: Some(directory), file };
        }
        let exists = match (place.file.filter(|_| !is_just_found), intent) {
            (Some(file), Intent::Open | Intent::Create) => mount.ask(Procedure::Getattr, file).await?,
            (Some(file), Intent::Describe) => mount.revalidate(file).await?,
            _ => true,
        };
        if let Some(directory) = place.directory.filter(|_| !exists) {
            place.file = look_up(mount, directory, last_name(path)).await?;
        }
        Ok(Some(place))
    }

    /// Also returns whether the file is new.
    pub async fn open(&self, mount: &mut Mount, path: &str, creates: bool) -> Result<(FileId, bool)> {
        let place = self.resolve(mount, path, if creates { Intent::Create } else { Intent::Open }).await?;
        if let Some(file) = place.file {
            return check_access(mount, file).await.map(|_| (file, false));
        }
        let (client, ownership) = (mount.calls.client.clone(), Ownership { mode: 0o644, ..Ownership::default() });
        let making = client.make(path, Kind::File, ownership, b"");
        let is_new = creates && send_change(mount, Procedure::Create, &[place], making).await?;
        let file = self.learn(mount, path, place).await?;
        Ok((file.ok_or_else(|| Error::invalid(format!("{} cannot be opened", quoted(path))))?, is_new))
    }

    /// Takes in the file that a reply says now has this name.
    async fn learn(&self, mount: &mut Mount, path: &str, place: Place) -> Result<Option<FileId>> {
        let found = mount.calls.peek(self.root, path).await?;
        found.iter().for_each(|found| mount.inodes.refresh(found, mount.now));
        let file = found.map(|found| FileId(found.file));
        place.directory.iter().for_each(|directory| mount.inodes.set_name(*directory, last_name(path), file));
        Ok(file)
    }

    /// The names in order, or `None` if the path leads to no directory.
    pub async fn list(&self, mount: &mut Mount, path: &str) -> Result<Option<Vec<String>>> {
        let found = self.resolve(mount, path, Intent::Open).await?.file;
        let is_directory = |file: &FileId| mount.inodes.get(*file).is_some_and(|inode| inode.is_directory);
        let Some(directory) = found.filter(is_directory) else { return Ok(None) };
        check_access(mount, directory).await?;
        if mount.inodes.get(directory).is_none_or(|inode| !inode.is_listed) {
            read_directory(mount, directory).await?;
        }
        let names = mount.inodes.get(directory).into_iter().flat_map(|inode| &inode.names);
        Ok(Some(names.filter(|(_, file)| file.is_some()).map(|(name, _)| name.clone()).collect()))
    }

    /// `place` is where `path` leads. Returns whether the change succeeded.
    pub async fn change(&mut self, mount: &mut Mount, path: &str, place: Place, change: &NameChange) -> Result<bool> {
        if place.directory.is_none() || place.file.is_some() == (*change == NameChange::Mkdir) {
            return Ok(false);
        }
        let client = mount.calls.client.clone();
        let succeeded = match change {
            NameChange::Mkdir => send_change(mount, Procedure::Mkdir, &[place], client.make_directory(path)).await?,
            NameChange::Rmdir => send_change(mount, Procedure::Rmdir, &[place], client.remove_directory(path)).await?,
            NameChange::Delete => {
                let is_hidden = self.hide_if_open(mount, place).await?;
                let procedure = if is_hidden { Procedure::Rename } else { Procedure::Remove };
                send_change(mount, procedure, &[place], client.remove_file(path)).await?
            }
            NameChange::Rename(to) => {
                let there = self.resolve(mount, to, Intent::Make).await?;
                if there.file == place.file {
                    return Ok(true);
                } else if self.hide_if_open(mount, there).await? {
                    mount.calls.describe(Procedure::Rename, self.root).await?;
                }
                let succeeded = send_change(mount, Procedure::Rename, &[place, there], client.rename(path, to)).await?;
                if let Some(directory) = there.directory.filter(|_| succeeded) {
                    mount.inodes.set_name(directory, last_name(to), place.file);
                    there.file.iter().for_each(|replaced| mount.inodes.forget(*replaced));
                }
                succeeded
            }
            NameChange::Link(new) => {
                let there = self.resolve(mount, new, Intent::Make).await?;
                let succeeded = send_change(mount, Procedure::Link, &[there], client.link(path, new)).await?;
                self.learn(mount, new, there).await?;
                succeeded
            }
        };
        match (change, place.directory.zip(place.file)) {
            (NameChange::Mkdir, _) => _ = self.learn(mount, path, place).await?,
            (NameChange::Rename(_), Some((directory, file))) if succeeded => {
                mount.inodes.set_name(directory, last_name(path), None);
                mount.inodes.expire(file);
            }
            (NameChange::Delete | NameChange::Rmdir, Some((directory, file))) if succeeded => {
                mount.inodes.set_name(directory, last_name(path), None);
                mount.inodes.forget(file);
            }
            _ => {}
        }
        Ok(succeeded)
    }

    /// Before a name goes. Returns whether its file is open here, and so has to be renamed out of the way.
    async fn hide_if_open(&mut self, mount: &mut Mount, place: Place) -> Result<bool> {
        let Some((directory, file)) = place.directory.zip(place.file) else { return Ok(false) };
        if !mount.inodes.is_open(file) || self.hidden.contains_key(&file) {
            return Ok(false);
        }
        mount.calls.look_up(directory, &format!(".nfs{:024x}", file.0)).await?;
        self.hidden.extend(mount.calls.open(file, false).await?.map(|handle| (file, handle)));
        Ok(true)
    }

    /// The last close of a hidden file removes it.
    pub async fn closed(&mut self, mount: &mut Mount, file: FileId) -> Result<()> {
        let Some(handle) = (!mount.inodes.is_open(file)).then(|| self.hidden.remove(&file)).flatten() else {
            return Ok(());
        };
        let client = mount.calls.client.clone();
        mount.inodes.forget(file);
        mount.calls.count((Procedure::Remove, Some(file), false), client.close(handle)).await
    }
}

/// The kernel checks the right to search each directory of a path, and to use its file. Returns whether that exists.
async fn check_access(mount: &mut Mount, file: FileId) -> Result<bool> {
    let has_access = |mount: &Mount| mount.inodes.get(file).is_some_and(|inode| inode.has_access);
    let exists = (!has_access(mount) || mount.revalidate(file).await?)
        && (has_access(mount) || mount.ask(Procedure::Access, file).await?);
    mount.inodes.update(file, |inode| inode.has_access = exists);
    Ok(exists)
}

/// LOOKUP brings the directory's attributes too.
async fn look_up(mount: &mut Mount, directory: FileId, name: &str) -> Result<Option<FileId>> {
    let found = mount.calls.look_up(directory, name).await?;
    let brought = [mount.calls.peek(directory, "").await?, found];
    brought.iter().flatten().for_each(|attributes| mount.inodes.refresh(attributes, mount.now));
    let file = found.map(|found| FileId(found.file));
    mount.inodes.set_name(directory, name, file);
    Ok(file)
}

/// READDIRPLUS brings every entry's attributes.
async fn read_directory(mount: &mut Mount, directory: FileId) -> Result<()> {
    let client = mount.calls.client.within(directory);
    let entries = mount.calls.count((Procedure::Readdirplus, None, true), client.list("")).await?;
    let bytes: usize = entries.iter().map(|entry| ENTRY_BYTES + entry.name.len().next_multiple_of(4)).sum();
    for _ in 0..bytes / LISTING_BYTES {
        mount.calls.describe(Procedure::Readdirplus, directory).await?;
    }
    mount.calls.peek(directory, "").await?.iter().for_each(|found| mount.inodes.refresh(found, mount.now));
    mount.inodes.update(directory, |inode| {
        inode.names.retain(|_, file| file.is_none());
        inode.is_listed = true;
    });
    for entry in entries {
        let file = FileId(entry.file);
        mount.calls.peek(file, "").await?.iter().for_each(|found| mount.inodes.refresh(found, mount.now));
        mount.inodes.set_name(directory, &String::from_utf8_lossy(&entry.name), Some(file));
    }
    Ok(())
}

/// Sends a change to the directories of `places`, and takes in their attributes. Returns whether it succeeded.
async fn send_change<T>(
    mount: &mut Mount,
    procedure: Procedure,
    places: &[Place],
    call: impl Future<Output = Result<T>>,
) -> Result<bool> {
    let mut before = BTreeMap::new();
    for directory in places.iter().filter_map(|place| place.directory) {
        before.extend(mount.calls.peek(directory, "").await?.map(|attributes| (directory, attributes)));
    }
    let succeeded = refusal(mount.calls.count((procedure, None, true), call).await)?.is_some();
    for (directory, before) in before {
        let after = mount.calls.peek(directory, "").await?;
        after.iter().for_each(|after| mount.inodes.refresh_after_change(&before, after, mount.now));
    }
    Ok(succeeded)
}
