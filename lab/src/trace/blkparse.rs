//! This importer reads the default text output of `blkparse`, a trace of Linux's block layer. Each block device becomes
//! one file.
//!
//! One request appears once for each stage that it passes, so only one stage is counted. That is the completion,
//! unless the capture shows none for the device.

use std::collections::BTreeMap;

use spritefs_common::{Result, Time};

use super::import::{GARBLED, NO_RECORD};
use super::inventory::Inventory;
use super::lines::Lines;
use super::numbers::seconds;
use super::recording::{Recording, Skipped};
use super::{Builder, Import, Op, paths};

const SECTOR: u64 = 512;
/// Requests that may pass with no completion before their devices are taken to have none.
const MAX_UNDECIDED: usize = 100_000;
const DEVICES_NOTED: usize = 8;
const OTHER_STAGE: Skipped = Some("other stages of the requests, and the queue's own events");
/// How the lines of the closing summary start.
const SUMMARY: [&str; 12] = [
    "CPU",
    "Total",
    "Read",
    "Write",
    "IO unplugs",
    "PC ",
    "Throughput",
    "Events",
    "Skips",
    "Input file",
    "===",
    "Trace started",
];

/// The later one here is counted in preference. Not every request is inserted.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Stage {
    Inserted,
    Queued,
    Issued,
    Completed,
}

struct Request {
    line: u64,
    time: Time,
    device: String,
    stage: Stage,
    /// blkparse's RWBS field, such as `FWFS`: a flush, then a write that is forced to the medium.
    kind: String,
    /// The offset and length in bytes, if it has any.
    extent: Option<(u64, u64)>,
    has_failed: bool,
}

pub fn is_event(text: &str) -> bool {
    head(&text.split_whitespace().collect::<Vec<_>>()).is_some()
}

/// The time, if the words start as an event's do: device, CPU, sequence, time, pid, action and kind.
fn head(words: &[&str]) -> Option<Time> {
    let [device, cpu, sequence, time, pid, action, _kind, ..] = words else { return None };
    let (major, minor) = device.split_once(',')?;
    let is_sound = [major, minor, cpu, sequence, pid].iter().all(|number| number.parse::<u64>().is_ok())
        && action.len() <= 2
        && action.bytes().all(|byte| byte.is_ascii_alphabetic());
    seconds(time).filter(|_| is_sound)
}

impl Request {
    fn parse(line: u64, text: &str) -> Result<Request, Skipped> {
        let words: Vec<&str> = text.split_whitespace().collect();
        let Some(time) = head(&words) else {
            let text = text.trim();
            let is_summary = text.is_empty() || text.starts_with('#') || SUMMARY.iter().any(|s| text.starts_with(s));
            return Err(Some(if is_summary { NO_RECORD } else { GARBLED }));
        };
        let stage = match words[5] {
            "I" => Stage::Inserted,
            "Q" => Stage::Queued,
            "D" => Stage::Issued,
            "C" => Stage::Completed,
            _ => return Err(OTHER_STAGE),
        };
        // The brackets hold a process's name, or a completion's error. A line without them was cut short.
        let (_, bracketed) = text.trim_end().strip_suffix(']').and_then(|rest| rest.split_once('[')).ok_or(GARBLED)?;
        let bytes = |sectors: &str| sectors.parse::<u64>().ok()?.checked_mul(SECTOR);
        let extent = match words[7..] {
            [sector, "+", count, ..] => Some(bytes(sector).zip(bytes(count)).ok_or(GARBLED)?),
            _ => None,
        };
        let has_failed = stage == Stage::Completed && bracketed.parse::<i64>().is_ok_and(|error| error != 0);
        Ok(Request { line, time, device: words[0].into(), stage, kind: words[6].into(), extent, has_failed })
    }
}

/// Which stage counts on each device. Some, such as md's, log no completions.
#[derive(Default)]
struct Stages {
    counted: BTreeMap<String, Stage>,
    /// The requests of the other devices.
    undecided: BTreeMap<String, Vec<Request>>,
    waiting: usize,
}

