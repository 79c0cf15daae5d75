//! These are the numbers that the papers published, which reports show beside ours. Curves were read off plots, and are
//! accurate to about half a point. NaN marks a point that a paper does not give.

use spritefs_common::units::{KIB, MIB};

const NONE: f64 = f64::NAN;

/// Baker et al., "Measurements of a Distributed File System" (1991): traces 1, 2 and 5 to 8. Curves are in percent, at
/// the bounds in [`crate::stats`].
pub mod workload {
    pub const USERS: [u64; 2] = [36, 50];
    pub const OPENS: [u64; 2] = [124_508, 275_140];
    pub const TRUNCATES: [u64; 2] = [4_198, 7_604];
    pub const DELETES: [u64; 2] = [15_762, 30_691];
    pub const MEGABYTES_READ: [u64; 2] = [822, 2_320];
    pub const MEGABYTES_WRITTEN: [u64; 2] = [476, 626];
    pub const ACTIVE_USERS: &str = "9.1";
    pub const WRITE_SHARING_OPENS: &str = "0.18 to 0.56%";
    pub const RECALLING_OPENS: &str = "0.79 to 3.35%";
    /// Of accesses, of bytes; whole, sequential, random. Over all eight traces.
    pub const ACCESSES: [[u8; 5]; 3] = [[88, 80, 78, 19, 3], [11, 19, 67, 29, 4], [1, 1, 0, 0, 100]];
    pub const SIZES_BY_ACCESS: [u8; 7] = [9, 33, 58, 77, 96, 99, 100];
    pub const SIZES_BY_BYTES: [u8; 7] = [0, 2, 6, 15, 41, 67, 96];
    pub const RUNS_BY_COUNT: [u8; 7] = [24, 46, 78, 90, 99, 100, 100];
    pub const RUNS_BY_BYTES: [u8; 7] = [0, 2, 12, 22, 49, 73, 98];
    pub const OPEN_DURATIONS: [u8; 7] = [25, 59, 71, 80, 91, 97, 99];
    pub const FILE_LIFETIMES: [u8; 7] = [48, 66, 72, 76, 88, 94, 97];
    /// From the NVRAM paper: what a write-back delay of that length absorbs.
    pub const BYTE_LIFETIMES: [&str; 7] = ["-", "-", "35-52%", "36-53%", "-", "-", "55-74%"];
}

// Baker et al., "Non-Volatile Memory for Fast, Reliable File Systems" (1992). Percent of bytes that reach the server.

/// In seconds.
pub const DELAYS: [u64; 6] = [30, 120, 480, 1_920, 7_200, 28_800];
pub const TYPICAL_BY_DELAY: [[f64; 6]; 2] =
    [[48.5, 46.1, 41.3, 35.4, 32.6, 26.4], [65.4, 60.8, 55.0, 46.6, 45.3, 44.9]];
pub const SIMULATIONS_BY_DELAY: [[f64; 6]; 2] =
    [[88.3, 67.6, 8.7, 6.9, 6.5, 5.9], [95.3, 72.3, 27.7, 19.0, 16.4, 15.2]];
/// Overwritten, deleted, called back, write-shared, remaining.
pub const FATES: [f64; 5] = [7.36, 58.27, 16.56, 0.36, 20.17];

pub const NVRAM_SIZES: [u64; 6] = [128 * KIB, 512 * KIB, MIB, 2 * MIB, 4 * MIB, 8 * MIB];
pub const TYPICAL_BY_SIZE: [[f64; 6]; 2] = [[47.8, 42.4, 41.0, 38.9, 35.2, 29.3], [69.7, 56.2, 50.9, 47.9, 46.3, 44.8]];
pub const SIMULATIONS_BY_SIZE: [[f64; 6]; 2] =
    [[87.6, 81.6, 75.7, 64.5, 43.9, 16.6], [95.6, 90.8, 85.6, 76.2, 57.9, 22.3]];
/// LRU, random, omniscient.
pub const TRACE_7_BY_REPLACEMENT: [[f64; 6]; 3] =
    [[83.5, 66.2, 58.9, 53.8, 47.7, 43.3], [85.7, 67.6, 60.6, 55.1, 49.9, 45.2], [69.7, 56.2, 50.9, 45.2, 40.4, 36.1]];

/// Reads and writes together, on trace 7, by the memory added to a volatile cache.
pub const ADDED: [u64; 6] = [0, 512 * KIB, MIB, 2 * MIB, 4 * MIB, 8 * MIB];
/// Volatile, write-aside, unified.
pub const ADDED_TO_8_MIB: [[f64; 6]; 3] =
    [[45.8, NONE, 44.4, NONE, 38.8, 35.6], [NONE, 45.1, 43.6, 42.5, 41.2, 40.6], [NONE, 44.6, 41.4, 38.6, 35.2, 30.2]];
/// Volatile, unified.
pub const ADDED_TO_16_MIB: [[f64; 6]; 2] = [[35.6, NONE, NONE, NONE, 34.6, 33.6], [NONE, 34.6, 32.7, 31.5, 29.9, 27.3]];

/// Percent of segment writes, on /user6 and /user1.
pub const PARTIAL_SEGMENTS: [f64; 2] = [97.0, 90.0];
/// The second is the share that fsync forced, which is all that the paper's buffer saves.
pub const SAVED_BY_BUFFER: [f64; 2] = [90.0, 18.0];

// Nelson, "Virtual Memory vs. The File System" (1990).

/// In MiB, with the kernel.
pub const ECD_MEMORIES: [u64; 5] = [10, 11, 12, 14, 16];
pub const KERNEL_MEMORY: u64 = 1_332 * KIB;
/// In MiB.
pub const ECD_LARGEST_CACHE: [f64; 5] = [5.6, 6.4, 6.9, 8.7, 8.8];
/// The cache's asks and grants, and the pager's.
pub const ECD_TRADES: [[u64; 4]; 5] = [
    [8125, 1810, 2942, 1846],
    [7105, 1889, 2610, 1967],
    [5840, 1964, 2555, 2075],
    [4012, 1957, 2669, 2162],
    [3652, 1937, 2629, 2229],
];
pub const IFS_MEMORY: u64 = 8 * MIB - KERNEL_MEMORY;
/// In seconds.
pub const IFS_SLEEPS: [u64; 4] = [1, 5, 10, 30];
/// With no penalty, and with one of 120 s.
pub const IFS_PAGE_INS: [[f64; 4]; 2] = [[173.0, 437.0, 1605.0, 1250.0], [1.0, 0.0, 0.0, 0.0]];
pub const IFS_RESPONSE_SECONDS: [[f64; 4]; 2] = [[0.1, 0.8, 5.9, 15.8], [0.03, 0.02, 0.01, 0.03]];

// Griffioen and Appleton, "Reducing File System Latency using a Predictive Approach" (1994).

/// A minimum chance, and the accuracy at it.
pub const ACCURACY_AT_CHANCE: (u32, f64) = (65, 80.0);
