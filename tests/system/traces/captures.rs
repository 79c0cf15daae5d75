//! blkparse, nfsdump, tshark and Process Monitor.

use spritefs_lab::trace::{GARBLED, ReadOptions, Trace};

use super::{dropped, rows, transfers};
use crate::support::{parse, spritefs};

fn story(text: &str) -> String {
    rows(&parse(text).unwrap()).join("; ")
}

#[test]
fn blkparse_counts_each_request_once() {
    let events = [
        "A   W 80 + 8 <- (8,1) 16",
        "Q   W 80 + 8 [my app]",
        "M   W 88 + 8 [my app]",
        "D   W 80 + 16 [my app]",
        "P   N [my app]",
        "C   W 80 + 16 [0]",
        "C  RA 0 + 2 (   120) [0]",
        "C   D 0 + 4096 [0]",
        "C   R 0 + 8 [-5]",
        "C   R 512 (12 00 00 00 24 00 ..) [0]",
        "C FWS 0 [0]",
        "C WFS 1 + 1 [0]",
        "m   N cfq idle",
        "C   W 80 + 1",
    ];
    let log = |keeps: fn(&str) -> bool| {
        let lines = events.iter().zip(1..).filter(|(event, _)| keeps(event));
        lines.map(|(event, n)| format!("259,0 3 {n} 0.{n:09} 77 {event}\n")).collect::<String>()
            + "CPU3 (nvme0n1):\n Reads Queued: 0\n"
    };
    let expected = "exists ~ 49152; write ~ 40960+8192; read ~ 0+1024; fsync ~; write ~ 512+512; fsync ~";
    assert_eq!(story(&log(|_| true)).replace("/t/259,0", "~"), expected);
    assert_eq!(parse(log(|_| true)).unwrap().imports[0].skipped[GARBLED], 1);

    let issued = parse(log(|event| !event.starts_with('C'))).unwrap();
    assert_eq!(transfers(&issued), ["write /t/259,0 40960+8192"]);
    assert!(issued.imports[0].summary().contains("issued (D)"));

    let with_a_raid = parse(log(|_| true) + "9,0 0 1 0.5 77 Q W 0 + 2048 [app]\n").unwrap();
    assert_eq!(transfers(&with_a_raid)[3..], ["write /t/9,0 0+1048576"]);
}

/// Each is a second, `C` or `R` with the version, an XID, and the rest.
fn nfsdump(messages: &[(u32, &str, u32, &str)]) -> String {
    let line = |(second, kind, xid, rest): &(u32, &str, u32, &str)| {
        let (ends, notes) =
            if kind.starts_with('C') { ("31.03ff 30.0801", "") } else { ("30.0801 31.03ff", "status=0 pl = 0 ") };
        format!("{}.000000 {ends} U {kind} {xid:x} {rest} {notes}con = 70 len = 70\n", 1_000_000_000 + second)
    };
    messages.iter().map(line).collect()
}

#[test]
fn nfsdump_follows_names_to_the_last_link() {
    let text = nfsdump(&[
        (0, "C3", 1, "8 create fh d1 name \"my fh 7\" how X"),
        (0, "R3", 1, "8 create OK fh f1 ftype 1 nlink 1 size 0"),
        (1, "C3", 2, "7 write fh f1 off 0 count 100 stable F"),
        (1, "R3", 2, "7 write OK pre-size 0 ftype 1 nlink 1 size 80 count 80 stable F"),
        (2, "C3", 3, "f link fh f1 fh2 d1 name \"b\""),
        (2, "R3", 3, "f link OK"),
        (3, "C3", 4, "c remove fh d1 name \"my fh 7\""),
        (3, "R3", 4, "c remove OK ftype 2 size 2000"),
        (4, "C3", 5, "3 lookup fh d1 name \"old\""),
        (4, "R3", 5, "3 lookup OK fh f2 ftype 1 nlink 1 size 1000 ftype 2 nlink 2 size 2000"),
        (5, "C3", 6, "2 setattr fh f2 size 1000000000"),
        (5, "R3", 6, "2 setattr OK"),
        (6, "C3", 7, "e rename fh d1 name \"b\" fh2 d1 name2 \"old\""),
        (6, "R3", 7, "e rename OK"),
        (7, "C3", 8, "15 commit file f1 off 0 count 0"),
        (7, "R3", 8, "15 commit OK"),
        (8, "C3", 9, "c remove fh d1 name \"old\""),
        (8, "R3", 9, "c remove OK"),
        (9, "C3", 10, "3 lookup fh d1 name \"old\""),
        (9, "R3", 10, "3 lookup 2"),
    ]);
    let expected = "open ~/f1 wx; close ~/f1; write ~/f1 0+128; fsync ~/f1; stat ~/f1; exists ~ 0; stat ~; \
                    exists ~/f2 4096; stat ~/f2; truncate ~/f2 16; delete ~/f2; fsync ~/f1; delete ~/f1; stat ~/old~";
    assert_eq!(story(&text).replace("/30/d1", "~"), expected);
}

