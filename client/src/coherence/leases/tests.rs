use spritefs_common::{FileId, Time};
use spritefs_proto::{Attributes, Lease, Leasing, Level};

use super::*;
use crate::call_numbers::CallNumbers;

const FILE: FileId = FileId(7);

fn grant(leases: &mut Leases, file: FileId, size: u64, sole: bool, call: u64) -> bool {
    let attributes = Attributes { file: file.0, size, ..Attributes::default() };
    let lease = Lease { level: Level::Read.into(), sole, ..Lease::default() };
    leases.admits(file, &lease, call) && leases.take(&lease, attributes, Time(0))
}

#[test]
fn a_grant_that_the_end_of_its_lease_has_overtaken_is_ignored() {
    let calls = CallNumbers::default();
    let (mut leases, early) = (Leases::new(0, false, calls.clone()), calls.take());
    leases.lower(FILE, Level::None);
    leases.floors.sweep(early);
    assert!(!grant(&mut leases, FILE, 1, false, early));
    assert!(grant(&mut leases, FILE, 2, false, calls.take()));
}

#[test]
fn the_attributes_under_a_sole_lease_are_newer_than_any_that_the_server_sends() {
    let mut leases = Leases::default();
    assert_eq!([1, 2].map(|size| grant(&mut leases, FILE, size, true, size)), [true, false]);
    assert_eq!(leases.sole(FILE).map(|held| held.attributes.size), Some(1));
    leases.mark(FILE, Mark::Leaving);
    leases.mark(FILE, Mark::Leaving);
    leases.unmark(FILE, Mark::Leaving);
    assert!(leases.sole(FILE).is_none());
}

#[test]
fn a_suspended_lease_is_believed_again_only_if_its_call_was_never_sent() {
    for was_sent in [false, true] {
        let mut leases = Leases::default();
        grant(&mut leases, FILE, 1, false, 1);
        let (_, before) = leases.suspend(FILE, 2).unwrap();
        assert!(leases.consult(FILE).is_none() && !grant(&mut leases, FILE, 2, false, 3));
        leases.end_suspension(FILE, 2, (!was_sent).then_some(before));
        assert_eq!(leases.consult(FILE).is_some(), !was_sent);
    }
}

#[test]
fn the_surplus_is_what_was_used_longest_ago_and_need_not_stay() {
    let mut leases = Leases::new(0, false, CallNumbers::default());
    leases.settings = Leasing { most_leases: 8, ..Leasing::default() };
    (1..=10).for_each(|file| _ = grant(&mut leases, FileId(file), 0, false, 1));
    leases.consult(FileId(1));
    assert_eq!(leases.surplus(|file| file.0 == 2), [3, 4, 5].map(FileId));
}
