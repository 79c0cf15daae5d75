//! Sending the queue, and the dirty data of many files, in as few Apply calls as will hold them.
//!
//! One batch is under way at a time. It takes the `sending` locks of its files, so nobody who holds one may wait for
//! it.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use prost::Message;
use spritefs_common::limits::{BLOCK_SIZE, MAX_STEPS, MAX_TRANSFER};
use spritefs_common::{Error, ErrorKind, FileId, Result};
use spritefs_proto::step::Step as Body;
use spritefs_proto::{Action, ApplyReply, ApplyRequest, Call, Change, Step};
use tokio::sync::OwnedMutexGuard;

use super::context::Context;
use super::deltas;
use super::upload::{Flush, InFlight};
use crate::cache::{Cache, changes, contents, lapse};
use crate::counts::Cause;
use crate::link::{CallKind, SessionState, Ticket};
use crate::names::{Closing, LONGEST_RUN};

/// What one caller still has to send.
pub struct Shipment<'a> {
    cx: &'a Context,
    /// The number of the last change to send.
    through: u64,
    /// Each has the block to go on from.
    flushes: VecDeque<(Flush<'a>, u64)>,
    /// The sealed files that have begun to go.
    passes: BTreeMap<FileId, Pass>,
    kind: CallKind,
}

/// One sending of all of a sealed file's data.
#[derive(Clone, Copy)]
struct Pass {
    /// It began after this change was queued, so it serves all changes up to that one.
    serves: u64,
    /// The block to go on from, until all has arrived.
    next: Option<u64>,
}

/// Where a step's data comes from.
#[derive(Clone, Copy)]
enum Source {
    /// A sealed file, in a pass that serves the changes up to this number.
    Sealed(u64),
    /// The flush at this index.
    Flush(usize),
}

enum Packed<'a> {
    Change(u64, Action),
    Data { source: Source, in_flight: InFlight<'a>, _number: Box<Ticket<'a>> },
}

#[derive(Default)]
struct Batch<'a> {
    steps: Vec<Step>,
    packed: Vec<Packed<'a>>,
    bytes: u64,
    last_change: Option<u64>,
    locked: BTreeMap<FileId, OwnedMutexGuard<()>>,
    /// The flushes that had nothing left to send.
    empty: Vec<usize>,
    /// Data that cannot go in a batch, or is quicker by itself.
    separate: Option<(Source, FileId)>,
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

/// Finds the files whose data goes ahead of each change of one batch, and gives each file once.
#[derive(Default)]
struct DataAhead {
    last_closed: Option<Closing>,
    given: BTreeSet<FileId>,
}

impl DataAhead {
    fn next(&mut self, cache: &Cache, shipment: &Shipment, change: &Change) -> Option<(FileId, Pass)> {
        let closed = std::iter::from_fn(|| {
            let next = cache.closed.next_before(change.number, self.last_closed)?;
            self.last_closed = Some(next);
            Some(next.1)
        });
        let closed = cache.queue.is_barrier(change.number).then_some(closed).into_iter().flatten();
        let mut files = change.follows_data.then_some(FileId(change.file)).into_iter().chain(closed);
        files.find_map(|file| {
            let begun = shipment.passes.get(&file).copied().filter(|pass| pass.serves >= change.number);
            let pass = begun.unwrap_or(Pass { serves: shipment.through, next: Some(0) });
            (pass.next.is_some() && !cache.is_clean(file) && self.given.insert(file)).then_some((file, pass))
        })
    }
}