#[test]
fn nfsdump_counts_answered_calls_once_and_reports_the_rest() {
    let read = "6 read fh f1 off 0 count 2000";
    let text = nfsdump(&[
        (400, "C3", 1, read),
        (401, "C3", 1, read),
        (401, "R3", 1, "6 read OK count 64 eof 1"),
        (402, "R3", 1, "6 read OK count 64 eof 1"),
        (102, "C2", 2, "8 write fh f1 begoff 0 offset 64 tcount a"),
        (102, "R2", 2, "8 write OK ftype 1 size 6e"),
        (403, "C2", 3, "6 read fh f1 offset 60 count 2000 tcount 2000"),
        (403, "R2", 3, "6 read OK ftype 1 size 6e"),
        (404, "C3", 4, "7 write fh f1 off 0 count 7 stable U"),
        (405, "R3", 5, "6 read OK count 9 eof 1"),
        (406, "C3", 6, "7 write fh f1 off 0 count 5 stable U"),
        (406, "R3", 6, "7 write 1c"),
        (407, "C3", 7, "3 lookup SHORT PACKET"),
        (408, "R3", 8, "7 write OK count 11b10800 stable ?"),
    ]);
    let (first, rest) = text.split_once('\n').unwrap();
    let trace = parse(format!("{first} JUMBO\n1000000400.5 31.03{}{rest}", "\0".repeat(5 << 20))).unwrap();
    let expected = ["read ~ 0+100", "write ~ 100+10", "read ~ 96+14"].map(|row| row.replace('~', "/30/unknown/f1"));
    assert_eq!(transfers(&trace), expected);
    let lost = [("calls whose reply is not in the capture", 0, 7), ("replies whose call is not in the capture", 9, 0)];
    assert_eq!((dropped(&trace), trace.imports[0].skipped[GARBLED]), (lost.into(), 3));
}

#[test]
fn nfsdump_knows_names_and_calls_from_the_file_of_the_hour_before() {
    let folder = tempfile::tempdir().unwrap();
    let hours = [
        [
            (0, "C3", 1, "8 create fh d1 name \"a\" how U"),
            (0, "R3", 1, "8 create OK fh f1 ftype 1 size 0"),
            (3599, "C3", 2, "7 write fh f1 off 0 count 9 stable U"),
        ],
        [
            (3600, "R3", 2, "7 write OK count 9"),
            (3600, "C3", 3, "c remove fh d1 name \"a\""),
            (3600, "R3", 3, "c remove OK"),
        ],
    ];
    let files = ["00", "01"].map(|name| folder.path().join(name));
    files.iter().zip(hours).for_each(|(file, hour)| std::fs::write(file, nfsdump(&hour)).unwrap());
    let trace = Trace::read(&files, &ReadOptions::default()).unwrap();
    assert_eq!((trace.clients.len(), rows(&trace).last().unwrap().as_str()), (1, "delete /30/d1/f1"));
    assert_eq!((trace.moved.written, dropped(&trace)), (9, vec![]));
}

