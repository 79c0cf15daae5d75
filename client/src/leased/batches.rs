//! Sending the queue, and the dirty data of many files, in as few calls as will hold them.
//!
//! One batch is under way at a time. It takes the `sending` locks of its files, so nobody who holds one waits for it.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use futures::FutureExt;
use futures::future::BoxFuture;
use prost::Message;
use spritefs_common::limits::{BLOCK_SIZE, MAX_STEPS, MAX_TRANSFER};
use spritefs_common::{Error, ErrorKind, FileId, Result};
use spritefs_proto::step::Step as Body;
use spritefs_proto::{Action, ApplyReply, ApplyRequest, Call, Change, Step};
use tokio::sync::OwnedMutexGuard;

use crate::cache::{Cache, Selection};
use crate::closed::Closing;
use crate::link::{Manner, Ticket};
use crate::queue::LONGEST_RUN;
use crate::write_back::UnderWay;
use crate::{Cause, Client};

/// Some of a file's dirty data, and why it is to go.
#[derive(Clone, Copy)]
pub struct Parcel<'a> {
    pub file: FileId,
    pub selection: Selection<'a>,
    pub cause: Cause,
}

impl Parcel<'_> {
    pub fn recalled(file: FileId) -> Parcel<'static> {
        Parcel { file, selection: Selection::All, cause: Cause::Recall }
    }
}

/// What is still to be sent. Each parcel has the block to go on from.
struct Load<'a> {
    through: u64,
    parcels: VecDeque<(Parcel<'a>, u64)>,
    /// Of the sealed files that have begun to go.
    passes: BTreeMap<FileId, Pass>,
    manner: Manner,
}

/// One sending of all of a sealed file's data.
#[derive(Clone, Copy)]
struct Pass {
    /// It began after this change was queued, so it serves all up to that one.
    serves: u64,
    /// The block to go on from, until all has arrived.
    next: Option<u64>,
}

/// Finds the files whose data goes ahead of each change of one batch, and gives each file once.
#[derive(Default)]
struct Forerunners {
    last_closed: Option<Closing>,
    given: BTreeSet<FileId>,
}

impl Forerunners {
    fn next(&mut self, cache: &Cache, load: &Load, change: &Change) -> Option<(FileId, Pass)> {
        let closed = std::iter::from_fn(|| {
            let next = cache.closed.next_before(change.number, self.last_closed)?;
            self.last_closed = Some(next);
            Some(next.1)
        });
        let closed = cache.queue.is_barrier(change.number).then_some(closed).into_iter().flatten();
        let mut files = change.follows_data.then_some(FileId(change.file)).into_iter().chain(closed);
        files.find_map(|file| {
            let begun = load.passes.get(&file).copied().filter(|pass| pass.serves >= change.number);
            let pass = begun.unwrap_or(Pass { serves: load.through, next: Some(0) });
            (pass.next.is_some() && !cache.is_clean(file) && self.given.insert(file)).then_some((file, pass))
        })
    }
}

/// Where a step's data comes from.
#[derive(Clone, Copy)]
enum Source {
    /// A sealed file, in a pass that serves the changes up to this number.
    Sealed(u64),
    Parcel(usize),
}

enum Packed<'a> {
    Change(u64, Action),
    Data { source: Source, under_way: UnderWay<'a>, _number: Box<Ticket<'a>> },
}

#[derive(Default)]
struct Batch<'a> {
    steps: Vec<Step>,
    packed: Vec<Packed<'a>>,
    bytes: u64,
    locked: Vec<(FileId, OwnedMutexGuard<()>)>,
    /// Parcels that had nothing left to send.
    empty: Vec<usize>,
    /// Data that cannot go in a batch, or is quicker by itself.
    apart: Option<(Source, FileId)>,
}

impl<'a> Batch<'a> {
    fn is_full(&self) -> bool {
        self.steps.len() == MAX_STEPS / 2 || self.bytes + BLOCK_SIZE > MAX_TRANSFER
    }

    fn has_room_for_run(&self) -> bool {
        self.steps.len() + LONGEST_RUN as usize + 1 < MAX_STEPS / 2 && self.bytes < MAX_TRANSFER / 2
    }

    fn push(&mut self, step: Body, packed: Packed<'a>) {
        let step = Step { step: Some(step) };
        self.bytes += step.encoded_len() as u64;
        self.steps.push(step);
        self.packed.push(packed);
    }
}

impl Client {
    /// Sends the whole queue, waiting for late changes to be settled. The caller holds no lock.
    pub(crate) async fn flush_names(&self) -> Result<()> {
        self.until_settled(|| self.send_all_for(&[])).await
    }

    /// The whole queue, with the times that it lacks of these directories.
    pub(crate) async fn send_all_for(&self, directories: &[FileId]) -> Result<()> {
        self.queue_times(directories).await?;
        self.send_together(u64::MAX, Vec::new(), Manner::Waited).await
    }

