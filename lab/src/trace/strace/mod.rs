//! This importer reads strace's output: either one file, or the *family* of files, one for each process, that `-ff`
//! makes. `syntax` parses each line, `tasks` assigns it to a thread, and `calls` turns the system call into events.

mod aio;
mod calls;
mod files;
mod flags;
mod kernel;
mod syntax;
mod tasks;
mod transfers;

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap};
use std::path::{Path, PathBuf};
use std::time::Duration;

use spritefs_common::text::printable;
use spritefs_common::{Result, Time};

use self::syntax::{Call, Stamp, split_prefix, without_colours};
use self::tasks::{Entry, Tasks, child_of};
use super::lines::Lines;
use super::recording::{PACE, PACE_NOTE, Recording};
use super::{Builder, Format, Import};

const DAY: Duration = Duration::from_secs(86_400);

pub fn is_call(text: &str) -> bool {
    let text = without_colours(text);
    let rest = split_prefix(&text).1;
    Call::parse(rest).is_some() || (syntax::call_name(rest).is_some() && rest.ends_with("<unfinished ...>"))
}

/// Turns the stamps of one file into times that never go back.
#[derive(Clone, Copy, Default)]
struct Timeline {
    now: Time,
    midnight: Time,
    stamped: bool,
}

impl Timeline {
    fn advance(&mut self, stamp: Option<Stamp>) -> Time {
        let time = match stamp {
            Some(Stamp::Absolute(time)) => time,
            Some(Stamp::SinceLast(interval)) => self.now.after(interval.since(Time(0))),
            Some(Stamp::TimeOfDay(time)) => {
                if self.now.since(self.midnight.after(time.since(Time(0)))) > DAY / 2 {
                    self.midnight = self.midnight.after(DAY);
                }
                self.midnight.after(time.since(Time(0)))
            }
            None if self.stamped => self.now,
            None => self.now.after(PACE),
        };
        self.stamped |= stamp.is_some();
        self.now = self.now.max(time);
        self.now
    }
}

fn next_entry(lines: &mut Lines, timeline: &mut Timeline, input: u32) -> Result<Option<Entry>> {
    let Some(mut line) = lines.next_line()? else { return Ok(None) };
    // On a terminal, strace announces a child in the middle of the parent's line.
    while let Some((before, _)) = line
        .text
        .rsplit_once("strace: Process ")
        .filter(|(before, after)| !before.is_empty() && after.ends_with("tached"))
        && line.text.len() < super::limits::LINE_BYTES
        && let Some(rest) = lines.next_line()?
    {
        line.text = format!("{before}{}", rest.text);
    }
    let text = without_colours(&line.text);
    let (prefix, text) = split_prefix(&text);
    Ok(Some(Entry {
        pid: prefix.pid,
        time: timeline.advance(prefix.stamp),
        input,
        line: line.number,
        text: text.into(),
    }))
}

pub fn import(lines: &mut Lines, builder: &mut Builder, import: &mut Import) -> Result<()> {
    let recording = Recording::new(builder, &lines.name)?;
    let (input, mut timeline, mut tasks) = (recording.input, Timeline::default(), Tasks::new(recording, import));
    while let Some(entry) = next_entry(lines, &mut timeline, input)? {
        if let Some(pid) = entry.pid.filter(|pid| syntax::call_name(&entry.text).is_some() && tasks.is_stranger(*pid)) {
            // With -z, a call is printed only when it has returned, so a child's lines may come before its clone.
            let clone = lines
                .opening()?
                .filter(|line| line.text.contains("clone") || line.text.contains("fork"))
                .find_map(|line| {
                    let text = without_colours(&line.text);
                    let (prefix, text) = split_prefix(&text);
                    prefix.pid.zip((child_of(text) == Some(pid)).then(|| text.to_owned()))
                });
            clone.inspect(|(parent, text)| tasks.adopt(pid, *parent, text));
        }
        tasks.take(entry)?;
    }
    tasks.import.notes.extend((!timeline.stamped).then(|| format!("{PACE_NOTE}; record with -ttt")));
    tasks.finish()
}

/// The name that `-ff` was given, and the pid that it added.
fn family_name(file: &Path) -> Option<(PathBuf, u32)> {
    let packed =
        file.extension().is_some_and(|extension| ["gz", "zst", "bz2", "xz"].iter().any(|packed| extension == *packed));
    let file = if packed { file.with_extension("") } else { file.to_owned() };
    Some((file.with_extension(""), file.extension()?.to_str()?.parse().ok()?))
}

