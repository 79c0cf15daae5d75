//! This module defines [`Options`], with which a program chooses credentials, NVRAM and leases before it connects.

use std::path::{Path, PathBuf};

use spritefs_client::transport::CredentialFiles;
use spritefs_client::{Connector, Consistency, Policy};
use spritefs_common::Result;

use crate::Client;

/// Credentials, NVRAM and leases for a [`Client`].
///
/// ```no_run
/// # async fn example() -> Result<(), spritefs::Error> {
/// let options = spritefs::Options::default().token_file("token").tls_ca("ca.pem");
/// let client = options.connect("one.example:7420,two.example:7420").await?;
/// # client.disconnect().await
/// # }
/// ```
#[derive(Clone, Debug, Default)]
pub struct Options {
    files: CredentialFiles,
    nvram: Option<(PathBuf, u64)>,
    leases: bool,
}

impl Options {
    /// Shows servers the first token in this file.
    pub fn token_file(mut self, file: impl AsRef<Path>) -> Options {
        self.files.token = Some(file.as_ref().into());
        self
    }

    /// Uses TLS, and trusts only servers with a certificate from the authority in this PEM file.
    pub fn tls_ca(mut self, file: impl AsRef<Path>) -> Options {
        self.files.ca = Some(file.as_ref().into());
        self
    }

    /// Shows servers this certificate. Both files are PEM.
    pub fn tls_identity(mut self, certificate: impl AsRef<Path>, key: impl AsRef<Path>) -> Options {
        self.files.identity = Some((certificate.as_ref().into(), key.as_ref().into()));
        self
    }

    /// Keeps up to `size` bytes of writes in an NVRAM file instead of sending them after 30 s.
    ///
    /// Every completed write then survives this process, and [`crate::File::sync`] stays local. If the file holds
    /// writes of an earlier process, they are written back first. The file takes about four times `size`. It is for
    /// the server of `/`; that of `/a/b` gets one beside it, whose name ends in `@a@b`.
    pub fn nvram(mut self, file: impl AsRef<Path>, size: u64) -> Options {
        self.nvram = Some((file.as_ref().into(), size));
        self
    }

    /// Answers opens and lookups from the cache until the server recalls them, and compresses what travels.
    ///
    /// Nothing is ever stale. Changes to names are then held like writes: for 30 s or in NVRAM, or until
    /// [`Client::sync_names`], [`crate::File::sync`] or [`Client::disconnect`], or until another client looks. A
    /// rename, a link or a removal never reaches the server ahead of the data of files that were closed before it.
    pub fn leases(mut self, leases: bool) -> Options {
        self.leases = leases;
        self
    }

    /// Connects through `HOST:PORT`, or the first to answer of several with commas between. Any server of a tree will
    /// do, since each knows the others. From then on the client reconnects by itself.
    pub async fn connect(&self, address: &str) -> Result<Client> {
        let policy = if self.nvram.is_some() { Policy::Unified } else { Policy::Delayed };
        let mut connector = Connector::new(self.files.read()?, policy);
        connector.config.consistency = if self.leases { Consistency::Lease } else { Consistency::Sprite };
        connector.config.ordered = self.leases;
        if let Some((file, size)) = &self.nvram {
            (connector.nvram_file, connector.config.nvram) = (Some(file.clone()), *size);
        }
        connector.connect(address).await.map(Client)
    }
}
