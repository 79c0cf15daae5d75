//! This importer reads any table that has one event in each row, such as a CSV file.
//!
//! The native format, the published block traces and `--columns` differ only in their [`Layout`]: which column holds
//! what, in which units. So all of them accept the same variations of spreadsheets.

mod fields;
mod header;
mod layout;
mod presets;
mod rows;
mod sheet;

pub use header::{Header, describe_table};
pub use layout::{Columns, FIELDS, OpNames, TableOptions};
pub use presets::{detect_by_header, detect_by_rows};
pub use sheet::{Cells, Sheet};
use spritefs_common::Result;

use self::layout::Layout;
use self::rows::RowReader;
use super::inventory::Inventory;
use super::lines::Lines;
use super::recording::Recording;
use super::{Builder, Format, Import, Op, ReadOptions, paths};

pub fn import(lines: &mut Lines, builder: &mut Builder, import: &mut Import, options: &ReadOptions) -> Result<()> {
    let layout = match &options.table {
        Some(table) => Layout::described(table, options.time_unit),
        None => presets::layout(import.format, options.time_unit)?,
    };
    let (mut sheet, mut reader) = RowReader::open(&layout, lines, builder)?;
    let (mut recording, mut inventory) = (Recording::shared(builder, &lines.name), Inventory::default());
    while let Some(row) = sheet.next_row(lines, import)? {
        let parsed = sheet.check(&row).and_then(|()| reader.parse(&row, recording.builder));
        let (time, action) = match parsed.map_err(|error| error.at(lines.place(row.line)))? {
            Ok(event) => event,
            Err(reason) => {
                import.count(1, Some(reason));
                import.add_other_bytes(reason, reader.unexplained_bytes(&row, reason));
                continue;
            }
        };
        (recording.now, recording.line, recording.client) = (time, row.line, action.client);
        if layout.files_are_older {
            let path = paths::normalize(&action.path);
            match action.op {
                Op::Read { offset, length } => inventory.observe(&mut recording, &path, offset.saturating_add(length)),
                Op::Write { offset, length } => inventory.written(&mut recording, &path, offset, length),
                _ => {}
            }
        }
        let slot = recording.slot();
        import.count(1, recording.judge(|recording| recording.offer(slot, action).map(|()| None))?);
    }
    if (import.format, options.format) == (Format::Tencent, None) {
        import.notes.push("its offsets and sizes are taken to be sectors of 512 bytes; if not, use --columns".into());
    }
    reader.warning().inspect(|text| import.warn(text));
    inventory.finish(builder)
}
