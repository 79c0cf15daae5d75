//! Reading a store back: the checkpoint, then the log that follows it. Nothing here writes to disk or NVRAM.
//!
//! | Case | Checkpoint | Found | Outcome |
//! | --- | --- | --- | --- |
//! | new | none | no segment | a new store |
//! | beheaded | none | segments or runs | refused |
//! | stopped | whole or stopped | anything in the buffer | the checkpoint alone |
//! | killed | running | good records up to the watermark, or past it | rolled forward, from disk and buffer |
//! | torn | running | a bad record at or past the watermark | the log ends there: nobody was promised it |
//! | damaged | running | a bad record before the watermark, the checkpoint or a later segment | refused |
//! | bufferless | running | a buffer that is missing, damaged or another's | refused |
//! | interrupted | running | the last summary of an earlier recovery | the log ends there |

use std::collections::BTreeSet;

use spritefs_common::{Error, Result};

use super::disk::{Disk, Object};
use super::log::buffer::Buffer;
use super::log::record::{self, HEADER, Kind, Layout, Position, Record};
use super::manifest::Manifest;
use super::schema::{Tag, split_key};
use super::table::index::Index;
use super::table::{Table, run};

/// Pairs handed to the index at a time in a rebuild.
const REBUILD_BATCH: usize = 16_384;

/// Fills the index from the checkpoint's runs.
pub fn rebuild_index(disk: &dyn Disk, manifest: &Manifest, index: &dyn Index) -> Result<()> {
    let mut changes = run::merge(manifest.runs.iter().map(|run| run::read(disk, manifest.store, *run))).peekable();
    while changes.peek().is_some() {
        let batch = changes.by_ref().take(REBUILD_BATCH).collect::<Result<Vec<_>>>()?;
        index.apply(&mut batch.iter().map(|(key, value)| (&key[..], value.as_deref())))?;
    }
    index.settle(manifest.index_stamp())
}

/// The segments that the checkpoint has live data in.
pub fn segments_in_use(disk: &dyn Disk, manifest: &Manifest) -> Result<BTreeSet<u64>> {
    let mut segments = BTreeSet::new();
    for change in run::merge(manifest.runs.iter().map(|run| run::read(disk, manifest.store, *run))) {
        let (key, value) = change?;
        if value.is_some() && key.first() == Some(&(Tag::Usage as u8)) {
            segments.insert(split_key(&key)?.0);
        }
    }
    Ok(segments)
}

/// The good records of one segment, wherever they were found.
pub struct FoundSegment {
    pub number: u64,
    pub bytes: Vec<u8>,
    /// Whether the disk holds exactly these bytes.
    pub as_on_disk: bool,
    /// The first record that was taken from the buffer.
    first_buffered: Option<Position>,
    records: u32,
    closed_by: Option<Kind>,
}

impl FoundSegment {
    fn read(disk: &dyn Disk, buffer: &Buffer, layout: Layout, number: u64) -> Result<FoundSegment> {
        let on_disk = disk.read(Object::Segment(number), 0, layout.segment_size as usize + 1)?.unwrap_or_default();
        let mut found = FoundSegment {
            number,
            bytes: Vec::new(),
            as_on_disk: false,
            first_buffered: None,
            records: 0,
            closed_by: None,
        };
        while found.closed_by.is_none() {
            let position = found.end(layout);
            let from_disk = on_disk.get(found.bytes.len()..).unwrap_or_default();
            let from_buffer;
            let mut source = from_disk;
            let mut record = Record::parse(layout.store, position, source);
            if record.is_none() {
                let size = buffer.load(position, HEADER).and_then(|header| record::claimed_size(&header));
                from_buffer = size.and_then(|size| buffer.load(position, size)).unwrap_or_default();
                source = &from_buffer;
                record = Record::parse(layout.store, position, source);
                found.first_buffered = found.first_buffered.or(record.and(Some(position)));
            }
            let Some(record) = record else { break };
            found.bytes.extend_from_slice(&source[..record.size()]);
            found.records += 1;
            found.closed_by = record.kind.closes_segment().then_some(record.kind);
        }
        found.as_on_disk = found.bytes == on_disk;
        Ok(found)
    }

    fn end(&self, layout: Layout) -> Position {
        layout.start_of(self.number) + self.bytes.len() as u64
    }

