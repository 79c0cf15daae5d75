//! This module imports captures of NFS traffic. The readers for nfsdump and tshark both produce [`Call`]s, which this
//! module turns into events.
//!
//! NFS names a file by its handle, and has no opens or closes. So a file's path is made of handles:
//! `/SERVER/DIRECTORY/FILE`, with the directory in which the capture first found the file, or else `unknown`. The path
//! never changes. Names are followed only to learn which file a removal means.

pub mod nfsdump;
pub mod tshark;

use std::collections::BTreeMap;

use spritefs_common::Result;

use super::inventory::Inventory;
use super::recording::Recording;
use super::{Access, Builder, Op, paths};

const CACHED_NOTE: &str = "this traffic has passed through the NFS clients' caches, so their hits are not in it";
/// How much is kept of a name that a lookup did not find. More would add nothing, and might pass the limit on names.
const MISSING_NAME_CHARS: usize = 20;

/// A directory's handle, and a name in it.
type Name<'a> = (&'a str, &'a str);

/// What a reply says of a file.
#[derive(Clone, Copy)]
struct Attributes {
    is_directory: bool,
    size: u64,
    links: u64,
}

/// What a call did to the file whose handle comes with it.
enum Call<'a> {
    Stat,
    List,
    /// Without its reply, the length is only what the client asked for.
    Read {
        offset: u64,
        length: u64,
        is_confirmed: bool,
    },
    Write {
        offset: u64,
        length: u64,
        is_stable: bool,
    },
    Commit,
    Truncate {
        length: u64,
    },
    /// The handle is the one that the reply gave.
    Found(Name<'a>),
    Created(Name<'a>),
    /// For the next three, the handle is the directory's.
    NotFound(&'a str),
    Remove(&'a str),
    Rename(&'a str, Name<'a>),
    Link(Name<'a>),
}

struct File {
    path: String,
    links: u64,
}

/// What the captures have shown of the servers' files.
#[derive(Default)]
pub struct Exports {
    inventory: Inventory,
    /// By `/SERVER/HANDLE`, which is also the path of a directory.
    files: BTreeMap<String, File>,
    /// From a directory's path and a name to the file's key.
    names: BTreeMap<(String, String), String>,
}

/// A handle or an address, as one level of a path.
fn level(text: &str) -> String {
    format!("/{}", text.replace(['/', '.'], "_"))
}

fn key(server: &str, handle: &str) -> String {
    paths::normalize(&(level(server) + &level(handle)))
}

impl Exports {
    pub fn finish(&mut self, builder: &mut Builder) -> Result<()> {
        std::mem::take(&mut self.inventory).finish(builder)
    }

    fn take(
        &mut self,
        recording: &mut Recording,
        (server, handle): (&str, &str),
        call: Call,
        attributes: Option<Attributes>,
    ) -> Result<()> {
        let own = key(server, handle);
        let entry = |(directory, name): Name| (key(server, directory), name.to_owned());
        let is_directory = attributes.map_or_else(|| self.inventory.knows(&own), |found| found.is_directory);
        match call {
            Call::List => return self.on_directory(recording, &own, Op::List),
            Call::Stat | Call::Found(_) | Call::Created(_) if is_directory => {
                return self.on_directory(recording, &own, Op::Stat);
            }
            Call::NotFound(name) => {
                self.inventory.found(recording, &own, true)?;
                self.names.remove(&entry((handle, name)));
                let name: String = name.chars().take(MISSING_NAME_CHARS).collect();
                return recording.emit("", "", &format!("{own}{}~", level(&name)), Op::Stat);
            }
            Call::Remove(name) => return self.unlink(recording, &entry((handle, name))),
            Call::Rename(name, to) => {
                let moved = self.names.remove(&entry((handle, name)));
                if moved.is_none() || moved.as_ref() != self.names.get(&entry(to)) {
                    self.unlink(recording, &entry(to))?;
                }
                self.names.extend(moved.map(|file| (entry(to), file)));
                return Ok(());
            }
            _ => {}
        }
        let directory = if let Call::Found(name) | Call::Created(name) = call { name.0 } else { "unknown" };
        let path = || paths::normalize(&(key(server, directory) + &level(handle)));
        let file = self.files.entry(own.clone()).or_insert_with(|| File { path: path(), links: 1 });
        let one_more = u64::from(matches!(call, Call::Link(_)));
        file.links = attributes.map_or(file.links.saturating_add(one_more), |found| found.links);
        let path = file.path.clone();
        if let Call::Found(name) | Call::Created(name) | Call::Link(name) = call {
            self.names.insert(entry(name), own);
        }
        self.on_file(recording, &path, call, attributes.map(|found| found.size))
    }

    fn on_directory(&mut self, recording: &mut Recording, path: &str, op: Op) -> Result<()> {
        self.inventory.found(recording, path, true)?;
        recording.emit("", "", path, op)
    }

    /// `size` is the file's after the call.
    fn on_file(&mut self, recording: &mut Recording, path: &str, call: Call, size: Option<u64>) -> Result<()> {
        let inventory = &mut self.inventory;
        let is_first_sight = !inventory.knows(path);
        if matches!(call, Call::Created(_)) && is_first_sight && size.is_none_or(|size| size == 0) {
            inventory.made(recording, path, false, 0);
            return [Op::Create(Access::Write), Op::Close]
                .into_iter()
                .try_for_each(|op| recording.emit("", "", path, op));
        }
        inventory.found(recording, path, false)?;
        let (op, is_stable) = match call {
            Call::Read { offset, length, is_confirmed } => {
                match offset.saturating_add(length) {
                    _ if length == 0 => {}
                    end if is_confirmed => inventory.confirm_read(recording, path, end)?,
                    end => inventory.observe(recording, path, end),
                }
                (Op::Read { offset, length }, false)
            }
            Call::Write { offset, length, is_stable } => {
                inventory.written(recording, path, offset, length);
                (Op::Write { offset, length }, is_stable)
            }
            Call::Truncate { length } => {
                inventory.made(recording, path, false, length);
                (Op::Truncate { length }, false)
            }
            // A create may find the file there, and empty it.
            Call::Created(_) if size == Some(0) && inventory.size(path) > 0 => {
                inventory.made(recording, path, false, 0);
                (Op::Truncate { length: 0 }, false)
            }
            Call::Commit => (Op::Fsync, false),
            _ => (Op::Stat, false),
        };
        // Later sizes may include writes whose replies are still to come.
        size.filter(|_| is_first_sight).inspect(|size| inventory.observe(recording, path, *size));
        [op].into_iter().chain(is_stable.then_some(Op::Fsync)).try_for_each(|op| recording.emit("", "", path, op))
    }

    /// Deletes the file if the capture shows that this was its last name.
    fn unlink(&mut self, recording: &mut Recording, name: &(String, String)) -> Result<()> {
        let last = self.names.remove(name).filter(|key| {
            self.files.get_mut(key).is_some_and(|file| {
                file.links = file.links.saturating_sub(1);
                file.links == 0
            })
        });
        let Some(File { path, .. }) = last.and_then(|key| self.files.remove(&key)) else {
            return self.on_directory(recording, &name.0, Op::Stat);
        };
        self.inventory.removed(recording.builder, &path)?;
        recording.emit("", "", &path, Op::Delete)
    }
}
