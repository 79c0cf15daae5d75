//! Keeping a session: attach, redo, reclaim, heartbeats; and all over again, with backoff, when it breaks.

use std::time::Duration;

use futures::StreamExt;
use prost::Message;
use spritefs_common::units::MIB;
use spritefs_common::{Error, ErrorKind, Result};
use spritefs_proto::*;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, timeout};

use crate::Client;
use crate::callbacks::Order;
use crate::link::Phase;

const ATTACH_DEADLINE: Duration = Duration::from_secs(5);
/// How long a process that takes over an NVRAM file waits for the server to see that the last one is gone.
const SUCCESSION_PATIENCE: Duration = Duration::from_secs(20);
const FIRST_BACKOFF: Duration = Duration::from_millis(20);
const LONGEST_BACKOFF: Duration = Duration::from_secs(2);
/// Three may be lost before a lease lapses.
const HEARTBEATS_PER_TERM: u32 = 4;
const CLAIMS_PER_CALL: usize = 1024;
/// About 8,000 leases; and more than the locks of one file take.
const LEASE_CLAIM_BYTES: usize = 128 << 10;
const LOST_IN_TAKEOVER: &str = "another server has taken over, and this client's last changes had not reached the bucket; \
    check what it wrote just before that. `serve --durable bucket` loses none";

/// How far the unstable changes have got with one run of the server. A new session goes on from there.
#[derive(Default)]
struct Redo {
    epoch: u64,
    tried: usize,
    lost: Vec<Request>,
}

/// What lasts from one session to the next.
pub(crate) struct Keeper {
    client: Client,
    identity: Identity,
    /// Of the last Welcome.
    lapses: Option<u64>,
    /// The server's run that acknowledged the unstable changes.
    epoch: u64,
    /// The lease has lapsed since the last reclaim, so it is too late to redo them.
    may_only_probe: bool,
    redo: Redo,
    was_up: bool,
    /// After a loss, the kernel may go on showing what was lost until then. Others wait for our reclaim.
    loans_end: Instant,
}

impl Keeper {
    pub fn new(client: Client, inherited: Option<Identity>) -> Keeper {
        let identity = Identity { process: client.config.process, ..inherited.unwrap_or_default() };
        Keeper {
            client,
            identity,
            lapses: None,
            epoch: 0,
            may_only_probe: false,
            redo: Default::default(),
            was_up: false,
            loans_end: Instant::now(),
        }
    }

    /// Until the client is closed.
    pub async fn run(mut self, orders: mpsc::Sender<Order>) {
        let client = self.client.clone();
        let (started, mut random, mut backoff) =
            (Instant::now(), fastrand::Rng::with_seed(client.config.seed), FIRST_BACKOFF);
        loop {
            let (generation, answers) = client.link.look(|state| (state.generation, state.answers));
            let Err(error) = self.session(&orders).await else { return };
            let patience = if error.kind() == ErrorKind::Unavailable {
                SUCCESSION_PATIENCE
            } else {
                client.config.attach_patience
            };
            let may_pass = matches!(error.kind(), ErrorKind::Disconnected | ErrorKind::Unavailable);
            let tries_again = self.was_up || (may_pass && started.elapsed() < patience);
            if !tries_again {
                return client.shut(error);
            }
            if client.link.look(|state| state.answers > answers && !state.is_leaving) {
                tracing::warn!("{}: attaching again: {error}", client.config.name);
                backoff = FIRST_BACKOFF;
            }
            client.link.end_session(generation, error);
            // Jitter keeps a restarted server from being met by all its clients at once.
            sleep(backoff.mul_f64(0.5 + random.f64() / 2.0)).await;
            let term = client.link.look(|state| state.term);
            backoff = (backoff * 2).min(LONGEST_BACKOFF).min((term / 8).max(10 * FIRST_BACKOFF));
        }
    }

    /// One session, from its attach to what ends it.
    async fn session(&mut self, orders: &mpsc::Sender<Order>) -> Result<()> {
        let (welcome, mut callbacks) =
            timeout(ATTACH_DEADLINE, self.attach()).await.map_err(|_| Error::disconnected("no answer"))??;
        let (generation, client) = (self.begin(&welcome)?, self.client.clone());
        let lapses = client.cache().lapses;
        let listen = async {
            while let Some(callback) = callbacks.next().await.transpose()? {
                let _ = orders.send(Order { callback, lapses }).await;
            }
            client.link.until(|state| (!state.is_leaving).then_some(())).await;
            Err(Error::disconnected("the server hung up"))
        };
        let recover = async {
            self.recover(generation, welcome.epoch).await?;
            std::future::pending().await
        };
        let ended = client.link.until(|state| (state.generation != generation).then(|| state.trouble.clone()));
        tokio::select! {
            biased;
            why = ended => why.map_or(Ok(()), Err),
            outcome = listen => outcome,
            outcome = recover => outcome,
            outcome = beat(&client, generation) => outcome,
        }
    }

    async fn attach(&self) -> Result<(Welcome, Callbacks)> {
        let (config, link) = (&self.client.config, &self.client.link);
        let memory = config.cache.saturating_add(config.nvram);
        let request = AttachRequest {
            protocol: PROTOCOL_VERSION,
            name: config.name.clone(),
            identity: Some(self.identity),
            retains: self.client.cache().journal.is_some(),
            restarted: self.lapses.is_none() && self.identity.client != 0,
            // Topped up when half is left, and dirty bytes count for more than themselves.
            room_wanted: if self.client.policy.writes_through() {
                0
            } else {
                memory.saturating_mul(4).saturating_add(MIB)
            },
            room_held: link.look(|state| state.room()),
            leases: self.client.is_leasing,
            unshipped: link.look(|state| state.unshipped.mark()),
        };
        let mut callbacks = link.transport.attach(request).await?;
        let welcome = callbacks.next().await.transpose()?.and_then(|first| first.welcome);
        Ok((welcome.ok_or_else(|| Error::disconnected("the server hung up"))?, callbacks))
    }

