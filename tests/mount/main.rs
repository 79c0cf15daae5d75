//! Tests on real mounts. Where the machine lacks what one needs, it says that it was skipped; with `SPRITEFS_NO_SKIPS=1`
//! it fails instead. Those with very many files or commits use a twentieth of them, unless `SPRITEFS_FULL_SIZE=1`.
#![expect(clippy::unwrap_used, reason = "a test fails by panicking")]

mod buckets;
mod coherence;
mod commands;
mod costs;
mod failures;
mod ordering;
mod posix;
mod rig;
mod scale;
#[expect(dead_code, reason = "the system tests use the rest")]
#[path = "../system/support.rs"]
mod support;
