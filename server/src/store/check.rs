//! Reads a stopped or killed store as a server would, changing nothing, and checks every record and extent.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};

use spritefs_common::{Error, ErrorKind, FileId, Result};

use super::devices::Devices;
use super::disk::{Disk, Object};
use super::extent::Placed;
use super::log::buffer::Buffer;
use super::log::record::{self, Layout};
use super::manifest::{Manifest, State};
use super::recovery::{self, FoundSegment};
use super::schema::{Extent, Keys, Tag, decode, split_key};
use super::table::index::{Index, Pair};
use super::table::{Table, Totals};

/// Enough to act on. The rest are counted.
const MAX_LISTED: usize = 1000;

#[derive(Debug, Default)]
pub struct Findings {
    pub problems: Vec<String>,
    /// Including those that are not listed.
    pub problem_count: u64,
    /// Files with contents that cannot be read.
    pub damaged_files: BTreeSet<FileId>,
    pub segments: u64,
    /// Where a put has landed in a bucket after its segment was freed. These only take space.
    pub strays: Vec<String>,
    pub was_stopped_cleanly: bool,
}

impl Findings {
    pub fn report(&mut self, problem: impl ToString) {
        self.problem_count += 1;
        if self.problems.len() < MAX_LISTED {
            self.problems.push(problem.to_string());
        }
    }

    /// Damage is a finding. Any other error ends the check.
    pub fn absorb<T>(&mut self, result: Result<T>) -> Result<Option<T>> {
        match result {
            Err(error) if error.kind() == ErrorKind::Damaged => {
                self.report(error);
                Ok(None)
            }
            other => other.map(Some),
        }
    }
}

/// The table, as recovery would leave it.
pub struct Audit {
    table: RefCell<Table>,
    index: Box<dyn Index>,
}

impl Audit {
    pub fn get<T: prost::Message + Default>(&self, key: &[u8]) -> Result<Option<T>> {
        let get = |table: &Table| Ok(table.get(key)?.map(|value| decode(key, value)).transpose()?);
        self.table.borrow_mut().with_index(&*self.index, get)
    }

    pub fn pairs(&self, mut keys: Keys) -> impl Iterator<Item = Result<Pair>> {
        std::iter::from_fn(move || {
            let first = |table: &Table| {
                Ok(table.scan(keys.clone(), None).advance()?.map(|(key, value)| (key.to_vec(), value.to_vec())))
            };
            let pair = self.table.borrow_mut().with_index(&*self.index, first).transpose()?;
            Some(pair.inspect(|(key, _)| keys = keys.clone().after(key)))
        })
    }

    /// Each with its file.
    pub fn extents(&self) -> impl Iterator<Item = Result<(FileId, Placed)>> {
        self.pairs(Tag::Extent.all()).map(|pair| {
            let (key, value) = pair?;
            Ok((FileId(split_key(&key)?.0), Placed::from_pair(&key, decode::<Extent>(&key, &value)?)?))
        })
    }
}

/// `devices.index` is scratch space, and must be empty. `None` if the table itself cannot be read.
pub fn audit(devices: Devices, findings: &mut Findings) -> Result<Option<Audit>> {
    let (disk, buffer, index) = (&*devices.disk, Buffer::new(devices.nvram), devices.index);
    let Some(manifest) = findings.absorb(Manifest::load(disk))? else { return Ok(None) };
    let Some(manifest) = manifest else {
        // A server that was killed before its first checkpoint leaves an empty store.
        if !disk.list()?.is_empty() {
            findings.report(format_args!("{} is missing", disk.place(Object::Checkpoint)));
        }
        return Ok(None);
    };
    if findings.absorb(recovery::rebuild_index(disk, &manifest, &*index))?.is_none() {
        return Ok(None);
    }
    let (mut table, mut newest) = (Table::new(manifest.totals(), &*index), BTreeMap::new());
    match manifest.state() {
        State::Running => {
            let keep = |found: FoundSegment| {
                newest.insert(found.number, found.bytes);
                Ok(())
            };
            let end = recovery::roll_forward(disk, &buffer, &manifest, (&mut table, &*index), true, keep);
            if let Some(end) = findings.absorb(end)? {
                end.repairs
                    .into_iter()
                    .chain(end.loss.map(|loss| loss.to_string()))
                    .for_each(|damage| findings.report(damage));
            }
        }
        State::Stopped if buffer.is_present() => {
            let blank = buffer.watermarks(manifest.owner(), manifest.position).and_then(|_| buffer.check_blank());
            let harmless =
                |error: Error| Error::damaged(format!("{error}; nothing was in it, and the next start renews it"));
            findings.absorb(blank.map_err(harmless))?;
        }
        State::Stopped | State::Whole => {}
    }
    findings.was_stopped_cleanly = manifest.state() == State::Stopped;
    let audit = Audit { table: RefCell::new(table), index };
    let segments = Segments { disk, layout: manifest.layout(), newest };
    let in_use = devices.bucket.map(|_| recovery::segments_in_use(disk, &manifest)).transpose()?;
    segments.check_all(&manifest, in_use, findings)?;
    let checked = check_extents(&audit, &segments, findings).and_then(|()| check_totals(&audit, findings));
    findings.absorb(checked).map(|_| Some(audit))
}

