//! An agent is a process that hosts some of a replay's clients, so that those can run on other machines. The replay
//! drives each client with *orders*, such as to perform one event of the trace.
//!
//! A replay sends each client's orders in batches. Orders are numbered and a client skips those that it has done, so a
//! batch can always be sent again: after a broken connection, and, with an NVRAM file, after a restart of the agent.

mod host;
mod ledger;
mod remote;
mod service;

use std::time::Duration;

pub use host::Agent;
pub use remote::Remote;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
pub use service::serve;
use spritefs_client::Flows;
use spritefs_common::text::quoted;
use spritefs_common::{Error, Result};
use spritefs_proto::Sealed;

use crate::replay::TrafficByPath;
use crate::replay::workstation::{CacheStatus, Command, Setup, Summary};
use crate::trace::Slot;

const VERSION: &str = env!("CARGO_PKG_VERSION");
/// An order to list a directory brings all its names.
const MAX_MESSAGE: usize = 128 << 20;

/// All that an agent needs to find a client, or to bring it back.
#[derive(Clone, Serialize, Deserialize)]
struct Ticket {
    id: u64,
    server: String,
    setup: Setup,
}

#[derive(Serialize, Deserialize)]
enum Ask {
    Start,
    /// A batch of orders, with the number of the first.
    Obey(u64, Vec<Command>),
    Leave,
    Abandon,
}

/// How a client stands after a batch of orders.
#[derive(Clone, Serialize, Deserialize)]
struct Report {
    standing: CacheStatus,
    /// How long the last order's calls took.
    latency: Option<Duration>,
    /// The client's traffic since its warm-up.
    counted: Flows,
    /// This batch's traffic, by path.
    charges: TrafficByPath,
}

#[derive(Clone, Serialize, Deserialize)]
enum Answer {
    Done(Box<Report>),
    Left(Box<Summary>, TrafficByPath),
    Failed(Option<Slot>, String),
    /// The agent has restarted, and the client did not survive that.
    Lost,
}

fn seal(message: &impl Serialize) -> Result<Sealed> {
    let contents = postcard::to_stdvec(message).map_err(|cause| Error::invalid(cause.to_string()))?;
    if contents.len() >= MAX_MESSAGE - VERSION.len() - 16 {
        return Err(Error::invalid("an event is too large to send to an agent; replay without --agents"));
    }
    Ok(Sealed { version: VERSION.into(), contents: contents.into() })
}

fn unseal<T: DeserializeOwned>(sealed: &Sealed) -> Result<T> {
    let message = (sealed.version == VERSION).then(|| postcard::from_bytes(&sealed.contents).ok()).flatten();
    message.ok_or_else(|| {
        Error::invalid(format!(
            "a replay and its agents must be of one build; these are {VERSION} and {}",
            quoted(&sealed.version)
        ))
    })
}
