//! Traces, and what can be learnt from them. Internal to spritefs: nothing here is a stable API.
//!
//! `trace` reads and `generate` invents events. `model` is a plain file system that says what each should do.
//! `input` accounts for the trace's bytes.
//! `replay` does them through the real client and server, with `paging` as each client's virtual memory, or
//! through `nfs`, a model of the NFS client. `study` reruns the papers' experiments, and `report` shows the counts.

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
