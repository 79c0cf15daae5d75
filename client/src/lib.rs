//! The caching client. It is internal to spritefs: nothing here is a stable API.
//!
//! [`Client`] is a thin front for `ops`, which has all the code that waits for the server. The operations work on these
//! owners of state, none of which calls an operation back:
//!
//! - `data` has the cached blocks, and decides which of them make way.
//! - `coherence` has each file's consistency state, and the leases with the names that they cover.
//! - `names` has the queue of changes to names that the server lacks.
//! - `deltas` knows which files are alike, so that one can travel as its difference from another.
//! - `cache` puts those four under one lock, and has the rules that span them.
//! - `journal` keeps the dirty data and the queue in NVRAM, under a lock of its own.
//! - `link` has the session, and makes calls over any `transport`.
//! - `prediction` proposes which files to prefetch, and `scans` runs ahead of programs that go through files in order.
//! - `counts` has the traffic, and `reports` has the news of conflicts and losses.
//!
//! [`Domains`] joins the clients of several servers in one tree, and [`Connector`] makes them.

mod borrower;
mod cache;
mod call_numbers;
mod client;
mod coherence;
mod config;
mod connector;
mod counts;
mod data;
mod deltas;
mod domains;
mod handle;
mod journal;
mod link;
mod names;
mod ops;
mod prediction;
mod reports;
mod scans;
mod status;
pub mod transport;

pub use borrower::{Borrower, Contents, DataVersion, Loan, Needs};
pub use client::Client;
pub use coherence::{Origin, Permissions};
pub use config::{CACHE_FLOOR, ClientConfig, Consistency, Negotiation, Pipeline, Policy, Prefetch, Replacement, Rival};
pub use connector::Connector;
pub use counts::{ByFile, Cause, Fetch, FileCounts, Flows, ModelledLink, PrefetchCounts, Trades, Traffic};
pub use domains::Domains;
pub use handle::{Handle, OpenMode};
pub use journal::{Journal, Retained};
pub use ops::cleaner::{CLEANER_PERIOD, Cleaner};
pub use ops::lending::Lender;
pub use ops::locks::Locks;
pub use ops::names::Renaming;
pub use ops::paging::{FRAME_COST, Paging};
pub use ops::prefetch::Prefetching;
pub use scans::listing_position;
pub use status::Status;
pub use transport::{check_domain, learn_prefixes};
