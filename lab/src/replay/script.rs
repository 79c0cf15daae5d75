//! The script runs a trace's events through the model, and hands them out as *jobs*. A job is one event together with
//! the calls that its client must make for it.

use std::iter::Peekable;
use std::sync::atomic::Ordering;

use spritefs_client::Replacement;
use spritefs_common::{Error, Result};

use super::foresight::{NextWrites, blocks};
use super::workstation::Job;
use super::{Replay, Settings};
use crate::model::{Model, Step};
use crate::trace::{Event, Op};

/// Events between two reports of progress.
const PROGRESS_STEP: u64 = 256;

pub struct Script<'a> {
    replay: &'a Replay<'a>,
    pub model: Model,
    events: Peekable<Box<dyn Iterator<Item = Result<Event>> + 'a>>,
    next_writes: Option<NextWrites<'a>>,
    unreported: u64,
    /// The two halves of a copy become one job.
    joins_copies: bool,
}

impl<'a> Script<'a> {
    pub(super) fn new(replay: &'a Replay<'a>, settings: Settings) -> Script<'a> {
        let foresight = replay.foresight.as_ref().filter(|_| settings.replacement == Replacement::Omniscient);
        let mut model = Model::new(&replay.survey.beforehand);
        model.keeps_programs_open = settings.memory.is_some();
        let events: Box<dyn Iterator<Item = _>> = Box::new(replay.trace.events());
        Script {
            replay,
            model,
            events: events.peekable(),
            next_writes: foresight.map(|foresight| foresight.reader()),
            unreported: 0,
            // Foresight has counted every copy as a write.
            joins_copies: settings.is_like_mount && !settings.is_nfs() && foresight.is_none(),
        }
    }

    /// The model has made the job's changes by then.
    pub fn next_job(&mut self) -> Result<Option<Box<Job>>> {
        loop {
            self.replay.progress.check()?;
            let event = self.events.next().transpose()?;
            if event.is_none() || self.unreported >= PROGRESS_STEP {
                self.replay.progress.done.fetch_add(std::mem::take(&mut self.unreported), Ordering::Relaxed);
            }
            let Some(event) = event else { return Ok(None) };
            self.unreported += 1;
            // What existed beforehand has no time, and must not set the cleaners' phase.
            if !matches!(event.action.op, Op::Exists { .. }) {
                let slot = event.slot;
                return self.job(event).map(Some).map_err(|error: Error| error.at(self.replay.trace.place(slot)));
            }
        }
    }

    fn job(&mut self, event: Event) -> Result<Box<Job>> {
        let completes_copy = |next: &Result<Event>| {
            next.as_ref().is_ok_and(|next| self.model.apply_copy(&event, &next.action).is_some())
        };
        if self.joins_copies && event.action.is_copy && self.events.next_if(completes_copy).is_some() {
            self.unreported += 1;
        } else {
            self.model.apply(&event)?;
        }
        let (steps, mut foreseen) = (self.model.take_calls(), Vec::new());
        for step in &steps {
            if let (Step::Write { offset, length, .. }, Some(next_writes)) = (step, &mut self.next_writes) {
                foreseen = next_writes.take(blocks(*offset, *length))?;
            }
        }
        let hints_too = |other: &Event| {
            other.action.op == Op::Hint
                && (other.action.client, other.slot.time) == (event.action.client, event.slot.time)
        };
        let has_more_hints =
            hints_too(&event) && self.events.peek().is_some_and(|next| next.as_ref().is_ok_and(hints_too));
        let program = self.model.program_of(&event.action);
        Ok(Box::new(Job { event, steps, program, foreseen, has_more_hints, excerpt: None }))
    }
}
