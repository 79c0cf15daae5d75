//! Running ahead of programs that go through files in order. This module does no I/O: it turns what programs do into
//! [`Job`]s, which `ops::scans` carries out.
//!
//! `stream` follows one long file. A *scan* covers many: `walk` lists directories, `statahead` leases the files of a
//! huge one, and `sweep` fetches small files. Those earn the right to guess by what the program has really used, so that
//! what is fetched in vain never comes to much more than that. A pause ends a scan, and with it what was earned.

mod order;
mod statahead;
mod stream;
mod sweep;
mod under_way;
mod walk;

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::time::Duration;

pub use order::listing_position;
use parking_lot::Mutex;
use spritefs_common::{FileId, Time};
pub use statahead::Named;
use statahead::Statahead;
pub use stream::{STRIDE, Stream, WIDEST_WINDOW};
use sweep::Sweep;
pub use sweep::{LARGEST_FILE, Sibling};
use tokio::sync::Notify;
use under_way::UnderWay;
pub use under_way::WHOLE;
use walk::Walk;

/// Longer than a few slow round trips, and shorter than a person takes between commands.
const PAUSE: Duration = Duration::from_secs(2);

pub enum Job {
    ReadAhead(FileId, Range<u64>),
    /// Small files, which share one call.
    Fetch(Vec<Sibling>),
    List(FileId),
    /// [`Scans::next_behind`] says which bytes.
    WriteBehind(FileId),
}

/// A program's read of a small file.
pub struct SmallRead {
    pub directory: FileId,
    pub file: FileId,
    pub bytes: u64,
    /// It begins at the start, which the cache lacks.
    pub is_uncached: bool,
}

#[derive(Default)]
pub struct Scans {
    walk: Walk,
    sweep: Sweep,
    statahead: Statahead,
    /// The part of a huge directory that was last leased ahead, which a sweep is to go on with.
    leased_ahead: Option<(FileId, Vec<Named>)>,
    last_step: Option<Time>,
    under_way: UnderWay,
    /// The files that have a job of writing behind, each with the bytes that it has yet to take.
    behind: BTreeMap<FileId, Option<Range<u64>>>,
    jobs: VecDeque<Job>,
}

impl Scans {
    pub fn note_arrived(&mut self, file: FileId, bytes: Range<u64>) {
        self.under_way.end(file, bytes);
    }

    pub fn read_ahead(&mut self, file: FileId, bytes: Range<u64>) {
        self.jobs.extend(self.under_way.begin(file, bytes).into_iter().map(|piece| Job::ReadAhead(file, piece)));
    }

    pub fn write_behind(&mut self, file: FileId, bytes: Range<u64>) {
        if self.behind.insert(file, Some(bytes)).is_none() {
            self.jobs.push_back(Job::WriteBehind(file));
        }
    }

    /// Returns nothing once the file's job is done.
    pub fn next_behind(&mut self, file: FileId) -> Option<Range<u64>> {
        let bytes = self.behind.remove(&file)??;
        self.behind.insert(file, None);
        Some(bytes)
    }

    pub fn enter_directory(&mut self, directory: FileId, parent: Option<FileId>, now: Time) {
        self.step(now);
        self.walk.enter(directory, parent);
        self.list_ahead(now);
    }

    /// A program has listed a directory that has these inside it.
    pub fn note_listed(&mut self, inside: Vec<FileId>, now: Time) {
        self.step(now);
        self.walk.find(inside.into_iter());
        self.list_ahead(now);
    }

    /// Ends a [`Job::List`]. Each listing that arrives starts others, whether or not the program is still there.
    pub fn note_listed_ahead(&mut self, directory: FileId, inside: Vec<FileId>, now: Time) {
        self.under_way.end(directory, WHOLE);
        self.walk.arrive();
        self.walk.find(inside.into_iter());
        self.list_ahead(now);
    }

    /// The files to ask for leases of, with the one that a program has `missed`. [`Statahead::advance`] has the rest.
    pub fn lease_ahead(
        &mut self,
        (directory, missed): (FileId, &Named),
        count: usize,
        now: Time,
        files: impl FnOnce() -> Vec<Named>,
    ) -> Vec<FileId> {
        self.step(now);
        let mut window = self.statahead.advance(directory, missed, count, files);
        let ahead = Vec::from_iter(window.iter().map(|(_, file)| *file));
        if !ahead.is_empty() {
            window.sort_unstable();
            self.sweep.forget(directory);
            self.leased_ahead = Some((directory, window));
        }
        ahead
    }

    /// Writers have sent data in bulk. Fetches of those files had come back empty, so they are worth asking for again.
    pub fn note_written_back(&mut self) {
        self.sweep.forget_all();
    }

    /// `uncached` gives the files that the cache lacks, of those that it is given or else of the whole directory. At most
    /// `room` bytes may wait unread.
    pub fn note_small_read(
        &mut self,
        read: SmallRead,
        room: u64,
        now: Time,
        uncached: impl FnOnce(Option<Vec<Named>>) -> Vec<Sibling>,
    ) {
        let SmallRead { directory, file, bytes, is_uncached } = read;
        self.step(now);
        if self.walk.has_entered(directory) {
            let is_miss = is_uncached && !self.under_way.has_any(file, &WHOLE);
            let uncached = || uncached(self.leased_ahead.take_if(|(of, _)| *of == directory).map(|(_, files)| files));
            for batch in self.sweep.advance(sweep::Read { directory, file, bytes, is_miss }, room, uncached) {
                batch.iter().for_each(|sibling| _ = self.under_way.begin(sibling.file, WHOLE));
                self.jobs.push_back(Job::Fetch(batch));
            }
        }
    }

    fn has_paused(&self, now: Time) -> bool {
        self.last_step.is_some_and(|last| now > last.after(PAUSE))
    }

    fn step(&mut self, now: Time) {
        if self.has_paused(now) {
            self.walk.end();
            (self.sweep, self.statahead, self.leased_ahead) = Default::default();
        }
        self.last_step = Some(now);
    }

    fn list_ahead(&mut self, now: Time) {
        while !self.has_paused(now)
            && let Some(directory) = self.walk.next()
        {
            self.under_way.begin(directory, WHOLE);
            self.jobs.push_back(Job::List(directory));
        }
    }
}

/// [`Scans`] under a lock, which is taken before the cache's, with the events that tasks wait for.
#[derive(Default)]
pub struct Scanner {
    scans: Mutex<Scans>,
    has_jobs: Notify,
    arrived: Notify,
}

impl Scanner {
    /// Wakes the task that carries out jobs, if that has made any.
    pub fn tell<T>(&self, event: impl FnOnce(&mut Scans) -> T) -> T {
        let mut scans = self.scans.lock();
        let outcome = event(&mut scans);
        if !scans.jobs.is_empty() {
            self.has_jobs.notify_one();
        }
        outcome
    }

    /// For the end of a job, which reads may be waiting for.
    pub fn tell_of_arrival(&self, event: impl FnOnce(&mut Scans)) {
        self.tell(event);
        self.arrived.notify_waiters();
    }

    pub fn take_job(&self) -> Option<Job> {
        self.scans.lock().jobs.pop_front()
    }

    pub async fn next_job(&self) -> Job {
        loop {
            match self.take_job() {
                Some(job) => return job,
                None => self.has_jobs.notified().await,
            }
        }
    }

    pub async fn until_arrived(&self, file: FileId, bytes: &Range<u64>) {
        loop {
            let arrived = self.arrived.notified();
            if !self.scans.lock().under_way.has_any(file, bytes) {
                return;
            }
            arrived.await;
        }
    }
}
