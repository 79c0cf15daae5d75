//! `spritefs study`, and the pages that it and `replay` write. `tests/browser` looks at those in a browser.

use std::fs;

use serde_json::Value;

use crate::support::{HEADER, spritefs, spritefs_in};

fn ids(study: &Value) -> Vec<&str> {
    study["figures"].as_array().unwrap().iter().map(|figure| figure["id"].as_str().unwrap()).collect()
}

#[test]
fn one_command_reruns_all_four_papers() {
    let folder = tempfile::tempdir().unwrap();
    let report = spritefs_in(folder.path(), "study --clients 2 --duration 20m --json --report r.html", b"").json();
    let (studies, page) =
        (report["studies"].as_array().unwrap(), fs::read_to_string(folder.path().join("r.html")).unwrap());
    assert_eq!(
        Vec::from_iter(studies.iter().map(|study| (study["name"].as_str().unwrap(), ids(study).len()))),
        [("nvram", 6), ("lfs", 2), ("vm", 7), ("prefetch", 5)]
    );
    assert_eq!((page.matches("<svg ").count(), page.matches("<figure ").count()), (20, 20));
    for series in studies
        .iter()
        .flat_map(|study| study["figures"].as_array().unwrap())
        .flat_map(|figure| figure["series"].as_array().unwrap())
    {
        assert!(series["values"].as_array().unwrap().iter().any(Value::is_number), "{series}");
    }
    assert!(!page.contains("NaN") && !page.contains("inf%"));
}

#[test]
fn a_study_of_a_trace_gives_what_replay_does() {
    let report = spritefs("study nvram cases/dies-young.csv --json", "").json();
    let replayed = &spritefs("replay cases/dies-young.csv --policy delayed --json", "").json()["runs"][0];
    let share = 100.0 * replayed["to_server"]["total"].as_f64().unwrap() / replayed["app"]["written"].as_f64().unwrap();
    let lifetimes = &report["studies"][0]["figures"][0]["series"];
    assert_eq!((lifetimes[0]["values"][0].as_f64(), lifetimes[1]["source"].as_str()), (Some(share), Some("paper")));
}

#[test]
fn a_study_that_does_not_apply_is_skipped_with_a_reason() {
    let only_reads = format!("{HEADER}0,a,1,read,/f,0,9,\n");
    let finished = spritefs("study - --json", &only_reads);
    assert!(finished.err.contains("nothing is written in standard input"), "{}", finished.err);
    assert_eq!(ids(&finished.json()["studies"][0])[0], "misses-by-cache");
    spritefs("study nvram --trace -", &only_reads).assert_fails(2, &["nothing to study"]);
}

#[test]
fn a_report_is_refused_before_the_work_and_never_costs_a_file() {
    let folder = tempfile::tempdir().unwrap();
    let trace = format!("{HEADER}0,a,1,write,/f,0,9,\n");
    fs::write(folder.path().join("t.csv"), &trace).unwrap();
    fs::write(folder.path().join("old.html"), "old").unwrap();
    for (arguments, saying) in [
        ("replay t.csv --report ./t.csv", "is an input too"),
        ("study t.csv --report missing/r.html", "cannot write missing/r.html"),
        ("replay t.csv --report .", "not a file's name"),
        ("replay gone.csv --report old.html", "cannot open gone.csv"),
    ] {
        spritefs_in(folder.path(), arguments, b"").assert_fails(2, &[saying]);
    }
    let contents = |name| fs::read_to_string(folder.path().join(name)).unwrap();
    assert_eq!(
        (contents("t.csv"), contents("old.html"), folder.path().read_dir().unwrap().count()),
        (trace, "old".into(), 2)
    );
}

#[test]
fn names_from_a_trace_stay_text() {
    let folder = tempfile::tempdir().unwrap();
    let trace = format!("{HEADER}0,<script>,<b>\x1b[2J,exec,/<img>&amp;,,,\n1,<script>,<b>\x1b[2J,write,/f,0,9,\n");
    fs::write(folder.path().join("<u>.csv"), trace).unwrap();
    let table = spritefs_in(folder.path(), "replay <u>.csv --policy delayed --memory 1M --report r.html", b"").out;
    let page = fs::read_to_string(folder.path().join("r.html")).unwrap();
    assert!(table.contains("<script> <b>\\x1b[2J <img>&amp;"), "{table}");
    assert!(page.contains("&lt;script&gt; &lt;b&gt;\\x1b[2J &lt;img&gt;&amp;amp;") && page.contains("&lt;u&gt;.csv"));
    assert!(["<script", "<b>", "<img", "<u>", "\x1b"].iter().all(|markup| !page.contains(markup)));
    assert!(!spritefs_in(folder.path(), "replay <u>.csv --memory 1M --csv", b"").out.contains("script"));
}
