//! A [`Recording`] is an importer's cursor in one input. It holds the client, line and time that the next event gets,
//! and passes events on to the builder.

use std::time::Duration;

use spritefs_common::{Result, Time};

use super::import::{NO_RECORD, OUTSIDE_ROOT};
use super::lines::Lines;
use super::{Action, Builder, Import, Op, Slot};

/// The time assumed between two lines of a recording that has no times.
pub const PACE: Duration = Duration::from_millis(1);
pub const PACE_NOTE: &str = "it has no times, so lines are taken to be 1 ms apart";

/// Why a line was skipped, if it was.
pub type Skipped = Option<&'static str>;

pub struct Recording<'a> {
    pub builder: &'a mut Builder,
    pub client: u32,
    pub input: u32,
    pub line: u64,
    pub now: Time,
    /// The transfers now being emitted are the halves of a copy.
    pub is_copying: bool,
    /// Actions offered to the builder, whether it kept them or not.
    offered: u64,
}

impl<'a> Recording<'a> {
    /// For an input that is a client of its own.
    pub fn new(builder: &'a mut Builder, name: &str) -> Result<Recording<'a>> {
        let client = builder.new_client(name)?;
        Ok(Recording { client, ..Recording::shared(builder, name) })
    }

    /// For an input that names its clients. The importer sets `client` before each event.
    pub fn shared(builder: &'a mut Builder, name: &str) -> Recording<'a> {
        let input = builder.add_input(name);
        Recording { builder, client: 0, input, line: 0, now: Time(0), is_copying: false, offered: 0 }
    }

    pub fn slot(&mut self) -> Slot {
        self.builder.slot(self.now, self.input, self.line)
    }

    pub fn emit(&mut self, pid: &str, handle: &str, path: &str, op: Op) -> Result<()> {
        let slot = self.slot();
        self.emit_at(slot, pid, handle, path, op)
    }

    pub fn emit_at(&mut self, slot: Slot, pid: &str, handle: &str, path: &str, op: Op) -> Result<()> {
        let (client, is_copy) = (self.client, self.is_copying && op.is_transfer());
        self.offer(slot, Action { client, pid: pid.into(), handle: handle.into(), path: path.into(), op, is_copy })
    }

    pub fn offer(&mut self, slot: Slot, action: Action) -> Result<()> {
        self.offered += 1;
        self.builder.push(slot, action)
    }

    /// Runs `take`, which handles one line, and notices if all that it emitted lay outside the root.
    pub fn judge(&mut self, take: impl FnOnce(&mut Self) -> Result<Skipped>) -> Result<Skipped> {
        let (offered, kept) = (self.offered, self.builder.events());
        let skipped = take(self)?;
        Ok(skipped.or((self.offered > offered && self.builder.events() == kept).then_some(OUTSIDE_ROOT)))
    }

    /// Gives `take` each line that is not blank or a comment, with the place to name in its errors.
    pub fn each_line(
        &mut self,
        lines: &mut Lines,
        import: &mut Import,
        mut take: impl FnMut(&mut Self, &str, &dyn Fn() -> String) -> Result<Skipped>,
    ) -> Result<()> {
        while let Some(line) = lines.next_line()? {
            let text = line.text.trim();
            self.line = line.number;
            let skipped = match text.is_empty() || text.starts_with('#') {
                true => Some(NO_RECORD),
                false => self.judge(|recording| take(recording, text, &|| lines.place(line.number)))?,
            };
            import.count(1, skipped);
        }
        Ok(())
    }
}
