//! The namespace on a store in memory, with no server around it.

use super::*;
use crate::store::{Devices, Intent, Observer, Store, StoreConfig};

const OPEN: FileId = FileId(4);
const QUEUED: FileId = FileId(2);

#[derive(Clone, Copy)]
struct OneClient;

impl Holders for OneClient {
    fn keep(&self, inode: &Inode) -> bool {
        inode.id() == OPEN
    }

    fn caller_knows_better(&self, directory: FileId) -> bool {
        directory == QUEUED
    }
}

fn path(names: &'static str) -> Path {
    Path { start: 0, names: names.into() }
}

fn run<T>(store: &Store, body: impl Fn(&mut Namespace<OneClient>) -> Attempt<T>) -> (T, Accesses) {
    let outcome = store.transact(&Observer::new(1, 1, 1), Intent::Write(0), |mut transaction| {
        let (scope, mut accesses, holders, now) = (&Scope::default(), Accesses::default(), OneClient, Time(0));
        let value =
            body(&mut Namespace { transaction: &mut transaction, scope, accesses: &mut accesses, holders, now })?;
        transaction.commit().map(|_| (value, accesses))
    });
    outcome.unwrap()
}

/// Directory 2, and in it the files 3 and 4.
fn tree() -> Store {
    let store = Store::open(Devices::in_memory(), StoreConfig::default(), 1).unwrap();
    run(&store, |namespace| {
        namespace.ensure_root()?;
        for (file, names, kind) in [(2, "d", Kind::Directory), (3, "d/closed", Kind::File), (4, "d/open", Kind::File)] {
            let (place, (ownership, target)) = (namespace.locate(&path(names), false)?, Default::default());
            namespace.make(&place, NewFile { file: FileId(file), kind, ownership, target })?;
        }
        Ok(())
    });
    store
}

#[test]
fn a_removal_records_its_accesses_and_destroys_only_a_file_that_is_not_in_use() {
    let store = tree();
    let (_, accesses) = run(&store, |namespace| namespace.remove(&path("d/closed"), false));
    assert_eq!((accesses.read, accesses.changed), ([1, 2, 3].map(FileId).into(), [2, 3].map(FileId).into()));
    assert_eq!((accesses.entries, accesses.destroyed), (vec![(FileId(2), "closed".into())], vec![FileId(3)]));
    assert_eq!(run(&store, |namespace| namespace.remove(&path("d/open"), false)).1.destroyed, []);
    assert!(!run(&store, |namespace| namespace.is_named(OPEN)).0);
}

#[test]
fn only_a_lookup_is_handed_back_where_the_caller_may_have_queued_changes() {
    let store = tree();
    let (looked_up, _) = run(&store, |namespace| namespace.look_up(&path("d/open"), true));
    assert!(matches!(looked_up, Lookup::Resume(rest) if rest == Path { start: QUEUED.0, names: "open".into() }));
    assert_eq!(run(&store, |namespace| namespace.find(&path("d/open"), true)).0.id(), OPEN);
}
