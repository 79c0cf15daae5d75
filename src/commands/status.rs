//! `spritefs status` and `spritefs health`.

use std::io::IsTerminal;
use std::sync::Arc;
use std::time::Duration;

use clap::Args;
use spritefs_client::transport::{Credentials, Grpc, check_health};
use spritefs_client::{check_domain, learn_prefixes};
use spritefs_common::{Error, Result};
use spritefs_lab::report::{ServerStatus, status_json, status_text};
use spritefs_proto::{Prefix, StatusRequest};

use super::network::Connecting;
use super::{interruption, print, print_while_read, runtime};

const WATCH_PERIOD: Duration = Duration::from_secs(1);
const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";

#[derive(Args)]
pub struct Status {
    /// Any server of the tree; all are shown
    #[arg(default_value = "127.0.0.1:7420", value_name = "HOST:PORT")]
    server: String,
    /// Show it again every second, until interrupted
    #[arg(long)]
    watch: bool,
    /// Print JSON, not tables; with --watch, one line each time
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    connecting: Connecting,
}

#[derive(Args)]
pub struct Health {
    /// A server or an agent
    #[arg(default_value = "127.0.0.1:7420", value_name = "HOST:PORT")]
    address: String,
    #[command(flatten)]
    connecting: Connecting,
}

async fn look(table: &[Prefix], credentials: &Credentials) -> Vec<ServerStatus> {
    let ask = async |prefix: &Prefix| {
        let server = Grpc::new(&prefix.address, credentials, Arc::default())?;
        check_domain(&server, prefix).await?;
        server.ask(StatusRequest::default()).await
    };
    futures::future::join_all(table.iter().map(async |prefix| (prefix.clone(), ask(prefix).await))).await
}

pub fn status(arguments: Status) -> Result<()> {
    let credentials = arguments.connecting.credentials()?;
    runtime()?.block_on(async {
        let table = learn_prefixes(&arguments.server, &credentials, &Arc::default()).await?;
        if !arguments.watch {
            let servers = look(&table, &credentials).await;
            print(&if arguments.json { format!("{:#}\n", status_json(&servers)) } else { status_text(&servers) })?;
            let failed = servers.iter().filter(|(_, status)| status.is_err()).count();
            return if failed == 0 {
                Ok(())
            } else {
                Err(Error::unavailable(format!("{failed} of {} servers gave no status", servers.len())))
            };
        }
        let watch = async {
            loop {
                let (servers, between) = (
                    look(&table, &credentials).await,
                    if std::io::stdout().is_terminal() { CLEAR_SCREEN } else { "\n" },
                );
                let text = if arguments.json {
                    format!("{}\n", status_json(&servers))
                } else {
                    between.to_owned() + &status_text(&servers)
                };
                if !print_while_read(&text)? {
                    return Ok(());
                }
                tokio::time::sleep(WATCH_PERIOD).await;
            }
        };
        tokio::select! {
            outcome = watch => outcome,
            () = interruption()? => Ok(()),
        }
    })
}

pub fn health(arguments: Health) -> Result<()> {
    runtime()?.block_on(check_health(&arguments.address, "", &arguments.connecting.credentials()?))?;
    print("serving\n")
}
