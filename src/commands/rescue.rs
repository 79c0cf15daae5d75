//! These two commands deal with a client that died with unsent writes in its NVRAM file. `spritefs recover` writes them
//! back to the server, and `spritefs evict` tells the server to give up on them.

use std::path::PathBuf;
use std::sync::Arc;

use clap::Args;
use spritefs_client::transport::{Grpc, check_address};
use spritefs_client::{Client, ClientConfig, Consistency, Journal, Policy, Retained};
use spritefs_common::nvram::MappedNvram;
use spritefs_common::text::{printable, quoted};
use spritefs_common::units::show_count;
use spritefs_common::{Error, ErrorKind, Result};

use super::network::Connecting;
use super::{print, runtime};

#[derive(Args)]
pub struct Recover {
    /// The client's NVRAM file, or a copy that was taken after the client died. With several servers there is one for
    /// each, such as FILE@home for /home: recover each at its own server
    nvram_file: PathBuf,
    #[arg(long, default_value = "127.0.0.1:7420", value_name = "HOST:PORT")]
    server: String,
    /// If the file is damaged, save what comes before the damage as conflict copies, and give up the rest
    #[arg(long)]
    accept_loss: bool,
    #[command(flatten)]
    connecting: Connecting,
}

#[derive(Args)]
pub struct Evict {
    /// Its number or its name, as errors and fsck give them
    client: String,
    #[arg(long, default_value = "127.0.0.1:7420", value_name = "HOST:PORT")]
    server: String,
    #[command(flatten)]
    connecting: Connecting,
}

async fn attach(
    address: &str,
    connecting: &Connecting,
    config: ClientConfig,
    journal: Option<(Journal, Retained)>,
) -> Result<Client> {
    let client =
        Client::resume(Arc::new(Grpc::new(address, &connecting.credentials()?, Arc::default())?), config, journal)
            .await;
    client.map_err(|error| error.at(format_args!("cannot attach to {address}")))
}

pub fn recover(arguments: Recover) -> Result<()> {
    check_address(&arguments.server)?;
    if !arguments.nvram_file.exists() {
        return Err(Error::invalid(format!(
            "{} does not exist; name a client's NVRAM file",
            arguments.nvram_file.display()
        )));
    }
    let nvram = Box::new(MappedNvram::open(&arguments.nvram_file, false)?);
    let (journal, retained) = Journal::open_existing(nvram, arguments.accept_loss)?;
    let changes = retained.change_count();
    if retained.identity.is_none() && retained.file_count() + changes == 0 && retained.loss.is_none() {
        return print("Nothing to recover: the client had detached.\n");
    }
    let (bytes, files, name) = (show_count(retained.bytes()), retained.file_count(), retained.name.clone());
    let disowned = retained.disowned;
    let reports = runtime()?.block_on(async {
        let client = attach(
            &arguments.server,
            &arguments.connecting,
            ClientConfig {
                consistency: Consistency::Lease,
                ordered: true,
                ..ClientConfig::new(&name, Policy::Unified)
            },
            Some((journal, retained)),
        )
        .await?;
        client.drain().await?;
        if let Some(disowned) = disowned {
            match client.evict(&disowned.to_string()).await {
                Err(error) if error.kind() != ErrorKind::Invalid => return Err(error),
                // Invalid: it has been evicted already.
                _ => {}
            }
        }
        let reports = client.status().take_reports();
        client.detach().await.map(|()| reports)
    })?;
    let reports: String = reports.iter().map(|report| format!("{report}\n")).collect();
    let changes =
        if changes == 0 { String::new() } else { format!(" and {} queued changes", show_count(changes as u64)) };
    print(&format!("{reports}Recovered {bytes} bytes of {files} files{changes} from client {}.\n", quoted(name)))
}

pub fn evict(arguments: Evict) -> Result<()> {
    let evicted = runtime()?.block_on(async {
        let client = attach(
            &arguments.server,
            &arguments.connecting,
            ClientConfig::new("spritefs evict", Policy::NoCache),
            None,
        )
        .await?;
        let evicted = client.evict(&arguments.client).await;
        client.detach().await.and(evicted)
    })?;
    print(&format!("Evicted {}. Its files are served as the server last had them.\n", printable(evicted)))
}