#[test]
fn tshark_deals_the_lists_of_a_frame_out_to_its_calls() {
    let names = "frame.time_epoch|ip.src|nfs.procedure_v3|nfs.fh.hash|nfs.name|nfs.offset3|nfs.count3";
    // A write, a readdir, a rename, a read, a null and a commit.
    let frame = "1.5|192.0.2.1|7,16,14,6,0,21|0xa,0xd,0xd,0xd,0xb,0xa|x,y,z|0,9,0|10,4096,20,0";
    let expected = "exists /nfs/unknown/0xa 0; write /nfs/unknown/0xa 0+10; exists /nfs/0xd 0; list /nfs/0xd; stat /nfs/0xd; \
                    exists /nfs/unknown/0xb 29; read /nfs/unknown/0xb 9+20; fsync /nfs/unknown/0xa";
    for frame in [
        frame.replace('|', "\t"),
        format!("\"{}\"", frame.replace('|', "\",\"")),
        frame.replace('|', ","),
        frame.replace(',', ";").replace('|', ","),
    ] {
        let names = names.replace('|', if frame.contains('\t') { "\t" } else { "," });
        assert_eq!(story(&format!("{names}\n{frame}\n")), expected, "{frame}");
    }
    let cut = parse(format!("{names}\n{frame}\n2|192.0.2.1|7,7|0xa,0xa||0|10\n")).unwrap();
    assert_eq!((cut.moved.written, dropped(&cut)), (10, vec![(GARBLED, 0, 10)]));
    let mixed = parse(format!("{names}\n{frame}\n2|192.0.2.1|7,6|0xa,0xa||0|10\n")).unwrap();
    assert_eq!(mixed.imports[0].dropped().map(|dropped| dropped.other_bytes).sum::<u64>(), 10);
    spritefs("replay -", "1.5\t192.0.2.1\t\t0x1234abcd\t7\t0\t9\n")
        .assert_fails(2, &["without its header", "header=y"]);
}

#[test]
fn tshark_reads_version_4() {
    let names = "frame.time_epoch|ip.src|ipv6.src|nfs.fh.hash|nfs.opcode|nfs.offset4|nfs.count4|nfs.write.data_length|nfs.stable_how4|nfs.fattr4.size";
    let frames = [
        "1||2001:db8::1|0xa|53,22,34|||||0",
        "2||2001:db8::1|0xa,0xa,0xb|53,22,14,53,22,38,9,53,22,68|5,0,8|33|12|2|",
        "3||2001:db8::1|0xa,0xa|22,49,22,25|1,3,2|4|||",
        "4||2001:db8::1|0xa|22,5,4|0|0|||",
        "5||2001:db8::1||53|||||",
        // The size may be the OPEN's.
        "6||2001:db8::1|0xb,0xa|22,18,22,34|||||0",
    ];
    let expected = "exists ~a 0; truncate ~a 0; stat ~a; write ~a 0+12; fsync ~a; exists ~b 41; read ~b 8+33; stat ~a; read ~a 2+4; fsync ~a; \
                    stat ~b; stat ~a";
    let text = format!("{names}\n{}\n", frames.join("\n")).replace('|', "\t");
    assert_eq!(story(&text).replace("/nfs/unknown/0x", "~"), expected);
    let without_lengths = text.replace("nfs.write.data_length", "frame.number");
    spritefs("replay -", without_lengths)
        .assert_fails(2, &["line 3", "needs the column nfs.write.data_length", "tshark -r"]);
}

#[test]
fn the_manual_and_the_errors_give_the_same_tshark_command() {
    let error = spritefs("replay -", b"\xd4\xc3\xb2\xa1").err;
    let command = error.split_once("tshark -r CAPTURE").unwrap().1.split_once(" >").unwrap().0;
    let manual = include_str!("../../../docs/importers.md").split_whitespace().filter(|word| *word != "\\");
    assert!(manual.collect::<Vec<_>>().join(" ").contains(command), "{command}");
}

/// Each is an operation, a path and a detail, which succeeded unless the detail starts with `!`.
fn procmon(rows: &[(&str, &str, &str)]) -> String {
    let row = |((operation, path, detail), second): (&(&str, &str, &str), u32)| {
        let (result, detail) =
            detail.strip_prefix('!').map_or(("SUCCESS", *detail), |result| (result, "Offset: 0, Length: 1"));
        let time =
            if second < 3 { format!("11:59:5{second}.0000000 PM") } else { format!("12:00:{second:02}.0000000 AM") };
        format!("\"{time}\",\"8\",\"{operation}\",\"{path}\",\"{result}\",\"{detail}\"\n")
    };
    "\"Time of Day\",\"PID\",\"Operation\",\"Path\",\"Result\",\"Detail\"\n".to_owned()
        + &rows.iter().zip(0..).map(row).collect::<String>()
}