    /// Returns the session's generation.
    fn begin(&mut self, welcome: &Welcome) -> Result<u64> {
        let identity = Identity { process: self.identity.process, ..welcome.identity.unwrap_or_default() };
        let is_stranger = self.identity.client != 0 && self.identity.client != identity.client;
        let has_lapsed = is_stranger || welcome.has_lost || self.lapses.is_some_and(|lapses| lapses != welcome.lapses);
        let mut cache = self.client.cache();
        if has_lapsed {
            cache.lapse();
        }
        if welcome.has_lost {
            cache.distrust_all(self.client.link.next_call());
            self.loans_end = Instant::now() + self.client.link.look(|state| state.lease.remaining());
            self.client.report_loss(LOST_IN_TAKEOVER.into());
        }
        self.client.reports.lock().was_forgotten |= is_stranger;
        if self.client.is_leasing {
            let too_old = || Error::invalid("the server is too old to grant leases; use sprite consistency");
            let leasing = welcome.leasing.ok_or_else(too_old)?;
            cache.leases.leasing = leasing;
            cache.queue.go_on_from(leasing.applied);
        }
        let has_late_names = !cache.relied_on.is_empty();
        let has_late_data = has_late_names || !cache.late_files().is_empty();
        let generation = self.client.link.update(|state| {
            // Only the work on late data may lift this: it can still be under way when a recall has emptied its files.
            state.has_late_data |= has_late_data;
            state.has_late_names |= has_late_names;
            if has_lapsed {
                state.lease = Default::default();
            }
            state.begin(welcome)
        });
        (self.identity, self.lapses) = (identity, Some(welcome.lapses));
        self.may_only_probe |= has_lapsed;
        let was_evicted = self.client.reports.lock().was_forgotten;
        cache.retain_identity(Some(identity), &self.client.config.name, was_evicted).map(|()| generation)
    }

    async fn recover(&mut self, generation: u64, epoch: u64) -> Result<()> {
        if self.loans_end > Instant::now() {
            tokio::time::sleep_until(self.loans_end).await;
        }
        let link = &self.client.link;
        if self.redo.epoch != epoch {
            self.redo = Redo { epoch, ..Redo::default() };
        }
        let unstable = link.look(|state| if epoch == self.epoch { Vec::new() } else { state.unstable.to_redo() });
        for (sequence, request) in unstable.into_iter().skip(self.redo.tried) {
            let call = Call { sequence, redo: true, probe: self.may_only_probe, ..Call::default() };
            match link.attempt(generation, &request, call).await {
                Err(error) if matches!(error.kind(), ErrorKind::Disconnected | ErrorKind::Io) => return Err(error),
                Err(_) => self.redo.lost.push(request),
                Ok(_) => {}
            }
            self.redo.tried += 1;
        }
        self.client.note_lost(self.redo.lost.clone());

        let (mut files, mut leases) = {
            let mut cache = self.client.cache();
            let leases = cache.lease_claims(link.next_call());
            (cache.claims(), leases)
        };
        let mut last = false;
        while !last {
            // Handles come first, since a lock needs one or a lease.
            let claims = files.split_off(files.len().saturating_sub(CLAIMS_PER_CALL));
            let mut bytes = 0;
            let fits = |claim: &&LeaseClaim| {
                bytes += claim.encoded_len();
                bytes < LEASE_CLAIM_BYTES
            };
            let count = if files.is_empty() { leases.iter().rev().take_while(fits).count() } else { 0 };
            let batch = leases.split_off(leases.len() - count);
            last = files.is_empty() && leases.is_empty();
            link.attempt(
                generation,
                &ReclaimRequest { call: None, claims, leases: batch, last }.into(),
                Call::default(),
            )
            .await?;
        }
        (self.epoch, self.may_only_probe, self.was_up) = (epoch, false, true);
        self.redo.lost.clear();
        link.update(|_| {});
        Ok(())
    }
}

async fn beat(client: &Client, generation: u64) -> Result<()> {
    let (link, mut reported) = (&client.link, Activity::default());
    let term = link.look(|state| state.term);
    loop {
        // At once, if the reclaim has taken so long that it earned no lease.
        let unleased = link.until(|state| (state.phase == Phase::Up && !state.lease.is_valid()).then_some(()));
        let _ = timeout(term / HEARTBEATS_PER_TERM, unleased).await;
        let activity = Some(client.activity()).filter(|now| {
            // The server ages dirty data by itself.
            let ageless = Activity { dirty_milliseconds: 0, ..now.clone() };
            std::mem::replace(&mut reported, ageless) != reported
        });
        let renew = RenewRequest { call: None, activity }.into();
        let mut heartbeat = std::pin::pin!(link.attempt(generation, &renew, Call::default()));
        loop {
            // On a slow link it may queue behind data. Any answer shows that the connection lives.
            let answers = link.look(|state| state.answers);
            match timeout(term / 2, &mut heartbeat).await {
                Ok(reply) => break reply.map(drop)?,
                Err(_) if link.look(|state| state.answers) == answers => {
                    return Err(Error::disconnected("a heartbeat got no answer"));
                }
                Err(_) => {}
            }
        }
    }
}
