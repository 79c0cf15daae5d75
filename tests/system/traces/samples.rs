//! Random traces in every format, with totals that are added up here as the rows are made.

use std::fmt::Write;

use fastrand::Rng;
use spritefs_lab::trace::{Columns, Format, Moved, OpNames, ReadOptions, TableOptions, TimeUnit};

pub struct Sample {
    pub format: Format,
    pub text: String,
    /// All that it says was moved.
    pub input: Moved,
    /// The part of that which the format's rules leave out.
    pub dropped: Moved,
}

pub fn formats() -> impl Iterator<Item = Format> {
    Format::ALL.into_iter().chain([Format::Columns])
}

/// Offsets and lengths are whole sectors, which every format can say.
struct Transfer {
    number: u64,
    file: u64,
    offset: u64,
    length: u64,
    writes: bool,
}

impl Transfer {
    fn moved(&self) -> Moved {
        if self.writes { Moved { read: 0, written: self.length } } else { Moved { read: self.length, written: 0 } }
    }

    fn word<'a>(&self, read: &'a str, write: &'a str) -> &'a str {
        if self.writes { write } else { read }
    }
}

pub fn grouped(number: u64) -> String {
    spritefs_common::units::show_count(number)
}

fn header(format: Format) -> &'static str {
    match format {
        Format::Native => "time,client,op,path,offset,length\n",
        Format::Fio => "fio version 3 iolog\n",
        Format::Systor => "Timestamp,Response,IOType,LUN,Offset,Size\n",
        Format::Cloudphysics => "version,time,op,size,lbn\n",
        Format::Thesios => {
            "filename,file_offset,application,op_type,request_io_size_bytes,disk_io_size_bytes,start_time\n"
        }
        Format::Tshark => "frame.time_epoch,ip.src,nfs.procedure_v3,nfs.fh.hash,nfs.name,nfs.offset3,nfs.count3\n",
        Format::Procmon => "Time of Day,Process Name,PID,Operation,Path,Result,Detail\n",
        Format::Columns => "Host,Kind,When,Object,Sector,Bytes\n",
        _ => "",
    }
}

/// The lines that say `transfer` happened.
fn lines(format: Format, transfer: &Transfer) -> String {
    let Transfer { number, file, offset, length, .. } = *transfer;
    let (time, word) = (1_600_000_000 + number, |read, write| transfer.word(read, write));
    let (sector, sectors, client) = (offset / 512, length / 512, file % 2);
    match format {
        Format::Native => format!("{number}.25,c{client},{},/d/f{file},{offset},{length}", word("read", "write")),
        Format::Strace => {
            format!(
                "7 {time}.5 {}({}</d/f{file}>, \"\"..., {length}, {offset}) = {length}",
                word("pread64", "pwrite64"),
                file + 3
            )
        }
        Format::Dbench => format!(
            "NTCreateX \"\\f{file}\" 0x40 0x3 1 NT_STATUS_OK\n{} 1 {offset} {length} {length} NT_STATUS_OK\nClose 1 NT_STATUS_OK",
            word("ReadX", "WriteX")
        ),
        Format::Fio => format!("{number} /d/f{file} {} {offset} {length}", word("read", "write")),
        Format::Msr => {
            format!("1281000000{number:03}12345,web{client},{file},{},{offset},{length},91", word("Read", "Write"))
        }
        Format::Systor => format!("{time}.125000000,0.000500000,{},{file},{offset},{length}", word("R", "W")),
        Format::Tencent => format!("{time},{sector},{sectors},{},{}", word("0", "1"), 2000 + file),
        Format::Cloudphysics => format!("1,{number},{},{length},{sector}", word("28", "2a")),
        Format::Thesios => {
            format!("ab{file},{offset},app{client},{},{length},77,{time}.500000001", word("READ", "WRITE"))
        }
        Format::Blkparse => ["Q", "D", "C"]
            .map(|stage| {
                format!(
                    "  8,{file} 1 {number} {number}.000000100 40 {stage} {} {sector} + {sectors} [0]",
                    word("RA", "WS")
                )
            })
            .join("\n"),
        Format::Nfsdump => {
            let (procedure, stable) = (word("6 read", "7 write"), word("", " stable U"));
            format!(
                "{time}.000001 c{client}.03ff 30.0801 U C3 {number:x} {procedure} fh ab0{file} off {offset:x} count {length:x}{stable} con = 1 len = 2\n\
                 {time}.000002 30.0801 c{client}.03ff U R3 {number:x} {procedure} OK count {length:x} status=0 pl = 1 con = 2 len = 3"
            )
        }
        Format::Tshark => {
            format!("{time}.250000000,192.0.2.{client},{},0x0000ab0{file},,{offset},{length}", word("6", "7"))
        }
        Format::Procmon => format!(
            "1:{:02}:{:02}.1234567 PM,a.exe,40,{},C:\\Data\\F{file}.bin,SUCCESS,\"Offset: {}, Length: {}, Priority: Normal\"",
            number / 60,
            number % 60,
            word("ReadFile", "WriteFile"),
            grouped(offset),
            grouped(length)
        ),
        Format::Columns => format!("h{client},{},{number}500,key{file},{sector},{length}", word("GET", "PUT")),
    }
}