struct Segments<'a> {
    disk: &'a dyn Disk,
    layout: Layout,
    /// From the checkpoint on, as recovery would write them.
    newest: BTreeMap<u64, Vec<u8>>,
}

impl Segments<'_> {
    /// Every segment before the checkpoint's is good records from its first byte to its last, which end a summary.
    fn check_all(&self, manifest: &Manifest, in_use: Option<BTreeSet<u64>>, findings: &mut Findings) -> Result<()> {
        let (layout, mut older) = (self.layout, 0);
        for object in self.disk.list()? {
            let Object::Segment(number) = object else { continue };
            if number >= layout.segment_of(manifest.position) || manifest.freed_segments.contains(&number) {
                continue;
            } else if in_use.as_ref().is_some_and(|in_use| !in_use.contains(&number)) {
                findings.strays.push(self.disk.place(object));
                continue;
            }
            older += 1;
            let bytes = self.disk.read(object, 0, layout.segment_size as usize + 1)?.unwrap_or_default();
            let last = record::records(layout, number, &bytes).last();
            let good = last.map_or(0, |(position, record)| position - layout.start_of(number) + record.size() as u64);
            if good != bytes.len() as u64 || !last.is_some_and(|(_, record)| record.kind.closes_segment()) {
                findings.report(format_args!(
                    "{}: the record at byte {good} is damaged or cut short",
                    self.disk.place(object)
                ));
            }
        }
        if older != manifest.segments {
            findings
                .report(format_args!("the checkpoint counts {} segments, and {older} are there", manifest.segments));
        }
        findings.segments = older + self.newest.len() as u64;
        Ok(())
    }

    fn holds(&self, file: FileId, placed: &Placed) -> Result<bool> {
        let (position, size) = (placed.extent.record, placed.record_size());
        let number = self.layout.segment_of(position);
        let offset = position - self.layout.start_of(number);
        let bytes = match self.newest.get(&number) {
            Some(bytes) => bytes.iter().skip(offset as usize).take(size).copied().collect(),
            None => self.disk.read(Object::Segment(number), offset, size)?.unwrap_or_default(),
        };
        Ok(record::Record::parse(self.layout.store, position, &bytes).is_some_and(|record| placed.is_in(file, &record)))
    }
}

fn check_extents(audit: &Audit, segments: &Segments, findings: &mut Findings) -> Result<()> {
    let (mut live, mut previous) = (BTreeMap::<u64, u64>::new(), None);
    for extent in audit.extents() {
        let (file, placed) = extent?;
        let (segment, start, end) = (segments.layout.segment_of(placed.extent.record), placed.start, placed.end());
        *live.entry(segment).or_default() += placed.extent.cost();
        if previous.replace((file, end)).is_some_and(|(last_file, last_end)| last_file == file && last_end > start) {
            findings.report(format_args!("file {file} has extents that overlap at byte {start}"));
        }
        if !segments.holds(file, &placed)? && findings.damaged_files.insert(file) {
            let place = segments.disk.place(Object::Segment(segment));
            findings.report(format_args!("{place}: bytes {start}..{end} of file {file} are damaged or missing"));
        }
    }
    for pair in audit.pairs(Tag::Usage.all()) {
        let (key, value) = pair?;
        let (segment, listed) = (split_key(&key)?.0, decode::<u64>(&key, &value)?);
        let found = live.remove(&segment).unwrap_or(0);
        if found != listed {
            findings.report(format_args!("segment {segment} is listed with {listed} live bytes, and has {found}"));
        }
    }
    live.keys()
        .for_each(|segment| findings.report(format_args!("segment {segment} has live data, and is listed as empty")));
    Ok(())
}

fn check_totals(audit: &Audit, findings: &mut Findings) -> Result<()> {
    let mut found = Totals::default();
    for pair in audit.pairs(Keys { from: vec![1].into(), to: vec![u8::MAX].into() }) {
        let (key, value) = pair?;
        found.replace(Totals::default(), Totals::of(&key, Some(&value))?);
    }
    let listed = audit.table.borrow().totals();
    if found != listed {
        findings.report(format_args!("the checkpoint's totals are {listed:?}, and the table's {found:?}"));
    }
    Ok(())
}
