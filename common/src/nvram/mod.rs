//! NVRAM (non-volatile memory) is where clients and servers keep data that must outlive a crash. The [`Nvram`] trait
//! describes it as a region of bytes: a store survives the process, and a sync makes it survive a power cut. Real
//! processes use a mapped file, and a replay can use plain memory.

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
    /// Changes whenever unsynced stores may have been lost: at a restart of the machine, or on another one.
    fn boot(&self) -> u64;
    fn store(&mut self, offset: usize, bytes: &[u8]);
    /// Stores eight aligned bytes, after all earlier stores. No crash leaves a part of them.
    fn store_word(&mut self, offset: usize, word: u64);
    fn sync(&mut self) -> Result<()>;
    /// Whether a sync waits for no device, so that it needs no thread of its own.
    fn is_in_memory(&self) -> bool {
        false
    }
    /// Makes the region `length` zero bytes. A crash meanwhile leaves any mix of old and new.
    fn erase(&mut self, length: usize) -> Result<()>;
}

/// Whether a region starts with `magic`, give or take a byte or two: then it is ours and damaged, not somebody else's.
pub fn resembles(bytes: &[u8], magic: &[u8; 8]) -> bool {
    bytes.iter().zip(magic).filter(|(found, expected)| found == expected).count() >= 6
}

/// A region that lasts as long as the process, for replay.
#[derive(Default)]
pub struct MemoryNvram(Vec<u8>, Option<String>);

impl MemoryNvram {
    pub fn holding(bytes: Vec<u8>) -> MemoryNvram {
        MemoryNvram(bytes, None)
    }

    /// Stands for a file that is missing.
    pub fn absent(place: String) -> MemoryNvram {
        MemoryNvram(Vec::new(), Some(place))
    }
}

impl Nvram for MemoryNvram {
    fn place(&self) -> String {
        self.1.clone().unwrap_or("NVRAM in memory".into())
    }

    fn bytes(&self) -> &[u8] {
        &self.0
    }

    fn boot(&self) -> u64 {
        0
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

    fn is_in_memory(&self) -> bool {
        true
    }

    fn erase(&mut self, length: usize) -> Result<()> {
        self.0 = vec![0; length];
        Ok(())
    }
}
