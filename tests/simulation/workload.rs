//! What the programs on a client do, and what they expect.

use std::ops::Range;
use std::time::Duration;

use spritefs_client::{Client, Handle, OpenMode};
use spritefs_common::{Error, ErrorKind, Result};

use crate::checker::{Moment, Read, Write};
use crate::names::HOMES;
use crate::network::Wire;

/// Files that everyone reads and writes in place, and from `REPLACED` on, those that are only ever replaced by rename.
pub const FILES: [&str; 6] = ["f0", "f1", "f2", "current", "home-0/current", "home-1/current"];
pub const REPLACED: usize = 3;
pub const CELL: usize = 512;
pub const CELLS: usize = 40;
pub const REPLACED_CELLS: usize = 12;

pub fn contents(value: u64, cells: Range<usize>) -> Vec<u8> {
    cells
        .map(|cell| [value, cell as u64].map(u64::to_le_bytes).as_flattened().repeat(CELL / 16))
        .collect::<Vec<_>>()
        .concat()
}

/// Past the end of the data, cells are 0. `None` if a cell is not wholly of one write.
pub fn values(data: &[u8], cells: Range<usize>) -> Option<Vec<u64>> {
    let mut chunks = data.chunks(CELL);
    let value = |cell| {
        let Some(bytes) = chunks.next() else { return Some(0) };
        let value = u64::from_le_bytes(*bytes.first_chunk()?);
        (bytes == [0; CELL] || bytes == contents(value, cell..cell + 1)).then_some(value)
    };
    cells.map(value).collect()
}

pub struct Program<'a> {
    pub wire: &'a Wire,
    pub client: &'a Client,
    pub is_ordered: bool,
    /// Whether the clients do what mounts do, so that documents and a spool join the work.
    pub is_eager: bool,
    /// Whether the server can run out of space, and can lose names that were not synced.
    pub is_cramped: bool,
    pub is_unbuffered: bool,
}

