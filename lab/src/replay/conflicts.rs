//! When clients replay side by side, an event must wait for any earlier event of another client if either could change
//! the other's outcome. This module finds those events. It treats each name, listing and file's contents like a
//! readers-writer lock, which a step needs either shared or alone.

use std::collections::BTreeMap;

use crate::model::{NameChange, NodeId, Step};
use crate::trace::paths;

/// A client, and the number of one of its jobs.
pub type JobId = (u32, u64);

/// How many entries there may be before the first sweep drops the finished ones.
const FIRST_SWEEP: usize = 4096;

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Resource {
    Contents(NodeId),
    Name(String),
    /// Changes to different names go together, and a listing stands alone.
    Entries(String),
}

#[derive(Default)]
struct Users {
    alone: Option<JobId>,
    /// Each client's last shared use since the last exclusive one.
    together: BTreeMap<u32, u64>,
}

#[derive(Default)]
pub struct Conflicts {
    users: BTreeMap<Resource, Users>,
    kept_at_sweep: usize,
}

/// What the step uses, each with whether it needs exclusive use.
fn needs(step: &Step) -> Vec<(Resource, bool)> {
    let walk = |path: &str, changes: bool| {
        let names = paths::prefixes(path).map(|prefix| (Resource::Name(prefix.into()), changes && prefix == path));
        let parent =
            paths::split(path).filter(|_| changes).map(|(parent, _)| (Resource::Entries(parent.into()), false));
        Vec::from_iter(names.chain(parent))
    };
    let and = |mut needs: Vec<(Resource, bool)>, more: Option<(Resource, bool)>| {
        needs.extend(more);
        needs
    };
    match step {
        Step::Open { opened, path } => walk(path, opened.access.writes()),
        Step::FailedOpen { path } => walk(path, false),
        Step::Read { opened, .. } => vec![(Resource::Contents(opened.node), false)],
        Step::Write { opened, .. } | Step::Truncate { opened, .. } => vec![(Resource::Contents(opened.node), true)],
        Step::Copy { source, opened, .. } => {
            vec![(Resource::Contents(source.node), false), (Resource::Contents(opened.node), true)]
        }
        Step::Stat { path, node } => and(walk(path, false), node.map(|node| (Resource::Contents(node), false))),
        Step::List { path, .. } => and(walk(path, false), Some((Resource::Entries(path.clone()), true))),
        Step::Name { path, change: NameChange::Rename(to) | NameChange::Link(to), .. } => {
            walk(path, true).into_iter().chain(walk(to, true)).collect()
        }
        Step::Name { path, .. } => walk(path, true),
        Step::Close { .. } | Step::Fsync { .. } | Step::Died { .. } | Step::Gone { .. } => Vec::new(),
    }
}

impl Conflicts {
    /// Returns the turns that `turn` must wait for.
    pub fn enter(&mut self, turn: JobId, steps: &[Step], is_finished: impl Fn(JobId) -> bool) -> Vec<JobId> {
        let mut awaited = Vec::new();
        for (thing, is_alone) in steps.iter().flat_map(needs) {
            let users = self.users.entry(thing).or_default();
            awaited.extend(users.alone);
            if is_alone {
                awaited.extend(std::mem::take(&mut users.together));
                users.alone = Some(turn);
            } else {
                users.together.insert(turn.0, turn.1);
            }
        }
        if self.users.len() > FIRST_SWEEP + 2 * self.kept_at_sweep {
            let all = |users: &Users| {
                Vec::from_iter(users.together.iter().map(|(client, number)| (*client, *number)).chain(users.alone))
            };
            self.users.retain(|_, users| !all(users).into_iter().all(&is_finished));
            self.kept_at_sweep = self.users.len();
        }
        awaited.retain(|other| other.0 != turn.0 && !is_finished(*other));
        awaited
    }
}
