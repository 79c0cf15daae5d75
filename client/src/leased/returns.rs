//! Giving leases back: when they are recalled, and in bulk when there are too many or they lie idle.

use spritefs_common::limits::MAX_STRETCHES;
use spritefs_common::{ErrorKind, FileId, Result, Time};
use spritefs_proto::{AnswerRequest, ApplyRequest, Callback, Demand, Kind, Level, Report, Return};

use crate::cache::{IDLE_LIMIT, Local, Selection};
use crate::leases::Knowledge;
use crate::link::Manner;
use crate::{Cause, Client};

const RETURNS_PER_CALL: usize = 16_384;

/// Keeps anything new from being begun under a lease that is on its way back.
struct Leaving<'a>(&'a Client, FileId);

impl Drop for Leaving<'_> {
    fn drop(&mut self) {
        self.0.cache().leases.leaving.remove(self.1);
    }
}

impl Client {
    /// Obeys a demand to share, return or surrender. If it fails, the lease stays as it was.
    pub(crate) async fn give_up(&self, callback: &Callback, lapses: u64) -> Result<AnswerRequest> {
        let (file, demand) = (FileId(callback.file), callback.demand());
        // Before any lock is taken, since the work on late changes needs them.
        let late = self.cache().queue.last_relying_on(file, true);
        self.await_late_names(late).await?;
        let locks = self.cache().locks(file);
        let _alone = locks.operation.write().await;
        self.cache().leases.leaving.insert(file);
        let _leaving = Leaving(self, file);
        self.send_relying_on(&[file]).await?;
        self.publish_locks(file).await?;
        let cannot_report = || self.cache().is_late(file) || self.cache().dirty_stretches(file).len() > MAX_STRETCHES;
        if demand == Demand::Surrender || (demand == Demand::Share && cannot_report()) {
            match self.write_back_late(file, Selection::All, Cause::Recall, Some(lapses)).await {
                // A reader is called back too, and its late data may no longer be the file's.
                Err(error) if error.kind() == ErrorKind::Lapsed && lapses == self.cache().lapses => {}
                written => written?,
            }
        }
        let (mut cache, next_call) = (self.cache(), self.link.next_call());
        // Others are about to be told a size, which a power cut must not take back.
        cache.sync_journal()?;
        let uses = cache.leases.get(file).map_or(0, |held| held.uses);
        let report = cache.report(file).filter(|_| demand == Demand::Share && !cache.is_late(file));
        let report = report.map(|report| Report { dirty: cache.dirty_stretches(file), ..report });
        let inside = cache.share_files_in(file, next_call);
        let returns =
            [cache.give_back(file, demand == Demand::Share, callback.stamp, next_call)].into_iter().chain(inside);
        Ok(AnswerRequest { report, returns: returns.collect(), uses, ..AnswerRequest::default() })
    }

    /// Sends the queue, if any of it relies on these files' leases.
    async fn send_relying_on(&self, files: &[FileId]) -> Result<()> {
        let is_relied_on = |file: &FileId| {
            let cache = self.cache();
            let held = cache.leases.get(*file);
            let is_directory = held.is_some_and(|held| held.is_sole && held.attributes.kind() == Kind::Directory);
            held.is_some_and(|held| held.has_unsent_time) || cache.queue.last_relying_on(*file, is_directory).is_some()
        };
        if files.iter().any(is_relied_on) { self.send_all_for(files).await } else { Ok(()) }
    }

