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

use std::path::Path;
use std::sync::Arc;

use spritefs_client::transport::Grpc;
use spritefs_client::{ClientConfig, Handle, Journal, OpenMode, Policy, Retained};
use spritefs_common::Result;
use spritefs_common::nvram::MappedNvram;
pub use spritefs_common::{Error, ErrorKind};

/// A connection to a server, with a cache. It needs a tokio runtime. Paths start at the server's root.
pub struct Client(spritefs_client::Client);

/// What [`Client::metadata`] tells of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Metadata {
    /// In bytes.
    pub size: u64,
    /// Whether it is a directory.
    pub is_directory: bool,
}

fn configure(policy: Policy) -> ClientConfig {
    let host = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
    let config = ClientConfig::new(format!("{}:{}", host.trim(), std::process::id()), policy);
    ClientConfig { runs_cleaner: true, seed: config.process, ..config }
}

impl Client {
    /// Connects to `HOST:PORT`. From then on the client reconnects by itself.
    pub async fn connect(address: &str) -> Result<Client> {
        Client::attach(address, configure(Policy::Delayed), None).await
    }

    /// Connects, and keeps up to `size` bytes of writes in an NVRAM file instead of sending them after 30 s.
    ///
    /// Every completed write then survives this process, and [`File::sync`] stays local. If the file holds writes of
    /// an earlier process, they are written back first. The file takes about four times `size`.
    pub async fn connect_with_nvram(address: &str, file: impl AsRef<Path>, size: u64) -> Result<Client> {
        let config = configure(Policy::Unified);
        let journal = Journal::open(Box::new(MappedNvram::open(file.as_ref(), true)?), size, config.process, false)?;
        Client::attach(address, config, Some(journal)).await
    }

    async fn attach(address: &str, config: ClientConfig, journal: Option<(Journal, Retained)>) -> Result<Client> {
        let client =
            spritefs_client::Client::resume(Arc::new(Grpc::new(address, Arc::default())?), config, journal).await;
        client.map(Client).map_err(|error| error.at(format_args!("cannot attach to {address}")))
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
        let attributes = self.0.stat(path).await?;
        Ok(Metadata { size: attributes.size, is_directory: attributes.kind() == spritefs_proto::Kind::Directory })
    }

    /// The names in a directory, in byte order.
    pub async fn list(&self, path: impl AsRef<[u8]>) -> Result<Vec<Vec<u8>>> {
        Ok(self.0.list(path).await?.into_iter().map(|entry| entry.name.into()).collect())
    }

    /// Makes a directory. Its parent must exist.
    pub async fn make_directory(&self, path: impl AsRef<[u8]>) -> Result<()> {
        self.0.make_directory(path).await
    }

    /// Removes a file's name. The file lasts while it is open anywhere.
    pub async fn remove_file(&self, path: impl AsRef<[u8]>) -> Result<()> {
        self.0.remove_file(path).await
    }

    /// Removes an empty directory.
    pub async fn remove_directory(&self, path: impl AsRef<[u8]>) -> Result<()> {
        self.0.remove_directory(path).await
    }

    /// Moves a file or a directory, atomically replacing what is at `to`.
    pub async fn rename(&self, from: impl AsRef<[u8]>, to: impl AsRef<[u8]>) -> Result<()> {
        self.0.rename(from, to).await
    }

    async fn open_as(&self, path: impl AsRef<[u8]>, mode: OpenMode) -> Result<File> {
        Ok(File { client: self.0.clone(), handle: Some(self.0.open(path, mode).await?) })
    }
}

/// An open file. Dropping it closes it in the background; [`File::close`] also reports errors.
pub struct File {
    client: spritefs_client::Client,
    handle: Option<Handle>,
}

impl File {
    /// Reads `length` bytes, or fewer at the end of the file.
    pub async fn read_at(&self, offset: u64, length: usize) -> Result<Vec<u8>> {
        self.client.read(self.handle(), offset, length as u64).await
    }

    /// Writes all of `data`. After an error, a leading part of it may have been written.
    pub async fn write_at(&self, offset: u64, data: &[u8]) -> Result<()> {
        self.client.write(self.handle(), offset, data).await
    }

    /// Cuts the file, or extends it with zeros.
    pub async fn set_size(&self, size: u64) -> Result<()> {
        self.client.truncate(self.handle(), size).await
    }

    /// Returns once what was written would survive a power cut on either side.
    pub async fn sync(&self) -> Result<()> {
        self.client.fsync(self.handle()).await
    }

    /// Closes the file. That does not sync it.
    pub async fn close(mut self) -> Result<()> {
        match self.handle.take() {
            Some(handle) => self.client.close(handle).await,
            None => Ok(()),
        }
    }

    fn handle(&self) -> &Handle {
        self.handle.as_ref().expect("only close and drop take the handle")
    }
}

impl Drop for File {
    fn drop(&mut self) {
        if let (Some(handle), Ok(runtime)) = (self.handle.take(), tokio::runtime::Handle::try_current()) {
            let client = self.client.clone();
            runtime.spawn(async move { client.close(handle).await });
        }
    }
}
