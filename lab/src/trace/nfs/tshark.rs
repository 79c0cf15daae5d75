//! This importer reads the table that `tshark -T fields` makes from a capture of NFS calls, of version 3 or 4.
//!
//! A row is one frame. A frame often holds several calls, and each of its cells is then a list, to which only some of
//! the calls add a value. So the lists are dealt out by what each call is known to add, and must come out even.

use std::collections::VecDeque;

use spritefs_common::text::quoted;
use spritefs_common::{Error, Result};

use super::{CACHED_NOTE, Call, Exports};
use crate::trace::foreign::TSHARK_COMMAND;
use crate::trace::import::GARBLED;
use crate::trace::lines::Lines;
use crate::trace::numbers::{Notation, check_name};
use crate::trace::recording::{Recording, Skipped};
use crate::trace::table::{Cells, Header, Sheet};
use crate::trace::{Builder, Import, Moved};

const CALLS_NOTE: &str = "it has no replies, so every call is taken to succeed, and no file is seen to be removed";

#[derive(Clone, Copy, PartialEq)]
enum Field {
    Time,
    Source,
    Source6,
    Destination,
    MessageType,
    Handle,
    Name,
    Procedure,
    Offset3,
    Count3,
    Stable3,
    Size3,
    Opcode,
    Offset4,
    Count4,
    WriteLength4,
    Stable4,
    Size4,
}

/// In the order of [`Field`].
const NAMES: [&str; 18] = [
    "frame.time_epoch",
    "ip.src",
    "ipv6.src",
    "ip.dst",
    "rpc.msgtyp",
    "nfs.fh.hash",
    "nfs.name",
    "nfs.procedure_v3",
    "nfs.offset3",
    "nfs.count3",
    "nfs.write.stable",
    "nfs.set_size",
    "nfs.opcode",
    "nfs.offset4",
    "nfs.count4",
    "nfs.write.data_length",
    "nfs.stable_how4",
    "nfs.fattr4.size",
];

/// The procedures of version 3 (RFC 1813).
mod v3 {
    pub const NULL: u64 = 0;
    pub const SETATTR: u64 = 2;
    pub const READ: u64 = 6;
    pub const WRITE: u64 = 7;
    pub const CREATE: u64 = 8;
    pub const RENAME: u64 = 14;
    pub const LINK: u64 = 15;
    pub const READDIR: u64 = 16;
    pub const READDIRPLUS: u64 = 17;
    pub const FSSTAT: u64 = 18;
    pub const PATHCONF: u64 = 20;
    pub const COMMIT: u64 = 21;
}

/// The operations of version 4 (RFCs 7530, 8881 and 7862).
mod v4 {
    pub const COMMIT: u64 = 5;
    pub const PUTFH: u64 = 22;
    pub const READ: u64 = 25;
    pub const READDIR: u64 = 26;
    pub const SETATTR: u64 = 34;
    pub const WRITE: u64 = 38;
    pub const LAYOUTCOMMIT: u64 = 49;
    pub const LAYOUTRETURN: u64 = 51;
    pub const READ_PLUS: u64 = 68;
    /// LOCK, LOCKT, LOCKU, LAYOUTCOMMIT, LAYOUTGET, ALLOCATE, DEALLOCATE, IO_ADVISE, LAYOUTERROR, LAYOUTSTATS, SEEK.
    pub const WITH_ONE_OFFSET: [u64; 11] = [12, 13, 14, 49, 50, 59, 62, 63, 64, 65, 69];
    /// NVERIFY, OPEN, SETATTR and VERIFY. The size is optional in each.
    pub const WITH_SIZE: [u64; 4] = [17, 18, SETATTR, 37];
    /// COPY and CLONE.
    pub const WITH_TWO_OFFSETS: [u64; 2] = [60, 71];
    /// CREATE, LOOKUP, LOOKUPP, OPEN, OPENATTR, PUTPUBFH, PUTROOTFH and RESTOREFH leave a handle that no call shows.
    pub const CHANGING_THE_HANDLE: [u64; 8] = [6, 15, 16, 18, 19, 23, 24, 31];
}

/// Some of tshark's names are enough, so that the reader can say which are missing.
fn find_header(lines: &mut Lines) -> Result<Option<Header>> {
    Ok(Header::by_names(lines, &NAMES, &[], false)?
        .filter(|header| header.names.iter().any(|name| name.starts_with("nfs."))))
}

pub fn has_header(lines: &mut Lines) -> Result<bool> {
    Ok(find_header(lines)?.is_some())
}

