//! `spritefs agent` runs a process that hosts clients for `spritefs replay --agents`, so that a replay's clients can be
//! on other machines.

use std::path::PathBuf;
use std::sync::Arc;

use clap::Args;
use spritefs_common::{Error, Result};
use spritefs_lab::agent::{Agent, serve};

use super::network::Listening;
use super::{interruption, runtime};

#[derive(Args)]
pub struct Arguments {
    /// Port 0 takes any free port, and the log names it
    #[arg(long, env = "SPRITEFS_LISTEN", default_value = "127.0.0.1:7430", value_name = "ADDR")]
    listen: String,
    /// Keep NVRAM files here, so that unified and write-aside clients survive a kill [default: NVRAM is modelled]
    #[arg(long, env = "SPRITEFS_NVRAM_DIR", value_name = "DIR")]
    nvram_dir: Option<PathBuf>,
    /// Use TLS to servers, and trust only certificates from this authority
    #[arg(long, env = "SPRITEFS_TLS_CA", value_name = "PEM", help_heading = "Security")]
    tls_ca: Option<PathBuf>,
    #[command(flatten)]
    listening: Listening,
}

pub fn run(arguments: Arguments) -> Result<()> {
    let Arguments { listen, nvram_dir, tls_ca, listening } = arguments;
    let (door, credentials) = (listening.door(&listen)?, listening.credentials(tls_ca)?);
    if let Some(folder) = &nvram_dir {
        let usable = std::fs::create_dir_all(folder).and_then(|()| tempfile::tempfile_in(folder));
        usable.map_err(|cause| Error::io(format_args!("keep NVRAM files in {}", folder.display()), cause))?;
    }
    let agent = Arc::new(Agent::new(credentials, nvram_dir));
    runtime()?.block_on(async {
        let (interrupted, mut sockets, watched) = (interruption()?, listening.bind(&listen).await?, agent.clone());
        sockets.announce("spritefs_client", move |scrape| watched.scrape(scrape));
        let served = tokio::select! {
            served = serve(agent.clone(), sockets.listener, door) => served,
            () = agent.remove_idle_clients() => Ok(()),
            () = interrupted => Ok(()),
        };
        agent.stop().await.and(served).inspect(|()| tracing::info!("stopped cleanly"))
    })
}