/// The pids that a file says it started, if its lines carry no pid of their own, as with `-ff`.
fn children(file: &Path) -> BTreeSet<u32> {
    let mut children = BTreeSet::new();
    // A pipe cannot be read twice. Any error is met again, and reported, when the file is imported.
    if let (true, Ok(mut lines)) = (file.is_file(), Lines::open(file)) {
        while let Ok(Some(line)) = lines.next_line() {
            match split_prefix(&without_colours(&line.text)) {
                (prefix, _) if prefix.pid.is_some() => break,
                (_, text) => children.extend(child_of(text)),
            }
        }
    }
    children
}

/// Files named alike are one recording if one of them starts another; otherwise each is a client of its own.
pub fn group_by_recording(files: &[PathBuf], may_be_strace: bool) -> Vec<Vec<PathBuf>> {
    let mut families = BTreeMap::<PathBuf, BTreeMap<u32, &PathBuf>>::new();
    for (file, (name, pid)) in
        files.iter().filter_map(|file| Some((file, family_name(file).filter(|_| may_be_strace)?)))
    {
        families.entry(name).or_default().insert(pid, file);
    }
    families.retain(|_, family| {
        family.len() > 1 && family.values().any(|file| children(file).iter().any(|child| family.contains_key(child)))
    });
    let group = |file: &PathBuf| match family_name(file).and_then(|(name, _)| families.get(&name)) {
        Some(family) => (family.values().next() == Some(&file)).then(|| family.values().copied().cloned().collect()),
        None => Some(vec![file.clone()]),
    };
    files.iter().filter_map(group).collect()
}

/// One process's file, open only from its first line's turn to its last.
struct Member {
    lines: Lines,
    timeline: Timeline,
    next: Entry,
}

/// Merges by time where the files have clock times. Otherwise a child runs to its end as soon as it is started.
pub fn import_family(family: &[PathBuf], builder: &mut Builder) -> Result<Import> {
    let name = Lines::open(&family[0])?.name;
    let names = family.iter().map(|file| printable(file.as_os_str().as_encoded_bytes())).collect();
    let mut import = Import::new(names, Format::Strace);
    let mut tasks = Tasks::new(Recording::new(builder, &name)?, &mut import);
    let mut waiting: BTreeMap<u32, &PathBuf> =
        family.iter().filter_map(|file| Some((family_name(file)?.1, file))).collect();
    let started: BTreeSet<u32> = family.iter().flat_map(|file| children(file)).collect();
    let mut due: Vec<u32> = waiting.keys().copied().filter(|pid| !started.contains(pid)).collect();
    let (mut members, mut turns) = (BTreeMap::new(), BinaryHeap::new());
    let (mut latest, mut clocked, mut arrivals) = (Timeline::default(), false, 0u64);
    loop {
        for (pid, file) in std::mem::take(&mut due).into_iter().filter_map(|pid| waiting.remove_entry(&pid)) {
            let (mut lines, mut timeline) = (Lines::open(file)?, latest);
            let stamp = lines.opening()?.next().and_then(|line| split_prefix(&line.text).0.stamp);
            clocked |= matches!(stamp, Some(Stamp::Absolute(_) | Stamp::TimeOfDay(_)));
            let input = tasks.recording.builder.add_input(&lines.name);
            if let Some(next) = next_entry(&mut lines, &mut timeline, input)? {
                arrivals += 1;
                turns.push((Reverse(if clocked { next.time } else { Time(0) }), arrivals, pid));
                members.insert(pid, Member { lines, timeline, next });
            }
        }
        let Some((_, arrival, pid)) = turns.pop() else {
            due.extend(waiting.keys().next());
            if due.is_empty() { break } else { continue }
        };
        let Some(Member { mut lines, mut timeline, next: entry }) = members.remove(&pid) else { continue };
        timeline.now = timeline.now.max(latest.now);
        latest = timeline;
        due.extend(child_of(&entry.text));
        if let Some(next) = next_entry(&mut lines, &mut timeline, entry.input)? {
            turns.push((Reverse(if clocked { next.time } else { Time(0) }), arrival, pid));
            members.insert(pid, Member { lines, timeline, next });
        }
        tasks.take(Entry { pid: Some(pid), time: latest.now, ..entry })?;
    }
    let unclocked =
        "it has no clock times, so each process is taken to run to its end as soon as it starts; record with -ttt";
    tasks.import.notes.extend((!clocked).then(|| unclocked.into()));
    tasks.finish().map(|()| import)
}