fn export_again(problem: &str) -> Error {
    Error::invalid(format!("{problem}; export the capture with `{TSHARK_COMMAND}`"))
}

type Positions = [Option<usize>; NAMES.len()];

/// One frame's lists.
struct Frame<'a> {
    lists: [VecDeque<&'a str>; NAMES.len()],
    positions: &'a Positions,
}

/// Why a frame cannot be read.
enum Flaw {
    /// A packet was cut short, so some call lacks its values.
    Uneven,
    Wrong(Error),
}

impl<'a> Frame<'a> {
    fn new(row: &'a Cells, positions: &'a Positions) -> Frame<'a> {
        let list = |position| row.at(position).split([',', ';', ' ', '|']).filter(|value| !value.is_empty()).collect();
        Frame { lists: positions.map(list), positions }
    }

    fn len(&self, field: Field) -> usize {
        self.lists[field as usize].len()
    }

    fn take(&mut self, field: Field) -> Result<&'a str, Flaw> {
        if self.positions[field as usize].is_none() {
            return Err(Flaw::Wrong(export_again(&format!("this call needs the column {}", NAMES[field as usize]))));
        }
        self.lists[field as usize].pop_front().ok_or(Flaw::Uneven)
    }

    fn handle(&mut self) -> Result<&'a str, Flaw> {
        check_name(self.take(Field::Handle)?, "handle").map_err(Flaw::Wrong)
    }

    fn number(&mut self, field: Field) -> Result<u64, Flaw> {
        Notation::new(b',').whole(self.take(field)?, NAMES[field as usize]).map_err(Flaw::Wrong)
    }

    fn numbers(&mut self, field: Field) -> Result<Vec<u64>, Flaw> {
        (0..self.len(field)).map(|_| self.number(field)).collect()
    }

    /// The column is optional. 0 is UNSTABLE.
    fn is_stable(&mut self, field: Field) -> Result<bool, Flaw> {
        Ok(self.len(field) > 0 && self.number(field)? > 0)
    }

    fn skip(&mut self, field: Field, values: usize) {
        self.lists[field as usize].drain(..values.min(self.len(field)));
    }

    fn calls(&mut self) -> Result<Vec<(&'a str, Call<'a>)>, Flaw> {
        let mut calls = self.version_3()?;
        calls.extend(self.version_4()?);
        let amounts = [Field::Offset3, Field::Count3, Field::Offset4, Field::Count4, Field::WriteLength4];
        match amounts.into_iter().find(|field| self.len(*field) > 0) {
            None => Ok(calls),
            Some(field) => Err(Flaw::Wrong(export_again(&format!(
                "{} has more values than the frame has calls for, as when digits are grouped or replies are included",
                NAMES[field as usize]
            )))),
        }
    }

    /// For an uneven frame: the bytes that it gives, and those of them that may be either read or written.
    fn stated_bytes(&mut self) -> Result<(Moved, u64), Flaw> {
        let procedures = self.numbers(Field::Procedure)?;
        let mut sum = |field| self.numbers(field).map(|numbers| numbers.into_iter().fold(0, u64::saturating_add));
        let (mut moved, count) =
            (Moved { read: sum(Field::Count4)?, written: sum(Field::WriteLength4)? }, sum(Field::Count3)?);
        match [v3::READ, v3::WRITE, v3::READDIR, v3::COMMIT].map(|procedure| procedures.contains(&procedure)) {
            [true, false, false, false] => moved += Moved { read: count, written: 0 },
            [false, true, false, false] => moved += Moved { read: 0, written: count },
            [false, false, ..] => {}
            _ => return Ok((moved, count)),
        }
        Ok((moved, 0))
    }

    fn version_3(&mut self) -> Result<Vec<(&'a str, Call<'a>)>, Flaw> {
        let (procedures, mut calls) = (self.numbers(Field::Procedure)?, Vec::new());
        // A size is optional in both of these, so it can be placed only if each of them has one.
        let setters = procedures.iter().filter(|procedure| matches!(**procedure, v3::SETATTR | v3::CREATE)).count();
        let has_sizes = self.len(Field::Size3) == setters;
        for procedure in procedures.into_iter().filter(|procedure| *procedure != v3::NULL) {
            let handle = self.handle()?;
            let call = match procedure {
                v3::READ | v3::WRITE | v3::COMMIT => {
                    let (offset, length) = (self.number(Field::Offset3)?, self.number(Field::Count3)?);
                    match procedure {
                        v3::READ => Call::Read { offset, length, is_confirmed: false },
                        v3::WRITE => Call::Write { offset, length, is_stable: self.is_stable(Field::Stable3)? },
                        _ => Call::Commit,
                    }
                }
                v3::SETATTR if has_sizes => Call::Truncate { length: self.number(Field::Size3)? },
                v3::READDIR | v3::READDIRPLUS => Call::List,
                v3::FSSTAT..=v3::PATHCONF => continue,
                ..=v3::COMMIT => Call::Stat,
                _ => return Err(Flaw::Wrong(Error::invalid(format!("NFS version 3 has no procedure {procedure}")))),
            };
            self.skip(Field::Handle, matches!(procedure, v3::RENAME | v3::LINK).into());
            self.skip(Field::Count3, (procedure == v3::READDIR).into());
            self.skip(Field::Size3, (procedure == v3::CREATE).into());
            calls.push((handle, call));
        }
        Ok(calls)
    }

    fn version_4(&mut self) -> Result<Vec<(&'a str, Call<'a>)>, Flaw> {
        let (opcodes, mut calls) = (self.numbers(Field::Opcode)?, Vec::new());
        let offsets_of = |opcode: &u64| match *opcode {
            v4::READ | v4::READ_PLUS | v4::WRITE | v4::COMMIT => 1,
            _ => {
                usize::from(v4::WITH_ONE_OFFSET.contains(opcode))
                    + 2 * usize::from(v4::WITH_TWO_OFFSETS.contains(opcode))
            }
        };
        let mut optional_offsets = self.len(Field::Offset4).saturating_sub(opcodes.iter().map(offsets_of).sum());
        let has_sizes =
            self.len(Field::Size4) == opcodes.iter().filter(|opcode| v4::WITH_SIZE.contains(opcode)).count();
        let mut current = None;
        for opcode in opcodes {
            let call = match opcode {
                v4::PUTFH => Call::Stat,
                v4::READDIR => Call::List,
                v4::SETATTR if has_sizes => Call::Truncate { length: self.number(Field::Size4)? },
                v4::READ | v4::READ_PLUS => {
                    let (offset, length) = (self.number(Field::Offset4)?, self.number(Field::Count4)?);
                    Call::Read { offset, length, is_confirmed: false }
                }
                v4::WRITE => {
                    let (offset, length) = (self.number(Field::Offset4)?, self.number(Field::WriteLength4)?);
                    Call::Write { offset, length, is_stable: self.is_stable(Field::Stable4)? }
                }
                v4::COMMIT => {
                    [Field::Offset4, Field::Count4].into_iter().for_each(|field| self.skip(field, 1));
                    Call::Commit
                }
                _ => {
                    let has_one_more = optional_offsets > 0 && matches!(opcode, v4::LAYOUTCOMMIT | v4::LAYOUTRETURN);
                    optional_offsets -= usize::from(has_one_more);
                    self.skip(Field::Offset4, offsets_of(&opcode) + usize::from(has_one_more));
                    self.skip(Field::Size4, v4::WITH_SIZE.contains(&opcode).into());
                    current = current.filter(|_| !v4::CHANGING_THE_HANDLE.contains(&opcode));
                    continue;
                }
            };
            if opcode == v4::PUTFH {
                current = Some(self.handle()?);
            } else {
                // The handle was put there for this operation, and needs no lookup of its own.
                calls.pop_if(|(handle, call)| Some(*handle) == current && matches!(call, Call::Stat));
            }
            calls.push((current.unwrap_or(UNSEEN), call));
        }
        Ok(calls)
    }
}

