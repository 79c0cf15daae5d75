//! This module defines the counts that a run produces, and checks that they add up. Applications must have moved the
//! bytes that the model expects, and every written byte must have been sent, overwritten or deleted.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use spritefs_client::transport::WireMeter;
use spritefs_client::{Cause, Traffic};
use spritefs_proto::StatisticsReply;

use super::{Breakdown, Pace, Settings, Usage, Verified};
use crate::nfs::NfsCounts;
use crate::trace::Moved;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Wire {
    pub to_server: u64,
    pub from_server: u64,
}

impl std::ops::AddAssign for Wire {
    fn add_assign(&mut self, other: Wire) {
        *self = self.combine(other, u64::saturating_add);
    }
}

impl Wire {
    pub(crate) fn of(meter: &WireMeter) -> Wire {
        Wire { to_server: meter.sent_bytes(), from_server: meter.received_bytes() }
    }

    pub(crate) fn combine(self, other: Wire, each: impl Fn(u64, u64) -> u64) -> Wire {
        Wire {
            to_server: each(self.to_server, other.to_server),
            from_server: each(self.from_server, other.from_server),
        }
    }
}

/// What a client counts as it goes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Tally {
    pub traffic: Traffic,
    pub wire: Wire,
    pub nfs: NfsCounts,
}

impl Tally {
    /// Applies `each` to every count and its counterpart, as for a sum or a difference.
    pub(crate) fn combine(self, other: Tally, each: impl Fn(u64, u64) -> u64 + Copy) -> Tally {
        Tally {
            traffic: self.traffic.combine(other.traffic, each),
            wire: self.wire.combine(other.wire, each),
            nfs: self.nfs.combine(other.nfs, each),
        }
    }

    /// Written bytes that have been neither sent nor absorbed. It is negative only if bytes were sent twice.
    pub fn unsent(&self) -> i128 {
        i128::from(self.traffic.written + self.traffic.sent(Cause::Paging) + self.nfs.padding)
            - i128::from(self.traffic.to_server() + self.traffic.absorbed())
    }
}

/// Combines the two sets of write counts with `each`. The other fields are taken from `disk`.
pub(crate) fn combine_disks(
    disk: StatisticsReply,
    other: StatisticsReply,
    each: impl Fn(u64, u64) -> u64,
) -> StatisticsReply {
    StatisticsReply {
        full_segments: each(disk.full_segments, other.full_segments),
        partial_segments: each(disk.partial_segments, other.partial_segments),
        segment_bytes: each(disk.segment_bytes, other.segment_bytes),
        nvram_syncs: each(disk.nvram_syncs, other.nvram_syncs),
        ..disk
    }
}

/// A run's counts. They cover the time after the warm-up, except for `uncounted` and `verified`.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Counts {
    pub traffic: Traffic,
    pub wire: Wire,
    /// All 0 unless the clients are the NFS model.
    pub nfs: NfsCounts,
    pub warm_up: Tally,
    /// Set-up and read-back.
    pub uncounted: Wire,
    pub disk: StatisticsReply,
    pub verified: Verified,
    /// Empty without a pager.
    pub usage: Usage,
    /// `wire`, by agent.
    pub agents: Vec<(String, Wire)>,
    /// Clients that went on from their NVRAM files. Each sends again what it had there, so the books cannot balance.
    pub restarts: u64,
    pub pace: Option<Pace>,
    pub by: Arc<Breakdown>,
}

impl Counts {
    pub(crate) fn tally(&self) -> Tally {
        Tally { traffic: self.traffic, wire: self.wire, nfs: self.nfs }
    }

    pub(crate) fn set_tally(&mut self, tally: Tally) {
        Tally { traffic: self.traffic, wire: self.wire, nfs: self.nfs } = tally;
    }
}

#[derive(Clone, Debug)]
pub struct Outcome {
    pub settings: Settings,
    pub seed: u64,
    pub warm_up: Duration,
    pub events: u64,
    /// What applications must move, by the model, the warm-up included.
    pub expected: Moved,
    pub at_socket: bool,
    pub counts: Counts,
}

impl Outcome {
    /// How long applications would wait on the modelled link.
    pub fn stall_seconds(&self) -> f64 {
        self.counts.traffic.stall(self.settings.link()).as_secs_f64()
    }

    /// What is wrong with the run, if anything.
    pub fn fault(&self) -> Option<String> {
        let Verified { mismatches, first_mismatch, .. } = &self.counts.verified;
        let mismatch = first_mismatch.as_ref().map(|first| format!("{mismatches} mismatches; the first: {first}"));
        let whole = self.counts.tally().combine(self.counts.warm_up, u64::saturating_add);
        let moved = Moved { read: whole.traffic.read, written: whole.traffic.written };
        mismatch.or_else(|| match () {
            () if self.counts.restarts > 0 => None,
            () if moved != self.expected => Some("applications moved other bytes than the input has".into()),
            () => (whole.unsent() != 0).then(|| "written bytes are not all accounted for".into()),
        })
    }
}
