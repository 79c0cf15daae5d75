//! A lock that a waiter can leave once the holder has done its work for it.

use std::ops::{Deref, DerefMut};

use parking_lot::{Condvar, Mutex, MutexGuard};

pub struct Turns<T> {
    value: Mutex<T>,
    waiters: Mutex<usize>,
    ended: Condvar,
}

pub struct Turn<'a, T> {
    value: MutexGuard<'a, T>,
    /// Dropped after the guard.
    end: End<'a, T>,
}

struct End<'a, T>(&'a Turns<T>);

impl<T> Turns<T> {
    pub fn new(value: T) -> Turns<T> {
        Turns { value: Mutex::new(value), waiters: Mutex::new(0), ended: Condvar::new() }
    }

    pub fn take(&self) -> Turn<'_, T> {
        self.take_unless(|| false).expect("the turn is always wanted")
    }

    /// `is_done` is asked again whenever a turn ends.
    pub fn take_unless(&self, is_done: impl Fn() -> bool) -> Option<Turn<'_, T>> {
        let mut waiters = self.waiters.lock();
        while !is_done() {
            if let Some(value) = self.value.try_lock() {
                return Some(Turn { value, end: End(self) });
            }
            *waiters += 1;
            self.ended.wait(&mut waiters);
            *waiters -= 1;
        }
        None
    }
}

impl<T> Turn<'_, T> {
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

impl<T> Deref for Turn<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

impl<T> DerefMut for Turn<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.value
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicBool, Ordering};

    use super::*;

    #[test]
    fn a_waiter_whose_work_is_done_takes_no_turn() {
        let (turns, is_done) = (Turns::new(()), AtomicBool::new(false));
        std::thread::scope(|scope| {
            let turn = turns.take();
            let waiter = scope.spawn(|| turns.take_unless(|| is_done.load(Ordering::SeqCst)).is_some());
            while !turn.is_awaited() {
                std::thread::yield_now();
            }
            is_done.store(true, Ordering::SeqCst);
            drop(turn);
            assert!(!waiter.join().unwrap());
        });
    }
}