/// Stands for the handle of a file that the same request has just opened by name.
const UNSEEN: &str = "";

/// With `-E separator=,` and no quotes, the commas in a list split it into cells. This joins them again.
fn rejoin(row: &mut Cells, header: &Header, positions: &Positions) -> Option<()> {
    let first = positions[Field::Procedure as usize].filter(|_| header.delimiter == b',')?;
    (positions[Field::Handle as usize] == Some(first + 1) && row.cells.len() > header.width).then_some(())?;
    let procedures: Vec<u64> = row.cells[first..].iter().map_while(|cell| cell.parse().ok()).collect();
    let count = |wanted: &[u64]| procedures.iter().filter(|procedure| wanted.contains(procedure)).count();
    let length = |column: usize| match positions.iter().position(|position| *position == Some(column)) {
        Some(field) if field == Field::Procedure as usize => procedures.len(),
        Some(field) if field == Field::Handle as usize => {
            procedures.len() - count(&[v3::NULL]) + count(&[v3::RENAME, v3::LINK])
        }
        Some(field) if field == Field::Offset3 as usize => count(&[v3::READ, v3::WRITE, v3::COMMIT]),
        Some(field) if field == Field::Count3 as usize => count(&[v3::READ, v3::WRITE, v3::COMMIT, v3::READDIR]),
        Some(field) if field == Field::Stable3 as usize => count(&[v3::WRITE]),
        _ => 1,
    };
    let mut lengths: Vec<usize> = (0..header.width).map(|column| length(column).max(1)).collect();
    // Names may hold commas themselves, so they take what is left over. Calls that have no names leave nothing.
    let spare = row.cells.len().checked_sub(lengths.iter().sum())?;
    if spare > 0 {
        let column = positions[Field::Name as usize]?;
        (!row.cells[lengths[..column].iter().sum::<usize>()].is_empty()).then_some(())?;
        lengths[column] += spare;
    }
    let mut cells = row.cells.iter().map(String::as_str);
    row.cells = lengths.into_iter().map(|length| cells.by_ref().take(length).collect::<Vec<_>>().join(",")).collect();
    Some(())
}

