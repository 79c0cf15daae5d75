//! A client for a spritefs server. These exports are the whole supported API; the other crates are internal.
//!
//! Reads always return the latest completed write, from whichever client. Writes are held for 30 s, or until
//! [`File::sync`] or [`Client::disconnect`], or until another client needs them.
//!
//! ```no_run
//! # async fn example() -> Result<(), spritefs::Error> {
//! let client = spritefs::Client::connect("127.0.0.1:7420").await?;
//! let file = client.create("/greeting").await?;
//! file.write_at(0, b"hello").await?;
//! file.sync().await?;
//! assert_eq!(file.read_at(0, 100).await?, b"hello");
//! file.close().await?;
//! client.disconnect().await
//! # }
//! ```
#![warn(missing_docs)]

mod file;
mod options;

use std::path::Path;

pub use file::{File, Lock};
pub use options::Options;
use spritefs_client::{Domains, OpenMode};
use spritefs_common::Result;
pub use spritefs_common::{Error, ErrorKind};

/// A connection to a tree of one or more servers, with a cache for each. It needs a tokio runtime. Paths start at the
/// tree's root.
pub struct Client(Domains);

/// What [`Client::metadata`] tells of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Metadata {
    /// In bytes.
    pub size: u64,
    /// Whether it is a directory.
    pub is_directory: bool,
}

impl Client {
    /// [`Options::connect`], with no credentials.
    pub async fn connect(address: &str) -> Result<Client> {
        Options::default().connect(address).await
    }

    /// The same, with [`Options::nvram`].
    pub async fn connect_with_nvram(address: &str, file: impl AsRef<Path>, size: u64) -> Result<Client> {
        Options::default().nvram(file, size).connect(address).await
    }

    /// Writes back all that is held, and ends the session.
    ///
    /// An error of kind [`ErrorKind::Conflict`] means that it did, and lists the conflict copies that were made.
    /// Dropping a client instead is a crash: others wait for its lease, and without NVRAM, unsynced writes are lost.
    pub async fn disconnect(&self) -> Result<()> {
        self.0.detach().await
    }

    /// Opens a file for reading.
    pub async fn open(&self, path: impl AsRef<[u8]>) -> Result<File> {
        self.open_as(path, OpenMode::Read).await
    }

    /// Opens a file for reading and writing. A missing file is created; an existing one keeps its contents.
    pub async fn create(&self, path: impl AsRef<[u8]>) -> Result<File> {
        self.open_as(path, OpenMode::Create).await
    }

    /// Describes what is at `path`, following symbolic links.
    pub async fn metadata(&self, path: impl AsRef<[u8]>) -> Result<Metadata> {
        let attributes = self.0.at(path.as_ref(), |client, path| async move { client.stat(path).await }).await?;
        Ok(Metadata { size: attributes.size, is_directory: attributes.kind() == spritefs_proto::Kind::Directory })
    }

    /// The names in a directory, in byte order.
    pub async fn list(&self, path: impl AsRef<[u8]>) -> Result<Vec<Vec<u8>>> {
        Ok(self
            .0
            .at(path.as_ref(), |client, path| async move { client.list(path).await })
            .await?
            .into_iter()
            .map(|entry| entry.name.into())
            .collect())
    }

    /// Makes a directory. Its parent must exist.
    pub async fn make_directory(&self, path: impl AsRef<[u8]>) -> Result<()> {
        self.0.at(path.as_ref(), |client, path| async move { client.make_directory(path).await }).await
    }

    /// Removes a file's name. The file lasts while it is open anywhere.
    pub async fn remove_file(&self, path: impl AsRef<[u8]>) -> Result<()> {
        self.0.at(path.as_ref(), |client, path| async move { client.remove_file(path).await }).await
    }

    /// Removes an empty directory.
    pub async fn remove_directory(&self, path: impl AsRef<[u8]>) -> Result<()> {
        self.0.at(path.as_ref(), |client, path| async move { client.remove_directory(path).await }).await
    }

    /// Moves a file or a directory, atomically replacing what is at `to`. Both must be on one server.
    pub async fn rename(&self, from: impl AsRef<[u8]>, to: impl AsRef<[u8]>) -> Result<()> {
        self.0
            .between([from.as_ref(), to.as_ref()], |client, from, to| async move { client.rename(from, to).await })
            .await
    }

    /// Returns once this client's changes to names would survive a power cut on either side.
    pub async fn sync_names(&self) -> Result<()> {
        futures::future::try_join_all(self.0.clients().map(spritefs_client::Client::sync_names)).await.map(drop)
    }

    async fn open_as(&self, path: impl AsRef<[u8]>, mode: OpenMode) -> Result<File> {
        let open = |client: spritefs_client::Client, path| async move {
            Ok(File { handle: Some(client.open(path, mode).await?), client })
        };
        self.0.at(path.as_ref(), open).await
    }
}
