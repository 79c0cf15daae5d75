//! A network that delays, reorders and loses messages, and cuts hosts off.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures::StreamExt;
use parking_lot::Mutex;
use spritefs_common::{Error, ErrorKind, Result};
use spritefs_proto::{AttachRequest, Callbacks, Demand, Reply, Request, Transport, step};
use spritefs_server::Server;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep, sleep_until};

use crate::devices::Process;
use crate::world::{LEASE, World};

/// One client process's way to the server.
#[derive(Clone)]
pub struct Wire {
    pub world: Arc<World>,
    pub host: usize,
    pub process: Process,
    /// The process's number in the ledger.
    pub life: usize,
    /// Where it last attached. It stays with that server for as long as it can, even if another has taken over.
    server: Arc<Mutex<Option<Process>>>,
    /// The stamps of the callbacks for many files that it has not answered.
    batches: Arc<Mutex<BTreeSet<u64>>>,
}

fn broken() -> Error {
    Error::disconnected("the connection broke")
}

impl Wire {
    pub fn new(world: Arc<World>, host: usize, process: Process, life: usize) -> Wire {
        Wire { world, host, process, life, server: Arc::default(), batches: Arc::default() }
    }

    /// Returns whether the message arrives.
    async fn carry(&self) -> bool {
        let world = &self.world;
        let is_slow = world.state().has_faults && world.chance(0.02);
        sleep(world.span(if is_slow { LEASE } else { Duration::from_millis(30) })).await;
        let healed = world.state().partitions[self.host];
        let loss_chance = world.state().loss_chance;
        let is_lost = world.chance(if healed > Instant::now() { 0.5 } else { loss_chance });
        world.count("lost messages", is_lost.into());
        if !is_lost {
            sleep_until(healed).await;
        }
        !is_lost
    }

    /// The sender may never hear that its message was lost.
    async fn lost<T>(&self) -> Result<T> {
        sleep(if self.world.chance(0.1) { 100 * LEASE } else { self.world.span(LEASE) }).await;
        Err(broken())
    }

    /// The request travels by itself, so it can arrive after its sender has given up or died.
    async fn exchange<T: Send + 'static, F: Future<Output = Result<T>> + Send>(
        &self,
        serve: impl FnOnce(Server) -> F + Send + 'static,
    ) -> Result<T> {
        let (wire, (sender, reply)) = (self.clone(), oneshot::channel());
        {
            let mut state = self.world.state();
            let running =
                state.server_at(self.server.lock().as_ref()).filter(|_| self.process.is_alive()).ok_or_else(broken)?;
            let (server, process) = (running.server.clone(), running.process.clone());
            while running.tasks.try_join_next().transpose().unwrap().is_some() {}
            running.tasks.spawn(async move {
                if wire.carry().await && process.is_alive() {
                    let arrived = wire.world.moment();
                    let served = serve(server).await;
                    if !served.as_ref().is_err_and(|error| error.kind() == ErrorKind::Disconnected) {
                        wire.world.state().ledger.lives[wire.life].heard.push(arrived.time);
                    }
                    let _ = process.is_alive().then(|| sender.send(served));
                }
            });
        }
        match reply.await {
            Ok(served) if self.carry().await => served,
            _ => self.lost().await,
        }
    }

    /// In order, as over TCP: a lost callback breaks the stream.
    async fn forward(
        self,
        mut callbacks: Callbacks,
        sender: mpsc::UnboundedSender<Result<spritefs_proto::Callback>>,
        server: Process,
    ) {
        loop {
            tokio::select! {
                            biased;
                            () = sender.closed() => return sleep(self.world.span(LEASE)).await,
                            callback = callbacks.next() => match callback {
                                Some(callback) if server.is_alive() && self.carry().await => {
                                    self.world.note(format_args!("  to {}: {:?}", self.host, callback.as_ref().map(brief)));
                                    if let Ok(callback) = &callback {
                                        self.world.count("recalled leases", (callback.demand() >= Demand::Share).into());
                                        self.world.count("recalled ranges", callback.bytes.is_some().into());
            self.batches.lock().extend(callback.batch.as_ref().map(|_| callback.stamp));
                                    }
                                    drop(sender.send(callback))
                                }
                                _ => return,
                            },
                        }
        }
    }
}

fn brief(callback: &spritefs_proto::Callback) -> String {
    match callback.welcome {
        Some(welcome) => format!("welcome, {} lapses", welcome.lapses),
        None => format!("{:?} of file {}", callback.demand(), callback.file),
    }
}

#[async_trait]
impl Transport for Wire {
    async fn attach(&self, request: AttachRequest) -> Result<Callbacks> {
        let (wire, (sender, mut receiver)) = (self.clone(), mpsc::unbounded_channel());
        let tries_replaced = self.world.state().replaced.is_some() && self.world.chance(0.3);
        let chosen = {
            let state = self.world.state();
            let replaced = state.replaced.as_ref().filter(|_| tries_replaced);
            replaced.or(state.server.as_ref()).map(|running| running.process.clone())
        };
        self.server.lock().clone_from(&chosen);
        let attach = |server: Server| async move {
            let (callbacks, world) = (server.attach(request).await?, wire.world.clone());
            let mut state = world.state();
            let running = state.server_at(chosen.as_ref()).ok_or_else(broken)?;
            running.tasks.spawn(wire.forward(callbacks, sender, running.process.clone()));
            Ok(())
        };
        self.exchange(attach).await?;
        Ok(futures::stream::poll_fn(move |context| receiver.poll_recv(context)).boxed())
    }

    async fn call(&self, request: Request) -> Result<Reply> {
        self.world.count("redone changes", request.call().redo.into());
        let (call, plain) = (
            request.call().sequence,
            match request.clone() {
                Request::Leased(envelope) => envelope.open().unwrap().0,
                plain => plain,
            },
        );
        if let Request::Apply(apply) = &plain {
            let changes = apply.steps.iter().filter(|step| matches!(step.step, Some(step::Step::Change(_))));
            self.world.count("queued changes", changes.count() as u64);
        }
        let patches = match plain.clone() {
            Request::Write(write) => write.patches.len(),
            Request::Apply(mut apply) => apply.writes_mut().map(|write| write.patches.len()).sum(),
            _ => 0,
        };
        if let Request::Answer(answer) = &plain
            && self.batches.lock().remove(&answer.stamp)
        {
            let reports = answer.returns.iter().filter(|given| given.report.is_some());
            self.world.count("leases returned in batches", answer.returns.len() as u64);
            self.world.count("dirty files shared in batches", reports.count() as u64);
        }
        let (world, host) = (self.world.clone(), self.host);
        let serve = move |server: Server| async move {
            let reply = server.call(request).await;
            let opened = match reply.clone() {
                Ok(Reply::Leased(envelope)) => envelope.open().unwrap(),
                plain => (plain, Default::default()),
            };
            match &opened.0 {
                Ok(Reply::Read(read)) => world.count("deltas", read.delta.is_some().into()),
                Ok(_) => world.count("patches", patches as u64),
                Err(error) => {
                    world.count("refused patches", (patches > 0 && error.kind() == ErrorKind::Invalid).into())
                }
            }
            if world.notes_calls {
                world.note(format_args!("  call {call} of {host}: {plain:?} -> {opened:?}"));
            }
            reply
        };
        self.exchange(serve).await
    }
}
