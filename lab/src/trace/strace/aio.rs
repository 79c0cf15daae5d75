//! This module follows Linux's asynchronous I/O. It holds each request from `io_submit` until `io_getevents` shows the
//! result.
//!
//! A result names its request by an address that strace does not print at the submit, and by a tag that many programs
//! leave at 0. So a result goes to the request with its tag that fits it best. Where several fit equally well, they
//! have the same length, and the totals are right whichever is taken.

use std::cmp::Reverse;
use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;

use spritefs_common::{Error, Result};

use super::flags::{AIO_READS, AIO_SYNCS, AIO_WRITES, any_in};
use super::kernel::Description;
use super::syntax::{items, member, number};
use crate::trace::recording::Recording;
use crate::trace::{Op, Slot};

/// The most pending requests in one context. Past that, the program must be collecting its results without a system
/// call.
const MAX_PENDING: usize = 65_536;
/// Requests that are compared with the oldest that fits a result exactly. All of them would take quadratic time.
const RIVALS: usize = 256;

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Read,
    Write,
    Sync,
    Other,
}

pub struct Request {
    pub kind: Kind,
    /// `None` if it is on no known file.
    pub file: Option<Rc<Description>>,
    /// `None` if strace left out some of its buffers.
    pub length: Option<u64>,
    offset: u64,
    tag: u64,
    flags: String,
    /// For its transfer, and for a sync after that.
    slots: [Slot; 2],
}

pub fn cut_short(call: &str) -> Error {
    Error::invalid(format!(
        "strace left out some of the requests of {call}, as it does past the limit of -s, and under -e raw or \
         -e verbose; record again with -v, and without those"
    ))
}

impl Request {
    /// Also returns its descriptor argument.
    pub fn parse<'a>(recording: &mut Recording, text: &'a str) -> Option<(Request, &'a str)> {
        let opcode = member(text, "aio_lio_opcode")?;
        let kinds = [(Kind::Read, AIO_READS), (Kind::Write, AIO_WRITES), (Kind::Sync, AIO_SYNCS)];
        let kind = kinds.iter().find(|(_, opcodes)| any_in(opcodes, opcode)).map_or(Kind::Other, |(kind, _)| *kind);
        let length = match member(text, "aio_buf").filter(|buffers| buffers.starts_with('[')) {
            Some(buffers) => {
                items(buffers).iter().try_fold(0u64, |sum, buffer| sum.checked_add(number(member(buffer, "iov_len")?)?))
            }
            None if matches!(kind, Kind::Sync | Kind::Other) => Some(0),
            None => member(text, "aio_nbytes").and_then(number),
        };
        let [offset, tag] = ["aio_offset", "aio_data"].map(|name| member(text, name).and_then(number).unwrap_or(0));
        let (flags, slots) =
            (member(text, "aio_rw_flags").unwrap_or_default().into(), [(); 2].map(|()| recording.slot()));
        Some((Request { kind, file: None, length, offset, tag, flags, slots }, member(text, "aio_fildes")?))
    }

    fn emit(self, recording: &mut Recording, length: u64) -> Result<()> {
        let Some(file) = self.file else { return Ok(()) };
        match self.kind {
            Kind::Read => file.read(recording, self.slots[0], Some(self.offset), length),
            Kind::Write => file.write(recording, self.slots, Some(self.offset), length, &self.flags),
            Kind::Sync => file.emit_at(recording, self.slots[0], Op::Fsync),
            Kind::Other => Ok(()),
        }
    }

    /// The greatest fits best. Writes are seldom short, and the reads that are short lie furthest into their files.
    fn fit(&self, result: Option<u64>) -> Option<(bool, bool, u64)> {
        match (result, self.length) {
            (None, _) => Some((false, false, 0)),
            (Some(done), Some(asked)) if done > asked => None,
            (Some(done), Some(asked)) if done == asked => Some((true, self.kind != Kind::Read, !self.offset)),
            (Some(_), _) => Some((false, self.kind == Kind::Read, self.offset)),
        }
    }
}

/// A process's pid, and the context's address.
pub type Context = (String, u64);

#[derive(Default)]
pub struct Pending {
    requests: BTreeMap<Context, VecDeque<Request>>,
    /// Requests whose results never showed.
    pub assumed: u64,
}

impl Pending {
    pub fn submit(&mut self, recording: &mut Recording, context: Context, request: Request) -> Result<()> {
        let queue = self.requests.entry(context).or_default();
        queue.push_back(request);
        let oldest = (queue.len() > MAX_PENDING).then(|| queue.pop_front()).flatten();
        oldest.map_or(Ok(()), |request| self.assume_done(recording, request))
    }

    /// `result` is `None` if the request failed.
    pub fn complete(
        &mut self,
        recording: &mut Recording,
        context: &Context,
        tag: Option<u64>,
        result: Option<u64>,
    ) -> Result<()> {
        let Some(queue) = self.requests.get_mut(context) else { return Ok(()) };
        let is_whole = |request: &Request| Some(request.tag) == tag && result.is_none_or(|_| request.length == result);
        let searched = queue.iter().position(is_whole).map_or(queue.len(), |first| first + RIVALS);
        let fitting = queue.iter().take(searched).enumerate().filter(|(_, request)| Some(request.tag) == tag);
        let best = fitting.filter_map(|(index, request)| Some((request.fit(result)?, Reverse(index)))).max();
        match best.and_then(|(_, Reverse(index))| queue.remove(index)).zip(result) {
            Some((request, length)) => request.emit(recording, length),
            None => Ok(()),
        }
    }

    /// No more results will come for the contexts that `is_over` picks.
    pub fn end(&mut self, recording: &mut Recording, is_over: impl Fn(&Context) -> bool) -> Result<()> {
        let left: Vec<_> =
            self.requests.extract_if(.., |context, _| is_over(context)).flat_map(|(_, all)| all).collect();
        left.into_iter().try_for_each(|request| self.assume_done(recording, request))
    }

    fn assume_done(&mut self, recording: &mut Recording, request: Request) -> Result<()> {
        let length =
            request.length.ok_or_else(|| cut_short("io_submit").at(recording.builder.place(request.slots[0])))?;
        self.assumed += u64::from(request.file.is_some());
        request.emit(recording, length)
    }
}
