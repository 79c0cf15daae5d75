//! Connecting to a tree of servers over gRPC, as the library and a mount do.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use spritefs_common::nvram::MappedNvram;
use spritefs_common::{ErrorKind, Result, fresh_random};
use spritefs_proto::Prefix;
use tokio::time::{Instant, sleep};

use crate::client::Client;
use crate::config::{ClientConfig, Pipeline, Policy};
use crate::domains::Domains;
use crate::journal::Journal;
use crate::transport::{Credentials, Roaming, WireMeter, learn_prefixes};

#[derive(Clone)]
pub struct Connector {
    pub credentials: Credentials,
    /// For each server's client.
    pub config: ClientConfig,
    /// That of the server of `/`. The others' are beside it.
    pub nvram_file: Option<PathBuf>,
    /// For a process that is still letting go of that file, as one that has just been unmounted is.
    pub nvram_patience: Duration,
    pub meter: Arc<WireMeter>,
}

impl Connector {
    pub fn new(credentials: Credentials, policy: Policy) -> Connector {
        let host = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
        let config = ClientConfig::new(format!("{}:{}", host.trim(), std::process::id()), policy);
        let (nvram_file, nvram_patience, meter) = Default::default();
        Connector {
            credentials,
            config: ClientConfig { runs_cleaner: true, pipeline: Some(Pipeline::WIDE), ..config },
            nvram_file,
            nvram_patience,
            meter,
        }
    }

    pub async fn connect(&self, addresses: &str) -> Result<Domains> {
        let (table, connector) = (learn_prefixes(addresses, &self.credentials, &self.meter).await?, self.clone());
        let addresses = addresses.to_owned();
        let attach = move |prefix| Box::pin(connector.clone().attach(prefix, addresses.clone())) as _;
        let domains = Domains::new(table.clone(), Box::new(attach));
        // Others may be waiting for what an NVRAM file holds, whether or not this program ever goes to that server.
        let is_due = |prefix: &&Prefix| prefix.is_here || self.nvram_for(prefix).is_some_and(|file| file.exists());
        for prefix in table.iter().filter(is_due) {
            match domains.route(prefix.path.as_bytes()).await {
                Err(error) if !prefix.is_here && error.kind() == ErrorKind::Unavailable => tracing::warn!("{error}"),
                attached => drop(attached?),
            }
        }
        Ok(domains)
    }

    fn nvram_for(&self, prefix: &Prefix) -> Option<PathBuf> {
        let mut name = self.nvram_file.clone()?.into_os_string();
        name.push(prefix.path.trim_end_matches('/').replace('%', "%25").replace('@', "%40").replace('/', "@"));
        Some(name.into())
    }

    async fn attach(self, prefix: Prefix, addresses: String) -> Result<Client> {
        let transport = Arc::new(Roaming::find(&prefix, &addresses, &self.credentials, &self.meter).await?);
        let (process, mut journal) = (fresh_random() | 1, None);
        if let Some(file) = self.nvram_for(&prefix) {
            journal = Some(Journal::open(Box::new(self.open_nvram(&file).await?), self.config.nvram, process, false)?);
        }
        Client::resume(transport, ClientConfig { process, seed: process, ..self.config }, journal).await
    }

    async fn open_nvram(&self, file: &Path) -> Result<MappedNvram> {
        let deadline = Instant::now() + self.nvram_patience;
        loop {
            match MappedNvram::open(file, true) {
                Err(error) if error.kind() == ErrorKind::Unavailable && Instant::now() < deadline => {
                    sleep(self.nvram_patience / 100).await
                }
                opened => return opened,
            }
        }
    }
}
