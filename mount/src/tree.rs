//! Which server's client, and which of its files, a node is.
//!
//! A node's number is its file's with the bits rearranged, and the server's place in the top byte. The mount's root
//! changes numbers with file 1, as the kernel wants. So numbers need no table, and are the same at the next mount.
//!
//! A *stand-in* is a second node for a file. It is given where the kernel would go wrong on seeing the real one, and
//! nothing of it is lent, so the next use of the name finds the real one again. Each has a new number, or the kernel
//! could go wrong over an earlier one in the same way.

use std::collections::BTreeMap;

use bytes::Bytes;
use parking_lot::{Mutex, RwLock};
use spritefs_client::DataVersion;
use spritefs_client::{Client, Domains};
use spritefs_common::text::quoted;
use spritefs_common::{Error, FileId, Result};
use spritefs_proto::{Attributes, Kind};

use crate::NodeId;

pub const ROOT: NodeId = 1;
const SERVER_SHIFT: u32 = 56;
/// No file has this bit, since a server never gives out half of a run's numbers.
pub const STAND_IN: u64 = 1 << 55;
/// A file's number is the count of its server's starts, above 40 bits of a counter. These low bits of the counter stay,
/// and the starts come next. So a number fits a 32-bit program until there have been 128 starts, or 2^25 files in one.
const LOW_BITS: u32 = 25;
const START_BITS: u32 = 16;

/// Rotates the bits between [`LOW_BITS`] and [`SERVER_SHIFT`] to the left.
fn rotate(number: u64, by: u32) -> u64 {
    const WIDTH: u32 = SERVER_SHIFT - LOW_BITS;
    let mask = (1 << WIDTH) - 1;
    let middle = number >> LOW_BITS & mask;
    (number & !(mask << LOW_BITS)) | ((middle << by | middle >> (WIDTH - by)) & mask) << LOW_BITS
}

fn packed(file: FileId) -> u64 {
    rotate(file.0, START_BITS)
}

fn unpacked(number: u64) -> FileId {
    FileId(rotate(number, SERVER_SHIFT - LOW_BITS - START_BITS))
}

/// Turns one server's file numbers into nodes.
#[derive(Clone, Copy)]
pub struct Numbering {
    server: u64,
    root: u64,
}

impl Numbering {
    /// `None` for a node of another server, and for a stand-in.
    pub fn file(self, node: NodeId) -> Option<FileId> {
        let number = swap_root(self.root, node);
        (number >> SERVER_SHIFT == self.server && node & STAND_IN == 0)
            .then_some(unpacked(number ^ (self.server << SERVER_SHIFT)))
    }

    pub fn node(self, file: FileId) -> NodeId {
        swap_root(self.root, packed(file) ^ (self.server << SERVER_SHIFT))
    }
}

fn swap_root(root: u64, number: u64) -> u64 {
    match number {
        ROOT => root,
        _ if number == root => ROOT,
        _ => number,
    }
}

/// A node, for calls: the paths of `client` begin at it.
#[derive(Clone)]
pub struct Located {
    pub node: NodeId,
    pub file: FileId,
    pub client: Client,
    pub numbering: Numbering,
}

impl Located {
    /// Another file of the same server.
    pub fn beside(&self, file: FileId) -> Located {
        Located { node: self.numbering.node(file), file, client: self.client.within(file), ..*self }
    }

    pub async fn attributes(&self) -> Result<Attributes> {
        Ok(self.client.describe("", true).await?.attributes.unwrap_or_default())
    }

    pub fn data_version(&self) -> Option<DataVersion> {
        self.client.lender().contents(self.file).map(|contents| contents.data_version)
    }

    pub fn is_stand_in(&self) -> bool {
        self.node & STAND_IN != 0
    }

    pub fn shares_server_with(&self, other: &Located) -> bool {
        self.numbering.server == other.numbering.server
    }
}

#[derive(Default)]
struct StandIns {
    real_nodes: BTreeMap<NodeId, NodeId>,
    made: u64,
}

pub struct Tree {
    pub domains: Domains,
    root: u64,
    /// That of the root first; the others as they are reached.
    servers: RwLock<Vec<Client>>,
    stand_ins: Mutex<StandIns>,
    /// The names at which other servers' parts begin.
    borders: Mutex<BTreeMap<(NodeId, Vec<u8>), NodeId>>,
}

