//! Finding the running servers and agents, before any run starts.

use std::sync::Arc;
use std::time::Duration;

use spritefs_client::learn_prefixes;
use spritefs_client::transport::check_health;
use spritefs_common::{ErrorKind, Result};
use spritefs_proto::{agent_server, files_server};
use tokio::time::{Instant, sleep};

use super::{Options, Progress, Route};

const RETRY_PAUSE: Duration = Duration::from_millis(250);

/// The addresses of the tree's servers that are up. Empty if each run has its own.
pub async fn find(options: &Options, progress: &Progress) -> Result<Vec<String>> {
    let (deadline, credentials, meter) = (Instant::now() + options.wait, &options.credentials, Arc::default());
    let waits = async |kind: ErrorKind| {
        let waits = kind == ErrorKind::Unavailable && Instant::now() < deadline && progress.check().is_ok();
        sleep(RETRY_PAUSE * u32::from(waits)).await;
        waits
    };
    let await_health = async |address: &str, service: &str| loop {
        match check_health(address, service, credentials).await {
            Err(error) if waits(error.kind()).await => {}
            health => return health,
        }
    };
    for agent in &options.agents {
        await_health(agent, agent_server::SERVICE_NAME)
            .await
            .map_err(|error| error.at("is `spritefs agent` running?"))?;
    }
    let Route::Server(addresses) = &options.route else { return Ok(Vec::new()) };
    let table = loop {
        match learn_prefixes(addresses, credentials, &meter).await {
            Err(error) if waits(error.kind()).await => {}
            table => break table?,
        }
    };
    let mut servers = Vec::new();
    for prefix in table {
        match await_health(&prefix.address, files_server::SERVICE_NAME).await {
            Err(error) if !prefix.is_here => tracing::warn!("no run will use the server of {}: {error}", prefix.path),
            health => servers.push(health.map(|()| prefix.address)?),
        }
    }
    Ok(servers)
}
