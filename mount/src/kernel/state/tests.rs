//! The rules that the model cannot reach, since its clock and its directories stand still.

use super::*;
use crate::tree::ROOT;

const THREAD: u32 = 7;
const FILE: NodeId = 9;

fn start() -> (State, Instant) {
    (State::new(Attributes { kind: Kind::Directory.into(), ..Attributes::default() }, true), Instant::now())
}

/// Returns the time afterwards.
fn wait_ten_seconds(state: &mut State, locks_are_held: bool, from: Instant) -> Instant {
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
    let step = |state: &mut State, parent, node| {
        let file = Some(Described::unlent(node, attributes));
        state.threads.heard(THREAD, now);
        state.name(Some(THREAD), (parent, b"name"), Named { file, term: Duration::ZERO }, None, now);
        state.threads.heard(THREAD, now);
        state.chores(THREAD, node, now).to_drain
    };
    assert_eq!([step(&mut state, ROOT, top), step(&mut state, top, first)], [[]; 2]);
    state.expect_retry(THREAD, &[first], true, now);
    assert!(state.may_yield(THREAD, &[second], now));
    assert_eq!([step(&mut state, ROOT, top), step(&mut state, top, second)], [vec![], vec![second]]);
    assert!(!state.may_yield(THREAD, &[second], now));
}

#[test]
fn a_directory_that_the_kernel_takes_for_removed_comes_back_as_a_new_inode() {
    let (mut state, now) = start();
    let file = Some(Described::unlent(2, Attributes { kind: Kind::Directory.into(), ..Attributes::default() }));
    let find = |state: &mut State, name: &[u8]| {
        state.name(None, (ROOT, name), Named { file, term: Duration::ZERO }, None, now).file.unwrap().generation
    };
    assert_eq!([find(&mut state, b"a"), find(&mut state, b"b")], [0, 0]);
    state.inodes.remove((ROOT, b"b"));
    assert_eq!([find(&mut state, b"c"), find(&mut state, b"c")], [1, 1]);
    state.renamed((ROOT, b"other"), (ROOT, b"c"), false);
    assert_eq!(find(&mut state, b"d"), 2);
}
