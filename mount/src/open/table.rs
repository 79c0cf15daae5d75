//! The numbers by which the kernel refers to what it has open.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use fuser::Errno;
use parking_lot::Mutex;

use crate::failure::Outcome;

/// What the kernel has open, by the number that it was given.
pub struct HandleTable<T> {
    last: AtomicU64,
    open: Mutex<BTreeMap<u64, Arc<T>>>,
}

impl<T> Default for HandleTable<T> {
    fn default() -> HandleTable<T> {
        HandleTable { last: AtomicU64::new(0), open: Mutex::default() }
    }
}

impl<T> HandleTable<T> {
    pub fn add(&self, open: T) -> u64 {
        let number = self.last.fetch_add(1, Ordering::Relaxed) + 1;
        self.open.lock().insert(number, Arc::new(open));
        number
    }

    pub fn get(&self, number: u64) -> Outcome<Arc<T>> {
        Ok(self.open.lock().get(&number).cloned().ok_or(Errno::EBADF)?)
    }

    pub fn recent(&self, suits: impl Fn(&T) -> bool) -> Option<Arc<T>> {
        const LOOKED_AT: usize = 64;
        self.open.lock().values().rev().take(LOOKED_AT).find(|open| suits(open)).cloned()
    }

    pub fn find_map<F>(&self, look: impl Fn(&T) -> Option<F>) -> Option<F> {
        self.open.lock().values().find_map(|open| look(open))
    }

    pub fn all(&self) -> Vec<Arc<T>> {
        self.open.lock().values().cloned().collect()
    }

    pub fn take(&self, number: u64) -> Outcome<Arc<T>> {
        Ok(self.open.lock().remove(&number).ok_or(Errno::EBADF)?)
    }
}
