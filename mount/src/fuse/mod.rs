//! The adapter for the fuser crate. It only translates: `requests` on the way in, and `replies` on the way out.

mod adapter;
mod polling;
mod replies;
mod requests;

pub use adapter::Adapter;
