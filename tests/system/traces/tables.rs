//! The published tables, `--columns`, and what spreadsheets do to them.

use spritefs_lab::trace::{Columns, Format, OpNames, ReadOptions, TableOptions, Trace};

use super::rows;
use super::samples::{Sample, grouped};
use crate::support::{parse, spritefs};

/// Milliseconds from the first event, the client, and the event.
fn timeline(trace: &Trace) -> Vec<String> {
    let events: Vec<_> = trace.events().map(Result::unwrap).collect();
    let when_and_who = events.iter().map(|event| {
        (event.slot.time.since(events[0].slot.time).as_millis(), &trace.clients[event.action.client as usize])
    });
    when_and_who.zip(rows(trace)).map(|((time, client), row)| format!("{time} {client} {row}")).collect()
}

#[test]
fn each_published_table_has_its_own_columns_and_units() {
    let cases: [(&str, &[&str]); 5] = [
        (
            "128000000000000000,web,1,Write,8192,512,9\n128000000025000000,web,1,Read,0,1024,9\n",
            &["0 web exists /web/1 8192", "0 web write /web/1 8192+512", "2500 web read /web/1 0+1024"],
        ),
        (
            "Timestamp,Response,IOType,LUN,Offset,Size\n1400000001.5,0.1,W,3,0,512\n1400000001.25,,,3,0,9\n\
             1400000001.000000000,0.1,W,4,0,1024\n",
            &["0 systor write /4 0+1024", "500 systor write /3 0+512"],
        ),
        (
            "1500000000,0,2,1,70\n1500000001,3,1,0,71\n",
            &["0 70 write /70 0+1024", "1000 71 exists /71 2048", "1000 71 read /71 1536+512"],
        ),
        (
            "version,time,op,size,lbn\n1,7,8a,100,0\n1,8,35,0,0\n1,8,12,36,0\n1,9,0x28,50,2\n",
            &["0 t exists /t 1074", "0 t write /t 0+100", "1000 t fsync /t", "2000 t read /t 1024+50"],
        ),
        (
            "start_time,op_type,disk_io_size_bytes,request_io_size_bytes,application,file_offset,filename\n\
             1700000000.5,WRITE,99,10,db,500,1e5\n",
            &["0 db exists /1e5 500", "0 db write /1e5 500+10"],
        ),
    ];
    for (text, expected) in cases {
        assert_eq!(timeline(&parse(text).unwrap()), expected);
    }
}

#[test]
fn a_disk_was_there_before_its_first_write() {
    let trace = "1500000000,8000,8,1,70\n1500000001,0,16,0,70\n";
    assert_eq!(spritefs("replay - --policy unified --json", trace).json()["runs"][0]["from_server"]["demand"], 8192);
}

#[test]
fn five_numbers_are_not_taken_for_tencent_if_they_look_like_something_else() {
    for text in ["1500000000,4096,8192,1,70\n", "time,lba,bytes,is_write,disk\n1500000000,3,1,1,70\n", "12,3,1,1,70\n"]
    {
        spritefs("replay -", text).assert_fails(2, &["a table", "--columns"]);
    }
    assert_eq!(parse("Timestamp,Offset,Size,IOType,VolumeID\n1500000000,3,1,1,70\n").unwrap().moved.written, 512);
    assert!(parse("1500000000,3,1,1,70\n").unwrap().imports[0].summary().contains("sectors of 512 bytes"));
}

