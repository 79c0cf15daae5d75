//! These tests cover the rules that `model` cannot reach, because its clock never advances and its directories never
//! move.

use std::time::Duration;

use spritefs_proto::{Attributes, Kind};
use tokio::time::Instant;

use super::*;
use crate::NodeId;
use crate::caller::SystemCall;
use crate::tree::ROOT;

const THREAD: u32 = 7;
const FILE: NodeId = 9;

fn start() -> (CacheState, Instant) {
    (CacheState::new(Attributes { kind: Kind::Directory.into(), ..Attributes::default() }, true), Instant::now())
}

/// Returns the time afterwards.
fn wait_ten_seconds(state: &mut CacheState, locks_are_held: bool, from: Instant) -> Instant {
    (1..=10).for_each(|second| state.forget_expired(locks_are_held, from + Duration::from_secs(second)));
    from + Duration::from_secs(10)
}

#[test]
fn a_slow_second_lookup_of_a_rename_is_still_checked_against_the_first() {
    let (mut state, now) = start();
    let file = Some(Described::unlent(FILE, Attributes::default()));
    state.threads.heard(THREAD, now);
    state.name(Some(THREAD), (ROOT, b"old"), Named { file, term: Duration::ZERO }, None, now);
    state.threads.heard(THREAD, now);
    let (second, now) = (state.threads.mark(THREAD, now), wait_ten_seconds(&mut state, false, now));
    assert_eq!(state.check_lookup(THREAD, (ROOT, b"new"), FILE), Some(Hazard::SeenAs((ROOT, "old".into()))));
    state.threads.note_answered(&second, now);
    wait_ten_seconds(&mut state, true, now);
    assert!(state.threads.get(THREAD).is_none());
}

#[test]
fn a_retry_that_waits_for_a_directorys_lock_never_yields_again() {
    for locks_are_held in [true, false] {
        let (mut state, now) = start();
        state.expect_retry(THREAD, &[ROOT], true, now);
        let now = wait_ten_seconds(&mut state, locks_are_held, now);
        assert_eq!(state.may_yield(THREAD, &[ROOT], now), !locks_are_held);
    }
}

#[test]
fn a_call_after_a_retry_that_ended_unseen_may_yield() {
    let (mut state, now) = start();
    state.expect_retry(THREAD, &[], false, now);
    let [stat, mkdir] = [4, 83].map(|number| SystemCall::parse(&format!("{number}{}", " 0x1".repeat(8))).unwrap());
    state.threads.note_call(THREAD, Some(stat));
    for (call, may_yield) in [(stat, false), (mkdir, true)] {
        state.threads.end_other_call(THREAD, call);
        assert_eq!(state.may_yield(THREAD, &[ROOT], now), may_yield);
    }
}

#[test]
fn a_retry_whose_path_leads_to_another_directory_drains_that_and_does_not_yield() {
    let ((mut state, now), [top, first, second]) = (start(), [2, 3, 4]);
    let attributes = Attributes { kind: Kind::Directory.into(), ..Attributes::default() };
    let step = |state: &mut CacheState, parent, node| {
        let file = Some(Described::unlent(node, attributes));
        state.threads.heard(THREAD, now);
        state.name(Some(THREAD), (parent, b"name"), Named { file, term: Duration::ZERO }, None, now);
        state.threads.heard(THREAD, now);
        state.preparation(THREAD, node, now).to_drain
    };
    assert!(step(&mut state, ROOT, top).is_empty() && step(&mut state, top, first).is_empty());
    state.expect_retry(THREAD, &[first], true, now);
    assert!(state.may_yield(THREAD, &[second], now));
    assert_eq!([step(&mut state, ROOT, top), step(&mut state, top, second)], [vec![], vec![second]]);
    assert!(!state.may_yield(THREAD, &[second], now));
}

/// The thread looks the name up, and finds this directory.
fn find(state: &mut CacheState, thread: u32, place: (NodeId, &[u8]), node: NodeId, now: Instant) -> Option<Hazard> {
    let file = Some(Described::unlent(node, Attributes { kind: Kind::Directory.into(), ..Attributes::default() }));
    state.threads.heard(thread, now);
    let hazard = state.check_lookup(thread, place, node);
    state.name(Some(thread), place, Named { file, term: Duration::ZERO }, None, now);
    hazard
}

