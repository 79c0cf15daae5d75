//! Which charts a report has, and the files of `--figures`. tests/browser checks how they look.

use std::collections::BTreeMap;
use std::fs;

use crate::support::{spritefs_in, trace_of};

/// The files of `--figures` by name, with the page as `page`.
fn figures(flags: &str, trace: &str) -> BTreeMap<String, String> {
    let folder = tempfile::tempdir().unwrap();
    let done = spritefs_in(folder.path(), &format!("replay {flags} --figures . --report page"), trace.as_bytes());
    assert_eq!(done.code, 0, "{}", done.err);
    let read =
        |entry: fs::DirEntry| (entry.file_name().into_string().unwrap(), fs::read_to_string(entry.path()).unwrap());
    fs::read_dir(folder.path()).unwrap().map(Result::unwrap).map(read).collect()
}

const REREAD: &str = "0,a,1,read,/f,0,16384, 1,a,1,read,/f,0,16384, 2,b,1,write,/d/g,0,9000, 90,b,1,stat,/f,,,";

#[test]
fn a_sweep_is_a_curve_and_each_chart_of_the_page_is_a_file_with_its_numbers() {
    let files = figures("- --policy delayed,no-cache --cache 4KiB..32KiB", &trace_of(REREAD));
    let ids = files["page"].split("<figure id=\"").skip(1).map(|rest| rest.split('"').next().unwrap());
    let ids = Vec::from_iter(ids);
    assert_eq!(files.len(), 1 + 2 * ids.len());
    for id in ["from-server-by-cache", "over-time", "by-client", "by-file", "by-directory"] {
        assert!(ids.contains(&id) && files[&format!("{id}.svg")].starts_with("<svg "), "{id}");
    }
    let curve = Vec::from_iter(files["from-server-by-cache.csv"].lines().filter(|row| row.starts_with("delayed,")));
    assert_eq!(curve[0], "delayed,4KiB,4096,32768,,,bytes,");
    assert_eq!(curve[3], "delayed,32KiB,32768,16384,,,bytes,");
    // The bars are of one size only, and a file has its own legend and axes.
    assert_eq!(files["from-server.csv"].lines().filter(|row| row.starts_with("demand,")).count(), 2);
    assert!(
        ["no-cache", "Cache size", "From the server (KiB)"]
            .iter()
            .all(|text| files["from-server-by-cache.svg"].contains(text))
    );
    assert!(!files["page"].contains("n/a"));
}

#[test]
fn a_chart_of_one_run_names_it_and_charts_of_other_replays_are_warned_of() {
    let files = figures("- --policy delayed --consistency sprite,nfs", &trace_of(REREAD));
    assert!(files["by-file-2.svg"].contains(">\nunder the NFS model\n<"), "{}", files["by-file-2.svg"]);
    assert!(files["by-file-2.csv"].ends_with(",under the NFS model\n"));
    let folder = tempfile::tempdir().unwrap();
    let warns = |flags: &str| {
        let done = spritefs_in(folder.path(), &format!("replay - --figures . {flags}"), trace_of(REREAD).as_bytes());
        done.err.contains("not from this replay")
    };
    assert_eq!(["--consistency sprite,nfs --policy delayed", "--policy delayed"].map(warns), [false, true]);
}

#[test]
fn the_papers_curve_is_drawn_only_beside_a_run_like_the_papers() {
    let has_paper =
        |flags: &str| figures(&format!("--policy unified {flags}"), &trace_of(REREAD))["page"].contains("paper:");
    assert!(has_paper("--nvram 512KiB..2MiB"));
    for flags in ["- --nvram 512KiB..2MiB", "--nvram 8KiB..32KiB", "--nvram 512KiB..2MiB --cache 1MiB", ""] {
        assert!(!has_paper(flags), "{flags}");
    }
}

#[test]
fn names_from_a_trace_stay_text() {
    let rows = "0,=1+1,1,write,/<script>&\u{ffff},0,9000, 1,<b>,1,read,/f,0,4096,";
    let files = figures("- --policy delayed", &trace_of(rows));
    for (name, text) in files.iter().filter(|(name, _)| !name.ends_with(".csv")) {
        assert!(
            !text.contains("<script") && !text.contains("<b>") && (name == "page" || !text.contains('\u{ffff}')),
            "{name}"
        );
    }
    assert!(files["by-file.svg"].contains("/&lt;script&gt;&amp;") && files["by-client.csv"].contains(",'=1+1,"));
}
