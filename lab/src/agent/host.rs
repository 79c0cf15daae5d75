//! An [`Agent`] holds the clients that replays have placed in this process, and carries out their orders. It brings a
//! client back from its NVRAM file after a restart, and forgets clients whose replay has gone.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures::future::join_all;
use parking_lot::Mutex;
use spritefs_client::transport::{Credentials, Grpc, WireMeter};
use spritefs_client::{Client, Journal, Policy};
use spritefs_common::limits::BLOCK_SIZE;
use spritefs_common::nvram::MappedNvram;
use spritefs_common::text::quoted;
use spritefs_common::units::GIB;
use spritefs_common::{Error, ErrorKind, Result};
use spritefs_proto::Activity;
use spritefs_server::net::metrics::{Latencies, Scrape};
use tokio::time::{Instant, timeout};

use super::ledger::Ledger;
use super::{Answer, Ask, Report, Ticket};
use crate::model::Tree;
use crate::replay::workstation::{Command, Workstation};
use crate::replay::{RESTART_PATIENCE, Settings};
use crate::trace::Slot;
use crate::trace::limits::CLIENTS;

/// After this long without orders, a client's replay is taken to be dead.
const MAX_IDLE: Duration = Duration::from_secs(3600);
/// Docker kills after ten seconds.
const STOPPING_PATIENCE: Duration = Duration::from_secs(8);

#[derive(Default)]
enum Lifecycle {
    #[default]
    NotStarted,
    Working(Box<(Workstation, Ledger)>),
    /// The client has ended. Every later request gets this answer.
    Over(Answer),
}

struct HostedClient {
    life: Arc<tokio::sync::Mutex<Lifecycle>>,
    /// While it works, for metrics and for a stop, which cannot wait for its orders.
    client: Option<Client>,
    asked: Instant,
}

#[derive(Default)]
pub struct Agent {
    credentials: Credentials,
    nvram_directory: Option<PathBuf>,
    hosted: Mutex<BTreeMap<u64, HostedClient>>,
    /// The summed activity of the clients that have left.
    past: Mutex<Activity>,
    latencies: Latencies,
    is_stopping: AtomicBool,
}

/// Under the other policies a kill loses dirty data, and swap files end with their client.
fn can_outlive_its_process(settings: &Settings) -> bool {
    let fits = settings.cache >= BLOCK_SIZE && (BLOCK_SIZE..=GIB).contains(&settings.nvram);
    matches!(settings.policy, Policy::Unified | Policy::WriteAside) && fits && settings.memory.is_none()
}

impl Agent {
    /// `credentials` are for servers.
    pub fn new(credentials: Credentials, nvram_directory: Option<PathBuf>) -> Agent {
        Agent { credentials, nvram_directory, ..Agent::default() }
    }

    pub(super) async fn answer(&self, ticket: Ticket, ask: Ask) -> Result<Answer> {
        let life = self.guest(ticket.id)?;
        let (mut life, mut place) = (life.lock().await, None);
        let outcome = self.serve(&mut life, &ticket, ask, &mut place).await;
        // What a stop did to the client is for the next process to sort out.
        self.check_running()?;
        let answer = outcome.unwrap_or_else(|error| Answer::Failed(place, error.to_string()));
        if !matches!(answer, Answer::Done(..)) {
            self.remove_client(ticket.id, std::mem::replace(&mut *life, Lifecycle::Over(answer.clone()))).await;
        }
        Ok(answer)
    }

    fn check_running(&self) -> Result<()> {
        let is_stopping = self.is_stopping.load(Ordering::SeqCst);
        if is_stopping { Err(Error::disconnected("the agent is stopping")) } else { Ok(()) }
    }

    fn guest(&self, id: u64) -> Result<Arc<tokio::sync::Mutex<Lifecycle>>> {
        self.check_running()?;
        let mut hosted = self.hosted.lock();
        if hosted.len() as u64 >= 10 * CLIENTS && !hosted.contains_key(&id) {
            return Err(Error::unavailable("the agent has as many clients as it takes"));
        }
        let guest = hosted.entry(id).or_insert_with(|| HostedClient {
            life: Arc::default(),
            client: None,
            asked: Instant::now(),
        });
        guest.asked = Instant::now();
        Ok(guest.life.clone())
    }

    async fn serve(&self, life: &mut Lifecycle, ticket: &Ticket, ask: Ask, place: &mut Option<Slot>) -> Result<Answer> {
        if let Lifecycle::NotStarted = life {
            *life = self.bring_to_life(ticket, matches!(ask, Ask::Start)).await?;
        }
        let (workstation, ledger) = match life {
            Lifecycle::Working(working) => &mut **working,
            Lifecycle::Over(answer) => return Ok(answer.clone()),
            Lifecycle::NotStarted => return Ok(Answer::Lost),
        };
        let (mut latency, nothing) = (None, Tree::default());
        match ask {
            Ask::Start => {}
            Ask::Leave => {
                return workstation.leave().await.map(|(summary, charges)| Answer::Left(Box::new(summary), charges));
            }
            Ask::Abandon => return Ok(Answer::Lost),
            Ask::Obey(first, orders) => {
                if first == ledger.mark.orders {
                    ledger.unconfirmed.clear();
                }
                for order in orders.iter().skip(ledger.mark.orders.saturating_sub(first) as usize) {
                    let event = if let Command::Perform(job) = order { Some(&job.event) } else { None };
                    *place = event.map(|event| event.slot);
                    latency = match workstation.obey(order, &nothing, ledger).await {
                        // A file that had no name ended with the last process.
                        Err(error) if error.kind() == ErrorKind::Stale && workstation.inherited.restarts > 0 => {
                            return Ok(Answer::Lost);
                        }
                        obeyed => obeyed?,
                    };
                    event
                        .zip(latency)
                        .inspect(|(event, latency)| self.latencies.record(event.action.op.name(), *latency));
                    (ledger.mark.orders, ledger.mark.steps) = (ledger.mark.orders + 1, 0);
                    ledger.save(&workstation.driver, &|| workstation.books());
                }
            }
        }
        ledger.unconfirmed.extend(workstation.take_charges());
        let (standing, counted, charges) = (workstation.standing(), workstation.counted(), ledger.unconfirmed.clone());
        Ok(Answer::Done(Box::new(Report { standing, latency, counted, charges })))
    }

