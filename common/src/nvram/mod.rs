//! The NVRAM seam: a region in which a store survives the process, and a sync makes it survive a power cut.

mod mapped;
mod watermark;

pub use mapped::MappedNvram;
pub use watermark::Watermark;

use crate::Result;

/// Offsets must lie within [`Nvram::bytes`].
pub trait Nvram: Send {
    /// Where the region is, for messages.
    fn place(&self) -> String;
    fn bytes(&self) -> &[u8];
    fn store(&mut self, offset: usize, bytes: &[u8]);
    /// Stores eight aligned bytes, after all earlier stores. No crash leaves a part of them.
    fn store_word(&mut self, offset: usize, word: u64);
    fn sync(&mut self) -> Result<()>;
    /// Makes the region `length` zero bytes. A crash meanwhile leaves any mix of old and new.
    fn erase(&mut self, length: usize) -> Result<()>;
}

/// A region that lasts as long as the process, for replay.
#[derive(Default)]
pub struct MemoryNvram(Vec<u8>);

impl Nvram for MemoryNvram {
    fn place(&self) -> String {
        "NVRAM in memory".into()
    }

    fn bytes(&self) -> &[u8] {
        &self.0
    }

    fn store(&mut self, offset: usize, bytes: &[u8]) {
        self.0[offset..offset + bytes.len()].copy_from_slice(bytes);
    }

    fn store_word(&mut self, offset: usize, word: u64) {
        self.store(offset, &word.to_le_bytes());
    }

    fn sync(&mut self) -> Result<()> {
        Ok(())
    }

    fn erase(&mut self, length: usize) -> Result<()> {
        self.0 = vec![0; length];
        Ok(())
    }
}
