//! The changes to names and attributes that the server does not have yet, and the order that they must keep with file
//! data. This module does no I/O. The cached names themselves are with their leases, in `coherence`.

mod closed;
mod queue;
#[cfg(test)]
mod tests;

pub use closed::{ClosedFiles, Closing};
pub use queue::{Fate, LONGEST_RUN, Queue, directories, mentions};
