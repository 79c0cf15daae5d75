//! Where a trace's client works: in this process, or at an agent.

use std::sync::Arc;
use std::time::Duration;

use spritefs_common::Result;

use super::cluster::Cluster;
use super::workstation::{Order, Setup, Standing, Summary, Workstation};
use super::{Progress, Replay};
use crate::agent::Remote;
use crate::model::Tree;
use crate::trace::Trace;

enum Place {
    Here(Box<Workstation>),
    Away(Box<Remote>),
}

pub struct Seat<'a> {
    trace: &'a Trace,
    progress: &'a Progress,
    place: Place,
    /// Of the last event with any calls.
    latency: Option<Duration>,
}

impl<'a> Seat<'a> {
    pub(super) async fn take(replay: &Replay<'a>, cluster: &Cluster, setup: Setup) -> Result<Seat<'a>> {
        let (Replay { trace, options, progress, .. }, meter) = (replay, Arc::default());
        let place = match options.agent_of(setup.rank).zip(cluster.address()) {
            Some((agent, server)) => {
                Place::Away(Box::new(progress.unless_cancelled(Remote::start(agent, server, options, setup)).await?))
            }
            None => Place::Here(Box::new(
                Workstation::start(&setup, cluster.transport(Arc::clone(&meter))?, meter, None).await?,
            )),
        };
        Ok(Seat { trace, progress, place, latency: None })
    }

    /// An agent's orders may wait for [`Seat::settle`].
    pub async fn give(&mut self, mut order: Order, tree: &Tree) -> Result<()> {
        match &mut self.place {
            Place::Here(workstation) => {
                let obeyed = workstation.obey(&order, tree, &mut ()).await;
                self.latency = obeyed.map_err(|error| match &order {
                    Order::Perform(job) => error.at(self.trace.place(job.event.slot)),
                    _ => error,
                })?;
            }
            Place::Away(remote) => {
                if let Order::Perform(job) = &mut order {
                    job.detach_from(tree);
                }
                if remote.queue(order) {
                    self.settle().await?;
                }
            }
        }
        Ok(())
    }

    /// Returns once all its orders are done, with how long the last one's calls took.
    pub async fn settle(&mut self) -> Result<Option<Duration>> {
        if let Place::Away(remote) = &mut self.place {
            self.latency = self.progress.unless_cancelled(remote.flush(self.trace)).await?;
        }
        Ok(self.latency)
    }

    /// An agent's is as of its last order. Others' calls can only have put its next write-back off since.
    pub fn standing(&self) -> Standing {
        match &self.place {
            Place::Here(workstation) => workstation.standing(),
            Place::Away(remote) => remote.standing,
        }
    }

    pub async fn leave(&mut self) -> Result<Summary> {
        match &mut self.place {
            Place::Here(workstation) => workstation.leave().await,
            Place::Away(remote) => self.progress.unless_cancelled(remote.leave()).await,
        }
    }

    /// Whatever is still dirty.
    pub async fn abandon(&self) -> Result<()> {
        match &self.place {
            Place::Here(workstation) => workstation.client.abandon().await,
            Place::Away(remote) => remote.abandon().await,
        }
    }
}