    pub(crate) async fn queue_times(&self, directories: &[FileId]) -> Result<()> {
        for directory in directories {
            while !self.cache().queue_time(*directory)? {
                self.send_together(u64::MAX, Vec::new(), Manner::Waited).await?;
            }
        }
        Ok(())
    }

    /// For a callback: waits for the work on late changes to get past this one, if it is late.
    pub(crate) async fn await_late_names(&self, number: Option<u64>) -> Result<()> {
        let Some(number) = number else { return Ok(()) };
        self.link
            .wait_for(self.link.deadline(), |state| !state.has_late_names || state.names_applied >= number)
            .await
            .map(drop)
    }

    /// Returns once the server has the queue up to this change.
    pub(crate) async fn send_names_for_callback(&self, number: Option<u64>) -> Result<()> {
        self.await_late_names(number).await?;
        self.send_together(number.unwrap_or(0), Vec::new(), Manner::Waited).await
    }

    /// Sends the queue up to change number `through`, and the parcels with whatever must precede them. Fails with
    /// [`ErrorKind::Lapsed`] if any of that is late, unless this is the work on late changes.
    pub(crate) async fn send_together(&self, through: u64, parcels: Vec<Parcel<'_>>, manner: Manner) -> Result<()> {
        let through = {
            let queue = &self.cache().queue;
            let needed = parcels.iter().filter_map(|parcel| queue.last_preceding_data(parcel.file));
            needed.fold(through.min(queue.last_number()), u64::max)
        };
        let mut load = Load {
            through,
            parcels: parcels.into_iter().map(|parcel| (parcel, 0)).collect(),
            passes: BTreeMap::new(),
            manner,
        };
        while !load.parcels.is_empty() || self.cache().queue.after(0).is_some_and(|first| first.number <= load.through)
        {
            let Some((source, file)) = Box::pin(self.send_one_batch(&mut load)).await? else { continue };
            let parcel = match source {
                Source::Sealed(_) => None,
                Source::Parcel(_) => load.parcels.pop_front().map(|(parcel, _)| parcel),
            };
            self.send_apart(parcel.unwrap_or(Parcel::recalled(file)), manner).await?;
            if let Source::Sealed(serves) = source {
                load.passes.insert(file, Pass { serves, next: None });
            }
        }
        Ok(())
    }

