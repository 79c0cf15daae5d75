//! When a file is in no supported format, this module guesses what it is, such as an archive or a raw packet capture.
//! The error can then tell the user how to turn it into something that can be read.

use spritefs_common::text::quoted;
use spritefs_common::{Error, Result};

use super::Format;
use super::lines::{Line, Lines};
use super::table::describe_table;

/// Enough to reach tar's signature.
pub const SIGNATURE_BYTES: u64 = 262;

/// The same command is in `docs/importers.md`.
pub const TSHARK_COMMAND: &str = "tshark -r CAPTURE -d tcp.port==2049,rpc -o tcp.reassemble_out_of_order:TRUE \
    -Y 'nfs && rpc.msgtyp == 0' -T fields -E header=y -e frame.time_epoch -e ip.src -e ipv6.src -e nfs.fh.hash \
    -e nfs.procedure_v3 -e nfs.offset3 -e nfs.count3 -e nfs.write.stable -e nfs.set_size \
    -e nfs.opcode -e nfs.offset4 -e nfs.count4 -e nfs.write.data_length -e nfs.stable_how4 -e nfs.fattr4.size";

const AS_TABLE: &str = "export it as CSV, and name the columns with --columns";
const FROM_PROCMON: &str = "open it in Process Monitor, and save it as CSV";
pub const RECORD_WITH_STRACE: &str = "record with `strace -f -ttt -y -o FILE COMMAND`";

fn seems(what: &str, remedy: &str) -> String {
    format!("it seems to be {what}; {remedy}")
}

fn export_packets() -> String {
    format!("export its NFS calls with `{TSHARK_COMMAND} > nfs.tsv`, and replay that")
}

/// By the first bytes of a file, once it is unpacked.
pub fn by_signature(start: &[u8]) -> Option<String> {
    let unpack = "unpack it first, or pipe it to `-`";
    Some(match start {
        [0xd4, 0xc3, 0xb2, 0xa1, ..]
        | [0x4d, 0x3c, 0xb2, 0xa1, ..]
        | [0xa1, 0xb2, 0xc3, 0xd4, ..]
        | [0xa1, 0xb2, 0x3c, 0x4d, ..]
        | [b'\n', b'\r', b'\r', b'\n', _, _, _, _, 0x4d | 0x1a, 0x3c | 0x2b, ..]
        | [b's', b'n', b'o', b'o', b'p', 0, ..] => seems("a packet capture (pcap)", &export_packets()),
        [0x07, b't', b'a', b'e', ..] | [b'e', b'a', b't', 0x07, ..] => {
            seems("blktrace's binary output", "turn it into text with `blkparse -i FILE > disk.txt`, and replay that")
        }
        [b'P', b'M', b'L', b'_', ..] => seems("Process Monitor's own log (PML)", FROM_PROCMON),
        [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, ..] => {
            seems("a workbook or a zip archive", "save or unpack it as CSV")
        }
        [b'7', b'z', 0xbc, 0xaf, ..] | [b'R', b'a', b'r', b'!', 0x1a, ..] => seems("a 7z or RAR archive", unpack),
        [0x04, 0x22, 0x4d, 0x18, ..] | [0x1f, 0x9d, ..] => seems("packed with lz4 or compress", unpack),
        _ if start.get(257..262) == Some(b"ustar") && start.contains(&0) => {
            seems("a tar archive", "unpack it with `tar -xf`, and name the files that were in it")
        }
        _ if start.get(8..12) == Some(&6_567_223u32.to_le_bytes()) => {
            seems("a Darshan log", "print it with darshan-dxt-parser, and name the columns with --columns")
        }
        [b'D', b'S', b'v', b'1', ..] => seems("a DataSeries file", "print it with ds2txt, and use --columns"),
        [b'P', b'A', b'R', b'1', ..] => seems("a Parquet table", AS_TABLE),
        _ if start.starts_with(b"SQLite format 3\0") => seems("an SQLite database", AS_TABLE),
        _ if start.starts_with(b"\x7fELF") => seems("a program", &format!("to trace it, {RECORD_WITH_STRACE}")),
        _ if start.starts_with(b"%PDF-") || start.starts_with(b"\x89PNG") || start.starts_with(b"\xff\xd8\xff") => {
            seems("a document or a picture", "give the trace itself")
        }
        _ => return None,
    })
}

/// A time, an address and, further on, the hash of a handle.
fn is_tshark_row(text: &str) -> bool {
    let cells: Vec<&str> = text.split(['\t', ',']).filter(|cell| !cell.is_empty()).collect();
    let [time, address, rest @ ..] = &cells[..] else { return false };
    time.parse::<f64>().is_ok()
        && address.parse::<std::net::IpAddr>().is_ok()
        && rest.iter().any(|cell| cell.starts_with("0x") && cell.len() == "0x12345678".len())
}

fn by_line(line: &Line) -> Option<String> {
    let text = line.text.trim();
    Some(match () {
        () if line.ends_at_nul || text.contains(|c: char| c.is_ascii_control() && !matches!(c, '\t' | '\x1b')) => {
            let remedy = "print it as text with its own tools, and name the columns with --columns";
            seems("binary data, in no format that is known here", remedy)
        }
        () if text.starts_with("version https://git-lfs") => {
            seems("a Git LFS pointer", "fetch the file itself with `git lfs pull`")
        }
        () if text.starts_with("% time") || (text.ends_with(" syscall") && text.contains("calls")) => {
            seems("the summary of `strace -c`, which lists no calls", RECORD_WITH_STRACE)
        }
        () if text.contains("<procmon>") => seems("Process Monitor's XML", FROM_PROCMON),
        () if text.contains(" NFS ") && text.contains(" Call") => seems("tshark's list of packets", &export_packets()),
        () if text.contains("\"NFS\"") && text.contains(" Call") => seems("Wireshark's packet list", &export_packets()),
        () if line.number == 1 && is_tshark_row(text) => seems("tshark's table, without its header", &export_packets()),
        () if line.number == 1 && text.starts_with('<') => {
            seems("a web page or XML", "if a download gave you this, fetch the raw file")
        }
        () if line.number == 1 && (text == "[" || text.starts_with('{') || text.starts_with("[{")) => {
            seems("JSON", AS_TABLE)
        }
        () => return None,
    })
}

/// The error for a file whose first lines show no format.
pub fn refuse(lines: &mut Lines) -> Result<Error> {
    let known = lines.opening()?.find_map(by_line);
    if let Some(explanation) = known {
        return Ok(Error::invalid(explanation).at(&lines.name));
    } else if let Some((line, explanation)) = describe_table(lines)? {
        return Ok(Error::invalid(explanation).at(lines.place(line)));
    }
    let first = lines.opening()?.map(|line| line.text.trim()).find(|text| !text.is_empty());
    let what = first.map_or("it is empty".into(), |text| format!("it seems to be other text, from {}", quoted(text)));
    let formats = Format::ALL[1..].iter().map(|format| format.name()).collect::<Vec<_>>().join(", ");
    let explanation = format!(
        "no header, and no line of a known format ({formats}): {what}. A native trace starts with \
         `time,client,pid,op,path,offset,length,arg`, and --columns reads any other table"
    );
    Ok(Error::invalid(explanation).at(lines.place(1)))
}
