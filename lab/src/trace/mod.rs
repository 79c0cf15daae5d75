//! This module reads traces in any supported format, and holds their events in time order. The code that reads one
//! format is called an *importer*. `docs/traces.md` describes the formats.
//!
//! Every importer reads through `lines` and gives its events to the `builder`. It also accounts for each line in an
//! [`Import`], so that every byte that the input says was moved is either in an event or dropped for a stated reason.

mod blkparse;
mod builder;
mod dbench;
mod event;
mod fio;
mod foreign;
mod format;
mod import;
mod inventory;
pub mod limits;
mod lines;
mod nfs;
mod numbers;
pub mod paths;
mod procmon;
mod recording;
pub(crate) mod spool;
mod strace;
mod table;
mod write;

use std::path::{Path, PathBuf};

pub use builder::Builder;
pub use event::{Access, Action, Event, Op, Slot};
pub use format::Format;
pub use import::{Dropped, GARBLED, Import, Moved};
pub use numbers::TimeUnit;
use spritefs_common::{Error, Result};
pub use table::{Columns, OpNames, TableOptions};
pub(crate) use write::guard_formula;

use self::lines::Lines;
use self::spool::Spool;

#[derive(Clone, Debug, Default)]
pub struct ReadOptions {
    /// Detected unless given.
    pub format: Option<Format>,
    /// Keep only what happens under this directory.
    pub root: Option<String>,
    /// How to read a table of no known format.
    pub table: Option<TableOptions>,
    /// The unit of the times in such a table, or in the native format.
    pub time_unit: TimeUnit,
}

impl ReadOptions {
    fn given_format(&self) -> Option<Format> {
        self.table.as_ref().map(|_| Format::Columns).or(self.format)
    }
}

pub struct Trace {
    spool: Spool,
    inputs: Vec<String>,
    pub clients: Vec<String>,
    pub events: u64,
    /// What its reads and writes ask for.
    pub moved: Moved,
    pub imports: Vec<Import>,
}

impl Trace {
    /// Reads files, and merges them by time. A recording that names no clients is a client of its own.
    pub fn read(files: &[PathBuf], options: &ReadOptions) -> Result<Trace> {
        let mut reader = Reader::new(options)?;
        let may_be_strace = options.given_format().is_none_or(|format| format == Format::Strace);
        for group in strace::group_by_recording(files, may_be_strace) {
            let import = match &group[..] {
                [file] => reader.import(Lines::open(file)?)?,
                family => strace::import_family(family, &mut reader.builder)?,
            };
            reader.add(import);
        }
        reader.finish()
    }

    /// Reads one input that is in memory.
    pub fn parse(name: &str, bytes: impl Into<Vec<u8>>, options: &ReadOptions) -> Result<Trace> {
        let mut reader = Reader::new(options)?;
        let import = reader.import(Lines::new(name.into(), Box::new(std::io::Cursor::new(bytes.into())))?)?;
        reader.add(import);
        reader.finish()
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
        write::save(self, path)
    }
}

struct Reader<'a> {
    options: &'a ReadOptions,
    builder: Builder,
    imports: Vec<Import>,
    /// A capture of NFS traffic is often cut into hourly files, so its handles and its open calls carry over.
    exports: nfs::Exports,
    nfs_calls: nfs::nfsdump::Calls,
}

impl Reader<'_> {
    fn new(options: &ReadOptions) -> Result<Reader<'_>> {
        let builder = Builder::new(options.root.as_deref())?;
        let (imports, exports, nfs_calls) = Default::default();
        Ok(Reader { options, builder, imports, exports, nfs_calls })
    }

    fn import(&mut self, mut lines: Lines) -> Result<Import> {
        let format = self.options.given_format().map_or_else(|| Format::detect(&mut lines), Ok)?;
        let mut report = Import::new(vec![lines.name.clone()], format);
        let (lines, builder, import) = (&mut lines, &mut self.builder, &mut report);
        match format {
            Format::Strace => strace::import(lines, builder, import)?,
            Format::Fio => fio::import(lines, builder, import)?,
            Format::Dbench => {
                let number = 1 + self.imports.iter().filter(|import| import.format == Format::Dbench).count();
                dbench::import(lines, builder, import, number)?
            }
            Format::Blkparse => blkparse::import(lines, builder, import)?,
            Format::Nfsdump => nfs::nfsdump::import(lines, builder, import, &mut self.exports, &mut self.nfs_calls)?,
            Format::Tshark => nfs::tshark::import(lines, builder, import, &mut self.exports)?,
            Format::Procmon => procmon::import(lines, builder, import)?,
            _ => table::import(lines, builder, import, self.options)?,
        }
        let legacy = |line| {
            format!("line {line} is not UTF-8; its other bytes were read as Windows-1252, which changes no count")
        };
        import.notes.extend(lines.legacy_line.map(legacy));
        Ok(report)
    }

    fn add(&mut self, mut import: Import) {
        import.add_dropped(self.builder.take_dropped());
        self.imports.push(import);
    }

    fn finish(mut self) -> Result<Trace> {
        self.exports.finish(&mut self.builder)?;
        if let Some(last) = self.imports.iter_mut().rfind(|import| import.format == Format::Nfsdump) {
            self.nfs_calls.forget(0, &mut self.builder, last);
            last.add_dropped(self.builder.take_dropped());
        }
        if self.builder.events() > 0 {
            return self.builder.finish(self.imports);
        }
        let warnings = self.imports.iter().flat_map(|import| import.warnings.iter().cloned());
        let details: String =
            self.imports.iter().map(Import::summary).chain(warnings).map(|text| format!("\n{text}")).collect();
        Err(Error::invalid(format!("there are no events to use; check the file, --format and --root{details}")))
    }
}
