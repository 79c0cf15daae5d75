//! A replay can use servers and agents that are already running. This module finds their addresses, and waits for them
//! to come up, before any run starts.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use spritefs_client::learn_prefixes;
use spritefs_client::transport::check_health;
use spritefs_common::{Error, ErrorKind, Result};
use spritefs_proto::{agent_server, files_server};
use tokio::time::{Instant, sleep};

use super::{Options, Progress, Route};

const RETRY_PAUSE: Duration = Duration::from_millis(250);

/// Waits for peers that are still starting, up to one deadline for all.
struct Waiter<'a> {
    options: &'a Options,
    progress: &'a Progress,
    deadline: Instant,
}

impl<'a> Waiter<'a> {
    fn new(options: &'a Options, progress: &'a Progress) -> Waiter<'a> {
        Waiter { options, progress, deadline: Instant::now() + options.wait }
    }

    async fn retry<T>(&self, attempt: impl AsyncFn() -> Result<T>) -> Result<T> {
        let may_wait = || Instant::now() < self.deadline && self.progress.check().is_ok();
        loop {
            match attempt().await {
                Err(error) if error.kind() == ErrorKind::Unavailable && may_wait() => sleep(RETRY_PAUSE).await,
                outcome => return outcome,
            }
        }
    }

    async fn health(&self, address: &str, service: &str) -> Result<()> {
        self.retry(async || check_health(address, service, &self.options.credentials).await).await
    }

    async fn agent(&self, address: &str) -> Result<()> {
        let health = self.health(address, agent_server::SERVICE_NAME).await;
        health.map_err(|error| error.at("is `spritefs agent` running?"))
    }

    /// A host with addresses of both families is one agent, so only IPv4 counts where there is any.
    async fn resolve(&self, name: &str) -> Result<BTreeSet<SocketAddr>> {
        let failed = |cause| Error::unavailable(format!("cannot find the agents at {name}: {cause}"));
        let found = self.retry(async || tokio::net::lookup_host(name).await.map_err(failed)).await?;
        let (old, new): (BTreeSet<_>, _) = found.partition(SocketAddr::is_ipv4);
        Ok(if old.is_empty() { new } else { old })
    }
}

/// The agents that were named, and then the rest of the pool, once all of them are up.
pub async fn find_agents(options: &Options, progress: &Progress) -> Result<Vec<String>> {
    let waiter = Waiter::new(options, progress);
    for agent in &options.agents {
        waiter.agent(agent).await?;
    }
    let Some(pool) = &options.agent_pool else { return Ok(options.agents.clone()) };
    let mut named = Vec::new();
    for agent in &options.agents {
        named.push((agent.clone(), waiter.resolve(agent).await?));
    }
    let agents = merge(named, waiter.resolve(pool).await?);
    for agent in agents.iter().filter(|agent| !options.agents.contains(agent)) {
        waiter.agent(agent).await?;
    }
    Ok(agents)
}

/// A name for one address is kept, since it still finds an agent that has restarted on another.
fn merge(named: Vec<(String, BTreeSet<SocketAddr>)>, mut pool: BTreeSet<SocketAddr>) -> Vec<String> {
    let mut agents = Vec::new();
    for (name, addresses) in named {
        pool.retain(|address| !addresses.contains(address));
        match addresses.len() {
            1 => agents.push(name),
            _ => agents.extend(addresses.iter().map(SocketAddr::to_string)),
        }
    }
    agents.into_iter().chain(pool.iter().map(SocketAddr::to_string)).collect()
}

/// The addresses of the tree's servers that are up. Empty if each run has its own.
pub async fn find_servers(options: &Options, progress: &Progress) -> Result<Vec<String>> {
    let Route::Server(addresses) = &options.route else { return Ok(Vec::new()) };
    let (waiter, meter, mut servers) = (Waiter::new(options, progress), Arc::default(), Vec::new());
    for prefix in waiter.retry(async || learn_prefixes(addresses, &options.credentials, &meter).await).await? {
        match waiter.health(&prefix.address, files_server::SERVICE_NAME).await {
            Err(error) if !prefix.is_here => tracing::warn!("no run will use the server of {}: {error}", prefix.path),
            health => servers.push(health.map(|()| prefix.address)?),
        }
    }
    Ok(servers)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_address_is_one_agent() {
        let at = |hosts: &[u8]| hosts.iter().map(|host| SocketAddr::from(([127, 0, 0, *host], 1))).collect();
        let agents = merge(vec![("one:1".into(), at(&[1])), ("scaled:1".into(), at(&[2, 3]))], at(&[1, 2, 3, 4]));
        assert_eq!(agents, ["one:1", "127.0.0.2:1", "127.0.0.3:1", "127.0.0.4:1"]);
    }
}
