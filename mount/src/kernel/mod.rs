//! What the kernel has cached, and taking it back.
//!
//! `state` has the rules, and does no I/O. `answers` applies them to the kernel's requests. `recall` and `pages` send
//! the *notices* that make the kernel let go of what it has, and `relocation` makes it follow a directory that another
//! client has moved.

mod answers;
mod lookup_credit;
mod notices;
pub mod pages;
pub mod recall;
mod relocation;
mod state;

pub use answers::{Kernel, Lends};
pub use notices::Notices;
pub use recall::borrow_from;
pub use relocation::Relocator;
pub use state::{Busy, Described, Hazard, MOMENT, Named, PageUse, Pages, Place, RequestId, UNKNOWN};
