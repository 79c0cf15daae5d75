//! This module tunes how glibc's allocator takes memory from the kernel and gives it back. With the defaults, filling a
//! cache costs many system calls, and shrinking it may release nothing to other programs.
//!
//! Why the `unsafe` is sound: `malloc_trim` and `mallopt` take no pointer, and lock what they change.
#![cfg_attr(target_env = "gnu", expect(unsafe_code, reason = "calls into libc; see above"))]

/// glibc keeps freed blocks that lie between others until it is asked. musl does not.
pub fn release_free_pages() {
    #[cfg(target_env = "gnu")]
    // SAFETY: see the module's comment.
    unsafe {
        libc::malloc_trim(0);
    }
}

/// For a process that moves file data. glibc would give a message's buffer back only to fault it in again for the next.
pub fn keep_buffers() {
    #[cfg(target_env = "gnu")]
    set(&[(libc::M_MMAP_THRESHOLD, 4 << 20), (libc::M_TRIM_THRESHOLD, 16 << 20)]);
}

/// For a process that also fills a cache, before it starts threads. glibc grows every heap but its first by a system
/// call for each block.
pub fn prepare_for_cache() {
    keep_buffers();
    #[cfg(target_env = "gnu")]
    set(&[(libc::M_ARENA_MAX, 1)]);
}

#[cfg(target_env = "gnu")]
fn set(parameters: &[(libc::c_int, libc::c_int)]) {
    for &(parameter, value) in parameters {
        // SAFETY: see the module's comment.
        unsafe { libc::mallopt(parameter, value) };
    }
}