#[test]
fn columns_read_any_other_table() {
    let read = |columns: &str, ops: Option<&str>, text: &str| {
        let (columns, ops) = (Columns::parse(columns).unwrap(), ops.map(|ops| OpNames::parse(ops).unwrap()));
        let table = Some(TableOptions { columns, ops, offset_unit: 1, length_unit: 512 });
        timeline(&Trace::parse("vm.txt", text, &ReadOptions { table, ..ReadOptions::default() }).unwrap())
    };
    let (by_number, expected) =
        ("time=1,op=2,path=3,offset=4,length=5", ["0 vm write /a 7+512", "1500 vm read /a 7+512"]);
    for text in [
        "0,W,a,7,1\n1.5,r,a,7,1\n",
        "t;kind;file;at;n\n0;write;a;7;1\n1,5;Read;a;7;1\n",
        "A trace of 2026\n\n  0   W a 7\t1 and a remark\n1.5 R a 7 1\n",
        "Zeit;Op;Datei;Ab;Menge\n0,0;W;a;7;1\n1,5;R;a;7;1\n",
        "0,0\tW\ta\t7\t1\n1,5\tR\ta\t7\t1\n",
        "0,W,a,7,1\n1.5,R,a,7,1,Alpha/NT\n",
        "0,W,a,7,1,\n1.5,R,a,7,1,99\n",
        "0,open,a,,\n0,W,a,7,1\n1.5,R,a,7,1\n2,close,a,,\n",
    ] {
        assert_eq!(read(by_number, None, text), expected, "{text}");
    }
    for text in [
        "# t,kind,file,at,n\n0,W,a,7,1\n1.5,R,a,7,1\n",
        "# n is at most 9\n#t kind file at n\n0 W a 7 1\n1.5 R a 7 1\n",
    ] {
        assert_eq!(read("time=t,op=kind,path=file,offset=at,length=n", None, text), expected, "{text}");
    }
    let of_a_disk = read(by_number, Some("read=0,write=1"), "0,1,a,7,1\n");
    assert_eq!(of_a_disk, ["0 vm exists /a 7", "0 vm write /a 7+512"]);
    let ops = Some("write=P,write=Q,delete=X,skip=N");
    let named = read(
        "time=T,op=Op Code,path=Dir,path=Name,offset=at,length=n,client=who",
        ops,
        "Name,Dir,t,OP CODE,at,n,who\n#f,d,0,q,0,1,x\n#f,d,0,N,0,1,x\n#f,d,1,X,0,0,y\n",
    );
    assert_eq!(named, ["0 x write /d/#f 0+512", "1000 y delete /d/#f"]);
    assert_eq!(read("time=1,op=2,offset=3,length=4", None, "0,w,0,1\n"), ["0 vm write /vm 0+512"]);
}

#[test]
fn wrong_columns_are_refused_and_other_ops_are_warned_of() {
    let (table, columns) = ("t,kind,at,n\n0,GET,0,9\n1,HEAD,0,9\n", "--columns time=t,op=kind,offset=at,length=n");
    for (flags, saying) in [
        (columns.to_owned(), &["line 2", "\"GET\" is not an op", "--ops"][..]),
        (columns.replace("=at", "=where"), &["line 1", "no column where", "\"kind\""]),
        (columns.replace("=at", "=9") + " --ops read=GET", &["line 2", "offset should be in column 9", "only 4"]),
        ("--columns time=5,op=6,offset=7,length=8".into(), &["no row has", "--columns"]),
        (columns.replace(",length=n", ""), &["add length=COLUMN"]),
        (columns.replace("=t,", "=0,"), &["its number from 1"]),
        (columns.replace("time", "when"), &["\"when\" is not one of"]),
        (format!("{columns} --ops read=GET,write=get"), &["given for two ops"]),
        (format!("{columns} --ops fetch=GET"), &["\"fetch\" is not an op"]),
        (format!("{columns} --ops read=GET --length-unit 4GiB"), &["line 2", "the limit is 16GiB"]),
        (format!("{columns} --offset-unit 0"), &["at least 1 byte"]),
        (format!("{columns} --format msr"), &["cannot be used with"]),
        ("--ops read=GET".into(), &["--columns"]),
        ("--format systor".into(), &["no header has the columns", "--format"]),
    ] {
        spritefs(&format!("replay - {flags}"), table).assert_fails(2, saying);
    }
    let finished = spritefs(&format!("replay - --json {columns} --ops read=GET"), table);
    let dropped = &finished.json()["input"]["dropped"][0];
    assert_eq!([&dropped["rows"], &dropped["other"]], [1, 9]);
    assert!(finished.err.contains("\"HEAD\"") && finished.err.contains("skipped as neither"), "{}", finished.err);
    assert!(spritefs(&format!("replay - {columns} --ops read=GET"), table).out.contains("other bytes"));
}

#[test]
fn cells_that_slip_into_other_columns_are_refused() {
    let (by_number, by_name) = ("time=1,op=2,offset=3,length=4", "time=t,op=op,path=file,offset=at,length=n");
    for (columns, line, text) in [
        (by_number, "line 2", "t,op,at,n\n1,R,0,1,024\n2,R,0,4,096\n"),
        (by_number, "line 1", "1,R,0,1,024\n2,R,0,4,096\n3,R,0,512\n"),
        (by_number, "line 2", "1,R,0,512,x\n2,R,4,096,512,x\n"),
        (by_name, "line 3", "t op file at n\n1 R /a 0 100\n2 R /run 2 4096 65536\n"),
        (by_name, "line 3", "t op at n file\n1 R 0 100 /a\n2 R 0 100 /my file\n"),
    ] {
        spritefs(&format!("replay - --columns {columns}"), text).assert_fails(2, &[line, "put quotes around"]);
    }
}

type Table = Vec<Vec<String>>;

