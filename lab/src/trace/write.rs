//! This module writes a trace in spritefs's native format, a table with one event in each row. It compresses the output
//! if the file's extension asks for that.

use std::fs::{File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use bzip2::write::BzEncoder;
use flate2::write::GzEncoder;
use liblzma::write::XzEncoder;
use spritefs_common::{Error, Result};

use super::numbers::show_seconds;
use super::table::FIELDS;
use super::{Access, Event, Op, Trace};

/// xz's own default.
const XZ_LEVEL: u32 = 6;
/// A spreadsheet runs a cell that starts with one of the first four. The rest would be misread on the way back.
const GUARDED: [char; 6] = ['=', '+', '-', '@', '\'', '"'];

/// Keeps a name text in a spreadsheet. Paths need no guard: they start with a slash.
pub fn guard_formula(text: &str) -> String {
    if text.starts_with(GUARDED) { format!("'{text}") } else { text.to_owned() }
}

pub(super) fn unguard(text: &str) -> &str {
    text.strip_prefix('\'').filter(|rest| rest.starts_with(GUARDED)).unwrap_or(text)
}

/// A file appears whole or not at all, so a failure loses nothing that was there.
pub fn save(trace: &Trace, path: &Path) -> Result<()> {
    let failed = |cause| Error::io(format_args!("write {}", path.display()), cause);
    if path == Path::new("-") {
        return match write_rows(trace, io::stdout().lock()) {
            Err(cause) if cause.kind() == io::ErrorKind::BrokenPipe => Ok(()),
            outcome => outcome.map(drop).map_err(failed),
        };
    }
    let existing = path.metadata().ok();
    if existing.as_ref().is_some_and(|existing| !existing.is_file()) {
        return File::create(path).and_then(|device| write_packed(trace, path, &device)).map_err(failed);
    }
    let target = path.canonicalize().unwrap_or(path.to_owned());
    let folder = target.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let permissions = existing.map_or(Permissions::from_mode(0o666), |existing| existing.permissions());
    let draft = tempfile::Builder::new().permissions(permissions).tempfile_in(folder).map_err(|cause| {
        Error::invalid(format!(
            "cannot write {}: {}; name a file in a folder that you may write",
            path.display(),
            cause.kind()
        ))
    })?;
    write_packed(trace, path, draft.as_file()).and_then(|()| draft.as_file().sync_all()).map_err(failed)?;
    draft.persist(target).map(drop).map_err(|refusal| failed(refusal.error))
}

fn write_packed(trace: &Trace, path: &Path, file: &File) -> io::Result<()> {
    match path.extension().and_then(|extension| extension.to_str()) {
        Some("gz") => write_rows(trace, GzEncoder::new(file, flate2::Compression::default()))?.finish().map(drop),
        Some("zst" | "zstd") => write_rows(trace, zstd::Encoder::new(file, 0)?)?.finish().map(drop),
        Some("bz2") => write_rows(trace, BzEncoder::new(file, bzip2::Compression::default()))?.finish().map(drop),
        Some("xz") => write_rows(trace, XzEncoder::new(file, XZ_LEVEL))?.finish().map(drop),
        _ => write_rows(trace, file).map(drop),
    }
}

fn write_rows<W: Write>(trace: &Trace, out: W) -> io::Result<W> {
    let unwrapped = |error: csv::Error| match error.into_kind() {
        csv::ErrorKind::Io(cause) => cause,
        other => io::Error::other(format!("{other:?}")),
    };
    let mut rows = csv::Writer::from_writer(out);
    rows.write_record(FIELDS).map_err(unwrapped)?;
    for event in trace.events() {
        rows.write_record(row(trace, event.map_err(io::Error::other)?)).map_err(unwrapped)?;
    }
    rows.into_inner().map_err(|error| error.into_error())
}

fn row(trace: &Trace, Event { slot, action }: Event) -> [String; FIELDS.len()] {
    let (offset, length, arg) = match &action.op {
        Op::Exists { directory: true, .. } => (None, None, "dir"),
        Op::Exists { length, .. } | Op::Truncate { length } => (None, Some(length), ""),
        Op::Read { offset, length } | Op::Write { offset, length } => {
            (Some(offset), Some(length), if action.is_copy { "copy" } else { "" })
        }
        Op::Touch { offset, length, access } => (Some(offset), Some(length), access.name()),
        Op::Open(access) => (None, None, access.name()),
        Op::Create(Access::Write) => (None, None, "wx"),
        Op::Create(_) => (None, None, "rwx"),
        Op::Rename { to } | Op::Link { to } => (None, None, to.as_str()),
        _ => (None, None, ""),
    };
    let [offset, length] = [offset, length].map(|number| number.map(u64::to_string).unwrap_or_default());
    let [client, pid, handle] =
        [&trace.clients[action.client as usize], &action.pid, &action.handle].map(|name| guard_formula(name));
    [
        show_seconds(slot.time),
        client,
        pid,
        action.op.name().into(),
        action.path.clone(),
        offset,
        length,
        arg.into(),
        handle,
    ]
}
