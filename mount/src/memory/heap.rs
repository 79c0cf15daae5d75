//! Keeping the process's real size near what the cache believes that it takes.
//!
//! The cache holds buffers of all sizes up to 1 MiB. The holes that small ones leave in the heap are of no use to large
//! ones, so the process can grow while the cache does not. When it grows too far, the free pages go back to the kernel.
//! What that does not recover is charged to the cache, which shrinks by as much.

use spritefs_common::units::MIB;

/// How much the process's heap may exceed the cache's ceiling. The rest of the promised 64 MiB is for the code, and for
/// growth between two looks.
const ALLOWANCE: u64 = 28 * MIB;
/// Releasing pages takes a walk of the heap, so the process must have grown by this much since the last time.
const STEP: u64 = 6 * MIB;

pub struct HeapWatch {
    ceiling: u64,
    /// The process's least size since the last release.
    least: u64,
    charge: u64,
}

impl HeapWatch {
    pub fn new(ceiling: u64) -> HeapWatch {
        HeapWatch { ceiling, least: 0, charge: 0 }
    }

    /// Returns the ceiling that the cache must keep to. `release` gives the free pages back, and returns the new size.
    pub fn look(&mut self, mut size: u64, release: impl FnOnce() -> u64) -> u64 {
        let limit = self.ceiling.saturating_add(ALLOWANCE);
        if size > limit.max(self.least + STEP) {
            size = release();
            self.least = size;
            self.charge = (self.charge + (size + STEP).saturating_sub(limit)).min(self.ceiling / 2);
        }
        self.least = self.least.min(size);
        self.charge = self.charge.saturating_sub(limit.saturating_sub(size + 2 * STEP));
        self.ceiling - self.charge
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cache_pays_for_what_a_release_does_not_recover_until_the_process_has_shrunk() {
        let (mut watch, mut releases) = (HeapWatch::new(200 * MIB), 0);
        let looks = [(220, 0), (230, 210), (230, 229), (232, 0), (236, 232), (220, 0), (206, 0), (100, 0)];
        let ceilings = looks.map(|(size, after)| watch.look(size * MIB, || (releases += 1, after * MIB).1) / MIB);
        assert_eq!((ceilings, releases), ([200, 200, 193, 193, 183, 183, 193, 200], 3));
    }
}
