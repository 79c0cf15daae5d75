//! Which server's client, and which of its files, a node is.
//!
//! A node's number is its file's, with the server's place in the top byte. The mount's root changes numbers with file 1,
//! as the kernel wants. So numbers need no table, and are the same at the next mount.

use parking_lot::RwLock;
use spritefs_client::{Client, Domains};
use spritefs_common::text::quoted;
use spritefs_common::{Error, FileId, Result};
use spritefs_proto::{Attributes, Kind};

use crate::NodeId;

pub const ROOT: NodeId = 1;
const SERVER_SHIFT: u32 = 56;

/// Turns one server's file numbers into nodes.
#[derive(Clone, Copy)]
pub struct Numbering {
    server: u64,
    root: u64,
}

impl Numbering {
    /// `None` for a node of another server.
    pub fn file(self, node: NodeId) -> Option<FileId> {
        let number = swap_root(self.root, node);
        (number >> SERVER_SHIFT == self.server).then_some(FileId(number ^ (self.server << SERVER_SHIFT)))
    }

    pub fn node(self, file: FileId) -> NodeId {
        swap_root(self.root, file.0 ^ (self.server << SERVER_SHIFT))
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

    pub fn shares_server_with(&self, other: &Located) -> bool {
        self.numbering.server == other.numbering.server
    }
}

pub struct Tree {
    pub domains: Domains,
    root: u64,
    /// That of the root first; the others as they are reached.
    servers: RwLock<Vec<Client>>,
}

impl Tree {
    /// Also returns the root's attributes.
    pub async fn at(domains: Domains, path: &str) -> Result<(Tree, Attributes)> {
        let error = match find(&domains, path.as_bytes()).await {
            Ok((client, root)) if root.kind() == Kind::Directory => {
                return Ok((Tree { domains, root: root.file, servers: RwLock::new(vec![client]) }, root));
            }
            Ok(_) => Error::invalid(format!("{} is not a directory; only one can be mounted", quoted(path))),
            Err(error) => error.at(format_args!("cannot mount {}", quoted(path))),
        };
        _ = domains.detach().await;
        Err(error)
    }

    pub fn locate(&self, node: NodeId) -> Located {
        let (number, servers) = (swap_root(self.root, node), self.servers.read());
        let server = (number >> SERVER_SHIFT).min(servers.len() as u64 - 1);
        let (file, numbering) = (FileId(number ^ (server << SERVER_SHIFT)), Numbering { server, root: self.root });
        Located { node, file, client: servers[server as usize].within(file), numbering }
    }

    /// Follows a redirection. `welcome` is given a server that has not been reached before.
    pub async fn cross(&self, path: &[u8], welcome: impl FnOnce(&Located)) -> Result<NodeId> {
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
        Ok(numbering.node(file))
    }

    pub fn clients(&self) -> Vec<Client> {
        self.domains.clients().cloned().collect()
    }
}

async fn find(domains: &Domains, path: &[u8]) -> Result<(Client, Attributes)> {
    domains.at(path, |client, rest| async move { client.stat(rest).await.map(|found| (client, found)) }).await
}
