//! The rules of both protocols: who is in the way of an access to a file, and what must be demanded of them.
//!
//! - A lease that is sole or for writing is *exclusive*: no other client has a read lease of that file.
//! - Nobody reads a file under another client's exclusive lease, or changes one under a read lease.
//! - No entry of a directory changes before every other client with a lease or a watch of it has been told the name.
//! - No client has a lease under which it could take a lock that conflicts with another's.
//! - At most one client holds dirty data of a file, and the inode names it as the last writer.
//! - While two clients have handles of a file and one of them writes, neither caches it.

use std::collections::BTreeMap;

use spritefs_common::{ClientId, FileId};
use spritefs_proto::{Demand, Level, Lock};

use super::leases::Held;
use super::table::ConflictTable;

/// What a client wants to do with a file.
#[derive(Clone, Copy)]
pub enum Access<'a> {
    /// Read its attributes or its entries.
    Read,
    Change {
        /// The client's own lease is in the way too, unless it has said that it is not using it.
        waives_own_lease: bool,
        /// Whether a client that watches the directory has been told of all the names that change.
        is_notified: &'a dyn Fn(ClientId) -> bool,
    },
    OpenWithLease {
        write: bool,
    },
    OpenWithHandle {
        write: bool,
    },
    Lock(&'a [Lock]),
}

/// The leases that must be recalled before the access. For an open with a lease, handles are recalled like leases.
pub fn leases_in_way(
    table: &ConflictTable,
    file: FileId,
    client: ClientId,
    access: Access,
) -> BTreeMap<ClientId, Demand> {
    let (leases, mut demands) = (table.leases(), BTreeMap::new());
    let mut demand = |demand: Demand, is_in_way: &dyn Fn(ClientId, Held) -> bool| {
        let holders = leases.holders(file).filter(|(holder, held)| is_in_way(*holder, *held));
        demands.extend(holders.map(|(holder, _)| (holder, demand)));
    };
    let is_reader = |_, held: Held| held.level >= Level::Read;
    let is_other_reader = |holder, held| holder != client && is_reader(holder, held);
    match access {
        // Readers were told a size that is now wrong.
        Access::Read | Access::OpenWithHandle { write: false }
            if table.dirty(file).is_some_and(|dirty| dirty.is_lost()) =>
        {
            demand(Demand::Return, &is_reader)
        }
        Access::Read | Access::OpenWithHandle { write: false } => {
            let other = leases.exclusive_holder(file).filter(|holder| *holder != client);
            demands.extend(other.map(|holder| (holder, Demand::Share)));
        }
        Access::Change { waives_own_lease, is_notified } => demand(Demand::Return, &|holder, held| match held.level {
            Level::Read | Level::Write => holder != client || !waives_own_lease,
            Level::None | Level::Open => holder != client && !is_notified(holder),
        }),
        Access::OpenWithHandle { write: true } => demand(Demand::Surrender, &is_reader),
        Access::OpenWithLease { write } => {
            if write {
                demand(Demand::Surrender, &is_other_reader);
            }
            let of_openers = if write { Demand::Surrender } else { Demand::Return };
            demands.extend(table.opens().in_way_of_lease(file, write).map(|opener| (opener, of_openers)));
            for (holder, of_holder) in leases_in_way(table, file, client, Access::Read) {
                demands.entry(holder).or_insert(of_holder);
            }
        }
        Access::Lock(wanted) => match wanted.iter().map(Lock::level).max() {
            Some(Level::Write) => demand(Demand::Return, &is_other_reader),
            Some(_) => demand(Demand::Share, &|holder, held| holder != client && held.level == Level::Write),
            None => {}
        },
    }
    demands
}

/// Sprite's rule for a new handle.
#[derive(Debug, PartialEq)]
pub struct Sharing {
    pub is_cacheable: bool,
    /// Who must stop caching the file first.
    pub cachers: Vec<ClientId>,
}

pub fn sharing_after_open(table: &ConflictTable, file: FileId, client: ClientId, write: bool) -> Sharing {
    let others = || table.opens().openers(file).filter(|(opener, _)| *opener != client);
    let writes = write || table.opens().is_writing(file, client);
    let is_write_shared = others().any(|(_, other)| writes || other.is_writing());
    let cachers = others().filter(|(_, other)| is_write_shared && other.is_caching).map(|(other, _)| other);
    Sharing { is_cacheable: !is_write_shared, cachers: cachers.collect() }
}

#[cfg(test)]
mod tests {
    use Demand::*;

    use super::*;

    const FILE: FileId = FileId(9);
    const A: ClientId = ClientId(1);
    const B: ClientId = ClientId(2);

    /// What is demanded of A, which has a lease of each level in turn, when `client` makes the access.
    fn demands(client: ClientId, access: Access) -> [Option<Demand>; 3] {
        [Level::Open, Level::Read, Level::Write].map(|level| {
            let mut table = ConflictTable::default();
            table.set_lease(FILE, A, Held { level, ..Held::default() });
            leases_in_way(&table, FILE, client, access).get(&A).copied()
        })
    }

    #[test]
    fn readers_recall_only_writers_and_writers_recall_all_readers() {
        for access in [Access::Read, Access::OpenWithLease { write: false }, Access::OpenWithHandle { write: false }] {
            assert_eq!((demands(B, access), demands(A, access)), ([None, None, Some(Share)], [None; 3]));
        }
        let all_readers = [None, Some(Surrender), Some(Surrender)];
        assert_eq!([B, A].map(|by| demands(by, Access::OpenWithLease { write: true })), [all_readers, [None; 3]]);
        assert_eq!([B, A].map(|by| demands(by, Access::OpenWithHandle { write: true })), [all_readers; 2]);
    }

    #[test]
    fn a_change_recalls_a_watch_until_it_is_notified_and_its_own_lease_unless_that_is_waived() {
        let fresh = Access::Change { waives_own_lease: false, is_notified: &|_| false };
        let prepared = Access::Change { waives_own_lease: true, is_notified: &|_| true };
        let readers = [None, Some(Return), Some(Return)];
        assert_eq!([fresh, prepared].map(|access| demands(B, access)), [[Some(Return); 3], readers]);
        assert_eq!([fresh, prepared].map(|access| demands(A, access)), [readers, [None; 3]]);
    }

    #[test]
    fn caching_stops_only_while_someone_writes() {
        let mut table = ConflictTable::default();
        let sharing = |is_cacheable, cachers: &[ClientId]| Sharing { is_cacheable, cachers: cachers.to_vec() };
        table.open_handle(FILE, A, 1, false, true);
        assert_eq!(sharing_after_open(&table, FILE, B, false), sharing(true, &[]));
        assert_eq!(sharing_after_open(&table, FILE, B, true), sharing(false, &[A]));
        table.note_stopped_caching(FILE, A);
        table.open_handle(FILE, B, 1, true, false);
        assert_eq!(sharing_after_open(&table, FILE, A, false), sharing(false, &[]));
        table.close_handle(FILE, B, 1);
        assert_eq!(sharing_after_open(&table, FILE, A, false), sharing(true, &[]));
        table.close_handles(A, &Default::default());
        assert!(!table.opens().is_in_use(FILE));
    }
}
