//! The lock behind group commit. A thread stops waiting for it once the holder has done that thread's work too.

use std::ops::{Deref, DerefMut};

use parking_lot::{Condvar, Mutex, MutexGuard};

pub struct GroupLock<T> {
    value: Mutex<T>,
    waiters: Mutex<usize>,
    ended: Condvar,
}

pub struct GroupGuard<'a, T> {
    value: MutexGuard<'a, T>,
    /// Dropped after the guard.
    end: End<'a, T>,
}

struct End<'a, T>(&'a GroupLock<T>);

impl<T> GroupLock<T> {
    pub fn new(value: T) -> GroupLock<T> {
        GroupLock { value: Mutex::new(value), waiters: Mutex::new(0), ended: Condvar::new() }
    }

    pub fn lock(&self) -> GroupGuard<'_, T> {
        self.lock_unless(|| false).expect("the lock is always wanted")
    }

    /// `is_done` is asked again whenever a holder unlocks.
    pub fn lock_unless(&self, is_done: impl Fn() -> bool) -> Option<GroupGuard<'_, T>> {
        let mut waiters = self.waiters.lock();
        while !is_done() {
            if let Some(value) = self.value.try_lock() {
                return Some(GroupGuard { value, end: End(self) });
            }
            *waiters += 1;
            self.ended.wait(&mut waiters);
            *waiters -= 1;
        }
        None
    }
}

impl<T> GroupGuard<'_, T> {
    pub fn is_awaited(&self) -> bool {
        *self.end.0.waiters.lock() > 0
    }
}

impl<T> Drop for End<'_, T> {
    fn drop(&mut self) {
        let _no_waiter_is_between_look_and_wait = self.0.waiters.lock();
        self.0.ended.notify_all();
    }
}

impl<T> Deref for GroupGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

impl<T> DerefMut for GroupGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.value
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicBool, Ordering};

    use super::*;

    #[test]
    fn a_waiter_whose_work_is_done_does_not_take_the_lock() {
        let (lock, is_done) = (GroupLock::new(()), AtomicBool::new(false));
        std::thread::scope(|scope| {
            let guard = lock.lock();
            let waiter = scope.spawn(|| lock.lock_unless(|| is_done.load(Ordering::SeqCst)).is_some());
            while !guard.is_awaited() {
                std::thread::yield_now();
            }
            is_done.store(true, Ordering::SeqCst);
            drop(guard);
            assert!(!waiter.join().unwrap());
        });
    }
}