struct Importer<'a> {
    recording: Recording<'a>,
    exports: &'a mut Exports,
    positions: Positions,
    notation: Notation,
}

pub fn import(lines: &mut Lines, builder: &mut Builder, import: &mut Import, exports: &mut Exports) -> Result<()> {
    let header = find_header(lines)?.ok_or_else(|| export_again("no header has tshark's names").at(lines.place(1)))?;
    let positions = NAMES.map(|name| header.position(name));
    let required =
        [&[Field::Time][..], &[Field::Source, Field::Source6], &[Field::Handle], &[Field::Procedure, Field::Opcode]];
    let missing = required.iter().find(|any| any.iter().all(|field| positions[*field as usize].is_none()));
    let missing = missing.map(|any| format!("the header has no column {}", NAMES[any[0] as usize]));
    if let Some(problem) = missing.or_else(|| header.problem(&[], &NAMES)) {
        return Err(export_again(&problem).at(lines.place(header.line)));
    }
    let (recording, notation) = (Recording::shared(builder, &lines.name), Notation::new(header.delimiter));
    let mut importer = Importer { recording, exports, positions, notation };
    let mut sheet = Sheet::new(header, positions.into_iter().flatten());
    while let Some(mut row) = sheet.next_row(lines, import)? {
        rejoin(&mut row, &sheet.header, &positions);
        let checked = sheet.check(&row).map_err(|error| export_again(&error.to_string()));
        let skipped = checked.and_then(|()| importer.take(&row, import));
        import.count(1, skipped.map_err(|error| lines.blame(row.line, error))?);
    }
    import.notes.extend([CACHED_NOTE.into(), CALLS_NOTE.into()]);
    Ok(())
}

impl Importer<'_> {
    fn take(&mut self, row: &Cells, import: &mut Import) -> Result<Skipped> {
        let (mut frame, recording) = (Frame::new(row, &self.positions), &mut self.recording);
        if frame.lists[Field::MessageType as usize].contains(&"1") {
            return Ok(Some("replies"));
        }
        // In a tunnel, the last address is the inner one.
        let address = |field: Field| frame.lists[field as usize].back().copied();
        let (client, server) = (address(Field::Source).or(address(Field::Source6)), address(Field::Destination));
        let time = row.at(self.positions[Field::Time as usize]);
        (recording.now, recording.line) = (self.notation.time(time)?, row.line);
        let calls = match frame.calls() {
            Ok(calls) if calls.is_empty() => return Ok(Some("calls that concern no file")),
            Ok(calls) => calls,
            Err(Flaw::Uneven) => {
                let (moved, other) = Frame::new(row, &self.positions).stated_bytes().unwrap_or_default();
                recording.builder.drop_bytes(GARBLED, moved);
                import.add_other_bytes(GARBLED, other);
                return Ok(Some(GARBLED));
            }
            Err(Flaw::Wrong(error)) => return Err(error),
        };
        let client =
            client.ok_or_else(|| export_again(&format!("the call at {} has no source address", quoted(time))))?;
        recording.client = recording.builder.client(client)?;
        recording.judge(|recording| {
            for (handle, call) in calls {
                let unseen = format!("opened-{}-{}", recording.input, row.line);
                let handle = if handle == UNSEEN { unseen } else { handle.to_lowercase() };
                self.exports.take(recording, (server.unwrap_or("nfs"), &handle), call, None)?;
            }
            Ok(None)
        })
    }
}
