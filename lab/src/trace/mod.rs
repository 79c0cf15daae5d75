//! Traces: reading them in any format, and holding them in time order. `docs/traces.md` describes the formats.

mod builder;
mod dbench;
mod event;
mod fio;
pub mod limits;
mod lines;
mod native;
mod numbers;
pub mod paths;
mod recording;
pub(crate) mod spool;
mod strace;

use std::path::{Path, PathBuf};

pub use builder::{Builder, Import};
pub use event::{Access, Action, Event, Op, Slot};
use spritefs_common::{Error, Result};

use self::lines::Lines;
use self::spool::Spool;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Native,
    Strace,
    Dbench,
    Fio,
}

impl Format {
    pub const ALL: [Format; 4] = [Format::Native, Format::Strace, Format::Dbench, Format::Fio];

    pub fn name(self) -> &'static str {
        ["native", "strace", "dbench", "fio"][self as usize]
    }

    fn detect(lines: &mut Lines) -> Result<Format> {
        let telling = |line: &lines::Line| {
            let tests = [native::is_header, strace::is_call, dbench::is_operation, fio::is_header];
            Format::ALL.into_iter().zip(tests).find(|(_, test)| test(&line.text)).map(|(format, _)| format)
        };
        let opening = lines.opening()?;
        // A title above a header may look like anything. With no sign at all, the native reader says what it misses.
        let has_header = opening.clone().any(|line| native::is_header(&line.text));
        Ok(opening.filter(|_| !has_header).find_map(telling).unwrap_or(Format::Native))
    }
}

#[derive(Clone, Debug, Default)]
pub struct ReadOptions {
    /// Detected unless given.
    pub format: Option<Format>,
    /// Keep only what happens under this directory.
    pub root: Option<String>,
}

pub struct Trace {
    spool: Spool,
    inputs: Vec<String>,
    pub clients: Vec<String>,
    pub events: u64,
    pub imports: Vec<Import>,
}

impl Trace {
    /// Reads files, and merges them by time. Each recording is a client of its own.
    pub fn read(files: &[PathBuf], options: &ReadOptions) -> Result<Trace> {
        let (mut builder, mut imports) = (Builder::new(options.root.as_deref())?, Vec::new());
        let may_be_strace = options.format.is_none_or(|format| format == Format::Strace);
        for group in strace::group_by_recording(files, may_be_strace) {
            imports.push(match &group[..] {
                [file] => import(Lines::open(file)?, options, &mut builder, &imports)?,
                family => strace::import_family(family, &mut builder)?,
            });
        }
        Trace::from_imports(builder, imports)
    }

    /// Reads one input that is in memory.
    pub fn parse(name: &str, bytes: impl Into<Vec<u8>>, options: &ReadOptions) -> Result<Trace> {
        let mut builder = Builder::new(options.root.as_deref())?;
        let lines = Lines::new(name.into(), Box::new(std::io::Cursor::new(bytes.into())))?;
        let import = import(lines, options, &mut builder, &[])?;
        Trace::from_imports(builder, vec![import])
    }

    fn from_imports(builder: Builder, imports: Vec<Import>) -> Result<Trace> {
        if builder.events() > 0 {
            return builder.finish(imports);
        }
        let summaries: String = imports.iter().map(|import| format!("\n{}", import.summary())).collect();
        Err(Error::invalid(format!("there are no events to use; check the file, --format and --root{summaries}")))
    }

    /// In time order. Any number of readers may be under way.
    pub fn events(&self) -> impl Iterator<Item = Result<Event>> + '_ {
        self.spool.events()
    }

    /// The file and line of an event.
    pub fn place(&self, slot: Slot) -> String {
        builder::place(&self.inputs, slot)
    }

    /// Writes the native format to a file, or to standard output for `-`.
    pub fn save(&self, path: &Path) -> Result<()> {
        native::save(self, path)
    }
}

fn import(mut lines: Lines, options: &ReadOptions, builder: &mut Builder, earlier: &[Import]) -> Result<Import> {
    let format = options.format.map_or_else(|| Format::detect(&mut lines), Ok)?;
    let mut import = Import::new(lines.name.clone(), format);
    match format {
        Format::Native => native::import(&mut lines, builder, &mut import)?,
        Format::Strace => strace::import(&mut lines, builder, &mut import)?,
        Format::Fio => fio::import(&mut lines, builder, &mut import)?,
        Format::Dbench => {
            let number = 1 + earlier.iter().filter(|import| import.format == Format::Dbench).count();
            dbench::import(&mut lines, builder, &mut import, number)?
        }
    }
    let legacy =
        |line| format!("line {line} is not UTF-8; its other bytes were read as Windows-1252, which changes no count");
    import.notes.extend(lines.legacy_line.map(legacy));
    Ok(import)
}
