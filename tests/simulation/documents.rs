//! Programs that save files whole, each version much like the last, so that those travel as deltas. They also
//! have the server copy such files.

use std::time::Duration;

use spritefs_client::OpenMode;
use spritefs_common::{Error, Result};

use crate::names::HOMES;
use crate::workload::Program;

const SHARED: &str = "document";
const BYTES: usize = 9000;

/// A file that one program has saved and synced for the last time.
#[derive(Clone)]
pub struct Document {
    life: usize,
    path: String,
    value: u64,
}

/// The same noise for all values, with the value at its start and at a place of its own.
fn text(value: u64) -> Vec<u8> {
    let (mut noise, stamp) = (vec![0; BYTES], value.to_le_bytes());
    fastrand::Rng::with_seed(1).fill(&mut noise);
    let (head, tail) = noise.split_at(value as usize * 61 % BYTES);
    [&stamp, head, &stamp.repeat(value as usize % 40), tail].concat()
}

fn value_of(path: &str, data: &[u8]) -> Result<u64> {
    let value = data.first_chunk().map(|stamp| u64::from_le_bytes(*stamp)).filter(|value| data == text(*value));
    value.ok_or_else(|| Error::damaged(format!("{path} has {} bytes of garbage", data.len())))
}

impl Program<'_> {
    /// An unordered client sends a file's data ahead of its rename only if that replaces another file.
    pub async fn save_first_document(&self) -> Result<()> {
        self.save(SHARED, 0).await
    }

    pub async fn work_on_documents(&self) -> Result<()> {
        match self.wire.world.draw(|random| random.u8(..5)) {
            4 => self.copy_shared().await,
            0 => self.save_by_rename(SHARED, self.wire.world.moment().order).await,
            1 => self.revise_own().await,
            _ => self.load(SHARED).await.map(drop),
        }
    }

    /// Returns the value of which it is the text.
    async fn load(&self, path: &str) -> Result<u64> {
        let handle = self.open(path, OpenMode::Read).await?;
        let data = self.client.read(&handle, 0, u64::MAX).await;
        value_of(path, &self.close(handle, Ok(())).await.and(data)?)
    }

    async fn save(&self, path: &str, value: u64) -> Result<()> {
        let handle = self.open(path, OpenMode::Create).await?;
        let saved = async {
            self.client.truncate(&handle, 0).await?;
            self.client.write(&handle, 0, &text(value)).await?;
            self.client.fsync(&handle).await
        };
        let saved = saved.await;
        self.close(handle, saved).await
    }

    async fn save_by_rename(&self, path: &str, value: u64) -> Result<()> {
        let draft = format!("{path}.{value}");
        self.save(&draft, value).await?;
        self.finish(format_args!("rename {draft}"), self.client.rename(&draft, path).await).await.map(drop)
    }

    /// It asks for more than there is, since short copies are left to the caller.
    async fn copy_shared(&self) -> Result<()> {
        let (world, client) = (&self.wire.world, self.client);
        let path = format!("home-{}/duplicate-{}", self.wire.host % HOMES, world.moment().order);
        let source = self.open(SHARED, OpenMode::Read).await?;
        let copied = async {
            let target = self.open(&path, OpenMode::CreateNew).await?;
            let copied = async {
                client.write(&target, 100, b"to be copied over").await?;
                let mut done = 0;
                while let Some(more @ 1..) = client.copy((&source, done), (&target, done), 1 << 20).await? {
                    done += more;
                }
                client.sync_names().await
            };
            let copied = copied.await;
            self.close(target, copied).await?;
            value_of(&path, &client.read(&source, 0, u64::MAX).await?)
        };
        let copied = copied.await;
        let value = self.close(source, Ok(())).await.and(copied)?;
        world.count("copies", 1);
        world.state().ledger.documents.push(Document { life: self.wire.life, path, value });
        Ok(())
    }

    async fn revise_own(&self) -> Result<()> {
        let world = &self.wire.world;
        let mut value = world.moment().order;
        let path = format!("home-{}/document-{value}", self.wire.host % HOMES);
        self.save(&path, value).await?;
        for _ in 0..world.draw(|random| random.u8(1..4)) {
            tokio::time::sleep(world.span(Duration::from_secs(2))).await;
            value = world.moment().order;
            match world.draw(|random| random.u8(..3)) {
                0 => self.save_by_rename(&path, value).await?,
                1 => self.client.remove_file(&path).await.and(self.save(&path, value).await)?,
                _ => self.save(&path, value).await?,
            }
        }
        self.finish(format_args!("save {path}"), self.client.sync_names().await).await?;
        world.state().ledger.documents.push(Document { life: self.wire.life, path, value });
        Ok(())
    }

    /// Those whose client has neither died nor been cut off must be as they were saved last.
    pub async fn inspect_documents(&self) -> Result<()> {
        let world = &self.wire.world;
        let documents = world.state().ledger.documents.clone();
        for Document { life, path, value } in documents {
            let is_unharmed = {
                let ledger = &world.state().ledger;
                ledger.lives[life].ending.is_none() && !ledger.has_lapsed_and_returned(life)
            };
            if is_unharmed {
                world.count("documents checked", 1);
                if self.load(&path).await? != value {
                    world.violation(format_args!("{path} is not as it was saved last, with {value}"));
                }
            }
        }
        Ok(())
    }
}
