//! This module lists the trace formats that can be read, and detects a file's format from its first lines.

use spritefs_common::Result;

use super::lines::Lines;
use super::nfs::{nfsdump, tshark};
use super::{blkparse, dbench, fio, procmon, strace, table};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    Native,
    Strace,
    Dbench,
    Fio,
    Msr,
    Systor,
    Tencent,
    Cloudphysics,
    Thesios,
    Blkparse,
    Nfsdump,
    Tshark,
    Procmon,
    /// Any other table, as `--columns` describes it.
    Columns,
}

type LineTest = fn(&str) -> bool;

impl Format {
    /// Those that `--format` can name.
    pub const ALL: [Format; 13] = {
        use Format::*;
        [Native, Strace, Dbench, Fio, Msr, Systor, Tencent, Cloudphysics, Thesios, Blkparse, Nfsdump, Tshark, Procmon]
    };

    pub fn name(self) -> &'static str {
        match self {
            Format::Native => "native",
            Format::Strace => "strace",
            Format::Dbench => "dbench",
            Format::Fio => "fio",
            Format::Msr => "msr",
            Format::Systor => "systor",
            Format::Tencent => "tencent",
            Format::Cloudphysics => "cloudphysics",
            Format::Thesios => "thesios",
            Format::Blkparse => "blkparse",
            Format::Nfsdump => "nfsdump",
            Format::Tshark => "tshark",
            Format::Procmon => "procmon",
            Format::Columns => "columns",
        }
    }

    /// With no sign of any format, the native reader says what the file seems to be.
    pub(super) fn detect(lines: &mut Lines) -> Result<Format> {
        // Headers come first, because a title above a header may look like anything.
        if let Some(format) = table::detect_by_header(lines)? {
            return Ok(format);
        } else if tshark::has_header(lines)? {
            return Ok(Format::Tshark);
        } else if procmon::has_header(lines)? {
            return Ok(Format::Procmon);
        }
        let tests: [(Format, LineTest); 5] = [
            (Format::Strace, strace::is_call),
            (Format::Dbench, dbench::is_operation),
            (Format::Fio, fio::is_header),
            (Format::Blkparse, blkparse::is_event),
            (Format::Nfsdump, nfsdump::is_message),
        ];
        let telling = lines.opening()?.find_map(|line| tests.iter().find(|(_, test)| test(&line.text)));
        match telling {
            Some((format, _)) => Ok(*format),
            None => Ok(table::detect_by_rows(lines)?.unwrap_or(Format::Native)),
        }
    }
}
