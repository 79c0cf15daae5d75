//! Programs that close a file and then say that it is complete, by a rename, a link or a removal. Whatever happens to
//! their client, the sign must not be found without the data.

use spritefs_client::OpenMode;
use spritefs_common::{ErrorKind, Result};

use crate::names::HOMES;
use crate::workload::{Program, contents};

const CELLS: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Sign {
    /// `receipt` appears.
    Rename,
    Link,
    /// `source` goes, and `witness` shows that it had been there.
    Removal,
}

#[derive(Clone, Copy, Debug)]
pub struct Delivery {
    life: usize,
    home: usize,
    value: u64,
    sign: Sign,
}

impl Delivery {
    fn path(self, name: &str) -> String {
        format!("home-{}/{name}-{}", self.home, self.value)
    }
}

impl Program<'_> {
    pub async fn deliver(&self) -> Result<()> {
        let (world, client) = (&self.wire.world, self.client);
        let (home, value) = ((self.wire.host + usize::from(world.chance(0.15))) % HOMES, world.moment().order);
        let sign = world.draw(|random| random.choice([Sign::Rename, Sign::Link, Sign::Removal]).unwrap());
        let delivery = Delivery { life: self.wire.life, home, value, sign };
        let [source, parcel, receipt] = ["source", "parcel", "receipt"].map(|name| delivery.path(name));
        client.symlink("none", &source).await?;
        if sign == Sign::Removal {
            client.symlink("none", delivery.path("witness")).await.and(client.flush_all().await)?;
        }
        self.write_whole(&parcel, value).await?;
        world.state().ledger.deliveries.push(delivery);
        let signed = match sign {
            Sign::Rename => client.rename(&source, &receipt).await,
            Sign::Link => client.link(&parcel, &receipt).await,
            Sign::Removal => client.remove_file(&source).await,
        };
        self.finish(format_args!("{delivery:?}"), signed).await?;
        // As a pipeline removes what an earlier stage made.
        if world.chance(0.4) {
            self.write_whole(&delivery.path("copy"), value).await?;
            self.finish(format_args!("remove {parcel}"), client.remove_file(&parcel).await).await?;
        }
        Ok(())
    }

    async fn write_whole(&self, path: &str, value: u64) -> Result<()> {
        let handle = self.open(path, OpenMode::CreateNew).await?;
        let written = self.client.write(&handle, 0, &contents(value, 0..CELLS)).await;
        self.close(handle, written).await
    }

    async fn exists(&self, path: String) -> Result<bool> {
        match self.client.describe(path, true).await {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(false),
            found => found.map(|_| true),
        }
    }

    async fn is_whole(&self, path: String, value: u64) -> Result<bool> {
        if !self.exists(path.clone()).await? {
            return Ok(false);
        }
        let handle = self.client.open(path, OpenMode::Read).await?;
        let data = self.client.read(&handle, 0, u64::MAX).await;
        self.client.close(handle).await.and(data).map(|data| data == contents(value, 0..CELLS))
    }

    pub async fn inspect_deliveries(&self) -> Result<()> {
        let world = &self.wire.world;
        let deliveries = world.state().ledger.deliveries.clone();
        for delivery in deliveries {
            let is_signed = match delivery.sign {
                Sign::Removal => {
                    self.exists(delivery.path("witness")).await? && !self.exists(delivery.path("source")).await?
                }
                _ => self.exists(delivery.path("receipt")).await?,
            };
            let is_whole = self.is_whole(delivery.path("parcel"), delivery.value).await?
                || self.is_whole(delivery.path("copy"), delivery.value).await?;
            world.count(if is_signed { "deliveries" } else { "lost deliveries" }, 1);
            // A server without a buffer can lose names, and their client, which is told so, can go on.
            let is_told = self.is_unbuffered && world.state().ledger.has_lapsed_and_returned(delivery.life);
            if is_signed && !is_whole && !is_told {
                world.violation(format_args!("the sign of {delivery:?} arrived without its data"));
            }
        }
        Ok(())
    }
}
