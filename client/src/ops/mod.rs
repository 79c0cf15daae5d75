//! The operations: all the code that waits for the server or the journal. It keeps no lasting state of its own. Each
//! operation is a function over the [`Context`], which holds the owners of state.
//!
//! The modules are listed from the bottom up, and each uses only those before it:
//!
//! - Sending data: `upload` sends one file, `batches` sends the queue with many files, and `write_back` chooses between
//!   them. `transfers` reads and writes past the cache. All of these use `deltas` to send less.
//! - Leases: `lending` shares them with the kernel, `unlock` tells the server of locks, `returns` gives leases back,
//!   `leased_call` makes the calls that bring them, and `trees` asks for many at once.
//! - What applications do: `statahead`, `lookups`, `open`, `handles`, `names`, `prefetch`, `scans`, `files`, `holes`,
//!   `copies`, `locks` and `paging`.
//! - Background tasks: `cleaner`, `conflict_copy`, `late`, `callbacks` and `session`.

mod backoff;
mod batches;
pub mod callbacks;
pub mod cleaner;
mod conflict_copy;
mod context;
pub mod copies;
mod deltas;
pub mod files;
pub mod handles;
pub mod holes;
pub mod late;
mod leased_call;
pub mod lending;
pub mod locks;
pub mod lookups;
pub mod names;
pub mod open;
pub mod paging;
pub mod prefetch;
mod returns;
pub mod scans;
pub mod session;
mod statahead;
mod transfers;
mod trees;
mod unlock;
mod upload;
pub mod write_back;

pub use context::Context;
