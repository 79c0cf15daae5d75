//! Dirty data that stays with its writer while others read the file. It is recalled as they ask for it.
//!
//! Invariant: a debtor is the file's last writer, and cannot write it again without a new version.

use std::collections::BTreeMap;
use std::ops::Range;

use rangemap::RangeSet;
use spritefs_common::{ClientId, Error, FileId, Result, Time};
use spritefs_proto::{Attributes, Callback, DataMap, Demand, Report, Stretch};

use super::Leases;
use crate::caller::Caller;
use crate::server::Server;
use crate::store::Transaction;

/// After this many recalls, each takes as much again as all before it, so that a whole file needs few more.
const EXACT_RECALLS: u32 = 16;
/// Each costs a callback and a write. Past this many, a file's later versions are recalled whole.
const CHEAP_RECALLS: u32 = 2;

struct Debt {
    debtor: ClientId,
    size: u64,
    modified: Time,
    bytes: RangeSet<u64>,
    /// The debtor is gone, so those who were told the size must be called back before anyone is told another.
    is_void: bool,
    is_recalled_whole: bool,
    /// So far, and the bytes that they asked for.
    recalls: u32,
    recalled: u64,
}

#[derive(Default)]
pub struct Debts(BTreeMap<FileId, Debt>);

impl Debts {
    pub fn incur(&mut self, file: FileId, debtor: ClientId, report: &Report, is_recalled_whole: bool) {
        let bytes = report.dirty.iter().map(|dirty| dirty.range()).filter(|dirty| !dirty.is_empty()).collect();
        let (size, modified) = (report.size, Time(report.modified));
        let debt = Debt { debtor, size, modified, bytes, is_void: false, is_recalled_whole, recalls: 0, recalled: 0 };
        self.0.insert(file, debt);
    }

    pub fn pay(&mut self, file: FileId, bytes: Range<u64>) {
        if let Some(debt) = self.0.get_mut(&file).filter(|_| !bytes.is_empty()) {
            debt.bytes.remove(bytes);
        }
    }

    pub fn forget(&mut self, file: FileId) {
        self.0.remove(&file);
    }

    pub fn void_all_of(&mut self, debtor: ClientId) {
        self.0.values_mut().for_each(|debt| debt.is_void |= debt.debtor == debtor);
    }

    pub fn is_void(&self, file: FileId) -> bool {
        self.0.get(&file).is_some_and(|debt| debt.is_void)
    }

    pub fn owed(&self, file: FileId) -> impl Iterator<Item = Range<u64>> {
        self.0.get(&file).into_iter().flat_map(|debt| debt.bytes.iter().cloned())
    }

    /// Puts in what the debtor has reported. Returns whether there is one.
    pub fn correct(&self, attributes: &mut Attributes) -> bool {
        let Some(debt) = self.0.get(&FileId(attributes.file)) else { return false };
        let stored = debt.bytes.iter().fold(attributes.stored(), |sum, owed| sum.saturating_add(owed.end - owed.start));
        attributes.note_write(debt.size, debt.modified);
        attributes.note_stored(stored);
        true
    }
}

impl Leases {
    /// Where the file has data from `offset` on, at the server or with its debtor.
    pub fn map_data(&self, view: &Transaction, file: FileId, offset: u64) -> Result<DataMap> {
        // A program asks anew at each hole, so more would mostly be wasted.
        const EXTENTS_PER_MAP: usize = 64;
        let extents = view.extents(file, offset..u64::MAX, EXTENTS_PER_MAP)?;
        let reach = extents.get(EXTENTS_PER_MAP - 1).map_or(u64::MAX, |last| last.end());
        let all = extents.iter().map(|placed| placed.start..placed.end()).chain(self.debts.owed(file));
        let data: RangeSet<u64> = all.filter(|bytes| !bytes.is_empty()).collect();
        Ok(DataMap { stretches: data.into_iter().map(Stretch::from).collect(), reach })
    }

    /// What must be recalled before `reader` is given `bytes`, and from whom.
    fn due(&mut self, file: FileId, reader: ClientId, bytes: &Range<u64>) -> Option<(ClientId, Range<u64>)> {
        let is_due = |debt: &&mut Debt| debt.debtor != reader && !bytes.is_empty() && debt.bytes.overlaps(bytes);
        let debt = self.debts.0.get_mut(&file).filter(is_due)?;
        debt.recalls = debt.recalls.saturating_add(1);
        if debt.recalls > CHEAP_RECALLS {
            self.heat.note_wide_reading(file);
        }
        let window = if debt.recalls > EXACT_RECALLS { debt.recalled } else { 1 };
        let due = match debt.is_recalled_whole {
            true => 0..u64::MAX,
            false => bytes.start / window * window..bytes.end.checked_next_multiple_of(window).unwrap_or(u64::MAX),
        };
        debt.recalled = debt.recalled.saturating_add(due.end - due.start);
        Some((debt.debtor, due))
    }
}

impl Server {
    /// Brings what is dirty of `bytes` to the server.
    pub(crate) async fn collect_debt(&self, caller: &Caller, file: FileId, bytes: Range<u64>) -> Result<()> {
        let due = self.leases.lock().due(file, caller.client, &bytes);
        if let Some((debtor, bytes)) = due {
            let callback = Callback { bytes: Some(bytes.clone().into()), ..Callback::of(file, Demand::WriteBack) };
            if self.call_back(caller, debtor, callback, true).await?.is_some() {
                self.leases.lock().debts.pay(file, bytes);
            }
        }
        // The reader may be holding up its own recall, so it is sent away to open the file again.
        if self.leases.lock().debts.is_void(file) { Err(Error::lapsed()) } else { Ok(()) }
    }
}
