//! Returning freed memory to the kernel.
//!
//! Why the `unsafe` is sound: `malloc_trim` takes no pointer, and may be called from any thread at any time.
#![cfg_attr(target_env = "gnu", expect(unsafe_code, reason = "a call into libc; see above"))]

/// glibc keeps freed blocks that lie between others until it is asked. musl does not.
pub fn release_free_pages() {
    #[cfg(target_env = "gnu")]
    // SAFETY: see the module's comment.
    unsafe {
        libc::malloc_trim(0);
    }
}
