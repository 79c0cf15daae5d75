//! Reading traces: each format's meaning, the accounting of their bytes, and what happens to damaged or foreign files.

mod accounting;
mod captures;
mod damage;
mod native;
pub mod recordings;
mod samples;
mod strace_options;
mod tables;

use spritefs_client::Policy;
use spritefs_lab::replay::{Route, Settings};
use spritefs_lab::trace::{Action, Op, Trace};

use crate::support::replay_trace;

/// The events in short. It also replays them, which checks that they make sense.
fn rows(trace: &Trace) -> Vec<String> {
    replay_trace(trace, &[Settings::of(Policy::Delayed)], Route::Direct);
    let actions = trace.events().map(|event| event.unwrap().action).filter(|action| action.op != Op::Exit);
    let row = |action: Action| match &action.op {
        Op::Read { offset, length } | Op::Write { offset, length } => {
            format!("{} {} {offset}+{length}", action.op.name(), action.path)
        }
        Op::Exists { length, .. } | Op::Truncate { length } => format!("{} {} {length}", action.op.name(), action.path),
        Op::Open(access) => format!("open {} {}", action.path, access.name()),
        Op::Create(access) => format!("open {} {}x", action.path, access.name()),
        Op::Rename { to } | Op::Link { to } => format!("{} {} {to}", action.op.name(), action.path),
        op => format!("{} {}", op.name(), action.path),
    };
    actions.map(row).collect()
}

fn transfers(trace: &Trace) -> Vec<String> {
    rows(trace).into_iter().filter(|row| row.contains('+')).collect()
}

/// Each reason that has bytes, with those read and written.
fn dropped(trace: &Trace) -> Vec<(&'static str, u64, u64)> {
    let all = trace.imports.iter().flat_map(|import| import.dropped());
    all.filter(|part| part.bytes.total() > 0).map(|part| (part.why, part.bytes.read, part.bytes.written)).collect()
}
