//! `spritefs status` shows the state of a tree's servers, or of a mount and its servers. `spritefs health` only asks
//! whether one server or agent is up.

mod mount;

use std::io::IsTerminal;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use clap::Args;
use spritefs_client::transport::{Credentials, Grpc, check_address, check_health};
use spritefs_client::{check_domain, learn_prefixes};
use spritefs_common::{Error, Result};
use spritefs_lab::report::{ServerStatus, status_json, status_text};
use spritefs_mount::control;
use spritefs_proto::{Prefix, StatusRequest};

use super::network::Connecting;
use super::{interruption, print, print_while_read, runtime};

const WATCH_PERIOD: Duration = Duration::from_secs(1);
/// A mount's own status matters most when its servers do not answer.
const SERVER_PATIENCE: Duration = Duration::from_secs(2);
const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";

#[derive(Args)]
pub struct Status {
    /// Any server of the tree, and all are shown; or anything on a mount, which is shown before them
    #[arg(default_value = "127.0.0.1:7420", value_name = "HOST:PORT | DIR")]
    subject: String,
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

/// A mount's servers, or why they cannot be shown.
async fn servers_of(source: &str, credentials: &Credentials) -> Vec<ServerStatus> {
    let address = source.split_once(":/").map_or(source, |(servers, _)| servers);
    let ask = async { Ok(look(&learn_prefixes(address, credentials, &Arc::default()).await?, credentials).await) };
    let asked =
        tokio::time::timeout(SERVER_PATIENCE, ask).await.unwrap_or_else(|_| Err(Error::unavailable("no answer")));
    asked
        .unwrap_or_else(|error| vec![(Prefix { path: "/".into(), address: address.into(), is_here: true }, Err(error))])
}

impl Status {
    /// The text, and whether the status is whole. A mount has no `table`.
    async fn show(&self, table: Option<&[Prefix]>, credentials: &Credentials) -> Result<(String, Result<()>)> {
        let mounted = table.is_none().then(|| control::status(Path::new(&self.subject))).transpose()?;
        let servers = match &mounted {
            Some(mounted) => servers_of(&mounted.source, credentials).await,
            None => look(table.unwrap_or_default(), credentials).await,
        };
        let mut record = status_json(&servers);
        mounted.iter().for_each(|mounted| record["mount"] = mount::record(mounted));
        let text = match (self.json, self.watch) {
            (true, true) => format!("{record}\n"),
            (true, false) => format!("{record:#}\n"),
            (false, _) => {
                String::from_iter(mounted.iter().map(|mounted| mount::text(mounted) + "\n")) + &status_text(&servers)
            }
        };
        match servers.iter().filter(|(_, status)| status.is_err() && mounted.is_none()).count() {
            0 => Ok((text, Ok(()))),
            failed => {
                Ok((text, Err(Error::unavailable(format!("{failed} of {} servers gave no status", servers.len())))))
            }
        }
    }
}

pub fn status(arguments: Status) -> Result<()> {
    let (credentials, subject) = (arguments.connecting.credentials()?, &arguments.subject);
    let is_path = subject.starts_with(['/', '.']) || (check_address(subject).is_err() && Path::new(subject).exists());
    runtime()?.block_on(async {
        let table = if is_path { None } else { Some(learn_prefixes(subject, &credentials, &Arc::default()).await?) };
        if !arguments.watch {
            let (text, wholeness) = arguments.show(table.as_deref(), &credentials).await?;
            return print(&text).and(wholeness);
        }
        let between = match (arguments.json, std::io::stdout().is_terminal()) {
            (true, _) => "",
            (false, true) => CLEAR_SCREEN,
            (false, false) => "\n",
        };
        let watch = async {
            while print_while_read(&(between.to_owned() + &arguments.show(table.as_deref(), &credentials).await?.0))? {
                tokio::time::sleep(WATCH_PERIOD).await;
            }
            Ok(())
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
