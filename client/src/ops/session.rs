//! Keeping a session with the server.
//!
//! A session begins with an attach. If the server has restarted, the client then *redoes* the changes that were not
//! durable. Next it *reclaims* its handles, leases and locks, and from then on it sends heartbeats. When the session
//! breaks, all of that begins again after a pause.

use std::time::Duration;

use futures::StreamExt;
use prost::Message;
use spritefs_common::units::MIB;
use spritefs_common::{Error, ErrorKind, Result};
use spritefs_proto::*;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, timeout};

use super::callbacks::Received;
use super::context::Context;
use super::late;
use crate::cache::lapse;
use crate::link::{CallKind, Phase, SessionState};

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
struct Sessions<'a> {
    cx: &'a Context,
    identity: Identity,
    /// The identity that the journal has.
    recorded: Option<Identity>,
    /// The count of lapses in the last Welcome.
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

/// The background task that makes sessions. It ends when the client is closed. `inherited` comes from the journal.
pub async fn run(cx: &Context, inherited: Option<Identity>, callbacks: mpsc::Sender<Received>) {
    let identity = Identity { process: cx.config.process, ..inherited.unwrap_or_default() };
    let (recorded, lapses, epoch, may_only_probe, redo, was_up) = Default::default();
    Sessions { cx, identity, recorded, lapses, epoch, may_only_probe, redo, was_up, loans_end: Instant::now() }
        .run(callbacks)
        .await
}

/// Returns once the first session is up, or has been given up on.
pub async fn first_attached(cx: &Context) -> Result<()> {
    let outcome = |state: &SessionState| match state.phase() {
        Phase::Up => Some(Ok(())),
        Phase::Closed => Some(Err(state.why_unavailable())),
        Phase::Down | Phase::Reclaiming => None,
    };
    cx.link.until(outcome).await
}

/// Ends the session for good, whatever is still dirty.
pub async fn leave(cx: &Context) -> Result<()> {
    cx.link.update(|state| state.set_leaving(true));
    let detached = cx.link.call(DetachRequest { call: None, activity: Some(cx.activity()) }, CallKind::Upkeep).await;
    detached.inspect_err(|_| cx.link.update(|state| state.set_leaving(false)))?;
    cx.link.update(|state| state.close(Error::unavailable("this client has detached")));
    Ok(())
}

/// Notes in the journal whose it is. `identity` is `None` after a detach.
pub async fn record_identity(cx: &Context, identity: Option<Identity>) -> Result<()> {
    if let Some(journal) = &cx.journal {
        let was_evicted = identity.is_some() && cx.reports.lock().was_evicted();
        journal.set_owner(identity, &cx.config.name, was_evicted).await;
    }
    cx.sync_journal().await
}