    fn close(&mut self, layout: Layout) {
        let position = self.end(layout);
        record::append(&mut self.bytes, layout.store, position, Kind::LastSummary, &[&self.records.to_le_bytes()]);
        self.as_on_disk = false;
    }
}

/// Where the log was found to end.
pub struct LogEnd {
    pub next_segment: u64,
    /// Set if acknowledged changes may lie past the end.
    pub loss: Option<Error>,
    /// Damage on disk that the buffer had a copy of.
    pub repairs: Vec<String>,
}

/// Applies the transactions that follow the checkpoint. Hands each segment to `keep`, closed by a summary, unless
/// the log has a loss and `accept_loss` is not set.
pub fn roll_forward(
    disk: &dyn Disk,
    buffer: &Buffer,
    manifest: &Manifest,
    (table, index): (&mut Table, &dyn Index),
    accept_loss: bool,
    mut keep: impl FnMut(FoundSegment) -> Result<()>,
) -> Result<LogEnd> {
    let layout = manifest.layout();
    let watermark = buffer.watermarks(manifest.owner(), manifest.position);
    let (mut unfinished, mut repairs) = (Vec::new(), Vec::new());
    let mut number = layout.segment_of(manifest.position);
    loop {
        let mut found = FoundSegment::read(disk, buffer, layout, number)?;
        apply_commits(&found, manifest, table, index, &mut unfinished)
            .map_err(|error| error.at(disk.place(Object::Segment(number))))?;
        if let Some(position) =
            found.first_buffered.filter(|first| watermark.as_ref().is_ok_and(|marks| *first < marks.on_disk))
        {
            let (place, offset) = (disk.place(Object::Segment(number)), position - layout.start_of(number));
            repairs.push(format!(
                "{place}: the record at byte {offset} is damaged; the server repairs it from the buffer"
            ));
        }
        let next_segment = number + 1;
        if found.closed_by == Some(Kind::Summary) {
            keep(found)?;
            number = next_segment;
            continue;
        }
        let loss = match &watermark {
            _ if found.closed_by.is_some() => None,
            Err(error) => Some(error.clone()),
            Ok(watermark) => {
                let promised = manifest.position.max(watermark.durable).max(disk.least_log_end());
                check_tail(disk, buffer, layout, &found, promised)?
            }
        };
        if found.closed_by.is_none() {
            found.close(layout);
        }
        if loss.is_none() || accept_loss {
            keep(found)?;
        }
        return Ok(LogEnd { next_segment, loss, repairs });
    }
}

fn apply_commits(
    found: &FoundSegment,
    manifest: &Manifest,
    table: &mut Table,
    index: &dyn Index,
    unfinished: &mut Vec<u8>,
) -> Result<()> {
    for (position, record) in record::records(manifest.layout(), found.number, &found.bytes) {
        if position < manifest.position || !matches!(record.kind, Kind::Changes | Kind::Commit) {
            continue;
        }
        unfinished.extend_from_slice(record.body);
        if record.kind == Kind::Commit {
            let changes = record::decode_changes(&std::mem::take(unfinished));
            let changes =
                changes.ok_or_else(|| Error::damaged(format!("malformed commit at log position {position}")))?;
            let layer = || changes.iter().map(|(key, value)| (key[..].into(), value.clone().into())).collect();
            let prepared = table.with_index(index, |table| table.prepare(layer()))?;
            table.apply(prepared);
        }
    }
    Ok(())
}

/// Tells a torn end of the log from damage.
fn check_tail(
    disk: &dyn Disk,
    buffer: &Buffer,
    layout: Layout,
    last: &FoundSegment,
    promised: Position,
) -> Result<Option<Error>> {
    let end = last.end(layout);
    if end >= promised && disk.read(Object::Segment(last.number + 1), 0, 0)?.is_none() {
        return Ok(None);
    }
    let mut places = format!("{}, byte {}", disk.place(Object::Segment(last.number)), last.bytes.len());
    if buffer.size() > 0 {
        places += &format!(" (or, if it was still buffered, {}, byte {})", buffer.place(), buffer.offset_of(end));
    }
    Ok(Some(Error::damaged(format!("{places}: a record that was acknowledged is damaged or missing"))))
}