fn save(table: &Table, delimiter: u8, style: csv::QuoteStyle) -> String {
    let mut writer =
        csv::WriterBuilder::new().delimiter(delimiter).quote_style(style).flexible(true).from_writer(Vec::new());
    table.iter().for_each(|row| writer.write_record(row).unwrap());
    String::from_utf8(writer.into_inner().unwrap()).unwrap()
}

/// Each has a name, and says whether it keeps the meaning. One that does not must be refused.
fn variations(text: &str, has_header: bool) -> Vec<(&'static str, bool, Vec<u8>)> {
    let mut reader = csv::ReaderBuilder::new().has_headers(false).from_reader(text.as_bytes());
    let table: Table = reader.records().map(|row| row.unwrap().iter().map(String::from).collect()).collect();
    let cells = |delimiter, change: &dyn Fn(&str) -> String| {
        let changed = table.iter().map(|row| row.iter().map(|cell| change(cell)).collect()).collect();
        save(&changed, delimiter, csv::QuoteStyle::Necessary)
    };
    let large = |delimiter, change: &dyn Fn(u64) -> String| {
        cells(delimiter, &|cell| cell.parse().ok().filter(|number| *number > 99_999).map_or(cell.into(), change))
    };
    let comma = |cell: &str| if cell.parse::<f64>().is_ok() { cell.replace('.', ",") } else { cell.into() };
    let rounded = |number: u64| format!("{:.5E}", number as f64).replace('E', "E+");
    let (first, rest) = text.split_once('\n').unwrap();
    let reversed: Table = table.iter().map(|row| row.iter().rev().cloned().collect()).collect();
    let is_in_a_cell = text.contains("Offset: ");
    let texts = [
        ("a byte-order mark", true, format!("\u{feff}{text}")),
        ("CRLF", true, text.replace('\n', "\r\n")),
        ("CR, and no last one", true, text.trim_end().replace('\n', "\r")),
        ("tabs", true, cells(b'\t', &str::to_owned)),
        ("semicolons and decimal commas", true, format!("sep=;\n{}", cells(b';', &comma))),
        ("quotes", true, save(&table, b',', csv::QuoteStyle::Always)),
        ("padding", true, cells(b',', &|cell| format!(" {cell} "))),
        ("a title", true, format!("Trace of 3 March,,\n# by hand\n\n{text}")),
        ("blank rows and columns", true, text.replace('\n', ",,\n,,,,\n\n")),
        ("the header again", true, if has_header { format!("{text}{first}\n") } else { text.into() }),
        (
            "a header in capitals",
            true,
            if has_header { format!("{}\n{rest}", first.to_uppercase()) } else { text.into() },
        ),
        (
            "columns reversed",
            has_header && !first.starts_with("Host"),
            save(&reversed, b',', csv::QuoteStyle::Necessary),
        ),
        ("floats", true, large(b',', &|number| format!("{number}.0"))),
        (
            "digits grouped by points",
            is_in_a_cell || !first.starts_with("frame"),
            large(b';', &|n| grouped(n).replace(',', ".")),
        ),
        ("digits grouped in quotes", is_in_a_cell || !first.starts_with("frame"), large(b',', &grouped)),
        (
            "digits grouped without quotes",
            is_in_a_cell,
            large(b',', &|n| grouped(n).replace(',', "\x01")).replace('\x01', ","),
        ),
        ("digits lost", is_in_a_cell, large(b',', &rounded)),
        ("a row of totals", false, format!("{text}Total,123456\n")),
    ];
    let utf16 = format!("\u{feff}{}", cells(b'\t', &str::to_owned)).encode_utf16().flat_map(u16::to_le_bytes).collect();
    texts
        .into_iter()
        .map(|(name, keeps, text)| (name, keeps, text.into_bytes()))
        .chain([("UTF-16", true, utf16)])
        .collect()
}

#[test]
fn no_variation_of_a_spreadsheet_is_misread_in_silence() {
    use Format::*;
    for format in [Native, Msr, Systor, Tencent, Cloudphysics, Thesios, Tshark, Procmon, Columns] {
        let sample = Sample::new(format, 2);
        let read = |bytes: Vec<u8>| Trace::parse("t", bytes, &sample.options()).map(|trace| timeline(&trace));
        let clean = read(sample.text.clone().into()).unwrap();
        for (name, keeps_meaning, bytes) in variations(&sample.text, !matches!(format, Msr | Tencent)) {
            match read(bytes) {
                Ok(events) => assert!(events == clean, "{format:?} with {name} was misread: {events:?}"),
                Err(error) => assert!(!keeps_meaning, "{format:?} with {name} was refused: {error}"),
            }
        }
    }
}
