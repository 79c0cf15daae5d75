//! Native traces as people and spreadsheets save them.

use std::io::Write;

use spritefs_common::ErrorKind;
use spritefs_lab::model::Survey;

use crate::support::{HEADER, parse};

pub const CLEAN: &str = "time,client,pid,op,path,offset,length,arg
0,a,,exists,/café,,5000,
0.5,a,7,open,/café,,,rw
1.25,a,7,write,/café,4096,1024,
1.25,a,7,close,/café,,,
61,b,8,rename,/café,,,/new name
";

/// With times from the first event on.
fn meaning(bytes: impl Into<Vec<u8>>) -> Vec<String> {
    let trace = parse(bytes).unwrap();
    let events: Vec<_> = trace.events().map(Result::unwrap).collect();
    let describe = |event: &spritefs_lab::trace::Event| {
        let (action, age) = (&event.action, event.slot.time.since(events[0].slot.time));
        format!("{age:?} {} {} {} {:?}", trace.clients[action.client as usize], action.pid, action.path, action.op)
    };
    events.iter().map(describe).collect()
}

#[test]
fn every_way_of_saving_means_the_same() {
    let utf16 = |bom: &str, order: fn(u16) -> [u8; 2]| {
        format!("{bom}{CLEAN}").encode_utf16().flat_map(order).collect::<Vec<_>>()
    };
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    gzip.write_all(&utf16("\u{feff}", u16::to_le_bytes)).unwrap();
    let rows: Vec<&str> = CLEAN.lines().collect();
    let each_row = |change: &dyn Fn(&str) -> String| rows.iter().map(|row| change(row) + "\n").collect::<String>();
    let stamped = [("\n0,", "00:00Z"), ("\n0.5,", "00:00.5Z"), ("\n1.25,", "00:01.250Z"), ("\n61,", "01:01+00:00")]
        .iter()
        .fold(CLEAN.to_owned(), |text, (old, new)| text.replace(old, &format!("\n2026-03-01T09:{new},")));
    let variants: Vec<(&str, Vec<u8>)> = vec![
        ("UTF-8 mark", format!("\u{feff}{CLEAN}").into()),
        ("UTF-16 LE", utf16("\u{feff}", u16::to_le_bytes)),
        ("UTF-16 BE, unmarked", utf16("", u16::to_be_bytes)),
        ("Windows-1252", CLEAN.chars().map(|character| character as u8).collect()),
        ("gzip", gzip.finish().unwrap()),
        ("zstd", zstd::encode_all(CLEAN.as_bytes(), 1).unwrap()),
        ("CRLF", CLEAN.replace('\n', "\r\n").into()),
        ("CR", CLEAN.replace('\n', "\r").into()),
        ("no last newline", CLEAN.trim_end().into()),
        ("semicolons", format!("sep=;\n{}", CLEAN.replace(',', ";").replace('.', ",").replace("5000", "5.000")).into()),
        ("tabs", CLEAN.replace(',', "\t").into()),
        (
            "case and spaces",
            CLEAN.replace("time", "TIME").replace("write", "Write").replace("rw", "RW").replace(',', " , ").into(),
        ),
        ("blank rows", each_row(&|row| format!("{row}\n\n,,,,,,,")).into()),
        ("a title", format!("Client time, \"op(1) = 2,,,\n\"# made, by hand\"\n{CLEAN}").into()),
        ("quotes", each_row(&|row| format!("\"{}\"", row.replace(',', "\", \""))).into()),
        ("quoted paths", CLEAN.replace("/café", "\"\"\"/café\"\"\"").into()),
        (
            "other columns",
            each_row(&|row| format!("\"two\nlines\",{row},")).replacen("\"two\nlines\"", "note", 1).into(),
        ),
        ("columns reversed", each_row(&|row| row.rsplit(',').collect::<Vec<_>>().join(",")).into()),
        ("floats", CLEAN.replace(",7,", ",7.0,").replace("4096", "4096.0").into()),
        ("timestamps", stamped.into()),
        ("out of order", [0, 5, 3, 4, 2, 1].map(|row| rows[row]).join("\n").into()),
    ];
    assert_eq!(meaning(CLEAN)[2], "1.25s a 7 /café Write { offset: 4096, length: 1024 }");
    for (name, bytes) in variants {
        assert_eq!(meaning(bytes), meaning(CLEAN), "{name}");
    }
}

#[test]
fn wrong_input_is_refused_with_its_line_and_cause() {
    let second_row = |row: &str| format!("{HEADER}0,a,1,write,/f,0,1,\n{row}\n");
    let many_clients: String = (0..10_001).map(|client| format!("0,c{client},1,stat,/f,,,\n")).collect();
    let too_much: String = (0..17).map(|file| format!("0,a,1,write,/f{file},0,{},\n", 16u64 << 30)).collect();
    let cases = [
        (String::new(), 1, "no header"),
        ("time,client,op\n0,a,stat\n".into(), 1, "no column path"),
        ("time,client,op,path,Path\n".into(), 1, "two columns named path"),
        ("time,client,op,path\n0,a,read,/f\n".into(), 2, "needs a column named offset"),
        (second_row("1,a,1,wirte,/f,0,1,"), 3, "\"wirte\" is not an op"),
        (second_row("1,a,1,write,/f,0,,"), 3, "the length is empty"),
        (second_row("1,a,1,write,/f,-5,1,"), 3, "is negative"),
        (second_row("1,a,1,write,/f,1.15292E+18,1,"), 3, "lost digits"),
        (second_row("1,a,1,stat,\"/g,,,\n2,a,1,stat,\"/h,,,"), 3, "runs on into the next row"),
        (second_row("1.79783E+09,a,1,stat,/f,,,"), 3, "lost digits"),
        (second_row("#VALUE!,a,1,stat,/f,,,"), 3, "is not a number"),
        (second_row("1,a,1,open,/f,,,x"), 3, "r, w or rw"),
        (second_row("1,5,a,1,open,/f,,,r"), 3, "9 fields under a header of 8"),
        (second_row("1,a,1,stat,\"/f,,,"), 3, "quote is opened"),
        (second_row("01/02/2026,a,1,stat,/f,,,"), 3, "more than one way"),
        (second_row("1,a,1,stat,/f\0,,,"), 3, "NUL"),
        (second_row("1,a,1,write,/f/under,0,1,"), 3, "is used as a directory"),
        (second_row("1,a,1,read,/,0,1,"), 3, "is a directory"),
        (second_row(&format!("1,a,1,stat,/{},,,", "x".repeat(5 << 20))), 3, "longer than the limit of 4MiB"),
        (second_row(&format!("1,a,1,stat,{},,,", "/x".repeat(257))), 3, "257 levels"),
        (second_row(&format!("1,a,1,write,/f,{},2,", i64::MAX - 1)), 3, "limit on a file's size"),
        (second_row(&format!("1,a,1,write,/f,0,{},", u64::MAX)), 3, "the limit is 16GiB"),
        (HEADER.to_owned() + &many_clients, 10_002, "10,001 clients"),
        (HEADER.to_owned() + &too_much, 18, "the limit is 256GiB"),
    ];
    for (text, line, cause) in cases {
        let error = parse(text).and_then(|trace| Survey::of(&trace)).err().expect(cause);
        let message = error.to_string();
        assert_eq!(error.kind(), ErrorKind::Invalid, "{message}");
        assert!(message.starts_with(&format!("t.csv, line {line}: ")) && message.contains(cause), "{message}");
    }
}