#[test]
fn a_directory_that_the_kernel_takes_for_removed_is_not_shown_to_it_again_until_it_is_forgotten() {
    let (mut state, now) = start();
    assert_eq!(find(&mut state, 1, (ROOT, b"a"), 2, now), None);
    state.removed(1, (ROOT, b"a"));
    assert_eq!(find(&mut state, 2, (ROOT, b"b"), 2, now), Some(Hazard::Dead));
    assert!(state.forget(2, 2));
    assert_eq!(find(&mut state, 3, (ROOT, b"b"), 2, now), None);
}

#[test]
fn a_call_that_leaves_a_moved_directory_unused_counts_as_retried() {
    let (mut state, now) = start();
    [(b"a", 2), (b"b", 3), (b"c", 4), (b"d", 5)]
        .into_iter()
        .for_each(|(name, node)| _ = find(&mut state, 1, (ROOT, name), node, now));
    assert_eq!(find(&mut state, THREAD, (2, b"x"), 4, now), Some(Hazard::Moved));
    assert_eq!(find(&mut state, THREAD, (ROOT, b"b"), 3, now), None);
    assert_eq!(find(&mut state, THREAD, (3, b"x"), 5, now), Some(Hazard::Unmovable));
}

#[test]
fn a_call_that_has_moved_a_directory_may_yield_unless_it_looks_that_up_again() {
    for is_retried in [false, true] {
        let (mut state, now) = start();
        [(b"a", 2), (b"b", 3)].into_iter().for_each(|(name, node)| _ = find(&mut state, 1, (ROOT, name), node, now));
        (0..2).for_each(|_| assert_eq!(find(&mut state, THREAD, (2, b"x"), 3, now), Some(Hazard::Moved)));
        state.threads.heard(THREAD, now);
        assert_eq!(state.preparation(THREAD, 2, now).moved, [3]);
        if is_retried {
            find(&mut state, THREAD, (2, b"x"), 3, now);
        }
        assert_eq!(state.may_yield(THREAD, &[2], now), !is_retried);
    }
}

#[test]
fn a_rename_moves_the_directory_that_its_own_lookup_found() {
    let (mut state, now) = start();
    find(&mut state, 1, (ROOT, b"there"), 2, now);
    find(&mut state, 1, (ROOT, b"old"), 3, now);
    find(&mut state, 2, (ROOT, b"new"), 3, now);
    state.renamed(1, (ROOT, b"old"), (2, b"moved"), false);
    assert_eq!(find(&mut state, 3, (ROOT, b"new"), 3, now), Some(Hazard::Moved));
}

/// Returns the size and the time to live that a lookup of the file gets.
fn look_up_size(state: &mut CacheState, size: u64, now: Instant) -> (u64, Duration) {
    let file = Described { node: FILE, attributes: Attributes { size, ..Attributes::default() }, term: MOMENT };
    let told = state.name(Some(THREAD), (ROOT, b"log"), Named { file: Some(file), term: MOMENT }, None, now).file;
    told.map(|told| (told.attributes.size, told.term)).unwrap()
}

#[test]
fn a_lookup_does_not_make_a_file_grow_under_its_readers() {
    let (mut state, now) = start();
    assert_eq!([10, 20].map(|size| look_up_size(&mut state, size, now)), [(10, MOMENT), (20, MOMENT)]);
    state.inodes.get_mut(FILE).unwrap().readers.opened(PageUse::Reads);
    assert_eq!(look_up_size(&mut state, 30, now), (20, Duration::ZERO));
    state.inodes.get_mut(FILE).unwrap().pages.allow_size(30);
    assert_eq!([30, 5].map(|size| look_up_size(&mut state, size, now)), [(30, MOMENT), (5, MOMENT)]);
}

#[test]
fn no_attributes_are_lent_while_one_open_reads_the_pages_and_another_writes_past_them() {
    let (mut state, now) = start();
    look_up_size(&mut state, 10, now);
    for (page_use, term) in
        [(PageUse::WritesPast, MOMENT), (PageUse::Neither, MOMENT), (PageUse::Reads, Duration::ZERO)]
    {
        state.inodes.get_mut(FILE).unwrap().readers.opened(page_use);
        assert_eq!(look_up_size(&mut state, 10, now).1, term);
    }
    state.inodes.get_mut(FILE).unwrap().readers.closed(PageUse::WritesPast);
    assert_eq!(look_up_size(&mut state, 10, now).1, MOMENT);
}
