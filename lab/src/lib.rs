//! Traces, and what can be learnt from them. Internal to spritefs: nothing here is a stable API.
//!
//! `trace` reads and `generate` invents events. `model` is a plain file system that says what each should do.
//! `replay` does them through the real client and server, and `report` shows the counts.

pub mod generate;
pub mod model;
pub mod replay;
pub mod report;
pub mod stats;
pub mod trace;
