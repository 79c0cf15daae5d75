//! How one transaction of a call can end. After anything but `Done`, it has changed nothing.

use std::collections::BTreeMap;

use bytes::Bytes;
use spritefs_common::{ClientId, FileId};
use spritefs_proto::{Demand, Path};

pub enum Outcome<T> {
    Done(T),
    /// Other clients must be called back, and then the call is tried again.
    Recall(Recall),
    /// An open must first take this file's open lock, and is then tried again.
    LockOpens(FileId),
    /// The path leads into a directory that the client knows better, so it must go on by itself from here.
    Resume(Path),
}

pub enum Recall {
    Leases(LeaseRecall),
    Data(Vec<DataRecall>),
}

#[derive(Default)]
pub struct LeaseRecall {
    pub demands: BTreeMap<(FileId, ClientId), Demand>,
    /// The entries that the transaction would have changed, each with its directory.
    pub entries: Vec<(FileId, Bytes)>,
}

/// One of the callbacks of Sprite's protocol.
#[derive(Clone, Copy)]
pub struct DataRecall {
    pub file: FileId,
    pub holder: ClientId,
    pub demand: Demand,
    pub is_last_writer: bool,
}

impl<T> Outcome<T> {
    /// `None` if nothing is demanded.
    pub fn recall_leases(file: FileId, demands: BTreeMap<ClientId, Demand>) -> Option<Outcome<T>> {
        let mut recall = LeaseRecall::default();
        recall.add(file, demands);
        (!recall.demands.is_empty()).then_some(Outcome::Recall(Recall::Leases(recall)))
    }

    pub fn ask_last_writer(file: FileId, holder: ClientId, demand: Demand) -> Outcome<T> {
        Outcome::Recall(Recall::Data(vec![DataRecall { file, holder, demand, is_last_writer: true }]))
    }
}

impl LeaseRecall {
    pub fn add(&mut self, file: FileId, demands: BTreeMap<ClientId, Demand>) {
        self.demands.extend(demands.into_iter().map(|(holder, demand)| ((file, holder), demand)));
    }
}

pub fn names_in(entries: &[(FileId, Bytes)], directory: FileId) -> impl Iterator<Item = &Bytes> {
    entries.iter().filter(move |(changed, _)| *changed == directory).map(|(_, name)| name)
}
