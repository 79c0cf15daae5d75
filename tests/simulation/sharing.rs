//! Programs that share a file by advisory locks, and by appending to it.

use std::time::Duration;

use spritefs_client::{Handle, OpenMode};
use spritefs_common::{Error, Result};
use spritefs_proto::Lock;

use crate::checker::{Hold, LOG};
use crate::workload::{CELL, FILES, Program, REPLACED, contents, values};
use crate::world::LEASE;

impl Program<'_> {
    pub async fn use_lock(&self, file: usize) -> Result<()> {
        let world = &self.wire.world;
        let (start, length) = world.draw(|random| (random.u64(..3), random.u64(1..4)));
        let (exclusive, whole_file) = (world.chance(0.7), world.chance(0.2));
        let lock = Lock { bytes: Some((start..start + length).into()), exclusive, whole_file, ..Default::default() };
        let mode = if world.chance(0.5) { OpenMode::Write } else { OpenMode::Read };
        let handle = self.open(FILES[file], mode).await?;
        let outcome = self.hold(&handle, file, lock).await;
        self.close(handle, outcome).await
    }

    async fn hold(&self, handle: &Handle, file: usize, lock: Lock) -> Result<()> {
        let (world, owner) = (&self.wire.world, self.wire.world.moment().order);
        let taken = self.client.locks().lock(handle, owner, lock, world.chance(0.5)).await;
        let (conflict, start) =
            self.finish(format_args!("lock f{file} {lock:?} {:?}", taken.as_ref().ok()), taken.clone()).await?;
        if conflict.is_some() {
            world.count("refused locks", 1);
            return Ok(());
        }
        for _ in 0..world.draw(|random| random.u8(1..4)) {
            tokio::time::sleep(world.span(Duration::from_secs(3))).await;
            // A read fails once the lock is lost, so one that succeeds shows it to have been held.
            let end = world.moment();
            self.read(handle, file, 0..1).await?;
            world.state().ledger.holds.push(Hold { owner, file, lock, span: start..end });
        }
        if world.chance(0.5) {
            self.finish(format_args!("unlock f{file}"), self.client.locks().unlock(handle, owner, lock).await).await?;
        }
        Ok(())
    }

    pub async fn append(&self) -> Result<()> {
        let (world, handle) = (&self.wire.world, self.open("log", OpenMode::Write).await?);
        let outcome = async {
            for _ in 0..world.draw(|random| random.u8(1..4)) {
                let value = world.moment().order;
                let (index, outcome) =
                    (self.begin_write(LOG, 0..0, value), self.client.append(&handle, &contents(value, 0..1)).await);
                self.end_write(index, format_args!("append {value}"), outcome).await?;
                tokio::time::sleep(world.span(Duration::from_millis(600))).await;
            }
            Ok(())
        };
        let outcome = outcome.await;
        self.close(handle, outcome).await
    }

    /// No lock has outlived its holder, and each append that no fault may have lost is there, once and whole.
    pub async fn inspect_sharing(&self) -> Result<()> {
        let world = &self.wire.world;
        for (name, whole_file) in FILES[..REPLACED].iter().flat_map(|name| [(name, false), (name, true)]) {
            let (handle, bytes) = (self.open(name, OpenMode::Read).await?, Some((0..u64::MAX).into()));
            let wanted = Lock { bytes, exclusive: true, whole_file, ..Default::default() };
            let mut in_way = self.client.locks().lock(&handle, 0, wanted, false).await?;
            // The locks of a process that has only just died stand until its lease lapses.
            let last_death = world.state().ledger.lives.iter().filter_map(|life| Some(life.ending?.0)).max();
            if in_way.is_some() && last_death.is_some_and(|died| world.moment().time < died + 2 * LEASE) {
                tokio::time::sleep(2 * LEASE).await;
                in_way = self.client.locks().lock(&handle, 0, wanted, false).await?;
            }
            if let Some(lock) = in_way {
                world.violation(format_args!("{lock:?} of {name} has outlived its holder"));
            }
            self.close(handle, Ok(())).await?;
        }
        let handle = self.open("log", OpenMode::Read).await?;
        let log = self.client.read(&handle, 0, u64::MAX).await?;
        let records = log.chunks(CELL).map(|record| values(record, 0..1)).collect::<Option<Vec<_>>>();
        let records = records.ok_or_else(|| Error::damaged("an append is torn"))?.concat();
        let violations = world.state().ledger.misplaced_appends(&records);
        violations.iter().for_each(|violation| world.violation(violation));
        self.close(handle, Ok(())).await
    }
}