impl Tree {
    /// Also returns the root's attributes.
    pub async fn at(domains: Domains, path: &str) -> Result<(Tree, Attributes)> {
        let error = match find(&domains, path.as_bytes()).await {
            Ok((client, root)) if root.kind() == Kind::Directory => {
                let (servers, (stand_ins, borders)) = (RwLock::new(vec![client]), Default::default());
                return Ok((Tree { domains, root: packed(FileId(root.file)), servers, stand_ins, borders }, root));
            }
            Ok(_) => Error::invalid(format!("{} is not a directory; only one can be mounted", quoted(path))),
            Err(error) => error.at(format_args!("cannot mount {}", quoted(path))),
        };
        _ = domains.detach().await;
        Err(error)
    }

    pub fn stand_in_for(&self, file: Located) -> Located {
        let StandIns { real_nodes, made } = &mut *self.stand_ins.lock();
        *made += 1;
        real_nodes.insert(STAND_IN | *made, file.node);
        Located { node: STAND_IN | *made, ..file }
    }

    /// The node itself, unless it is a stand-in. This is the number that `stat` shows.
    pub fn real(&self, node: NodeId) -> NodeId {
        if node & STAND_IN == 0 { node } else { self.stand_ins.lock().real_nodes.get(&node).copied().unwrap_or(node) }
    }

    /// The kernel no longer has the node.
    pub fn forget(&self, node: NodeId) {
        self.stand_ins.lock().real_nodes.remove(&node);
    }

    pub fn locate(&self, node: NodeId) -> Located {
        let (number, servers) = (swap_root(self.root, self.real(node)), self.servers.read());
        let server = (number >> SERVER_SHIFT).min(servers.len() as u64 - 1);
        let (file, numbering) = (unpacked(number ^ (server << SERVER_SHIFT)), Numbering { server, root: self.root });
        Located { node, file, client: servers[server as usize].within(file), numbering }
    }

    /// The top of another server's part, if that is known to begin at this name.
    pub fn border(&self, directory: NodeId, name: &[u8]) -> Option<Located> {
        let borders = self.borders.lock();
        let node = if borders.is_empty() { None } else { borders.get(&(directory, name.to_vec())) };
        node.map(|node| self.locate(*node))
    }

    /// The directory and the name at which another server's part begins with `top`.
    pub fn border_at(&self, top: NodeId) -> Option<(NodeId, Bytes)> {
        let borders = self.borders.lock();
        borders.iter().find(|(_, node)| **node == top).map(|((parent, name), _)| (*parent, name.clone().into()))
    }

    /// Follows a redirection from this place. `welcome` is given a server that has not been reached before.
    pub async fn cross(&self, place: (NodeId, &[u8]), path: &[u8], welcome: impl FnOnce(&Located)) -> Result<NodeId> {
        let (client, attributes) = find(&self.domains, path).await?;
        let (mut servers, file) = (self.servers.write(), FileId(attributes.file));
        let known = servers.iter().position(|known| known.is_same_as(&client));
        let numbering = Numbering { server: known.unwrap_or(servers.len()) as u64, root: self.root };
        if numbering.server > u8::MAX.into() {
            return Err(Error::unavailable("a mount reaches at most 256 servers; mount a subtree"));
        } else if known.is_none() {
            servers.push(client.clone());
            welcome(&Located { node: numbering.node(file), file, client, numbering });
        }
        drop(servers);
        self.borders.lock().insert((place.0, place.1.to_vec()), numbering.node(file));
        Ok(numbering.node(file))
    }

    pub fn clients(&self) -> Vec<Client> {
        self.domains.clients().cloned().collect()
    }
}

async fn find(domains: &Domains, path: &[u8]) -> Result<(Client, Attributes)> {
    domains.at(path, |client, rest| async move { client.stat(rest).await.map(|found| (client, found)) }).await
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_are_small_while_the_store_is_young_and_always_lead_back() {
        let number = |starts: u64, counter: u64| packed(FileId(starts << 40 | counter));
        assert_eq!((number(0, 1), number(127, (1 << 25) - 1), number(128, 0)), (1, u32::MAX.into(), 1 << 32));
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..1000 {
            let file = FileId(random.u64(..1 << 16) << 40 | random.u64(..1 << 39));
            assert!(unpacked(packed(file)) == file && packed(file) < STAND_IN);
        }
    }
}