impl<'a> Shipment<'a> {
    /// The queue up to change number `through`, and the flushes with whatever must precede them.
    pub fn new(cx: &'a Context, through: u64, flushes: &[Flush<'a>], kind: CallKind) -> Shipment<'a> {
        let queue = &cx.cache().queue;
        let needed = flushes.iter().filter_map(|flush| queue.last_preceding_data(flush.file));
        let through = needed.fold(through.min(queue.last_number()), u64::max);
        Shipment {
            cx,
            through,
            flushes: flushes.iter().map(|flush| (*flush, 0)).collect(),
            passes: BTreeMap::new(),
            kind,
        }
    }

    /// Sends batches until all has gone, or until it comes to data that must go by itself. The caller sends that, and
    /// calls again only if it succeeds. Fails with [`ErrorKind::Lapsed`] at anything late, unless the calls are for
    /// late work.
    pub async fn advance(&mut self) -> Result<Option<Flush<'a>>> {
        while !self.flushes.is_empty() || self.cx.cache().queue.has_any_through(self.through) {
            match Box::pin(self.send_batch()).await? {
                None => {}
                Some((Source::Sealed(serves), file)) => {
                    self.passes.insert(file, Pass { serves, next: None });
                    return Ok(Some(Flush::all(file, Cause::Recall)));
                }
                // All flushes before it have gone.
                Some((Source::Flush(_), _)) => return Ok(self.flushes.pop_front().map(|(flush, _)| flush)),
            }
        }
        Ok(None)
    }

    async fn send_batch(&mut self) -> Result<Option<(Source, FileId)>> {
        let cx = self.cx;
        let _one_at_a_time = cx.batching.lock().await;
        let (ticket, mut batch) = (cx.link.ticket(), Batch::default());
        if self.pack_changes(&mut batch).await? {
            self.pack_flushes(&mut batch).await;
        }
        let (mut reply, steps) = (ApplyReply::default(), std::mem::take(&mut batch.steps));
        if !steps.is_empty() {
            // After a power cut, the journal must not hold less than the server does.
            cx.sync_journal().await?;
            reply =
                deltas::write_back(cx, &ticket, ApplyRequest { steps, ..ApplyRequest::default() }, self.kind).await?;
            if reply.done == 0 && reply.fault.is_none() {
                return Err(Error::unavailable("the server has applied nothing of a batch"));
            }
        }
        let outcome = self.take_outcome(batch, reply);
        cx.append_journal().await.and(outcome)
    }

    /// Returns whether all changes that are due are in the batch.
    async fn pack_changes(&self, batch: &mut Batch<'a>) -> Result<bool> {
        let (mut through, mut ahead) = (self.through, DataAhead::default());
        loop {
            let (file, Pass { serves, next }) = {
                let (mut cache, last) = (self.cx.cache(), batch.last_change.unwrap_or(0));
                let Some(change) = cache.queue.after(last).filter(|next| next.number <= through).cloned() else {
                    return Ok(true);
                };
                if self.kind != CallKind::Late && self.cx.link.look(SessionState::has_late_names) {
                    return Err(Error::lapsed());
                } else if batch.is_full() {
                    return Ok(false);
                }
                // From now on it cannot be cancelled, so the data that goes ahead of it stays.
                cache.queue.mark_sent(change.number);
                let Some(sealed) = ahead.next(&cache, self, &change) else {
                    if let Some(run) = cache.queue.tied_with(change.number) {
                        if last < *run.start() && !batch.has_room_for_run() {
                            return Ok(false);
                        }
                        through = through.max(*run.end());
                    }
                    let packed = Packed::Change(change.number, change.action());
                    batch.last_change = Some(change.number);
                    batch.push(Body::Change(change), packed);
                    continue;
                };
                sealed
            };
            if !self.pack_data(batch, Source::Sealed(serves), Flush::all(file, Cause::Recall), next.unwrap_or(0)).await
            {
                return Ok(false);
            }
        }
    }

    async fn pack_flushes(&mut self, batch: &mut Batch<'a>) {
        for (index, &(flush, first)) in self.flushes.iter().enumerate() {
            if batch.is_full() || !self.pack_data(batch, Source::Flush(index), flush, first).await {
                // The file may have been truncated since the shipment was made up.
                self.through = self.through.max(self.cx.cache().queue.last_preceding_data(flush.file).unwrap_or(0));
                break;
            }
        }
    }

    /// Returns whether all of the flush is in the batch.
    async fn pack_data(&self, batch: &mut Batch<'a>, source: Source, flush: Flush<'_>, first: u64) -> bool {
        let (cx, Flush { file, selection, cause }) = (self.cx, flush);
        let locks = cx.cache().locks(file);
        if batch.locked.contains_key(&file) {
            return false;
        }
        batch.locked.insert(file, locks.sending.clone().lock_owned().await);
        let (mut cache, number) = (cx.cache(), cx.link.ticket());
        if cache.has_any(file, selection) && cache.queue.last_preceding_data(file) > batch.last_change {
            return false;
        } else if lapse::next_redo(&cache, file).is_some()
            || (self.kind != CallKind::Late
                && (cache.files.is_late(file) || contents::is_long(&cache, file, selection)))
        {
            batch.separate = Some((source, file));
            return false;
        }
        let taken = contents::take_batch(&mut cache, file, selection, first, MAX_TRANSFER - batch.bytes);
        drop(cache);
        let Some((mut write, taken)) = taken else {
            batch.empty.extend(if let Source::Flush(index) = source { Some(index) } else { None });
            return true;
        };
        let (is_whole, in_flight) = (taken.next.is_none(), InFlight::new(cx, &mut write, taken, cause));
        write.call = Some(Call { sequence: number.number, ..Call::default() });
        batch.push(Body::Write(write), Packed::Data { source, in_flight, _number: Box::new(number) });
        is_whole
    }

    /// Returns the data that must go by itself next.
    fn take_outcome(&mut self, batch: Batch, reply: ApplyReply) -> Result<Option<(Source, FileId)>> {
        let (mut packed, mut finished, mut applied) = (batch.packed.into_iter(), batch.empty, Vec::new());
        for done in packed.by_ref().take(reply.done as usize) {
            match done {
                Packed::Change(number, _) => applied.push(number),
                Packed::Data { source, in_flight, .. } => match (source, in_flight.file, in_flight.arrive()) {
                    (Source::Sealed(serves), file, next) => _ = self.passes.insert(file, Pass { serves, next }),
                    (Source::Flush(index), _, Some(next)) => self.flushes[index].1 = next,
                    (Source::Flush(index), _, None) => finished.push(index),
                },
            }
        }
        if !reply.note.is_empty() {
            self.cx.report_loss(spritefs_common::text::printable(&reply.note));
        }
        let outcome = match (packed.next(), reply.fault.map(Error::from)) {
            (None, _) => Ok(batch.separate),
            (Some(Packed::Data { source, in_flight, .. }), Some(error))
                if matches!(error.kind(), ErrorKind::Lapsed | ErrorKind::Stale) =>
            {
                Ok(Some((source, in_flight.file)))
            }
            (Some(Packed::Change(number, Action::Truncate)), Some(error)) if error.kind() == ErrorKind::Lapsed => {
                lapse::truncation_refused(&mut self.cx.cache(), number);
                self.cx.link.update(|state| state.set_late_data(true));
                applied.push(number);
                Ok(None)
            }
            (Some(_), error) => error.map_or(Ok(None), Err),
        };
        drop(packed);
        let last = applied.last().copied().unwrap_or(0);
        changes::applied(&mut self.cx.cache(), applied);
        self.cx.link.update(|state| state.note_names_applied(last));
        finished.sort_unstable();
        finished.into_iter().rev().for_each(|index| _ = self.flushes.remove(index));
        outcome
    }
}
