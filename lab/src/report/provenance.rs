//! Provenance says where a result came from: the version of spritefs, the command line and the input. Every form of a
//! result carries it, so that a reader can make the result again.

use serde::Serialize;
use serde_json::{Value, json};
use spritefs_common::text::printable;
use spritefs_common::units::{show_count, show_duration, show_size};

use super::figure::Table;
use crate::input::Input;
use crate::trace::{Dropped, Moved};

const VERSION: &str = env!("CARGO_PKG_VERSION");
/// How many input files a table for people names. The JSON has them all.
const FILES_SHOWN: usize = 5;

#[derive(Clone, Copy)]
pub struct Provenance<'a> {
    /// The arguments, without the program's name.
    pub command: &'a [String],
    /// None where the workloads are generated, and there are several.
    pub input: Option<&'a Input>,
}

fn counted(count: u64, noun: &str) -> String {
    format!("{} {noun}{}", show_count(count), if count == 1 { "" } else { "s" })
}

impl Provenance<'_> {
    /// As a shell would take it.
    fn command_line(self) -> String {
        let is_plain =
            |word: &str| !word.is_empty() && word.chars().all(|c| c.is_alphanumeric() || "-_./,:=@+%".contains(c));
        let word =
            |word: &String| if is_plain(word) { word.clone() } else { format!("'{}'", word.replace('\'', r"'\''")) };
        printable(self.command.iter().map(word).collect::<Vec<_>>().join(" "))
    }

    /// `result` is an object. Scripts depend on every key: add, never rename.
    pub fn json(self, result: impl Serialize) -> String {
        #[derive(Serialize)]
        struct Whole<'a, T> {
            version: &'static str,
            command: &'a [String],
            #[serde(skip_serializing_if = "Option::is_none")]
            input: Option<Value>,
            #[serde(flatten)]
            result: T,
        }
        let whole = Whole { version: VERSION, command: self.command, input: self.input.map(input_json), result };
        // Only a key that is no string could fail.
        serde_json::to_string_pretty(&whole).unwrap_or_default() + "\n"
    }

    /// The names and values of the columns that end each row of a CSV. The items of a list have `; ` between them.
    pub fn cells(self) -> Vec<(&'static str, String)> {
        let mut cells = vec![("version", VERSION.into()), ("command", self.command_line())];
        let Some(input) = self.input else { return cells };
        let files = |part: fn(&(String, _)) -> &str| input.files.iter().map(part).collect::<Vec<_>>().join("; ");
        let reason = |Dropped { why, rows, bytes, other_bytes }: &Dropped| {
            format!("{why} (rows={rows} read={} written={} other={other_bytes})", bytes.read, bytes.written)
        };
        cells.extend([
            ("input.files.name", files(|(name, _)| name)),
            ("input.files.format", files(|(_, format)| crate::trace::Format::name(*format))),
            ("input.workload", input.workload.clone().unwrap_or_default()),
            ("input.events", input.events.to_string()),
            ("input.clients", input.clients.to_string()),
            ("input.seconds", input.span.as_secs_f64().to_string()),
            ("input.read", input.moved.read.to_string()),
            ("input.written", input.moved.written.to_string()),
            ("input.dropped.rows", input.dropped.iter().map(|dropped| dropped.rows).sum::<u64>().to_string()),
            ("input.dropped.read", input.dropped_bytes().read.to_string()),
            ("input.dropped.written", input.dropped_bytes().written.to_string()),
            ("input.dropped.other", input.other_bytes().to_string()),
            ("input.dropped.why", input.dropped.iter().map(reason).collect::<Vec<_>>().join("; ")),
        ]);
        cells
    }

    pub fn sentences(self) -> Vec<String> {
        let mut sentences = vec![format!("spritefs {VERSION}: {}", self.command_line())];
        let Some(input) = self.input else { return sentences };
        let files = input.files.iter().take(FILES_SHOWN).map(|(name, format)| format!("{name} ({})", format.name()));
        let more =
            input.files.len().checked_sub(FILES_SHOWN).filter(|more| *more > 0).map(|more| format!("and {more} more"));
        let source = input.workload.iter().cloned().chain(files).chain(more).collect::<Vec<_>>().join(", ");
        sentences.push(format!(
            "Input: {source}, with {} over {}.",
            counted(input.clients, "client"),
            show_duration(input.span)
        ));
        if input.dropped_bytes().total() > 0 {
            let (read, written) = (show_size(input.moved.read), show_size(input.moved.written));
            sentences
                .push(format!("It says that {written} were written and {read} read; not all of that is replayed."));
        }
        sentences
    }

    /// Rows that moved no known bytes are listed only `with_rows`.
    pub fn dropped(self, with_rows: bool) -> Option<Table> {
        let shown = self.input?.dropped.iter().filter(|dropped| with_rows || dropped.all_bytes() > 0);
        let row = |Dropped { why, rows, bytes, other_bytes }: &Dropped| {
            [
                (*why).into(),
                show_count(*rows),
                show_count(bytes.written),
                show_count(bytes.read),
                show_count(*other_bytes),
            ]
        };
        let mut table = Table::new(
            "What the replay leaves out",
            ["Dropped", "rows", "bytes written", "bytes read", "other bytes"],
            shown.map(row),
        );
        if self.input?.other_bytes() == 0 {
            table.rows.iter_mut().for_each(|row| drop(row.pop()));
        }
        (table.rows.len() > 1).then_some(table)
    }

    /// To stand above a table.
    pub fn text(self) -> String {
        let dropped = self.dropped(false).map(|table| format!("\n{}\n", table.text()));
        self.sentences().join("\n") + "\n" + &dropped.unwrap_or_default()
    }
}

pub(super) fn input_json(input: &Input) -> Value {
    let dropped = |Dropped { why, rows, bytes, other_bytes }: &Dropped| {
        let Moved { read, written } = bytes;
        json!({ "why": why, "rows": rows, "read": read, "written": written, "other": other_bytes })
    };
    json!({
        "files": input.files.iter().map(|(name, format)| json!({ "name": name, "format": format.name() })).collect::<Value>(),
        "workload": input.workload,
        "events": input.events,
        "clients": input.clients,
        "seconds": input.span.as_secs_f64(),
        "read": input.moved.read,
        "written": input.moved.written,
        "dropped": input.dropped.iter().map(dropped).collect::<Value>(),
    })
}
