//! Whole-system tests. They are one program, so that they link once.
#![expect(clippy::unwrap_used, reason = "a test fails by panicking")]

mod agents;
mod borrowers;
mod breakdowns;
mod cases;
mod command_line;
mod consistency;
mod deltas;
mod figures;
mod generator;
mod images;
mod kills;
mod layers;
mod leases;
mod locks;
mod namespace;
mod nfs;
mod paging;
mod pipelines;
mod policies;
mod prefetching;
mod prefixes;
mod questions;
mod random_traces;
mod requests;
mod scenarios;
mod security;
mod serve;
mod space;
mod stage;
mod stalls;
mod studies;
mod support;
mod traces;
mod trees;
mod watching;
