//! [`Remote`] is the replay's proxy for a client that runs at an agent. It queues the client's orders, sends them in
//! batches, and keeps the counts that come back.

use std::sync::Arc;
use std::time::Duration;

use spritefs_client::Flows;
use spritefs_client::transport::Credentials;
use spritefs_common::text::printable;
use spritefs_common::{Error, ErrorKind, Result, fresh_random};
use spritefs_proto::agent_client::AgentClient;
use spritefs_proto::from_status;
use tokio::time::{Instant, sleep};
use tonic::transport::{Channel, Endpoint};

use super::{Answer, Ask, MAX_MESSAGE, Ticket, seal, unseal};
use crate::replay::workstation::{CacheStatus, Command, Setup, Summary};
use crate::replay::{Options, RESTART_PATIENCE, TrafficByPath};
use crate::trace::Trace;

const BATCH: usize = 256;
const RETRY_PAUSE: Duration = Duration::from_millis(200);

pub struct Remote {
    address: String,
    credentials: Credentials,
    stub: AgentClient<Channel>,
    ticket: Ticket,
    /// How many orders the agent has done.
    done: u64,
    queued: Vec<Command>,
    pub standing: CacheStatus,
    pub counted: Flows,
    /// The seat takes them after each batch.
    pub charges: TrafficByPath,
}

/// An order may rightly take minutes, so only pings can tell a dead connection.
fn with_pings(endpoint: Endpoint) -> Endpoint {
    endpoint
        .connect_timeout(Duration::from_secs(3))
        .http2_keep_alive_interval(Duration::from_secs(2))
        .keep_alive_timeout(Duration::from_secs(8))
}

impl Remote {
    pub async fn start(address: &str, server: &str, options: &Options, setup: Setup) -> Result<Remote> {
        let (credentials, ticket) =
            (options.credentials.clone(), Ticket { id: fresh_random(), server: server.into(), setup });
        let stub = AgentClient::new(credentials.channel(address, Arc::default(), with_pings)?)
            .max_decoding_message_size(MAX_MESSAGE);
        let remote = Remote {
            address: address.into(),
            credentials,
            stub,
            ticket,
            done: 0,
            queued: Vec::new(),
            standing: CacheStatus::default(),
            counted: Flows::default(),
            charges: TrafficByPath::new(),
        };
        remote.ask(&Ask::Start, RESTART_PATIENCE, None).await.map(|_| remote)
    }

    /// Returns whether the batch is full.
    pub fn queue(&mut self, order: Command) -> bool {
        self.queued.push(order);
        self.queued.len() == BATCH
    }

    /// Returns how long the last order's calls took.
    pub async fn flush(&mut self, trace: &Trace) -> Result<Option<Duration>> {
        let (first, orders) = (self.done, std::mem::take(&mut self.queued));
        if orders.is_empty() {
            return Ok(None);
        }
        self.done += orders.len() as u64;
        let Answer::Done(report) = self.ask(&Ask::Obey(first, orders), RESTART_PATIENCE, Some(trace)).await? else {
            return Err(self.confused());
        };
        (self.standing, self.counted, self.charges) = (report.standing, report.counted, report.charges);
        Ok(report.latency)
    }

    pub async fn leave(&self) -> Result<(Summary, TrafficByPath)> {
        match self.ask(&Ask::Leave, RESTART_PATIENCE, None).await? {
            Answer::Left(summary, charges) => Ok((*summary, charges)),
            _ => Err(self.confused()),
        }
    }

    pub async fn abandon(&self) -> Result<()> {
        self.ask(&Ask::Abandon, Duration::ZERO, None).await.map(drop)
    }

    fn confused(&self) -> Error {
        Error::unavailable(format!("agent {} answered another question", self.address))
    }

    /// An error of kind [`ErrorKind::Lapsed`] means that the run may be made again.
    async fn ask(&self, ask: &Ask, patience: Duration, trace: Option<&Trace>) -> Result<Answer> {
        let (sealed, mut deadline) = (seal(&(&self.ticket, ask))?, None);
        let answer = loop {
            match self.stub.clone().drive(self.credentials.sign(sealed.clone())).await.map_err(from_status) {
                Err(error) if error.kind() == ErrorKind::Disconnected && !patience.is_zero() => {
                    let deadline = *deadline.get_or_insert_with(|| {
                        tracing::warn!("waiting for agent {}: {error}", self.address);
                        Instant::now() + patience
                    });
                    if Instant::now() >= deadline {
                        break Err(error);
                    }
                    sleep(RETRY_PAUSE).await
                }
                reply => break reply.and_then(|reply| unseal(reply.get_ref())),
            }
        };
        let error = match answer {
            Ok(Answer::Lost) => {
                Error::new(ErrorKind::Lapsed, "it has restarted, and a client had no NVRAM file to go on from")
            }
            Ok(Answer::Failed(slot, why)) => match slot.zip(trace) {
                Some((slot, trace)) => Error::unavailable(printable(why)).at(trace.place(slot)),
                None => Error::unavailable(printable(why)),
            },
            Ok(answer) => return Ok(answer),
            Err(error) => error,
        };
        Err(error.at(format_args!("agent {}", self.address)))
    }
}
