//! A client's state, and its beginning and end.

use std::ops::Deref;
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};
use spritefs_common::Result;
use spritefs_proto::{DetachRequest, StatisticsReply, StatisticsRequest, Transport};
use tokio::task::JoinSet;

use crate::cache::Cache;
use crate::link::{Link, Manner};
use crate::{ClientConfig, Policy, Traffic, callbacks};

/// Cheap to clone. When the last clone is dropped the client is gone, as in a crash; [`Client::detach`] comes first.
#[derive(Clone)]
pub struct Client(pub(crate) Arc<State>);

pub struct State {
    pub(crate) config: ClientConfig,
    pub(crate) policy: Policy,
    pub(crate) link: Link,
    pub(crate) tasks: Mutex<JoinSet<()>>,
    cache: Mutex<Cache>,
}

impl Deref for Client {
    type Target = State;

    fn deref(&self) -> &State {
        &self.0
    }
}

impl Client {
    pub async fn attach(transport: Arc<dyn Transport>, config: ClientConfig) -> Result<Client> {
        let policy = config.effective_policy();
        let (link, stream) = Link::attach(transport, &config.name, policy.uses_nvram()).await?;
        let cache = Mutex::new(Cache::new(&config));
        let client = Client(Arc::new(State { config, policy, link, tasks: Mutex::default(), cache }));
        client.tasks.lock().spawn(callbacks::listen(Arc::downgrade(&client.0), stream));
        Ok(client)
    }

    /// Writes back all that is dirty, and ends the session.
    pub async fn detach(&self) -> Result<()> {
        self.drain().await?;
        self.link.call(DetachRequest::default(), Manner::Upkeep).await?;
        self.tasks.lock().abort_all();
        Ok(())
    }

    pub fn traffic(&self) -> Traffic {
        let mut traffic = self.cache().traffic;
        traffic += self.link.traffic();
        traffic
    }

    /// How many files the client keeps any state for.
    pub fn known_files(&self) -> usize {
        self.cache().known_files()
    }

    pub async fn server_statistics(&self) -> Result<StatisticsReply> {
        self.link.call(StatisticsRequest::default(), Manner::Upkeep).await
    }

    pub(crate) fn cache(&self) -> MutexGuard<'_, Cache> {
        self.cache.lock()
    }

    pub(crate) fn sweep(&self) {
        self.cache().sweep(self.link.oldest_call());
    }
}