impl Program<'_> {
    /// A dead process completes nothing, though its code may run on for an instant.
    async fn stop_if_dead(&self) {
        if !self.wire.process.is_alive() {
            std::future::pending::<()>().await;
        }
    }

    pub async fn finish<T>(&self, what: std::fmt::Arguments<'_>, outcome: Result<T>) -> Result<(T, Moment)> {
        let Wire { world, host, .. } = self.wire;
        self.stop_if_dead().await;
        world.note(format_args!("{host}: {what}: {:?}", outcome.as_ref().map(drop).map_err(Error::to_string)));
        world.count("operations", 1);
        outcome.map(|value| (value, world.moment()))
    }

    /// For as long as there are faults.
    pub async fn run(&self) {
        let world = &self.wire.world;
        while world.state().has_faults {
            tokio::time::sleep(world.span(Duration::from_secs(3))).await;
            let (start, file) =
                (world.moment(), world.draw(|random| random.usize(..REPLACED).min(random.usize(..REPLACED))));
            let kinds = if world.is_mixed { 40 } else { 20 } + if self.is_ordered { 8 } else { 0 };
            let outcome = match world.draw(|random| random.u8(..kinds)) {
                _ if self.is_eager && world.chance(0.15) => self.work_on_documents().await,
                _ if self.is_eager && world.chance(0.2) => self.work_in_spool().await,
                0..=10 => self.use_file(file).await,
                11 => self.stat(file).await,
                12 | 13 => self.replace(REPLACED).await,
                14 | 15 => self.read_whole(REPLACED).await,
                16..=18 => self.change_names("").await,
                19 => self.fill().await,
                20..=27 => self.work_at_home().await,
                28..=32 => self.look_in(world.draw(|random| random.usize(..HOMES))).await,
                33 | 34 => self.move_branches().await,
                35..=37 => self.use_lock(file).await,
                38 | 39 => self.append().await,
                _ => self.deliver().await,
            };
            self.stop_if_dead().await;
            if let Err(error) = outcome.or_else(|error| self.excuse(error, start)) {
                world.violation(format_args!("host {} got {:?}: {error}", self.wire.host, error.kind()));
            }
        }
    }

    fn excuse(&self, error: Error, start: Moment) -> Result<()> {
        let (world, life) = (&self.wire.world, self.wire.life);
        let now = world.moment().time;
        let has_lapsed_since = |time| world.state().ledger.first_lapse(life, time) <= now;
        let is_fair = match error.kind() {
            ErrorKind::Unavailable => true,
            ErrorKind::NoSpace => self.is_cramped,
            // A full store can put off the conflict copy of an earlier process's data until the file is open again.
            ErrorKind::Conflict => {
                has_lapsed_since(Duration::ZERO) || (self.is_cramped && world.state().ledger.is_heir(life))
            }
            ErrorKind::Stale => has_lapsed_since(start.time),
            ErrorKind::NotFound => self.is_unbuffered && has_lapsed_since(start.time),
            _ => false,
        };
        world.count(if error.kind() == ErrorKind::NoSpace { "full disks" } else { "failed operations" }, 1);
        if is_fair { Ok(()) } else { Err(error) }
    }

    pub async fn open(&self, path: &str, mode: OpenMode) -> Result<Handle> {
        let outcome = self.client.open(path, mode).await;
        Ok(self.finish(format_args!("open {path} {mode:?}"), outcome).await?.0)
    }

    pub async fn close(&self, handle: Handle, outcome: Result<()>) -> Result<()> {
        let file = handle.file();
        let closed = self.client.close(handle).await;
        outcome.and(self.finish(format_args!("close {file}"), closed).await.map(drop))
    }

    async fn use_file(&self, file: usize) -> Result<()> {
        let world = &self.wire.world;
        let writes = world.chance(0.55);
        let handle = self.open(FILES[file], if writes { OpenMode::Write } else { OpenMode::Read }).await?;
        let (mut outcome, mut written) = (Ok(()), Vec::new());
        for _ in 0..world.draw(|random| random.u8(1..7)) {
            let first = world.draw(|random| random.usize(..CELLS));
            let cells = first..CELLS.min(first + world.draw(|random| random.usize(1..20)));
            outcome = match world.draw(|random| random.u8(..12)) {
                0..=5 if writes => self.write(&handle, file, cells, false).await.map(|index| written.push(index)),
                6 if writes => self.write(&handle, file, first..CELLS, true).await.map(|index| written.push(index)),
                7 | 8 if writes => self.fsync(&handle, &written).await,
                _ => self.read(&handle, file, cells).await,
            };
            if outcome.is_err() {
                break;
            }
            tokio::time::sleep(world.span(Duration::from_millis(600))).await;
        }
        self.close(handle, outcome).await
    }

    /// Returns its place in the ledger.
    pub fn begin_write(&self, file: usize, cells: Range<usize>, value: u64) -> usize {
        let (start, life) = (self.wire.world.moment(), self.wire.life);
        let writes = &mut self.wire.world.state().ledger.writes;
        writes.push(Write { life, file, cells, value, start, end: None, synced: None });
        writes.len() - 1
    }

    pub async fn end_write(&self, index: usize, what: std::fmt::Arguments<'_>, outcome: Result<()>) -> Result<usize> {
        let ((), end) = self.finish(what, outcome).await?;
        self.wire.world.state().ledger.writes[index].end = Some(end);
        Ok(index)
    }

    async fn write(&self, handle: &Handle, file: usize, cells: Range<usize>, truncates: bool) -> Result<usize> {
        let (offset, value) = ((cells.start * CELL) as u64, if truncates { 0 } else { self.wire.world.moment().order });
        let index = self.begin_write(file, cells.clone(), value);
        let outcome = match truncates {
            true => self.client.truncate(handle, offset).await,
            false => self.client.write(handle, offset, &contents(value, cells.clone())).await,
        };
        self.end_write(index, format_args!("write {value} to f{file} {cells:?}"), outcome).await
    }

    async fn fsync(&self, handle: &Handle, written: &[usize]) -> Result<()> {
        let outcome = self.client.fsync(handle).await;
        let ((), end) = self.finish(format_args!("fsync {}", handle.file()), outcome).await?;
        self.note_synced(written, end);
        Ok(())
    }

    pub fn note_synced(&self, written: &[usize], end: Moment) {
        let writes = &mut self.wire.world.state().ledger.writes;
        written.iter().for_each(|index| writes[*index].synced = writes[*index].synced.or(Some(end)));
    }

    pub fn saw(&self, file: usize, first_cell: usize, values: Vec<u64>, start: Moment, end: Moment) {
        self.wire.world.state().ledger.reads.push(Read { life: self.wire.life, file, first_cell, values, start, end });
    }

    pub async fn read(&self, handle: &Handle, file: usize, cells: Range<usize>) -> Result<()> {
        self.read_since(self.wire.world.moment(), handle, file, cells).await
    }

    async fn read_since(&self, start: Moment, handle: &Handle, file: usize, cells: Range<usize>) -> Result<()> {
        let outcome = self.client.read(handle, (cells.start * CELL) as u64, (cells.len() * CELL) as u64).await;
        let outcome = outcome.and_then(|data| {
            values(&data, cells.clone()).ok_or_else(|| Error::damaged(format!("garbage in file {file}")))
        });
        let (values, end) =
            self.finish(format_args!("read f{file} {cells:?} {:?}", outcome.as_ref().ok()), outcome.clone()).await?;
        if file >= REPLACED && values.iter().any(|value| *value == 0 || *value != values[0]) {
            return Err(Error::damaged(format!("a rename exposed a partial file: {values:?}")));
        }
        self.saw(file, cells.start, values, start, end);
        Ok(())
    }

    pub async fn read_whole(&self, file: usize) -> Result<()> {
        let start = self.wire.world.moment();
        let handle = self.open(FILES[file], OpenMode::Read).await.map_err(|error| match error.kind() {
            ErrorKind::NotFound => Error::damaged(format!("a file that is never removed is missing: {error}")),
            _ => error,
        })?;
        let outcome =
            self.read_since(start, &handle, file, 0..if file >= REPLACED { REPLACED_CELLS } else { CELLS }).await;
        self.close(handle, outcome).await
    }

    /// A size says that the cells past it are empty.
    async fn stat(&self, file: usize) -> Result<()> {
        let start = self.wire.world.moment();
        let outcome = self.client.stat(FILES[file]).await.map(|attributes| attributes.size as usize / CELL);
        let (first_cell, end) =
            self.finish(format_args!("stat f{file} {:?}", outcome.as_ref().ok()), outcome.clone()).await?;
        self.saw(file, first_cell, vec![0; CELLS - first_cell], start, end);
        Ok(())
    }

    pub async fn replace(&self, file: usize) -> Result<()> {
        let value = self.wire.world.moment().order;
        let draft = FILES[file].replace("current", &format!("draft-{value}"));
        let handle = self.open(&draft, OpenMode::CreateNew).await?;
        let written = self.client.write(&handle, 0, &contents(value, 0..REPLACED_CELLS)).await;
        self.close(handle, written).await?;
        let index = self.begin_write(file, 0..REPLACED_CELLS, value);
        let outcome = self.client.rename(&draft, FILES[file]).await;
        self.end_write(index, format_args!("rename {draft}"), outcome).await.map(drop)
    }

    /// None of these can be done twice, so a call that is applied twice, or not at all, fails.
    pub async fn change_names(&self, directory: &str) -> Result<()> {
        let [first, second, third] =
            ["a", "b", "c"].map(|letter| format!("{letter}-{}", self.wire.world.moment().order));
        let [first, second] = [first, second].map(|name| format!("{directory}{name}"));
        let handle = self.open(&first, OpenMode::CreateNew).await?;
        self.close(handle, Ok(())).await?;
        let client = self.client;
        let outcome = async {
            client.link(&first, &second).await?;
            client.remove_file(&first).await?;
            client.make_directory(&first).await?;
            client.rename(&second, format!("{first}/{third}")).await?;
            client.remove_file(format!("{first}/{third}")).await?;
            client.remove_directory(&first).await
        };
        let outcome = outcome.await.map_err(|error| match error.kind() {
            // Where names can be lost, so can the removal of one.
            ErrorKind::Exists | ErrorKind::NotEmpty | ErrorKind::NotDirectory => {
                Error::new(ErrorKind::NotFound, error.to_string())
            }
            _ => error,
        });
        self.finish(format_args!("names {first}"), outcome).await.map(drop)
    }

    /// Keeps the cleaner busy, and fills a small store.
    async fn fill(&self) -> Result<()> {
        let name = format!("filler-{}", self.wire.world.moment().order);
        let handle = self.open(&name, OpenMode::CreateNew).await?;
        let written =
            self.client.write(&handle, 0, &vec![1; self.wire.world.draw(|random| random.usize(..300_000))]).await;
        let synced = self.client.fsync(&handle).await;
        let outcome = self.close(handle, written.and(synced)).await;
        tokio::time::sleep(self.wire.world.span(Duration::from_secs(5))).await;
        let removed = self.client.remove_file(&name).await;
        outcome.and(self.finish(format_args!("remove {name}"), removed).await.map(drop))
    }
}