    /// Boxed, since a file that goes by itself can come back to a batch for its own changes.
    fn send_apart<'a>(
        &'a self,
        Parcel { file, selection, cause }: Parcel<'a>,
        manner: Manner,
    ) -> BoxFuture<'a, Result<()>> {
        match manner == Manner::Late && self.cache().is_late(file) {
            true => self.settle(file).boxed(),
            false => self.write_back(file, selection, cause).boxed(),
        }
    }

    /// Returns data that must go by itself before the rest can. If it is a parcel, that is the first.
    async fn send_one_batch(&self, load: &mut Load<'_>) -> Result<Option<(Source, FileId)>> {
        let _one_at_a_time = self.batching.lock().await;
        let (ticket, mut batch, losses) = (self.link.ticket(), Batch::default(), self.link.look(|state| state.losses));
        if self.pack_changes(load, &mut batch).await? {
            self.pack_parcels(load, &mut batch).await?;
        }
        let (mut reply, steps) = (ApplyReply::default(), std::mem::take(&mut batch.steps));
        if !steps.is_empty() {
            // After a power cut, the journal must not hold less than the server does.
            self.cache().sync_journal()?;
            // Earlier writes have to be made again first.
            if losses != self.link.look(|state| state.losses) {
                return Err(Error::lapsed());
            }
            reply = self.link.call_as(&ticket, ApplyRequest { steps, ..ApplyRequest::default() }, load.manner).await?;
            if reply.done == 0 && reply.fault.is_none() {
                return Err(Error::unavailable("the server has applied nothing of a batch"));
            }
        }
        self.take_outcome(load, batch, reply)
    }

    /// Returns whether all that is due is in the batch.
    async fn pack_changes<'a>(&'a self, load: &Load<'_>, batch: &mut Batch<'a>) -> Result<bool> {
        let (mut last, mut through, mut forerunners) = (0, load.through, Forerunners::default());
        loop {
            let (file, Pass { serves, next }) = {
                let mut cache = self.cache();
                let Some(change) = cache.queue.after(last).filter(|next| next.number <= through).cloned() else {
                    return Ok(true);
                };
                if load.manner != Manner::Late && self.link.look(|state| state.has_late_names) {
                    return Err(Error::lapsed());
                } else if batch.is_full() {
                    return Ok(false);
                }
                // From now on it cannot be cancelled, so the data that goes ahead of it stays.
                cache.queue.mark_sent(change.number);
                let Some(forerunner) = forerunners.next(&cache, load, &change) else {
                    if let Some(run) = cache.queue.tied_with(change.number) {
                        if last < *run.start() && !batch.has_room_for_run() {
                            return Ok(false);
                        }
                        through = through.max(*run.end());
                    }
                    last = change.number;
                    batch.push(Body::Change(change.clone()), Packed::Change(last, change.action()));
                    continue;
                };
                forerunner
            };
            if !self
                .pack_data(batch, Source::Sealed(serves), Parcel::recalled(file), next.unwrap_or(0), load.manner)
                .await
            {
                return Ok(false);
            }
        }
    }

    async fn pack_parcels<'a>(&'a self, load: &mut Load<'_>, batch: &mut Batch<'a>) -> Result<()> {
        for (index, (parcel, first)) in load.parcels.iter().enumerate() {
            if batch.is_full() || !self.pack_data(batch, Source::Parcel(index), *parcel, *first, load.manner).await {
                // The file may have been truncated since the load was made up.
                load.through = load.through.max(self.cache().queue.last_preceding_data(parcel.file).unwrap_or(0));
                break;
            }
        }
        Ok(())
    }

    /// Returns whether all of it is in the batch.
    async fn pack_data<'a>(
        &'a self,
        batch: &mut Batch<'a>,
        source: Source,
        parcel: Parcel<'_>,
        first: u64,
        manner: Manner,
    ) -> bool {
        let Parcel { file, selection, .. } = parcel;
        let locks = self.cache().locks(file);
        let is_packed = |(other, _): &(FileId, _)| *other == file;
        if batch.locked.iter().any(is_packed) {
            return false;
        }
        batch.locked.push((file, locks.sending.clone().lock_owned().await));
        let (mut cache, number) = (self.cache(), self.link.ticket());
        let packed_through = batch
            .packed
            .iter()
            .rev()
            .find_map(|packed| if let Packed::Change(number, _) = packed { Some(*number) } else { None });
        if cache.has_any(file, selection) && cache.queue.last_preceding_data(file) > packed_through {
            return false;
        } else if cache.next_owed(file).is_some()
            || (manner != Manner::Late && (cache.is_late(file) || cache.is_bulky(file, selection)))
        {
            batch.apart = Some((source, file));
            return false;
        }
        let Some((mut write, taken)) = cache.take_batch(file, selection, first, MAX_TRANSFER - batch.bytes) else {
            batch.empty.extend(if let Source::Parcel(index) = source { Some(index) } else { None });
            return true;
        };
        let is_whole = taken.next.is_none();
        write.call = Some(Call { sequence: number.number, ..Call::default() });
        batch.push(
            Body::Write(write),
            Packed::Data { source, under_way: UnderWay::new(self, taken, parcel.cause), _number: Box::new(number) },
        );
        is_whole
    }

    fn take_outcome(&self, load: &mut Load, batch: Batch, reply: ApplyReply) -> Result<Option<(Source, FileId)>> {
        let (mut packed, mut finished, mut applied) = (batch.packed.into_iter(), batch.empty, Vec::new());
        for done in packed.by_ref().take(reply.done as usize) {
            match done {
                Packed::Change(number, _) => applied.push(number),
                Packed::Data { source, under_way, .. } => match (source, under_way.file, under_way.arrive()) {
                    (Source::Sealed(serves), file, next) => _ = load.passes.insert(file, Pass { serves, next }),
                    (Source::Parcel(index), _, Some(next)) => load.parcels[index].1 = next,
                    (Source::Parcel(index), _, None) => finished.push(index),
                },
            }
        }
        if !reply.note.is_empty() {
            self.report_loss(spritefs_common::text::printable(&reply.note));
        }
        let (mut apart, mut failure) = (None, None);
        match (packed.next(), reply.fault.map(Error::from)) {
            (None, _) => apart = batch.apart,
            (Some(Packed::Data { source, under_way, .. }), Some(error))
                if matches!(error.kind(), ErrorKind::Lapsed | ErrorKind::Stale) =>
            {
                apart = Some((source, under_way.file))
            }
            (Some(Packed::Change(number, Action::Truncate)), Some(error)) if error.kind() == ErrorKind::Lapsed => {
                self.cache().strand_cut(number);
                self.link.update(|state| state.has_late_data = true);
                applied.push(number);
            }
            (Some(_), error) => failure = error,
        }
        drop(packed);
        let last = applied.last().copied().unwrap_or(0);
        self.cache().changes_applied(applied, self.link.next_call())?;
        self.link.update(|state| state.names_applied = state.names_applied.max(last));
        let mut index = 0..;
        finished.sort_unstable();
        let reach = finished.last().map_or(0, |last| last + 1);
        let kept = Vec::from_iter(
            load.parcels
                .drain(..reach)
                .filter(|_| index.next().is_some_and(|index| finished.binary_search(&index).is_err())),
        );
        kept.into_iter().rev().for_each(|parcel| load.parcels.push_front(parcel));
        failure.map_or(Ok(apart), Err)
    }
}