    fn files_of(&self, id: u64) -> Option<[PathBuf; 2]> {
        self.nvram_directory
            .as_ref()
            .map(|folder| ["nvram", "ledger"].map(|kind| folder.join(format!("replay-{id:016x}.{kind}"))))
    }

    async fn bring_to_life(&self, ticket: &Ticket, is_new: bool) -> Result<Lifecycle> {
        let files = self.files_of(ticket.id).filter(|_| can_outlive_its_process(&ticket.setup.settings));
        let mut ledger = match (&files, is_new) {
            (Some([_, ledger]), true) => Ledger::create(ledger)?,
            (None, true) => Ledger::default(),
            (_, false) => match files.as_ref().and_then(|[_, ledger]| Ledger::load(ledger)) {
                Some(ledger) => ledger,
                None => return Ok(Lifecycle::NotStarted),
            },
        };
        let open = |[nvram, _]: [PathBuf; 2]| {
            Journal::open(Box::new(MappedNvram::open(&nvram, is_new)?), ticket.setup.settings.nvram, ticket.id, false)
        };
        let meter = Arc::new(WireMeter::default());
        let transport = Arc::new(Grpc::new(&ticket.server, &self.credentials, meter.clone())?);
        let started = Workstation::start(&ticket.setup, transport, meter, files.map(open).transpose()?).await;
        let mut workstation = started.map_err(|error| {
            error.at(format_args!("cannot attach to {} (if it uses TLS, the agent needs --tls-ca)", ticket.server))
        })?;
        self.hosted.lock().entry(ticket.id).and_modify(|guest| guest.client = Some(workstation.client.clone()));
        if !is_new {
            tracing::info!("{} goes on from its NVRAM file", quoted(&ticket.setup.name));
            workstation.inherited = std::mem::take(&mut ledger.mark.books);
            workstation.inherited.restarts += 1;
            let verified = workstation.inherited.verified.clone();
            workstation.driver.take_over(&workstation.client, &ledger.mark.handles, verified).await?;
        }
        ledger.save(&workstation.driver, &|| workstation.books());
        Ok(Lifecycle::Working(Box::new((workstation, ledger))))
    }

    /// Its files were in its run's own directory, so nothing of them is worth keeping.
    async fn remove_client(&self, id: u64, life: Lifecycle) {
        let client = self.hosted.lock().get_mut(&id).and_then(|guest| guest.client.take());
        if let Some(client) = client {
            self.past.lock().add_growth(&Activity::default(), &client.status().activity());
            let _ = timeout(STOPPING_PATIENCE, client.abandon()).await;
        }
        drop(life);
        self.files_of(id).into_iter().flatten().for_each(|file| drop(std::fs::remove_file(file)));
    }

    /// Forgets clients whose replay has ended or died, for ever.
    pub async fn remove_idle_clients(&self) {
        loop {
            tokio::time::sleep(Duration::from_secs(60)).await;
            let is_idle = |guest: &HostedClient| {
                guest.asked.elapsed() > if guest.client.is_some() { MAX_IDLE } else { 2 * RESTART_PATIENCE }
            };
            let idle: Vec<_> = self
                .hosted
                .lock()
                .iter()
                .filter(|(_, guest)| is_idle(guest))
                .map(|(id, guest)| (*id, guest.life.clone()))
                .collect();
            for (id, life) in idle {
                self.remove_client(id, std::mem::replace(&mut *life.lock().await, Lifecycle::Over(Answer::Lost))).await;
                self.hosted.lock().remove(&id);
            }
        }
    }

    /// Writes back and detaches every client, so that no server is left waiting for one.
    pub async fn stop(&self) -> Result<()> {
        self.is_stopping.store(true, Ordering::SeqCst);
        let hosted: Vec<_> =
            self.hosted.lock().values().filter_map(|guest| Some((guest.life.clone(), guest.client.clone()?))).collect();
        let leaving = join_all(hosted.iter().map(|(life, client)| async {
            let _no_more_orders = life.lock().await;
            client.detach().await
        }));
        let left = timeout(STOPPING_PATIENCE, leaving)
            .await
            .map_err(|_| Error::unavailable("some clients could not write back in time"))?;
        left.into_iter().collect()
    }

    pub fn scrape(&self, scrape: &mut Scrape) {
        let clients: Vec<Client> = self.hosted.lock().values().filter_map(|guest| guest.client.clone()).collect();
        let mut all = self.past.lock().clone();
        for activity in clients.iter().map(|client| client.status().activity()) {
            all.add_growth(&Activity::default(), &activity);
            all.add_dirty(&activity);
        }
        scrape.activity(&all);
        scrape.gauge("clients", "Clients at work in this process", clients.len() as f64);
        scrape.gauge(
            "cached_bytes",
            "What their volatile caches hold",
            clients.iter().map(|client| client.paging().cached_bytes()).sum::<u64>() as f64,
        );
        scrape.latencies("Time that applications' calls take", &self.latencies);
    }
}