#[test]
fn procmon_follows_an_editor_that_saves_across_midnight() {
    let text = procmon(&[
        (
            "CreateFile",
            r"C:\Doc\A.txt",
            "Desired Access: Generic Read, Options: Non-Directory File, OpenResult: Opened",
        ),
        ("ReadFile", r"C:\DOC\a.TXT", "Offset: 0, Length: 1,500, Priority: Normal"),
        ("ReadFile", r"C:\Doc\A.txt", "Offset: 0, Length: 4,096, I/O Flags: Non-cached, Paging I/O, Priority: Normal"),
        ("ReadFile", r"C:\Doc\A.txt", "!END OF FILE"),
        ("CloseFile", r"C:\Doc\A.txt", ""),
        ("CreateFile", r"C:\Doc\new", "!NAME NOT FOUND"),
        ("IRP_MJ_CREATE", r"C:\Doc\new", "Desired Access: Generic Write, Disposition: Create, OpenResult: Created"),
        ("FASTIO_WRITE", r"C:\Doc\new", "!FAST IO DISALLOWED"),
        ("IRP_MJ_WRITE", r"C:\Doc\new", "Offset: 0, Length: 10"),
        ("WriteFile", r"C:\Doc\new", "Offset: -1, Length: 5, I/O Flags: Write Through"),
        ("SetRenameInformationFile", r"C:\Doc\new", r"ReplaceIfExists: True, FileName: C:\Doc\A.txt"),
        ("SetEndOfFileInformationFile", r"C:\Doc\A.txt", "EndOfFile: 12"),
        ("CloseFile", r"C:\Doc\A.txt", ""),
        ("RegQueryValue", r"HKLM\x", "Type: REG_SZ, Length: 9"),
        ("QueryDirectory", r"C:\Doc\*", "Filter: *, 1: ."),
        ("CreateFile", r"C:\Doc\A.txt", "Desired Access: Delete, Options: Open Reparse Point, OpenResult: Opened"),
        (
            "SetDispositionInformationEx",
            r"C:\Doc\A.txt",
            "Flags: FILE_DISPOSITION_DELETE, FILE_DISPOSITION_POSIX_SEMANTICS",
        ),
        ("CloseFile", r"C:\Doc\A.txt", ""),
    ]);
    let expected = "exists ~/a.txt 1500; open ~/a.txt r; read ~/a.txt 0+1500; close ~/a.txt; stat ~/new; open ~/new rwx; \
                    write ~/new 0+10; write ~/new 10+5; fsync ~/new; rename ~/new ~/a.txt; truncate ~/new 12; close ~/new; \
                    exists ~ 0; list ~; stat ~/a.txt; delete ~/a.txt";
    assert_eq!(story(&text).replace("/c:/doc", "~"), expected);
    assert!(matches!(dropped(&parse(&*text).unwrap())[..], [(why, 4096, 0)] if why.starts_with("paging I/O")));
}

#[test]
fn procmon_takes_long_names_and_leaves_out_pipes() {
    let (paths, transfer) = (["a", "b"].map(|end| format!(r"C:\{}{end}", "文".repeat(254))), "Offset: 0, Length: 9");
    let text = procmon(&[&*paths[0], &paths[1], r"\Device\NamedPipe\x"].map(|path| ("WriteFile", path, transfer)));
    let written = transfers(&parse(&*text).unwrap());
    assert!(written.len() == 2 && written[0] != written[1], "{written:?}");
    spritefs("replay - --root /C:", text).assert_fails(2, &["no events", "/c:/data"]);
}

#[test]
fn procmon_counts_every_read_of_a_filtered_log() {
    let transfer = "Offset: 0, Length: 100";
    let text = procmon(&[
        ("WriteFile", "C:", transfer),
        ("SetEndOfFileInformationFile", r"C:\a", "EndOfFile: 0"),
        ("ReadFile", r"C:\a", transfer),
        ("ReadFile", r"C:\a\b", transfer),
        ("WriteFile", r"C:\a", transfer),
        ("SetDispositionInformationFile", r"C:\a\b", "Delete: True"),
        ("ReadFile", r"C:\a\b", transfer),
    ]);
    let finished = spritefs("replay - --policy delayed --json", &text);
    assert_eq!(finished.json()["runs"][0]["app"], serde_json::json!({"read": 300, "written": 200}));
    assert!(finished.err.contains("3 reads found data whose writing is not shown"), "{}", finished.err);
    spritefs("replay -", text.replacen("SUCCESS", "SUCCESS.", 1)).assert_fails(2, &["line 2", "is no result"]);
    let by_descriptor_list = parse(text.replacen("WriteFile", "FASTIO_PREPARE_MDL_WRITE", 1)).unwrap();
    assert!(matches!(dropped(&by_descriptor_list)[..], [(_, 0, 100)]));
    spritefs("replay -", text.replacen(",\"Detail\"", "", 1)).assert_fails(2, &["no column detail", "Select Columns"]);
}
