//! Which clients' calls are waiting for which other clients to let go of names.
//!
//! A mount's kernel keeps a directory locked while a change to it is at the server, and it needs that lock to let go of
//! a name. So two mounts that change one directory at once can each wait for the other. The server sees the cycle here,
//! and fails one of the calls, which the mount then makes again.

use std::collections::{BTreeMap, BTreeSet};

use parking_lot::Mutex;
use spritefs_common::ClientId;
use tokio::sync::Notify;

#[derive(Default)]
pub struct WaitGraph {
    /// By the waiter and the holder, how many callbacks are unanswered.
    edges: Mutex<BTreeMap<(ClientId, ClientId), usize>>,
    added: Notify,
}

/// Lasts until it is dropped.
pub struct Wait<'a>(&'a WaitGraph, (ClientId, ClientId));

impl Drop for Wait<'_> {
    fn drop(&mut self) {
        let mut edges = self.0.edges.lock();
        let others = edges.remove(&self.1).map(|count| count - 1).filter(|others| *others > 0);
        edges.extend(others.map(|others| (self.1, others)));
    }
}

impl WaitGraph {
    /// `None` if the call `may_yield`, and its wait would close a cycle.
    pub fn begin(&self, waiter: ClientId, holder: ClientId, may_yield: bool) -> Option<Wait<'_>> {
        let mut edges = self.edges.lock();
        if leads(&edges, holder, waiter) {
            if may_yield {
                return None;
            }
            self.added.notify_waiters();
        }
        *edges.entry((waiter, holder)).or_default() += 1;
        Some(Wait(self, (waiter, holder)))
    }
}

impl Wait<'_> {
    /// Returns once a call that cannot yield has closed a cycle with this wait.
    pub async fn until_in_cycle(&self) {
        let Wait(waits, (waiter, holder)) = self;
        loop {
            let added = waits.added.notified();
            if leads(&waits.edges.lock(), *holder, *waiter) {
                return;
            }
            added.await;
        }
    }
}

fn leads(edges: &BTreeMap<(ClientId, ClientId), usize>, from: ClientId, to: ClientId) -> bool {
    let (mut seen, mut next) = (BTreeSet::from([from]), vec![from]);
    while let Some(client) = next.pop() {
        let holders = edges.range((client, ClientId(0))..=(client, ClientId(u64::MAX)));
        next.extend(holders.map(|((_, holder), _)| *holder).filter(|holder| seen.insert(*holder)));
    }
    seen.contains(&to)
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    #[test]
    fn only_a_wait_in_a_cycle_yields() {
        let (waits, [a, b, c]) = (WaitGraph::default(), [1, 2, 3].map(ClientId));
        let (first, second) = (waits.begin(a, b, true).unwrap(), waits.begin(b, c, true).unwrap());
        assert!(waits.begin(a, c, true).is_some() && waits.begin(c, a, true).is_none());
        let mut told = Box::pin(first.until_in_cycle());
        assert!(told.as_mut().now_or_never().is_none());
        let stubborn = waits.begin(c, a, false);
        assert!(stubborn.is_some() && told.now_or_never().is_some());
        drop((second, stubborn));
        assert!(waits.begin(c, a, true).is_some());
    }
}