    /// After a file's last close, or a change that may have taken its last name: the server waits for the lease to
    /// free its space.
    pub(crate) async fn release_if_nameless(&self, file: FileId) {
        let released = self.until_settled(|| async {
            loop {
                let local = {
                    let mut cache = self.cache();
                    let Some(held) = cache.leases.get(file).filter(|_| !cache.is_in_use(file)) else { return Ok(()) };
                    match (held.knowledge, held.attributes.links) {
                        (Knowledge::Vague, _) => Local::Remote,
                        (Knowledge::Known, 0) => cache.release(file)?,
                        _ => Local::Done,
                    }
                };
                match local {
                    Local::Done => return Ok(()),
                    Local::Blocked => Box::pin(self.send_all_for(&[])).await?,
                    Local::Remote => return Box::pin(self.return_leases(&[file], false)).await,
                }
            }
        });
        if let Err(error) = released.await {
            tracing::warn!("{}: cannot give a lease back yet: {error}", self.config.name);
        }
    }

    pub(super) async fn return_surplus(&self) {
        let surplus = self.cache().surplus_leases();
        if surplus.is_empty() {
            return;
        }
        match Box::pin(self.until_settled(|| self.return_leases(&surplus, false))).await {
            Ok(()) => self.borrower.get().into_iter().for_each(|borrower| borrower.shed(&surplus)),
            Err(error) => tracing::warn!("{}: cannot give leases back yet: {error}", self.config.name),
        }
    }

    /// Leaves the client only read leases of what it has not changed for some time.
    pub(crate) async fn share_idle_leases(&self, now: Time) -> Result<()> {
        let idle = {
            let mut cache = self.cache();
            if cache.next_review.is_none_or(|due| due > now) {
                return Ok(());
            }
            let exclusive = Vec::from_iter(
                cache.leases.iter().filter(|(_, held)| held.is_exclusive()).map(|(file, held)| (file, held.changed_at)),
            );
            cache.next_review = (!exclusive.is_empty()).then(|| now.after(IDLE_LIMIT));
            let is_idle = |(file, changed_at): &(FileId, Time)| {
                changed_at.after(IDLE_LIMIT) <= now && cache.is_clean(*file) && !cache.is_open(*file)
            };
            Vec::from_iter(exclusive.into_iter().filter(is_idle).map(|(file, _)| file))
        };
        self.until_settled(|| self.return_leases(&idle, true)).await
    }

    /// Those that have come into use meanwhile stay.
    async fn return_leases(&self, files: &[FileId], keeps_reading: bool) -> Result<()> {
        let _withdrawal = self.withdraw(if keeps_reading { &[] } else { files }, &[]).await;
        self.send_relying_on(files).await?;
        for files in files.chunks(RETURNS_PER_CALL) {
            let returns = {
                let (mut cache, next_call) = (self.cache(), self.link.next_call());
                let spare = Vec::from_iter(
                    files.iter().filter(|file| cache.can_spare(**file) && (!keeps_reading || cache.is_clean(**file))),
                );
                Vec::from_iter(spare.into_iter().map(|file| cache.give_back(*file, keeps_reading, 0, next_call)))
            };
            self.send_returns(returns, Manner::Background).await?;
        }
        Ok(())
    }

    /// Once late changes have been applied: the server has kept their directories for them, or leased what they made.
    pub(crate) async fn return_what_was_relied_on(&self) -> Result<()> {
        let files = Vec::from_iter(self.cache().relied_on.iter().copied());
        for files in files.chunks(RETURNS_PER_CALL) {
            let given = |file: &FileId| {
                let cache = self.cache();
                let clean_version = if cache.is_clean(*file) {
                    cache.known_version(*file).max(spritefs_proto::BORN_VERSION)
                } else {
                    0
                };
                Return { file: file.0, stamp: u64::MAX, keeps: Level::None.into(), clean_version, handles: Vec::new() }
            };
            self.send_returns(files.iter().map(given).collect(), Manner::Late).await?;
        }
        self.cache().relied_on.clear();
        Ok(())
    }

    async fn send_returns(&self, returns: Vec<Return>, manner: Manner) -> Result<()> {
        if !returns.is_empty() {
            self.link.call(ApplyRequest { returns, ..ApplyRequest::default() }, manner).await?;
            self.sweep();
        }
        Ok(())
    }
}
