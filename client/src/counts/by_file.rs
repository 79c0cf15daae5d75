//! Which file each byte and round trip was for. A replay asks for this, to break its totals down.

use std::collections::BTreeMap;
use std::ops::AddAssign;

use bytes::Bytes;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use spritefs_common::FileId;
use spritefs_proto::{Request, step};

use super::traffic::{Cause, Fetch, Traffic};

/// The part of [`Traffic`] that can be told apart by file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Flows {
    /// By [`Cause`].
    pub sent: [u64; Cause::ALL.len()],
    /// By [`Fetch`].
    pub fetched: [u64; Fetch::ALL.len()],
    pub round_trips: u64,
}

impl Flows {
    pub fn of(traffic: &Traffic) -> Flows {
        Flows { sent: traffic.sent, fetched: traffic.fetched, round_trips: traffic.round_trips }
    }

    pub fn to_server(&self) -> u64 {
        self.sent.iter().sum()
    }

    pub fn from_server(&self) -> u64 {
        self.fetched.iter().sum()
    }

    pub fn bytes(&self) -> u64 {
        self.to_server() + self.from_server()
    }

    /// What has been added since these were `earlier`.
    pub fn since(self, earlier: Flows) -> Flows {
        self.combine(earlier, u64::saturating_sub)
    }

    fn combine(self, other: Flows, each: fn(u64, u64) -> u64) -> Flows {
        Flows {
            sent: std::array::from_fn(|cause| each(self.sent[cause], other.sent[cause])),
            fetched: std::array::from_fn(|why| each(self.fetched[why], other.fetched[why])),
            round_trips: each(self.round_trips, other.round_trips),
        }
    }
}

impl AddAssign for Flows {
    fn add_assign(&mut self, other: Flows) {
        *self = self.combine(other, u64::saturating_add);
    }
}

/// What a client has counted since this was last taken.
#[derive(Default)]
pub struct FileCounts {
    /// Under `None` are the calls that name a path, or nothing.
    pub flows: BTreeMap<Option<FileId>, Flows>,
    /// The files that hints have led to, with their paths. They may be fetched before anybody opens them.
    pub hinted: Vec<(FileId, Bytes)>,
}

impl FileCounts {
    pub fn has_any(&self) -> bool {
        !self.flows.is_empty() || !self.hinted.is_empty()
    }
}

/// It has an entry for each file that has moved anything, so whoever gives it to a client takes from it often.
#[derive(Default)]
pub struct ByFile(Mutex<FileCounts>);

impl ByFile {
    pub fn take(&self) -> FileCounts {
        std::mem::take(&mut self.0.lock())
    }

    pub fn count(&self, file: Option<FileId>, add: impl FnOnce(&mut Flows)) {
        add(self.0.lock().flows.entry(file).or_default())
    }

    pub(crate) fn note_hinted(&self, file: FileId, path: Bytes) {
        self.0.lock().hinted.push((file, path));
    }
}

/// The file that a request names by its number; for a batch, the first whose contents it carries, or else its first.
pub fn subject_of(request: &Request) -> Option<FileId> {
    let file = match request {
        Request::Read(read) => read.file,
        Request::Write(write) => write.file,
        Request::Truncate(truncate) => truncate.file,
        Request::Copy(copy) => copy.file,
        Request::Close(close) => close.file,
        Request::Prefetch(prefetch) => {
            prefetch.files.first()?.path.as_ref().filter(|path| path.names.is_empty())?.start
        }
        Request::Apply(apply) => {
            let steps = apply.steps.iter().filter_map(|each| match each.step.as_ref()? {
                step::Step::Write(write) => Some((0, write.file)),
                step::Step::Change(change) => Some((1, change.file)),
            });
            steps.min_by_key(|(rank, _)| *rank)?.1
        }
        _ => return None,
    };
    (file != 0).then_some(FileId(file))
}