impl Sessions<'_> {
    async fn run(mut self, received: mpsc::Sender<Received>) {
        let cx = self.cx;
        let (started, mut random, mut backoff) =
            (Instant::now(), fastrand::Rng::with_seed(cx.config.seed), FIRST_BACKOFF);
        loop {
            let (generation, answers) = cx.link.look(|state| (state.generation(), state.answers()));
            let Err(error) = self.session(&received).await else { return };
            let patience =
                if error.kind() == ErrorKind::Unavailable { SUCCESSION_PATIENCE } else { cx.config.attach_patience };
            let may_pass = matches!(error.kind(), ErrorKind::Disconnected | ErrorKind::Unavailable);
            let tries_again = self.was_up || (may_pass && started.elapsed() < patience);
            if !tries_again {
                return cx.link.update(|state| state.close(error));
            }
            if cx.link.look(|state| state.answers() > answers && !state.is_leaving()) {
                tracing::warn!("{}: attaching again: {error}", cx.config.name);
                backoff = FIRST_BACKOFF;
            }
            cx.link.end_session(generation, error);
            // Jitter keeps a restarted server from being met by all its clients at once.
            sleep(backoff.mul_f64(0.5 + random.f64() / 2.0)).await;
            let term = cx.link.term();
            backoff = (backoff * 2).min(LONGEST_BACKOFF).min((term / 8).max(10 * FIRST_BACKOFF));
        }
    }

    /// One session, from its attach to what ends it.
    async fn session(&mut self, received: &mpsc::Sender<Received>) -> Result<()> {
        let (welcome, mut callbacks) =
            timeout(ATTACH_DEADLINE, self.attach()).await.map_err(|_| Error::disconnected("no answer"))??;
        let (cx, generation) = (self.cx, self.begin(&welcome)?);
        let lapses = cx.lapses();
        // The journal is left alone if nothing has changed, so that a slow one cannot hold up the reclaim.
        if self.recorded != Some(self.identity) {
            record_identity(cx, Some(self.identity)).await?;
            self.recorded = Some(self.identity);
        }
        let listen = async {
            while let Some(callback) = callbacks.next().await.transpose()? {
                let _ = received.send(Received { callback, lapses }).await;
            }
            cx.link.until(|state| (!state.is_leaving()).then_some(())).await;
            Err(Error::disconnected("the server hung up"))
        };
        let recover = async {
            self.recover(generation, welcome.epoch).await?;
            std::future::pending().await
        };
        let ended = cx.link.until(|state| (state.generation() != generation).then(|| state.trouble()));
        tokio::select! {
            biased;
            why = ended => why.map_or(Ok(()), Err),
            outcome = listen => outcome,
            outcome = recover => outcome,
            outcome = send_heartbeats(cx, generation) => outcome,
        }
    }

    async fn attach(&self) -> Result<(Welcome, Callbacks)> {
        let (config, link) = (&self.cx.config, &self.cx.link);
        let memory = config.cache.saturating_add(config.nvram);
        let request = AttachRequest {
            protocol: PROTOCOL_VERSION,
            name: config.name.clone(),
            identity: Some(self.identity),
            retains: self.cx.journal.is_some(),
            restarted: self.lapses.is_none() && self.identity.client != 0,
            // Topped up when half is left, and dirty bytes count for more than themselves.
            room_wanted: if self.cx.policy().writes_through() {
                0
            } else {
                memory.saturating_mul(4).saturating_add(MIB)
            },
            room_held: self.cx.room(),
            leases: config.leases(),
            takes_batches: config.leases(),
            sends_patches: config.uses_deltas(),
            unshipped: link.look(|state| state.unshipped().mark()),
        };
        let mut callbacks = link.attach(request).await?;
        let welcome = callbacks.next().await.transpose()?.and_then(|first| first.welcome);
        Ok((welcome.ok_or_else(|| Error::disconnected("the server hung up"))?, callbacks))
    }

    /// Applies the server's welcome, and returns the session's generation.
    fn begin(&mut self, welcome: &Welcome) -> Result<u64> {
        let (cx, identity) =
            (self.cx, Identity { process: self.identity.process, ..welcome.identity.unwrap_or_default() });
        let is_stranger = self.identity.client != 0 && self.identity.client != identity.client;
        let has_lapsed = is_stranger || welcome.has_lost || self.lapses.is_some_and(|lapses| lapses != welcome.lapses);
        let mut cache = cx.cache();
        if has_lapsed {
            lapse::lapse(&mut cache);
        }
        cache.leases.forget_partial();
        if welcome.has_lost {
            lapse::distrust_all(&mut cache);
            self.loans_end = Instant::now() + cx.link.look(SessionState::lease_remaining);
            cx.report_loss(LOST_IN_TAKEOVER.into());
        }
        if is_stranger {
            cx.reports.lock().note_evicted();
        }
        if cx.config.leases() {
            let too_old = || Error::invalid("the server is too old to grant leases; use sprite consistency");
            let settings = welcome.leasing.ok_or_else(too_old)?;
            cache.leases.settings = settings;
            cache.queue.go_on_from(settings.applied);
        }
        (self.identity, self.lapses) = (identity, Some(welcome.lapses));
        self.may_only_probe |= has_lapsed;
        let (has_late_names, has_late_files) = (!cache.queue.relied_on().is_empty(), !cache.files.late().is_empty());
        Ok(cx.link.update(|state| {
            if has_late_names {
                state.set_late_names(true);
            } else if has_late_files {
                state.set_late_data(true);
            }
            state.begin_session(welcome, has_lapsed)
        }))
    }

    async fn recover(&mut self, generation: u64, epoch: u64) -> Result<()> {
        if self.loans_end > Instant::now() {
            tokio::time::sleep_until(self.loans_end).await;
        }
        let link = &self.cx.link;
        if self.redo.epoch != epoch {
            self.redo = Redo { epoch, ..Redo::default() };
        }
        let unstable = link.look(|state| if epoch == self.epoch { Vec::new() } else { state.unstable().to_redo() });
        for (sequence, request) in unstable.into_iter().skip(self.redo.tried) {
            let call = Call { sequence, redo: true, probe: self.may_only_probe, ..Call::default() };
            match link.attempt(generation, &request, call).await {
                Err(error) if matches!(error.kind(), ErrorKind::Disconnected | ErrorKind::Io) => return Err(error),
                Err(_) => self.redo.lost.push(request),
                Ok(_) => {}
            }
            self.redo.tried += 1;
        }
        late::note_lost(self.cx, self.redo.lost.clone());

        let (mut files, mut leases) = lapse::claims(&mut self.cx.cache());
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

async fn send_heartbeats(cx: &Context, generation: u64) -> Result<()> {
    let (link, mut reported) = (&cx.link, Activity::default());
    let term = link.term();
    loop {
        // At once, if the reclaim has taken so long that it earned no lease.
        let unleased = link.until(|state| (state.phase() == Phase::Up && !state.has_lease()).then_some(()));
        let _ = timeout(term / HEARTBEATS_PER_TERM, unleased).await;
        let activity = Some(cx.activity()).filter(|now| {
            // The server ages dirty data by itself.
            let ageless = Activity { dirty_milliseconds: 0, ..now.clone() };
            std::mem::replace(&mut reported, ageless) != reported
        });
        let renew = RenewRequest { call: None, activity }.into();
        let mut heartbeat = std::pin::pin!(link.attempt(generation, &renew, Call::default()));
        loop {
            // On a slow link it may queue behind data. Any answer shows that the connection lives.
            let answers = link.look(|state| state.answers());
            match timeout(term / 2, &mut heartbeat).await {
                Ok(reply) => break reply.map(drop)?,
                Err(_) if link.look(|state| state.answers()) == answers => {
                    return Err(Error::disconnected("a heartbeat got no answer"));
                }
                Err(_) => {}
            }
        }
    }
}
