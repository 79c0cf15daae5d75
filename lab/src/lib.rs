//! This crate reads traces of file system activity, replays them, and reports the traffic that they cause. It is
//! internal to spritefs, and nothing here is a stable API.
//!
//! A trace is a sequence of events, such as opens, reads and writes. `trace` reads events from files, and `generate`
//! makes them up. `model` is a plain file system that says what each event should do, and `input` accounts for the
//! trace's bytes.
//!
//! `replay` performs the events through the real client and server, with `paging` as each client's virtual memory, or
//! through `nfs`, a model of the NFS client. `agent` hosts a replay's clients on other machines. `stats` describes a
//! workload, `study` reruns the papers' experiments, and `report` shows the counts.

pub mod agent;
pub mod generate;
pub mod input;
pub mod model;
pub mod nfs;
pub mod paging;
pub mod replay;
pub mod report;
pub mod stats;
pub mod study;
pub mod trace;
