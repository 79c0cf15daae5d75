//! Programs that all work in one directory, which soon is contended. They use it name by name, as a mount's kernel does.

use spritefs_common::{FileId, Result};

use crate::checker::OWNERS;
use crate::names::{FLAGS_IN_A_HOME, HOMES};
use crate::workload::{Program, REPLACED};

/// It is a home where no host lives. Its owner is the register after those of the files.
const SPOOL: &str = "home-2";
const FIRST_FLAG: usize = HOMES * FLAGS_IN_A_HOME;

impl Program<'_> {
    pub async fn make_spool(&self) -> Result<()> {
        self.client.make_directory(SPOOL).await?;
        self.client.make_directory(format!("{SPOOL}/annex")).await
    }

    pub async fn work_in_spool(&self) -> Result<()> {
        let world = &self.wire.world;
        let spool = FileId(self.client.stat(SPOOL).await?.file);
        let inside = self.client.within(spool);
        for _ in 0..world.draw(|random| random.u8(1..20)) {
            let cell = FIRST_FLAG + world.draw(|random| random.usize(..FLAGS_IN_A_HOME));
            match world.draw(|random| random.u8(..12)) {
                0 | 1 => drop(self.raise_flag(cell).await?),
                2 => drop(self.replace_flag(cell).await?),
                3 => drop(self.lower_flag(cell).await?),
                4 => drop(self.give_path_away(SPOOL, REPLACED).await?),
                5..=7 => self.check_permissions(spool).await?,
                _ => drop(Program { client: &inside, ..*self }.look_up_flag(cell, &format!("flag-{cell}")).await?),
            }
        }
        Ok(())
    }

    async fn check_permissions(&self, spool: FileId) -> Result<()> {
        let start = self.wire.world.moment();
        let known = self.client.lender().permissions(spool).map(|known| known.attributes);
        self.wire.world.count("checks under permission leases", known.is_some().into());
        let attributes = match known {
            Some(known) => Ok(known),
            None => self.client.within(spool).stat("").await,
        };
        let owner = attributes.map(|attributes| attributes.ownership.unwrap().user);
        let (owner, end) = self.finish(format_args!("owner of the spool {owner:?}"), owner.clone()).await?;
        self.saw(OWNERS, REPLACED, vec![owner.into()], start, end);
        Ok(())
    }
}
