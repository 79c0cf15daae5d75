//! A server that may be at any of several addresses, since another can take over its bucket.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use futures::TryFutureExt;
use futures::future::{select_all, select_ok};
use spritefs_common::Result;
use spritefs_proto::{AttachRequest, Callbacks, Prefix, Reply, Request, Transport};
use tokio::time::sleep;

use super::prefixes::check_domain;
use super::{Credentials, Grpc, WireMeter};

/// A server that takes over gives its clients a lease to find it, and that is at least a second.
const ASKING_PERIOD: Duration = Duration::from_millis(250);

pub struct Roaming {
    /// The same prefix at each address.
    candidates: Vec<(Prefix, Grpc)>,
    current: AtomicUsize,
}

impl Roaming {
    /// Fails unless the prefix's own address, or one of the comma-separated `others`, serves it now.
    pub async fn find(
        prefix: &Prefix,
        others: &str,
        credentials: &Credentials,
        meter: &Arc<WireMeter>,
    ) -> Result<Roaming> {
        let mut addresses = vec![&prefix.address[..]];
        addresses.extend(others.split(',').filter(|other| *other != prefix.address));
        let candidate = |address: &str| {
            Ok((Prefix { address: address.into(), ..prefix.clone() }, Grpc::new(address, credentials, meter.clone())?))
        };
        let candidates = addresses.into_iter().map(candidate).collect::<Result<Vec<_>>>()?;
        let ask = |index: usize| check_domain(&candidates[index].1, &candidates[index].0).map_ok(move |()| index);
        let current = match ask(0).await {
            Err(error) if candidates.len() > 1 => {
                select_ok(Vec::from_iter((1..candidates.len()).map(|index| Box::pin(ask(index)))))
                    .await
                    .map_err(|_| error)?
                    .0
            }
            found => found?,
        };
        Ok(Roaming { candidates, current: current.into() })
    }

    /// All are asked at once and again, since one that is frozen never says no.
    async fn first_to_serve(&self) -> usize {
        select_all(Vec::from_iter(self.candidates.iter().map(|(prefix, server)| Box::pin(serving(prefix, server)))))
            .await
            .1
    }

    fn server(&self) -> &Grpc {
        &self.candidates[self.current.load(Ordering::SeqCst)].1
    }
}

async fn serving(prefix: &Prefix, server: &Grpc) {
    while async { check_domain(&server.afresh()?, prefix).await }.await.is_err() {
        sleep(ASKING_PERIOD).await;
    }
}

#[async_trait]
impl Transport for Roaming {
    async fn attach(&self, request: AttachRequest) -> Result<Callbacks> {
        let has_had_session = request.identity.is_some_and(|identity| identity.client != 0);
        if has_had_session && self.candidates.len() > 1 {
            self.current.store(self.first_to_serve().await, Ordering::SeqCst);
        }
        self.server().attach(request).await
    }

    async fn call(&self, request: Request) -> Result<Reply> {
        self.server().call(request).await
    }
}
