//! This module turns the system calls that move file data into read and write events. A call that copies between two
//! files gives one of each.

use spritefs_common::{Error, Result};

use super::aio::{self, Kind, Request};
use super::calls::{NOT_A_FILE, READING, Syscall, WRITING};
use super::files::Target;
use super::syntax::{items, member, number};
use crate::trace::Moved;
use crate::trace::recording::Skipped;

const UNKNOWN: &str = "on a descriptor whose open is not in the recording, and may be no file; record with -y";
const IO_URING: Skipped = Some("io_uring, whose reads and writes strace cannot see");

/// One end of a transfer: its descriptor argument, and an offset if the call gives one.
type Side<'a> = Option<(&'a str, Option<u64>)>;

/// `None` if the call is of another kind. `value` is what it returned.
pub fn apply(syscall: &mut Syscall, value: u64) -> Result<Option<Skipped>> {
    let call = syscall.call;
    let plain = |index| Some((call.argument(index), None));
    // An offset of -1 means the descriptor's own.
    let at = |index| Some((call.argument(0), number(call.argument(index)).filter(|offset| *offset != u64::MAX)));
    let pointed = |index, pointer| match call.argument(pointer) {
        "NULL" | "0" => Ok(plain(index)),
        text if text.starts_with('[') => Ok(Some((call.argument(index), number(&text[1..])))),
        _ => Err(syscall.refusal("hides its offset, as -e raw and -e verbose do; record again without those")),
    };
    let (from, to, flags) = match call.name {
        "read" | "readv" => (plain(0), None, ""),
        "pread64" | "pread" | "preadv" | "preadv2" => (at(3), None, ""),
        "write" | "writev" => (None, plain(0), ""),
        "pwrite64" | "pwrite" | "pwritev" => (None, at(3), ""),
        "pwritev2" => (None, at(3), call.arguments.last().copied().unwrap_or_default()),
        "sendfile" | "sendfile64" => (pointed(1, 2)?, plain(0), ""),
        "copy_file_range" | "splice" => (pointed(0, 1)?, pointed(2, 3)?, ""),
        "io_submit" | "io_getevents" | "io_pgetevents" | "io_destroy" => return asynchronous(syscall, value).map(Some),
        "io_uring_enter" => {
            syscall.files.uses_io_uring = true;
            return Ok(Some(IO_URING));
        }
        _ => return Ok(None),
    };
    transfer(syscall, from, to, value, flags).map(Some)
}

fn transfer(syscall: &mut Syscall, from: Side, to: Side, length: u64, flags: &str) -> Result<Skipped> {
    let (mut targets, mut ends) = (Vec::new(), Vec::new());
    for (side, kind) in [(from, Kind::Read), (to, Kind::Write)] {
        let Some((descriptor, offset)) = side else { continue };
        targets.push(target(syscall, descriptor, kind, length)?);
        ends.push((kind, offset));
    }
    let is_kept = |target: &Target| matches!(target, Target::File(open) if syscall.recording.builder.keeps(&open.path));
    syscall.recording.is_copying = syscall.call.name == "copy_file_range" && targets.iter().all(is_kept);
    for (target, (kind, offset)) in targets.iter().zip(ends) {
        if let Target::File(open) = target {
            let slots = [(); 2].map(|()| syscall.recording.slot());
            match kind {
                Kind::Read => open.read(syscall.recording, slots[0], offset, length)?,
                _ => open.write(syscall.recording, slots, offset, length, flags)?,
            }
        }
    }
    syscall.recording.is_copying = false;
    Ok(verdict(&targets))
}

/// A line is used if any part of it is.
fn verdict(targets: &[Target]) -> Skipped {
    match () {
        () if targets.iter().any(|target| matches!(target, Target::File(_))) => None,
        () if targets.iter().any(|target| matches!(target, Target::Unknown)) => Some(UNKNOWN),
        () => NOT_A_FILE,
    }
}

/// Accounts for the bytes if it cannot be told where they went.
fn target(syscall: &mut Syscall, descriptor: &str, kind: Kind, length: u64) -> Result<Target> {
    let flags = if kind == Kind::Write { WRITING } else { READING };
    match syscall.files.target(syscall.recording, syscall.task, descriptor, flags)? {
        Target::File(open) if !open.handle.is_empty() => Ok(Target::File(open)),
        Target::Other => Ok(Target::Other),
        _ if syscall.files.has_hidden_clone && number(descriptor).is_some_and(|descriptor| descriptor > 2) => {
            Err(syscall.refusal("may use another thread's descriptor, which -e raw or -e verbose hides; add -y"))
        }
        _ => {
            let (read, written) = if kind == Kind::Read { (length, 0) } else { (0, length) };
            syscall.recording.builder.drop_bytes(UNKNOWN, Moved { read, written });
            Ok(Target::Unknown)
        }
    }
}

fn asynchronous(syscall: &mut Syscall, count: u64) -> Result<Skipped> {
    let (call, mut targets) = (syscall.call, Vec::new());
    let context = (syscall.task.owner.pid.clone(), number(call.argument(0)).unwrap_or(0));
    let place = syscall.recording.slot();
    let list = items(call.argument(if call.name == "io_submit" { 2 } else { 3 }));
    let listed = list.get(..count as usize).filter(|listed| listed.iter().all(|item| item.starts_with('{')));
    let cut_short =
        |syscall: &Syscall| -> Error { aio::cut_short(call.name).at(syscall.recording.builder.place(place)) };
    for item in listed.ok_or_else(|| cut_short(syscall))? {
        if call.name != "io_submit" {
            let (tag, result) = member(item, "data").zip(member(item, "res")).ok_or_else(|| cut_short(syscall))?;
            syscall.files.pending.complete(syscall.recording, &context, number(tag), number(result))?;
            continue;
        }
        let (mut request, descriptor) = Request::parse(syscall.recording, item).ok_or_else(|| cut_short(syscall))?;
        let target = match request.kind {
            Kind::Other => Target::Other,
            kind => target(syscall, descriptor, kind, request.length.unwrap_or(0))?,
        };
        request.file = target.file();
        targets.push(target);
        syscall.files.pending.submit(syscall.recording, context.clone(), request)?;
    }
    if call.name == "io_destroy" {
        syscall.files.pending.end(syscall.recording, |other| *other == context)?;
    }
    Ok(if targets.is_empty() { None } else { verdict(&targets) })
}
