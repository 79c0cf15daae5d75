//! Every byte that an input says was moved is either counted or reported as dropped, and results say where they came from.

use std::io::Write;

use serde_json::{Value, json};
use spritefs_client::Policy;
use spritefs_lab::replay::{Route, Settings};
use spritefs_lab::report::{Replayed, Trial, replay_json};
use spritefs_lab::study::Subject;
use spritefs_lab::trace::{Moved, ReadOptions, Trace};

use super::samples::{Sample, formats};
use crate::support::{HEADER, replay_trace, spritefs, spritefs_in};

fn moved(value: &Value) -> Moved {
    Moved { read: value["read"].as_u64().unwrap(), written: value["written"].as_u64().unwrap() }
}

/// Checks the books of a result against the input's true totals, and returns what it dropped.
#[track_caller]
fn balance(result: &Value, input: Moved) -> Moved {
    let dropped: Moved = result["input"]["dropped"].as_array().unwrap().iter().map(moved).sum();
    assert_eq!(moved(&result["input"]), input, "{:#}", result["input"]);
    for run in result["runs"].as_array().unwrap() {
        assert_eq!([moved(&run["app"]), dropped].into_iter().sum::<Moved>(), input, "{:#}", result["input"]);
    }
    dropped
}

#[test]
fn counted_plus_dropped_is_the_input_in_every_format() {
    for (format, seed) in formats().flat_map(|format| (0..24).map(move |seed| (format, seed))) {
        let sample = Sample::new(format, seed);
        let replayed = |options: &ReadOptions| {
            let Subject { trace, input, .. } =
                Subject::read(Trace::parse("t", &*sample.text, options).unwrap()).unwrap();
            let outcomes = replay_trace(&trace, &[Settings::of(Policy::ALL[seed as usize % 7])], Route::Direct);
            let trials = vec![Trial { input, outcomes, references: Vec::new() }];
            let result: Value = replay_json(&[], &Replayed { trials, by: Vec::new() }).parse().unwrap();
            assert_eq!(result["input"]["files"][0]["format"], format.name());
            (balance(&result, sample.input), trace)
        };
        let (dropped, trace) = replayed(&sample.options());
        assert_eq!(dropped, sample.dropped, "{format:?}, seed {seed}");
        let one_file = trace.events().map(|event| event.unwrap().action.path).filter(|path| !path.is_empty()).last();
        let (dropped, _) = replayed(&ReadOptions { root: one_file, ..sample.options() });
        assert!(dropped.total() > sample.dropped.total() || format.name() == "cloudphysics", "{format:?}, seed {seed}");
    }
}

#[test]
fn every_format_replays_as_found_however_it_is_packed_and_converts_without_loss() {
    let folder = tempfile::tempdir().unwrap();
    for (index, format) in formats().enumerate() {
        let sample = Sample::new(format, 1);
        // Parallel packers make a file of several streams.
        let (first, second) = sample.text.as_bytes().split_at(100);
        let packed = [first, second].map(|part| {
            let mut out = Vec::new();
            let mut packer: Box<dyn Write> = match index % 4 {
                0 => Box::new(bzip2::write::BzEncoder::new(&mut out, bzip2::Compression::fast())),
                1 => Box::new(liblzma::write::XzEncoder::new(&mut out, 1)),
                2 => Box::new(flate2::write::GzEncoder::new(&mut out, flate2::Compression::fast())),
                _ => Box::new(zstd::Encoder::new(&mut out, 1).unwrap().auto_finish()),
            };
            packer.write_all(part).unwrap();
            drop(packer);
            out
        });
        std::fs::write(folder.path().join("found"), packed.concat()).unwrap();
        let run = |arguments: String| spritefs_in(folder.path(), &arguments, b"");
        let found = run(format!("replay found --policy delayed --json {}", sample.flags())).json();
        assert_eq!(balance(&found, sample.input), sample.dropped, "{format:?}");
        assert_eq!(found["input"]["files"], json!([{"name": "found", "format": format.name()}]));

        let name = ["t.csv.xz", "t.csv.bz2"][index % 2];
        let named =
            if sample.flags().is_empty() { format!("--format {}", format.name()) } else { sample.flags().into() };
        assert_eq!(run(format!("trace convert found -o {name} {named}")).code, 0);
        let converted = run(format!("replay {name} --policy delayed --json")).json();
        for key in ["app", "to_server", "from_server", "round_trips"] {
            assert_eq!(converted["runs"][0][key], found["runs"][0][key], "{key} of {format:?}");
        }
    }
}

