//! How a program connects.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use spritefs_client::transport::{CredentialFiles, Credentials, Grpc};
use spritefs_client::{ClientConfig, Consistency, Domains, Journal, Policy, check_domain, learn_prefixes};
use spritefs_common::nvram::MappedNvram;
use spritefs_common::{ErrorKind, Result};
use spritefs_proto::Prefix;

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
    /// [`Client::sync_names`], [`crate::File::sync`] or [`Client::disconnect`], or until another client looks.
    pub fn leases(mut self, leases: bool) -> Options {
        self.leases = leases;
        self
    }

    /// Connects through `HOST:PORT`, or the first to answer of several with commas between. Any server of a tree will
    /// do, since each knows the others. From then on the client reconnects by itself.
    pub async fn connect(&self, address: &str) -> Result<Client> {
        let credentials = self.files.read()?;
        let (table, options) = (learn_prefixes(address, &credentials, &Arc::default()).await?, self.clone());
        let attach = move |prefix| Box::pin(options.clone().attach(prefix, credentials.clone())) as _;
        let domains = Domains::new(table.clone(), Box::new(attach));
        // Others may be waiting for what an NVRAM file holds, whether or not this program ever goes to that server.
        let is_due = |prefix: &&Prefix| prefix.is_here || self.nvram_for(prefix).is_some_and(|(file, _)| file.exists());
        for prefix in table.iter().filter(is_due) {
            match domains.route(prefix.path.as_bytes()).await {
                Err(error) if !prefix.is_here && error.kind() == ErrorKind::Unavailable => tracing::warn!("{error}"),
                attached => drop(attached?),
            }
        }
        Ok(Client(domains))
    }

    fn nvram_for(&self, prefix: &Prefix) -> Option<(PathBuf, u64)> {
        let (file, size) = self.nvram.clone()?;
        let mut name = file.into_os_string();
        name.push(prefix.path.trim_end_matches('/').replace('%', "%25").replace('@', "%40").replace('/', "@"));
        Some((name.into(), size))
    }

    async fn attach(self, prefix: Prefix, credentials: Credentials) -> Result<spritefs_client::Client> {
        let transport = Arc::new(Grpc::new(&prefix.address, &credentials, Arc::default())?);
        check_domain(&transport, &prefix).await?;
        let host = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
        let policy = if self.nvram.is_some() { Policy::Unified } else { Policy::Delayed };
        let config = ClientConfig::new(format!("{}:{}", host.trim(), std::process::id()), policy);
        let open = |(file, size): (PathBuf, u64)| {
            Journal::open(Box::new(MappedNvram::open(&file, true)?), size, config.process, false)
        };
        let journal = self.nvram_for(&prefix).map(open).transpose()?;
        let consistency = if self.leases { Consistency::Lease } else { Consistency::Sprite };
        spritefs_client::Client::resume(
            transport,
            ClientConfig { consistency, runs_cleaner: true, seed: config.process, ..config },
            journal,
        )
        .await
    }
}
