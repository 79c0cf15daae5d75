//! Files that are damaged, too large, or no trace at all.

use std::io::Write;

use spritefs_common::ErrorKind;
use spritefs_common::text::printable;
use spritefs_lab::study::Subject;
use spritefs_lab::trace::{Format, Moved, Trace};

use super::native::CLEAN;
use super::recordings::{ASYNCHRONOUS, DBENCH, FIO, STRACE};
use super::samples::{Sample, formats};
use crate::support::{noise, parse, spritefs};

#[test]
fn mangled_input_of_any_format_is_refused_or_accounted_for() {
    let written = [CLEAN, STRACE, ASYNCHRONOUS, DBENCH, FIO]
        .map(|text| Sample { text: text.into(), ..Sample::new(Format::Native, 0) });
    let samples: Vec<Sample> = formats().map(|format| Sample::new(format, 3)).chain(written).collect();
    let splinters = [
        "\"",
        ",",
        "<",
        ">",
        "(",
        ")",
        "[",
        "{",
        "\\",
        "é",
        "\n",
        " ",
        "-",
        ".",
        ":",
        "/..",
        "\0",
        "\x1b[2J",
        "e99",
        "18446744073709551615",
        "ffffffffffffffff",
        "",
    ];
    let mut random = fastrand::Rng::with_seed(1);
    for sample in &samples {
        let mut refused = 0;
        for _ in 0..400 {
            let mut bytes = sample.text.as_bytes()[..sample.text.len().min(random.usize(1..4000))].to_vec();
            for _ in 0..random.u8(1..6) {
                let start = random.usize(..=bytes.len());
                bytes.splice(
                    start..bytes.len().min(start + random.usize(..4)),
                    random.choice(splinters).unwrap().bytes(),
                );
            }
            match Trace::parse("t", bytes, &sample.options()).and_then(Subject::read) {
                Ok(Subject { input, survey, trace, .. }) => {
                    assert_eq!([survey.moved, input.dropped_bytes()].into_iter().sum::<Moved>(), input.moved);
                    let paths = trace.events().map(|event| event.unwrap().action.path);
                    paths.chain(trace.clients.clone()).for_each(|name| assert_eq!(printable(&name), name));
                }
                Err(error) => {
                    assert_eq!(error.kind(), ErrorKind::Invalid, "{error}");
                    error.to_string().lines().for_each(|line| assert_eq!(printable(line), line));
                    refused += 1;
                }
            }
        }
        assert!((1..400).contains(&refused), "{refused} of {:?}", sample.format);
    }
}

#[test]
fn a_packed_file_that_is_cut_short_is_refused() {
    let text = Sample::new(Format::Msr, 1).text;
    let (mut bzip2, mut xz) =
        (bzip2::write::BzEncoder::new(Vec::new(), Default::default()), liblzma::write::XzEncoder::new(Vec::new(), 1));
    bzip2.write_all(text.as_bytes()).and_then(|()| xz.write_all(text.as_bytes())).unwrap();
    for packed in [bzip2.finish().unwrap(), xz.finish().unwrap()] {
        assert!(parse(packed.clone()).is_ok());
        for end in (6..packed.len()).step_by(7) {
            assert_eq!(parse(&packed[..end]).err().map(|error| error.kind()), Some(ErrorKind::Invalid), "{end}");
        }
    }
}

#[test]
fn the_limits_hold_in_every_format() {
    let many_volumes: String = (0..10_001).map(|volume| format!("1500000000,1,1,1,{volume}\n")).collect();
    for (text, limit) in [
        (many_volumes, "line 10001: 10,001 clients"),
        ("1500000000,1,99999999999,1,7\n".into(), "line 1: one transfer of"),
        ("version,time,op,size,lbn\n1,0,28,512,18014398509481984\n".into(), "line 2: this reaches past the limit"),
        ("8,0 0 1 0.1 1 C R 0 + 99999999999 [0]\n".into(), "line 1: one transfer of"),
        (Sample::new(Format::Tshark, 1).text.replace("0x0000", &"a".repeat(300)), "bytes in one name of a path"),
        (Sample::new(Format::Procmon, 1).text.replace("Data", &"d\\".repeat(300)), "levels in a path"),
    ] {
        let message = parse(text).err().expect(limit).to_string();
        assert!(message.contains(limit) && message.matches(", line ").count() == 1, "{message}");
    }
    for format in formats() {
        let sample = Sample::new(format, 1);
        let endless = Trace::parse("t", sample.text.clone() + &"x".repeat(5 << 20), &sample.options());
        assert!(endless.err().unwrap().to_string().contains("longer than the limit"), "{format:?}");
    }
}

#[test]
fn a_foreign_file_is_named_with_the_way_to_read_it() {
    let with_noise = |start: &[u8]| [start, &noise(1, 2000)].concat();
    let mut tar = vec![0; 512];
    tar[..5].copy_from_slice(b"a.csv");
    tar[257..262].copy_from_slice(b"ustar");
    let mut packed_capture = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    packed_capture.write_all(&with_noise(b"\n\r\r\n\x1c\0\0\0\x4d\x3c\x2b\x1a")).unwrap();
    let cases: [(Vec<u8>, &[&str]); 13] = [
        (with_noise(b"\xd4\xc3\xb2\xa1"), &["a packet capture", "tshark -r"]),
        (packed_capture.finish().unwrap(), &["a packet capture", "tshark -r"]),
        (with_noise(b"\x07tae"), &["blktrace's binary output", "blkparse -i"]),
        (with_noise(b"PML_"), &["Process Monitor", "save it as CSV"]),
        (with_noise(b"PK\x03\x04"), &["a workbook", "as CSV"]),
        (tar, &["a tar archive", "tar -xf"]),
        (with_noise(b"\x01\x02\x03\x04"), &["binary data", "--columns"]),
        (
            b"ts,kind,object,at,bytes\n0.5,GET,a,0,9\n".into(),
            &["line 1", "a table with the columns \"ts\", \"kind\"", "--columns"],
        ),
        (b"time,op,key,size\n1,get,a,9\n".into(), &["no column client", "\"key\"", "--columns"]),
        (b"0 303567 3584 w 0.000000\n".into(), &["a table of 5 columns", "--columns"]),
        (b"% time     seconds  usecs/call     calls    errors syscall\n".into(), &["strace -c", "strace -f -ttt -y"]),
        (b"{\"op\": \"read\"}\n".into(), &["JSON", "--columns"]),
        (b"Dear \x1b[2Jreader\n".into(), &["other text", "\\x1b[2J", "nfsdump", "--columns"]),
    ];
    for (bytes, saying) in cases {
        spritefs("replay -", bytes).assert_fails(2, saying);
    }
}
