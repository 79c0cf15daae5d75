//! These limits bound what a trace may ask for, so that a garbled one cannot exhaust memory or disk. Each is far above
//! real use, and input that passes one is refused before any replay starts.

use spritefs_common::units::{GIB, MIB, TIB, show_count, spell_size};
use spritefs_common::{Error, Result};

/// `strace -xx -s 1000000` still fits.
pub const LINE_BYTES: usize = 4 * MIB as usize;
pub const PATH_DEPTH: u64 = 256;
/// The longest name of a client, a pid or a handle.
pub const LABEL_BYTES: u64 = 255;
pub const CLIENTS: u64 = 10_000;
pub const OPEN_FILES: u64 = 1_000_000;
/// The largest single read or write. Linux moves at most 2 GiB in one call.
pub const TRANSFER_BYTES: u64 = 16 * GIB;
/// The most of a program that the pager treats as code. The rest of a larger one is taken to be symbols.
pub const TEXT_BYTES: u64 = 256 * MIB;
/// What all files hold at one time, holes aside.
pub const LIVE_BYTES: u64 = 256 * GIB;
/// All reads and writes together.
pub const TOTAL_BYTES: u64 = 16 * TIB;

pub fn check_count(count: u64, limit: u64, what: &str, remedy: &str) -> Result<()> {
    if count <= limit {
        return Ok(());
    }
    Err(Error::invalid(format!("{} {what}, and the limit is {}; {remedy}", show_count(count), show_count(limit))))
}

pub fn check_bytes(bytes: u64, limit: u64, what: &str, remedy: &str) -> Result<()> {
    if bytes <= limit {
        return Ok(());
    }
    Err(Error::invalid(format!("{what} {} bytes, and the limit is {}; {remedy}", show_count(bytes), spell_size(limit))))
}
