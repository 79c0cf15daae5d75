//! Programs that change names and attributes. A host works mostly in a home of its own, where it earns sole leases,
//! and now and then in another's.

use std::collections::BTreeSet;

use spritefs_common::{Error, ErrorKind, Result};
use spritefs_proto::{Kind, SetAttributesRequest};

use crate::checker::{ANY, FIRST_CHAIN, FLAGS, Moment, OWNERS};
use crate::workload::{FILES, Program, REPLACED};

pub const HOMES: usize = 2;
pub const FLAGS_IN_A_HOME: usize = 2;
const BRANCHES: [&str; 3] = ["x", "y", "z"];
const CHAIN: usize = 6;

fn flag(cell: usize) -> String {
    format!("home-{}/flag-{cell}", cell / FLAGS_IN_A_HOME)
}

/// Its links lie in two directories by turns.
fn link_of(chain: usize, cell: usize) -> String {
    format!("home-{}/{}chain-{chain}-{cell}", chain % HOMES, ["", "annex/"][cell % 2])
}

/// What a change that found another state than it needs has learnt.
fn refused<T>(outcome: &Result<T>, kind: ErrorKind) -> bool {
    outcome.as_ref().is_err_and(|error| error.kind() == kind)
}

impl Program<'_> {
    pub async fn make_homes(&self) -> Result<()> {
        for home in 0..HOMES {
            self.client.make_directory(format!("home-{home}")).await?;
            self.client.make_directory(format!("home-{home}/annex")).await?;
            self.replace(REPLACED + 1 + home).await?;
        }
        self.client.make_directory("tree").await?;
        for branch in BRANCHES {
            self.client.make_directory(format!("tree/{branch}")).await?;
        }
        Ok(())
    }

    pub async fn work_at_home(&self) -> Result<()> {
        let world = &self.wire.world;
        let (home, mut written) = ((self.wire.host + usize::from(world.chance(0.15))) % HOMES, Vec::new());
        for _ in 0..world.draw(|random| random.u8(1..12)) {
            let cell = home * FLAGS_IN_A_HOME + world.draw(|random| random.usize(..FLAGS_IN_A_HOME));
            match world.draw(|random| random.u8(..14)) {
                0..=2 => self.replace(REPLACED + 1 + home).await?,
                3 | 4 => written.push(self.raise_flag(cell).await?),
                5 => written.push(self.replace_flag(cell).await?),
                6 | 7 => written.push(self.lower_flag(cell).await?),
                8 => self.look_in(home).await?,
                9 => self.change_names(&format!("home-{home}/")).await?,
                10 => written.extend(self.make_chain(home).await?),
                11 => written.push(self.give_away(world.draw(|random| random.usize(..REPLACED))).await?),
                12 => self.sync_names(&written).await?,
                _ => tokio::time::sleep(world.span(std::time::Duration::from_secs(2))).await,
            }
        }
        Ok(())
    }

    pub async fn look_in(&self, home: usize) -> Result<()> {
        let (world, cells) = (&self.wire.world, home * FLAGS_IN_A_HOME..(home + 1) * FLAGS_IN_A_HOME);
        match world.draw(|random| random.u8(..4)) {
            0 => self.read_whole(REPLACED + 1 + home).await,
            1 => self.look_up_flag(cells.start, &flag(cells.start)).await.map(drop),
            2 => self.read_owner(world.draw(|random| random.usize(..REPLACED))).await,
            _ => {
                let (start, listed) = (world.moment(), self.client.list(format!("home-{home}")).await);
                let (entries, end) = self.finish(format_args!("list home-{home}"), listed).await?;
                let is_listed = |cell| entries.iter().any(|entry| entry.name == format!("flag-{cell}"));
                let values = cells.clone().map(|cell| if is_listed(cell) { ANY } else { 0 }).collect();
                self.saw(FLAGS, cells.start, values, start, end);
                Ok(())
            }
        }
    }

    pub async fn look_up_flag(&self, cell: usize, path: &str) -> Result<u64> {
        self.look_up(FLAGS, cell, path).await
    }

    /// A symbolic link's target is its value, and a missing name's is 0.
    async fn look_up(&self, file: usize, cell: usize, path: &str) -> Result<u64> {
        let start = self.wire.world.moment();
        let value = match self.client.describe(path, true).await {
            Ok(link) => Ok(String::from_utf8_lossy(&link.target).parse().unwrap()),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(0),
            Err(error) => Err(error),
        };
        let (value, end) = self.finish(format_args!("look up {path} {:?}", value.as_ref().ok()), value.clone()).await?;
        self.saw(file, cell, vec![value], start, end);
        Ok(value)
    }

    /// The change was refused, and so is a read of `value`.
    async fn withdraw(&self, index: usize, value: u64) -> Result<usize> {
        let ((), end) = self.finish(format_args!("refused, having found {value}"), Ok(())).await?;
        let (cell, start): (usize, Moment) = {
            let write = &mut self.wire.world.state().ledger.writes[index];
            (std::mem::take(&mut write.cells).start, write.start)
        };
        self.saw(FLAGS, cell, vec![value], start, end);
        Ok(index)
    }

    pub async fn raise_flag(&self, cell: usize) -> Result<usize> {
        let value = self.wire.world.moment().order;
        let index = self.begin_write(FLAGS, cell..cell + 1, value);
        match self.client.symlink(value.to_string(), flag(cell)).await {
            outcome if refused(&outcome, ErrorKind::Exists) => self.withdraw(index, ANY).await,
            outcome => self.end_write(index, format_args!("raise flag {cell} as {value}"), outcome).await,
        }
    }

    pub async fn replace_flag(&self, cell: usize) -> Result<usize> {
        let value = self.wire.world.moment().order;
        let draft = format!("home-{}/annex/draft-{value}", cell / FLAGS_IN_A_HOME);
        self.client.symlink(value.to_string(), &draft).await?;
        let index = self.begin_write(FLAGS, cell..cell + 1, value);
        let outcome = self.client.rename(&draft, flag(cell)).await;
        self.end_write(index, format_args!("replace flag {cell} with {value}"), outcome).await
    }

    pub async fn lower_flag(&self, cell: usize) -> Result<usize> {
        let index = self.begin_write(FLAGS, cell..cell + 1, 0);
        match self.client.remove_file(flag(cell)).await {
            outcome if refused(&outcome, ErrorKind::NotFound) => self.withdraw(index, 0).await,
            outcome => self.end_write(index, format_args!("lower flag {cell}"), outcome).await,
        }
    }

    async fn give_away(&self, file: usize) -> Result<usize> {
        self.give_path_away(FILES[file], file).await
    }

    /// `file` is its place among the owners.
    pub async fn give_path_away(&self, path: &str, file: usize) -> Result<usize> {
        let value = self.wire.world.moment().order;
        let index = self.begin_write(OWNERS, file..file + 1, value);
        let changes = SetAttributesRequest { user: Some(value as u32), ..SetAttributesRequest::default() };
        let outcome = self.client.set_attributes(path, changes).await;
        self.end_write(index, format_args!("give f{file} to {value}"), outcome).await
    }

    async fn read_owner(&self, file: usize) -> Result<()> {
        let start = self.wire.world.moment();
        let owner = self.client.stat(FILES[file]).await.map(|attributes| attributes.ownership.unwrap().user);
        let (owner, end) =
            self.finish(format_args!("owner of f{file} {:?}", owner.as_ref().ok()), owner.clone()).await?;
        self.saw(OWNERS, file, vec![owner.into()], start, end);
        Ok(())
    }

    async fn sync_names(&self, written: &[usize]) -> Result<()> {
        let ((), end) = self.finish(format_args!("sync names"), self.client.sync_names().await).await?;
        self.note_synced(written, end);
        Ok(())
    }

    /// Names made one after the other. Whatever is lost of them must be the last.
    async fn make_chain(&self, home: usize) -> Result<Vec<usize>> {
        let (chain, mut written) = ((FIRST_CHAIN + self.wire.world.moment().order as usize) * HOMES + home, Vec::new());
        for cell in 0..CHAIN {
            let value = self.wire.world.moment().order;
            let index = self.begin_write(chain, cell..cell + 1, value);
            let outcome = self.client.symlink(value.to_string(), link_of(chain, cell)).await;
            written.push(self.end_write(index, format_args!("make {}", link_of(chain, cell)), outcome).await?);
        }
        Ok(written)
    }

    /// All that lie in `tree`, as far as they stay where they are meanwhile.
    async fn branches(&self) -> Result<Vec<String>> {
        let (mut paths, mut next) = (vec!["tree".to_owned()], 0);
        while let Some(path) = paths.get(next).filter(|_| next < 4 * BRANCHES.len()).cloned() {
            let entries = self.client.list(&path).await?.into_iter().filter(|entry| entry.kind() == Kind::Directory);
            paths.extend(entries.map(|entry| format!("{path}/{}", String::from_utf8_lossy(&entry.name))));
            next += 1;
        }
        Ok(paths)
    }

    /// Two moves that are each sound can make a cycle between them, which would cut directories off.
    pub async fn move_branches(&self) -> Result<()> {
        let world = &self.wire.world;
        for _ in 0..world.draw(|random| random.u8(1..30)) {
            let moved = async {
                let paths = self.branches().await?;
                let Some(from) = world.draw(|random| random.choice(&paths[1..])) else { return Ok(()) };
                let (parent, name) = (world.draw(|random| random.choice(&paths)).unwrap(), from.rsplit('/').next());
                let to = format!("{parent}/{}", name.unwrap());
                self.finish(format_args!("move {from} to {to}"), self.client.rename(from, &to).await).await?;
                world.count("moved directories", 1);
                Ok(())
            };
            match moved.await {
                outcome if refused(&outcome, ErrorKind::NotFound) || refused(&outcome, ErrorKind::Invalid) => {}
                outcome => outcome?,
            }
        }
        Ok(())
    }

    pub async fn inspect_names(&self) -> Result<()> {
        let world = &self.wire.world;
        for cell in 0..HOMES * FLAGS_IN_A_HOME {
            self.look_up_flag(cell, &flag(cell)).await?;
        }
        for file in 0..REPLACED {
            self.read_owner(file).await?;
        }
        let chains = BTreeSet::from_iter(
            world
                .state()
                .ledger
                .writes
                .iter()
                .filter(|write| write.file >= FIRST_CHAIN)
                .map(|write| (write.file, write.life)),
        );
        for (chain, life) in chains {
            let mut found = Vec::new();
            for cell in 0..CHAIN {
                found.push(self.look_up(chain, cell, &link_of(chain, cell)).await? != 0);
            }
            // A server without a buffer can lose names, and their client, which is told so, can go on.
            let is_told = self.is_unbuffered && world.state().ledger.has_lapsed_and_returned(life);
            if !found.is_sorted_by(|earlier, later| earlier >= later) && !is_told {
                world.violation(format_args!("the links of chain {chain} arrived out of order: {found:?}"));
            }
        }
        match self.branches().await? {
            paths if paths.len() == 1 + BRANCHES.len() => Ok(()),
            paths => Err(Error::damaged(format!("the tree has lost or gained a directory: {paths:?}"))),
        }
    }
}
