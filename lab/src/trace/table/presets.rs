//! Several published traces are plain tables. This module holds the layout of each, and recognises it by its header or
//! by the shape of its rows.

use spritefs_common::Result;

use super::header::{Header, is_numeric, opening_rows};
use super::layout::{Columns, Layout, OpNames, TableOptions};
use crate::trace::Format;
use crate::trace::lines::Lines;
use crate::trace::numbers::{Notation, TimeUnit};

const SECTOR: u64 = 512;
const WITH_HEADERS: [Format; 4] = [Format::Native, Format::Systor, Format::Cloudphysics, Format::Thesios];
/// READ and WRITE in their four sizes, WRITE AND VERIFY, and SYNCHRONIZE CACHE. A spreadsheet drops a leading zero.
const SCSI_OPS: &str = "read=08,read=8,read=28,read=a8,read=88,write=0a,write=a,write=2a,write=aa,write=8a,\
                        write=2e,write=ae,write=8e,fsync=35,fsync=91";

/// `time_unit` is for the native format; the others have their own.
pub fn layout(format: Format, time_unit: TimeUnit) -> Result<Layout> {
    let preset = |columns: &str, ops: &str, offset_unit: u64, length_unit: u64| -> Result<Layout> {
        let (columns, ops) = (Columns::parse(columns)?, Some(OpNames::parse(ops)?));
        let usual = Layout::described(&TableOptions { columns, ops, offset_unit, length_unit }, TimeUnit::Seconds);
        Ok(Layout { format, has_other_ops: false, ..usual })
    };
    Ok(match format {
        Format::Msr => Layout {
            time_unit: TimeUnit::WindowsTicks,
            width: Some(7),
            ..preset("time=1,client=2,path=2,path=3,op=4,offset=5,length=6", "read=Read,write=Write", 1, 1)?
        },
        // A request that got no response has no type. The hourly files of all disks are one client's.
        Format::Systor => Layout {
            client: Some("systor"),
            ..preset("time=Timestamp,op=IOType,path=LUN,offset=Offset,length=Size", "read=R,write=W,skip=", 1, 1)?
        },
        Format::Tencent => Layout {
            width: Some(5),
            ..preset("time=1,offset=2,length=3,op=4,path=5,client=5", "read=0,write=1", SECTOR, SECTOR)?
        },
        Format::Cloudphysics => {
            Layout { has_other_ops: true, ..preset("time=time,op=op,length=size,offset=lbn", SCSI_OPS, SECTOR, 1)? }
        }
        Format::Thesios => preset(
            "time=start_time,client=application,op=op_type,path=filename,offset=file_offset,length=request_io_size_bytes",
            "read=READ,write=WRITE",
            1,
            1,
        )?,
        _ => Layout::native(time_unit),
    })
}

pub fn detect_by_header(lines: &mut Lines) -> Result<Option<Format>> {
    for format in WITH_HEADERS {
        if Header::with_all(lines, &layout(format, TimeUnit::Seconds)?.names().0)?.is_some() {
            return Ok(Some(format));
        }
    }
    Ok(None)
}

fn whole(cell: &str) -> Option<u64> {
    [b',', b';'].into_iter().find_map(|delimiter| Notation::new(delimiter).whole(cell, "").ok())
}

/// Its times have 18 digits. A spreadsheet may have shortened them, which the reader then explains.
fn is_msr_row(cells: &[String]) -> bool {
    let [time, _host, disk, op, offset, size, _response] = cells else { return false };
    (whole(time).is_some_and(|time| time >= 10u64.pow(17)) || time.to_lowercase().ends_with("e+17"))
        && ["read", "write"].iter().any(|name| op.eq_ignore_ascii_case(name))
        && [disk, offset, size].iter().all(|cell| is_numeric(cell))
}

fn is_tencent_row(cells: &[String]) -> bool {
    let [time, _, _, op, _] = cells else { return false };
    cells.iter().all(|cell| is_numeric(cell))
        && whole(time).is_some_and(|time| (1_000_000_000..2_000_000_000).contains(&time))
        && whole(op).is_some_and(|op| op <= 1)
}

/// Any table of five numbers could pass for Tencent's, so other names, or amounts that look like bytes, rule it out.
fn is_tencent_table(header: &Header, rows: &[&[String]]) -> bool {
    let words = ["time", "offset", "size", "type", "vol"];
    let is_in_bytes = |row: &&[String]| row[1..3].iter().all(|cell| whole(cell).is_some_and(|n| n % SECTOR == 0));
    header.names.iter().zip(words).all(|(name, word)| name.contains(word)) && !rows.iter().all(is_in_bytes)
}

/// For the formats that have no header.
pub fn detect_by_rows(lines: &mut Lines) -> Result<Option<Format>> {
    for (format, fits) in [(Format::Msr, is_msr_row as fn(&[String]) -> bool), (Format::Tencent, is_tencent_row)] {
        let Some(header) = Header::by_rows(lines, false, 0, fits)? else { continue };
        let mut rows = opening_rows(lines, header.delimiter)?;
        rows.retain(|(line, _)| *line > header.line);
        let fitting: Vec<&[String]> = rows.iter().map(|(_, cells)| &cells[..]).filter(|cells| fits(cells)).collect();
        if 2 * fitting.len() >= rows.len() && (format == Format::Msr || is_tencent_table(&header, &fitting)) {
            return Ok(Some(format));
        }
    }
    Ok(None)
}