impl Stages {
    /// Returns the requests whose devices now have a stage.
    fn add(&mut self, request: Request) -> Vec<Request> {
        if self.counted.contains_key(&request.device) {
            return vec![request];
        }
        let (device, stage) = (request.device.clone(), request.stage);
        self.undecided.entry(device.clone()).or_default().push(request);
        self.waiting += 1;
        match stage {
            Stage::Completed => self.decide(device),
            _ if self.waiting >= MAX_UNDECIDED => self.decide_all(),
            _ => Vec::new(),
        }
    }

    fn decide(&mut self, device: String) -> Vec<Request> {
        let requests = self.undecided.remove(&device).unwrap_or_default();
        self.waiting -= requests.len();
        self.counted.extend(requests.iter().map(|request| request.stage).max().map(|stage| (device, stage)));
        requests
    }

    fn decide_all(&mut self) -> Vec<Request> {
        let devices: Vec<String> = self.undecided.keys().cloned().collect();
        devices.into_iter().flat_map(|device| self.decide(device)).collect()
    }

    fn notes(&self) -> impl Iterator<Item = String> {
        let early = self.counted.iter().filter(|(_, stage)| **stage != Stage::Completed);
        early.take(DEVICES_NOTED).map(|(device, stage)| {
            let moment = ["inserted (I)", "queued (Q)", "issued (D)"][*stage as usize];
            format!("device {device} has no completions, so its requests are counted when they are {moment}")
        })
    }
}

struct Importer<'a> {
    recording: Recording<'a>,
    /// Two machines have the same device numbers, so each capture's devices get a directory.
    directory: String,
    inventory: Inventory,
}

pub fn import(lines: &mut Lines, builder: &mut Builder, import: &mut Import) -> Result<()> {
    let recording = Recording::new(builder, &lines.name)?;
    let directory = recording.builder.client_name(recording.client);
    let (mut importer, mut stages) =
        (Importer { recording, directory, inventory: Inventory::default() }, Stages::default());
    loop {
        let line = lines.next_line()?;
        let ready = match line.as_ref().map(|line| Request::parse(line.number, &line.text)) {
            Some(Ok(request)) => stages.add(request),
            Some(Err(skipped)) => {
                import.count(1, skipped);
                continue;
            }
            None => stages.decide_all(),
        };
        for request in ready {
            let counts = stages.counted.get(&request.device) == Some(&request.stage);
            import.count(1, if counts { importer.take(request)? } else { OTHER_STAGE });
        }
        if line.is_none() {
            break;
        }
    }
    import.notes.extend(stages.notes());
    importer.inventory.finish(importer.recording.builder)
}

impl Importer<'_> {
    fn take(&mut self, request: Request) -> Result<Skipped> {
        let Importer { recording, directory, inventory } = self;
        (recording.now, recording.line) = (request.time, request.line);
        let path = paths::normalize(&format!("{directory}/{}", request.device));
        let (flushes_first, kind) = request.kind.strip_prefix('F').map_or((false, &*request.kind), |rest| (true, rest));
        let transfer = match request.extent.filter(|(_, length)| *length > 0) {
            _ if request.has_failed => return Ok(Some("requests that failed")),
            _ if kind.contains(['D', 'E']) => return Ok(Some("discards, which move no data")),
            Some((offset, length)) if kind.starts_with('R') => Some(Op::Read { offset, length }),
            Some((offset, length)) if kind.starts_with('W') => Some(Op::Write { offset, length }),
            Some(_) if !kind.starts_with('N') => return Ok(Some(GARBLED)),
            _ if flushes_first => None,
            _ => return Ok(Some("requests that move no data")),
        };
        inventory.found(recording, &path, false)?;
        if let Some(Op::Read { offset, length } | Op::Write { offset, length }) = transfer {
            inventory.observe(recording, &path, offset.saturating_add(length));
        }
        let is_forced = transfer.is_some() && kind.contains('F');
        let mut ops =
            [flushes_first.then_some(Op::Fsync), transfer, is_forced.then_some(Op::Fsync)].into_iter().flatten();
        recording.judge(|recording| ops.try_for_each(|op| recording.emit("", "", &path, op)).map(|()| None))
    }
}
