//! The caching client. Internal to spritefs: nothing here is a stable API.
//!
//! `cache` decides, without any I/O, what stays and what must leave. `files`, `names`, `write_back` and `callbacks`
//! act on those decisions through the `link` to the server, over any `transport`. `session` keeps that link up, `late`
//! deals with writes that outlived their lease, and `journal` keeps dirty data in NVRAM. `prefetch` fetches
//! ahead of applications, and `paging` serves a pager. `domains` joins the clients of several servers in one tree.
//! The cache also holds the `leases`, the `queue` of changes made under them, and `advisory` locks; `leased` and
//! `locking` make the calls that those need. `lending` lets a cache above this one, the kernel's, share in the leases.
//! `closed` knows the files whose data must reach the server before a rename, a link or a removal does, and
//! `interest` sends finished work early where other clients are looking. `reports` keeps the news of conflicts and losses.
//!
//! Locks, for each file: `operation` is held across a read, a write or the end of caching; `sending` across one
//! write-back, with no other lock taken under it. Neither is held across a call that can wait for a callback
//! that needs it.

mod advisory;
mod backoff;
mod by_file;
mod cache;
mod callbacks;
mod client;
mod closed;
mod config;
mod connector;
mod domains;
mod files;
mod handles;
mod holes;
mod interest;
mod journal;
mod late;
mod leased;
mod leases;
mod lending;
mod link;
mod locking;
mod names;
mod paging;
mod pipeline;
mod prefetch;
mod queue;
mod reports;
mod session;
mod traffic;
pub mod transport;
mod write_back;

pub use by_file::{ByFile, FileCounts, Flows};
pub use cache::{CACHE_FLOOR, Negotiation, Origin, Rival};
pub use client::Client;
pub use config::{ClientConfig, Consistency, Policy, Prefetch, Replacement};
pub use connector::Connector;
pub use domains::{Domains, check_domain, learn_prefixes};
pub use handles::{Handle, OpenMode};
pub use journal::{Journal, Retained};
pub use lending::{Borrower, Contents, Edition, Loan, Needs};
pub use names::Renaming;
pub use pipeline::Pipeline;
pub use prefetch::Sibling;
pub use traffic::{Cause, Fetch, ModelledLink, PrefetchCounts, Trades, Traffic};
pub use write_back::CLEANER_PERIOD;