#[test]
fn a_read_past_all_known_contents_means_that_the_file_was_there_unless_its_size_is_shown() {
    let (write, read) = ("write,/d/f,0,4096,", "read,/d/f,1048576,65536,");
    let (past_the_end, removed) = (Some("past the end"), Some("had removed"));
    for (before, why) in [
        (&[write][..], None),
        (&["open,/d/f,,,rw", write], None),
        (&["open,/d/f,,,w", "close,/d/f,,,", write, "stat,/d/f,,,"], None),
        (&["write,/d/g,0,4096,", "rename,/d/g,,,/d/f"], None),
        (&["stat,/d/other,,,", write], None),
        (&["stat,/d/f,,,"], None),
        (&["exists,/d/f,,100,", write], past_the_end),
        (&[write, "exists,/d/f,,100,"], past_the_end),
        (&["truncate,/d/f,,0,", write], past_the_end),
        (&[write, "truncate,/d/f,,8192,"], past_the_end),
        (&["open,/d/f,,,rwx", write], past_the_end),
        (&["mkdir,/d,,,", write], past_the_end),
        (&["delete,/d/f,,,", write], past_the_end),
        (&["stat,/d/f,,,", write], past_the_end),
        (&["stat,/d,,,", write], None),
        (&[write, "delete,/d/f,,,"], removed),
    ] {
        let rows: String =
            before.iter().chain([&read]).zip(0..).map(|(row, time)| format!("{time},a,1,{row}\n")).collect();
        let finished = spritefs("replay - --policy delayed --json", HEADER.to_owned() + &rows);
        let (result, written) = (finished.json(), 4096 * before.iter().filter(|row| row.starts_with("write")).count());
        let dropped = balance(&result, Moved { read: 65_536, written: written as u64 });
        assert_eq!(dropped, Moved { read: why.map_or(0, |_| 65_536), written: 0 }, "{before:?}");
        assert_eq!(result["runs"][0]["from_server"]["demand"], 65_536 - dropped.read, "{before:?}");
        assert_eq!(finished.err.contains("100.0% of the bytes read"), why.is_some(), "{}", finished.err);
        why.inspect(|why| assert!(result["input"]["dropped"][0]["why"].as_str().unwrap().contains(why), "{before:?}"));
    }
}

#[test]
fn the_table_the_csv_and_the_report_carry_the_facts_of_the_json() {
    let folder = tempfile::tempdir().unwrap();
    let trace = format!("{HEADER}0,a,1,truncate,/f,,1000,\n30,b,1,read,/f,0,5000,\n90,a,1,write,/g,0,77,\n");
    std::fs::write(folder.path().join("=<b>,.csv"), trace).unwrap();
    let run =
        |flags: &str| spritefs_in(folder.path(), &format!("replay =<b>,.csv --policy delayed,unified{flags}"), b"");
    let (result, version) = (run(" --json").json(), env!("CARGO_PKG_VERSION"));
    let why = "reads past the end of a file whose size the trace shows";
    assert_eq!(result["version"], version);
    assert_eq!(result["command"], json!(["replay", "=<b>,.csv", "--policy", "delayed,unified", "--json"]));
    let input = json!({"files": [{"name": "=<b>,.csv", "format": "native"}], "workload": null, "events": 3, "clients": 2,
        "seconds": 90.0, "read": 5000, "written": 77, "dropped": [{"why": why, "rows": 1, "read": 4000, "written": 0, "other": 0}]});
    assert_eq!(result["input"], input);
    assert_eq!(spritefs_in(folder.path(), "trace stats =<b>,.csv --json", b"").json()["input"], input);

    let table = run(" --report r.html").out;
    let page = std::fs::read_to_string(folder.path().join("r.html")).unwrap();
    for (text, name) in [(&table, "=<b>,.csv"), (&page, "=&lt;b&gt;,.csv")] {
        let source = format!("{name} (native), with 2 clients over 90.0 s");
        for fact in [&format!("spritefs {version}: replay"), "--policy delayed,unified", &source, why, "4,000"] {
            assert!(text.contains(fact), "no {fact:?} in {text}");
        }
    }
    assert!(!page.contains("<b>"));

    let csv = run(" --csv").out;
    let mut reader = csv::Reader::from_reader(csv.as_bytes());
    let (header, row) = (reader.headers().unwrap().clone(), reader.records().last().unwrap().unwrap());
    let cell = |name| &row[header.iter().position(|other| other == name).unwrap()];
    let names =
        ["version", "input.files.name", "input.files.format", "input.clients", "input.seconds", "input.dropped.read"];
    assert_eq!(names.map(cell), [version, "'=<b>,.csv", "native", "2", "90", "4000"]);
    assert_eq!(cell("command"), "replay '=<b>,.csv' --policy delayed,unified --csv");
}

#[test]
fn times_in_another_unit_show_in_the_span_and_can_be_named() {
    let trace = |start: u64| format!("{HEADER}{start},a,1,write,/f,0,9,\n{},a,1,write,/f,0,9,\n", start + 20_000_000);
    let as_seconds = spritefs("replay - --policy delayed", trace(0));
    assert!(as_seconds.out.contains("with 1 client over 231 days"), "{}", as_seconds.out);
    assert!(as_seconds.err.contains("--time-unit"), "{}", as_seconds.err);
    let since_1970 = trace(1_700_000_000_000_000);
    spritefs("replay -", &since_1970).assert_fails(2, &["line 2", "--time-unit"]);
    let named = spritefs("replay - --policy delayed --time-unit us --json", since_1970);
    assert_eq!(
        (&named.json()["input"]["seconds"], &named.json()["runs"][0]["absorbed"]["overwritten"]),
        (&json!(20.0), &json!(9))
    );
    assert_eq!(named.err, "");
}

#[test]
fn a_trace_with_no_transfers_or_many_unreadable_lines_is_warned_of() {
    let open = "100 1700000000.000100 openat(AT_FDCWD</w>, \"one\", O_RDONLY) = 3</w/one>\n";
    let read = "100 1700000000.000200 read(3</w/one>, \"a\", 1) = 1\n";
    let warnings = |trace: String| {
        let finished = spritefs("replay - --policy delayed", trace);
        assert_eq!(finished.code, 0, "{}", finished.err);
        finished.err.lines().filter(|line| line.starts_with("warning")).collect::<String>()
    };
    assert_eq!(warnings([open, read].concat()), "");
    let idle = warnings(open.repeat(2));
    assert!(idle.contains("no transfers") && idle.contains("strace -f -ttt -y"), "{idle}");
    assert!(warnings([open, read, &read[..40]].concat()).contains("1 of 3 lines are skipped"));
}
