//! Tests on real mounts. Where the machine lacks what one needs, it says that it was skipped; with `SPRITEFS_NO_SKIPS=1`
//! it fails instead. Those with very many files or commits use a twentieth of them, unless `SPRITEFS_FULL_SIZE=1`.
//! Those that are random take their seeds from `SPRITEFS_SEEDS=FIRST..END`, if that is set.
#![expect(clippy::unwrap_used, reason = "a test fails by panicking")]

mod buckets;
mod coherence;
mod commands;
mod concurrent;
mod contention;
mod costs;
mod crashes;
mod failures;
mod model;
mod ordering;
mod posix;
mod predictions;
mod rig;
mod scale;
mod sharing;
#[expect(dead_code, reason = "the system tests use the rest")]
#[path = "../system/support.rs"]
mod support;
