use spritefs_common::FileId;
use spritefs_proto::{Action, Change, Name, Victim};

use super::*;

const FILE: FileId = FileId(7);

fn queue_of(changes: impl IntoIterator<Item = Change>) -> Queue {
    let mut queue = Queue::new(u64::MAX);
    changes.into_iter().zip(1..).for_each(|(change, number)| queue.push(Change { number, ..change }));
    queue
}

fn change(action: Action, file: FileId) -> Change {
    let to = (action != Action::Truncate).then(|| Name { directory: 1, name: "name".into() });
    Change { action: action.into(), file: file.0, to, ..Change::default() }
}

#[test]
fn a_file_vanishes_without_a_trace_only_while_the_server_cannot_have_heard_of_it() {
    let mut queue = queue_of([change(Action::Make, FILE), change(Action::Truncate, FILE)]);
    assert_eq!(queue.fate(FILE, None, true), Fate::Vanishes { cancelled: vec![1, 2], heir: None });
    queue.mark_sent(1);
    assert_eq!(queue.fate(FILE, None, true), Fate::Dies { cancelled: vec![2] });
}

#[test]
fn a_file_that_was_closed_before_a_barrier_keeps_its_data() {
    let queue = queue_of([change(Action::Make, FILE), change(Action::Link, FileId(8))]);
    assert_eq!(queue.fate(FILE, Some(1), true), Fate::Sealed);
    assert!(matches!(queue.fate(FILE, Some(2), true), Fate::Vanishes { .. }));
}

#[test]
fn removing_a_new_file_is_a_barrier_only_after_another_barrier() {
    let victim = Some(Victim { file: FILE.0, ..Victim::default() });
    let (make, remove) = (change(Action::Make, FILE), Change { victim, ..change(Action::Remove, FileId(0)) });
    assert!(!queue_of([make.clone(), remove.clone()]).is_barrier(2));
    for barrier in [change(Action::Link, FILE), change(Action::Rename, FILE), change(Action::Remove, FileId(0))] {
        assert!(queue_of([make.clone(), barrier, remove.clone()]).is_barrier(3));
    }
}

#[test]
fn the_first_close_of_a_file_counts_until_it_is_clean() {
    let mut closed = ClosedFiles::default();
    [(FILE, 3), (FileId(8), 4), (FILE, 5)].into_iter().for_each(|(file, after)| closed.note(file, after));
    assert_eq!([closed.next_before(4, None), closed.next_before(4, Some((3, FILE)))], [Some((3, FILE)), None]);
    closed.forget(FILE);
    assert_eq!(Vec::from_iter(closed.files()), [FileId(8)]);
}
