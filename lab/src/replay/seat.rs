//! A [`ClientSlot`] is the replay's handle on one of the trace's clients. It hides whether the client runs in this
//! process or at an agent, and passes the client's counts on to the breakdown.

use std::cell::RefCell;
use std::sync::Arc;
use std::time::Duration;

use spritefs_client::Flows;
use spritefs_common::Result;

use super::breakdown::Collector;
use super::calendar::Boundary;
use super::cluster::Cluster;
use super::workstation::{CacheStatus, Command, Setup, Summary, Workstation};
use super::{Progress, Replay};
use crate::agent::Remote;
use crate::model::Tree;
use crate::trace::Trace;

enum Place {
    Here(Box<Workstation>),
    Away(Box<Remote>),
}

pub struct ClientSlot<'a> {
    trace: &'a Trace,
    progress: &'a Progress,
    place: Place,
    /// The latency of the last event that made any calls.
    latency: Option<Duration>,
    name: String,
    collector: &'a RefCell<Collector>,
    /// The interval that the client is in, and what it had counted before that.
    interval: u64,
    counted: Flows,
    is_counting: bool,
}

impl<'a> ClientSlot<'a> {
    pub(super) async fn take(
        replay: &Replay<'a>,
        cluster: &Cluster,
        collector: &'a RefCell<Collector>,
        setup: Setup,
    ) -> Result<ClientSlot<'a>> {
        let (Replay { trace, options, progress, .. }, meter) = (replay, Arc::default());
        let (name, is_counting) = (setup.name.clone(), !setup.warms_up);
        let place = match options.agent_of(setup.rank).zip(cluster.address()) {
            Some((agent, server)) => {
                Place::Away(Box::new(progress.unless_cancelled(Remote::start(agent, server, options, setup)).await?))
            }
            None => Place::Here(Box::new(
                Workstation::start(&setup, cluster.transport(Arc::clone(&meter))?, meter, None).await?,
            )),
        };
        Ok(ClientSlot {
            trace,
            progress,
            place,
            latency: None,
            name,
            collector,
            interval: 0,
            counted: Flows::default(),
            is_counting,
        })
    }

    /// An agent's orders may wait for [`ClientSlot::settle`].
    pub async fn give(&mut self, mut order: Command, tree: &Tree) -> Result<()> {
        match &mut self.place {
            Place::Here(workstation) => {
                let obeyed = workstation.obey(&order, tree, &mut ()).await;
                self.latency = obeyed.map_err(|error| match &order {
                    Command::Perform(job) => error.at(self.trace.place(job.event.slot)),
                    _ => error,
                })?;
                self.collector.borrow_mut().add_charges(workstation.take_charges())?;
            }
            Place::Away(remote) => {
                if let Command::Perform(job) = &mut order {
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
            self.collector.borrow_mut().add_charges(std::mem::take(&mut remote.charges))?;
        }
        Ok(self.latency)
    }

    /// Ends the interval that the client is in, or its warm-up.
    pub async fn pass(&mut self, boundary: Boundary) -> Result<()> {
        let order = if boundary.ends_warm_up { Command::EndWarmUp } else { Command::Count };
        self.give(order, &Tree::empty()).await?;
        self.settle().await?;
        self.end_interval(match &self.place {
            Place::Here(workstation) => workstation.counted(),
            Place::Away(remote) => remote.counted,
        });
        (self.interval, self.is_counting) = (boundary.interval, true);
        Ok(())
    }

    fn end_interval(&mut self, counted: Flows) {
        let flows = counted.since(self.counted);
        self.collector.borrow_mut().add_to_interval(self.interval, flows);
        self.counted += flows;
    }

    /// Whether its warm-up is over.
    pub fn is_counting(&self) -> bool {
        self.is_counting
    }

    /// For a client at an agent, this is as of its last order. Since then, other clients' calls can only have postponed
    /// its next write-back.
    pub fn standing(&self) -> CacheStatus {
        match &self.place {
            Place::Here(workstation) => workstation.standing(),
            Place::Away(remote) => remote.standing,
        }
    }

    pub async fn leave(&mut self) -> Result<Summary> {
        let (summary, charges) = match &mut self.place {
            Place::Here(workstation) => workstation.leave().await?,
            Place::Away(remote) => self.progress.unless_cancelled(remote.leave()).await?,
        };
        self.end_interval(Flows::of(&summary.counted().traffic));
        let mut collector = self.collector.borrow_mut();
        collector.add_client(&self.name, self.counted);
        collector.add_charges(charges).map(|()| summary)
    }

    /// Ends the client, and gives up whatever is still dirty.
    pub async fn abandon(&self) -> Result<()> {
        match &self.place {
            Place::Here(workstation) => workstation.client.abandon().await,
            Place::Away(remote) => remote.abandon().await,
        }
    }
}
