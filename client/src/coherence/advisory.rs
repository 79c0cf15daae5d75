//! The advisory locks that this client's programs hold on one file. No I/O.

use spritefs_proto::{Lock, LockPurpose};

#[derive(Clone, Copy)]
pub struct HeldLock {
    /// An owner's locks never conflict with each other: a new one takes the place of those that it covers.
    pub owner: u64,
    /// It ends when this is closed.
    pub handle: u64,
    pub lock: Lock,
}

#[derive(Clone, Default)]
pub struct Advisory {
    taken: Vec<HeldLock>,
    /// Those that lapsed with the lease. The file cannot be used until their owners let go of them.
    lost: Vec<HeldLock>,
    /// The server may have some of them, and so must be told of each change.
    is_published: bool,
}

impl Advisory {
    pub fn is_empty(&self) -> bool {
        self.taken.is_empty()
    }

    pub fn has_lost_any(&self) -> bool {
        !self.lost.is_empty()
    }

    pub fn locks(&self) -> Vec<Lock> {
        self.taken.iter().map(|taken| taken.lock).collect()
    }

    pub fn is_published(&self) -> bool {
        self.is_published
    }

    /// The server has been told that there are none.
    pub fn unpublish(&mut self) {
        self.is_published = false;
    }

    /// Returns the locks to tell the server of.
    pub fn publish(&mut self) -> Vec<Lock> {
        self.is_published = true;
        self.locks()
    }

    pub fn conflict(&self, owner: u64, lock: &Lock) -> Option<Lock> {
        self.in_way(owner, lock).next().map(|taken| taken.lock)
    }

    /// The locks that the client takes for itself keep out only other clients.
    pub fn in_way(&self, owner: u64, lock: &Lock) -> impl Iterator<Item = &HeldLock> {
        let is_programs = lock.purpose() == LockPurpose::Program;
        self.taken.iter().filter(move |taken| is_programs && taken.owner != owner && taken.lock.conflicts_with(lock))
    }

    pub fn take(&mut self, mut new: HeldLock) {
        self.release(new.owner, &new.lock);
        self.taken.retain(|old| {
            let (ours, theirs) = (new.lock.range(), old.lock.range());
            let is_alike = (old.owner, old.handle, Lock { bytes: new.lock.bytes, ..old.lock })
                == (new.owner, new.handle, new.lock);
            let joins = is_alike && (ours.start == theirs.end || ours.end == theirs.start);
            if joins {
                new.lock.bytes = Some((ours.start.min(theirs.start)..ours.end.max(theirs.end)).into());
            }
            !joins
        });
        self.taken.push(new);
    }

    /// Ends the owner's locks of this kind, as far as these bytes go.
    pub fn release(&mut self, owner: u64, lock: &Lock) {
        let cut = |old: &HeldLock| {
            let (gone, all) = (lock.range(), old.lock.range());
            let is_hit = old.owner == owner && old.lock.conflicts_with(&Lock { exclusive: true, ..*lock });
            let rest = if is_hit { [all.start..gone.start, gone.end..all.end] } else { [all, 0..0] };
            let old = *old;
            rest.into_iter()
                .filter(|rest| !rest.is_empty())
                .map(move |rest| HeldLock { lock: Lock { bytes: Some(rest.into()), ..old.lock }, ..old })
        };
        (self.taken, self.lost) = (self.taken.iter().flat_map(cut).collect(), self.lost.iter().flat_map(cut).collect());
    }

    pub fn locks_of(&self, owner: u64) -> impl Iterator<Item = Lock> {
        self.taken.iter().filter(move |taken| taken.owner == owner).map(|taken| taken.lock)
    }

    pub fn has_any_of(&self, handle: u64) -> bool {
        self.taken.iter().chain(&self.lost).any(|taken| taken.handle == handle)
    }

    pub fn has_any_by(&self, owner: u64) -> bool {
        self.taken.iter().chain(&self.lost).any(|taken| taken.owner == owner)
    }

    pub fn close(&mut self, handle: u64) {
        [&mut self.taken, &mut self.lost].into_iter().for_each(|locks| locks.retain(|taken| taken.handle != handle));
    }

    pub fn lapse(&mut self) {
        // A program that runs relies on no lock, and must be able to go on reading its file.
        self.lost.extend(self.taken.drain(..).filter(|taken| taken.lock.purpose() != LockPurpose::Running));
        self.is_published = false;
    }
}
