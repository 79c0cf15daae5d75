//! What the client needs in order to move a file as its difference from a *base*, which is a similar file that both
//! sides have. This module does no I/O, and all that it knows is only a hint, since each result is checked by hash.
//!
//! `lineage` knows which files are likely to be alike, and how well that has held so far. `retired` keeps the contents
//! that have just been truncated, removed or outdated. `excerpt` finds where new bytes lie in a base.

mod excerpt;
mod lineage;
mod retired;

pub use excerpt::Excerpt;
pub use lineage::{Lineage, Search};
pub use retired::{Retired, Retirement};
