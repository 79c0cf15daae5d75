//! Changes that a server has acknowledged before its bucket had them, and so can lose in a takeover.
//!
//! A file that may have lost contents that way is *doubted* until it is emptied. It may not replace another, since its
//! writer believes it to be whole.

use std::collections::{BTreeMap, BTreeSet};

use spritefs_proto::step::Step;
use spritefs_proto::{Action, LogMark, Receipt, Reply, Request, Welcome};

/// Past this many files, calls wait for the bucket.
const MAX_AT_RISK: usize = 16_384;
/// Every rename carries them, so after several takeovers the oldest are let go.
const MAX_DOUBTED: usize = 8 * MAX_AT_RISK;

#[derive(Default)]
pub struct Unshipped {
    newest: LogMark,
    /// By file, the position of the last change to its contents.
    at_risk: BTreeMap<u64, u64>,
    shipped: u64,
    doubted: BTreeSet<u64>,
}

impl Unshipped {
    pub fn mark(&self) -> Option<LogMark> {
        Some(self.newest).filter(|mark| mark.position > 0)
    }

    pub fn is_full(&self) -> bool {
        self.at_risk.len() >= MAX_AT_RISK
    }

    pub fn doubts(&self, file: u64) -> bool {
        self.doubted.contains(&file)
    }

    pub fn begin(&mut self, welcome: &Welcome) {
        if self.newest.epoch != welcome.epoch {
            self.doubted.extend(std::mem::take(&mut self.at_risk).into_keys().filter(|_| welcome.has_lost));
            while self.doubted.len() > MAX_DOUBTED {
                self.doubted.pop_first();
            }
            (self.newest, self.shipped) = (LogMark { epoch: welcome.epoch, position: 0 }, 0);
        }
    }

    pub fn answered(&mut self, request: &Request, reply: &Reply, receipt: Receipt) {
        self.newest.position = self.newest.position.max(receipt.unshipped);
        if receipt.shipped > self.shipped {
            self.shipped = receipt.shipped;
            self.at_risk.retain(|_, position| *position > receipt.shipped);
        }
        let mut changed = |file: u64, is_emptied: bool| {
            if is_emptied {
                self.doubted.remove(&file);
            }
            if receipt.unshipped > self.shipped {
                let position = self.at_risk.entry(file).or_default();
                *position = receipt.unshipped.max(*position);
            }
        };
        match (request, reply) {
            (Request::Write(write), _) => changed(write.file, false),
            (Request::Copy(copy), _) => changed(copy.file, false),
            (Request::Truncate(cut), _) => changed(cut.file, cut.size == 0 && cut.hole.is_none() && !cut.only_grows),
            (Request::Apply(apply), Reply::Apply(applied)) => {
                for step in apply.steps.iter().take(applied.done as usize).flat_map(|step| &step.step) {
                    match step {
                        Step::Write(write) => changed(write.file, false),
                        Step::Change(cut) if cut.action() == Action::Truncate => changed(cut.file, cut.size == 0),
                        Step::Change(_) => {}
                    }
                }
            }
            _ => {}
        }
    }

    /// Done at each sending, since a rename can be older than the doubt. One that was queued can no longer fail, so it
    /// claims to have seen nothing in its way, and becomes a conflict copy.
    pub fn guard(&self, request: &mut Request) {
        match request {
            _ if self.doubted.is_empty() => {}
            Request::Rename(rename) => rename.doubted = self.doubted.iter().copied().collect(),
            Request::Apply(apply) => {
                for step in apply.steps.iter_mut().flat_map(|step| &mut step.step) {
                    if let Step::Change(change) = step
                        && change.action() == Action::Rename
                        && self.doubts(change.file)
                    {
                        change.victim = None;
                    }
                }
            }
            _ => {}
        }
    }
}