/// Lines of a transfer that the format's rules leave out, and whether they say that its bytes were moved.
fn left_out(format: Format, transfer: &Transfer) -> Option<(String, bool)> {
    let (usual, word) = (lines(format, transfer), |read, write| transfer.word(read, write));
    Some(match format {
        Format::Native if transfer.writes => return None,
        Format::Native => {
            let emptied = format!("{}.25,c0,truncate,/e,,0\n", transfer.number);
            (emptied + &usual.replace(&format!("/d/f{}", transfer.file), "/e"), true)
        }
        Format::Strace => {
            (format!("7 1600000000.5 {}(99, \"\"..., 9) = {}", word("read", "write"), transfer.length), true)
        }
        Format::Dbench => (format!("{} 9 0 9 {} NT_STATUS_OK", word("ReadX", "WriteX"), transfer.length), true),
        Format::Fio => (usual.replace(word("read", "write"), "trim"), false),
        Format::Systor => (usual.replace(word(",R,", ",W,"), ",,"), false),
        Format::Cloudphysics => (format!("1,{},12,{},0", transfer.number, transfer.length), false),
        Format::Blkparse => (usual.replace("[0]", "[-5]"), false),
        Format::Nfsdump => (usual.lines().nth(transfer.file as usize % 2)?.into(), true),
        Format::Procmon => (usual.replace("Priority", "I/O Flags: Non-cached, Paging I/O, Priority"), true),
        Format::Columns => (usual.replace(word("GET", "PUT"), "HEAD"), false),
        Format::Msr | Format::Tencent | Format::Thesios | Format::Tshark => return None,
    })
}

impl Sample {
    pub fn new(format: Format, seed: u64) -> Sample {
        let mut random = Rng::with_seed(seed);
        let mut sample =
            Sample { format, text: header(format).into(), input: Moved::default(), dropped: Moved::default() };
        for number in 1..random.u64(20..60) {
            let farthest = if random.bool() { 64 } else { 1 << 24 };
            let (offset, length) = (512 * random.u64(..farthest), 512 * random.u64(1..40));
            let transfer = Transfer { number, file: random.u64(..4), offset, length, writes: random.bool() };
            let omitted = left_out(format, &transfer).filter(|_| number > 1 && random.u8(..6) == 0);
            if omitted.as_ref().is_none_or(|(_, says_moved)| *says_moved) {
                sample.input += transfer.moved();
                sample.dropped += if omitted.is_some() { transfer.moved() } else { Moved::default() };
            }
            writeln!(sample.text, "{}", omitted.map_or_else(|| lines(format, &transfer), |(text, _)| text)).unwrap();
        }
        sample
    }

    /// None but `--columns` needs any.
    pub fn flags(&self) -> &'static str {
        let flags = "--columns time=When,op=Kind,path=Object,offset=5,length=Bytes,client=Host --ops read=GET,write=PUT \
                     --time-unit ms --offset-unit 512";
        if self.format == Format::Columns { flags } else { "" }
    }

    /// The same as its flags.
    pub fn options(&self) -> ReadOptions {
        let [_, columns, _, ops, ..] = self.flags().split_whitespace().collect::<Vec<_>>()[..] else {
            return ReadOptions::default();
        };
        let (columns, ops) = (Columns::parse(columns).unwrap(), Some(OpNames::parse(ops).unwrap()));
        let table = Some(TableOptions { columns, ops, offset_unit: 512, length_unit: 1 });
        ReadOptions { table, time_unit: TimeUnit::Milliseconds, ..ReadOptions::default() }
    }
}
