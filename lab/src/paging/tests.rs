use std::ops::Range;

use super::*;

const A: ProcessId = ProcessId(1);
const B: ProcessId = ProcessId(2);
const C: ProcessId = ProcessId(3);

fn at(seconds: i64) -> Time {
    Time(seconds * 1_000_000_000)
}

/// Returns the page-ins and the page-outs since the last call, the daemon's included.
fn touch(pager: &mut Pager, seconds: i64, process: ProcessId, pages: Range<u64>, writes: bool) -> (usize, usize) {
    pager.set_time(at(seconds));
    pager.run_daemon(0);
    pager.run(process);
    for page in pages.map(|number| (Segment::Data(process), number)) {
        if !pager.reference(page, writes) {
            pager.fault(process, page, writes);
        }
        assert!(pager.frames.len() <= pager.owned);
    }
    let outs = pager.transfers.iter().filter(|transfer| matches!(transfer, Transfer::Out { .. })).count();
    (pager.transfers.drain(..).count() - outs, outs)
}

#[test]
fn what_fits_is_zero_filled_and_never_moves() {
    let mut pager = Pager::new(1024, 1024);
    assert_eq!(touch(&mut pager, 0, A, 0..1000, true), (0, 0));
    assert_eq!(touch(&mut pager, 9000, A, 0..1000, true), (0, 0));
    assert_eq!(pager.faults, Faults { zero_fills: 1000, ..Faults::default() });
}

#[test]
fn the_daemon_cleans_pages_onto_the_free_list_and_they_are_reclaimed_from_it() {
    let mut pager = Pager::new(1024, 1024);
    touch(&mut pager, 0, A, 0..1024, true);
    assert_eq!(touch(&mut pager, 10, A, 0..0, false), (0, 0), "the first turn only invalidates");
    assert_eq!(touch(&mut pager, 60, A, 0..1024, false), (0, 16));
    assert_eq!((pager.faults.reclaims, pager.frames.free()), (1024, 0));
}

#[test]
fn the_daemon_speeds_up_between_its_thresholds() {
    let pager = Pager::new(25_600, 25_600);
    assert_eq!([500, 400, 250, 100, 0].map(|free| pager.speed(free)), [0, 0, 160, 320, 320]);
}

#[test]
fn the_clock_spares_pages_in_use() {
    let mut pager = Pager::new(256, 256);
    touch(&mut pager, 0, A, 0..64, true);
    for second in 1..400 {
        touch(&mut pager, second, B, second as u64 * 2..second as u64 * 2 + 2, true);
        assert_eq!(touch(&mut pager, second, A, 0..64, true).0, 0);
    }
    assert!(pager.page_outs > 600);
}

#[test]
fn a_page_goes_out_once_unless_it_is_written_again() {
    let mut pager = Pager::new(64, 64);
    let outs = touch(&mut pager, 0, A, 0..128, true).1 + touch(&mut pager, 0, A, 0..128, false).1;
    assert_eq!(outs, 128);
    assert_eq!(touch(&mut pager, 0, A, 0..128, false), (128, 0));
}

#[test]
fn the_process_blocked_longest_is_swapped_out_and_its_return_is_charged_as_a_deficit() {
    let mut pager = Pager::new(1024, 1024);
    touch(&mut pager, 0, A, 0..300, true);
    touch(&mut pager, 10, B, 0..500, true);
    touch(&mut pager, 100, C, 0..500, true);
    assert!(pager.processes[&A].is_swapped_out && !pager.processes[&B].is_swapped_out);
    let held = pager.processes[&A].pages_at_swap;
    assert_eq!(touch(&mut pager, 100, A, 0..0, false).0, 1, "only its state comes back unasked");
    assert_eq!(pager.deficit, held);
    assert_eq!(touch(&mut pager, 100, A, 0..300, false).0, 300);
    assert_eq!(pager.deficit, 0);
}

#[test]
fn an_exit_frees_frames_with_no_transfer() {
    let mut pager = Pager::new(64, 64);
    touch(&mut pager, 0, A, 0..60, true);
    pager.end(A);
    assert_eq!(touch(&mut pager, 0, B, 0..60, true), (0, 0));
}

#[test]
fn the_cache_gets_nothing_below_the_floor() {
    let shared = SharedPager(Mutex::new(Pager::new(1024, 70)));
    touch(&mut shared.0.lock(), 5, A, 0..66, true);
    assert_eq!(shared.unused_frames(), 4);
    while shared.oldest_use() == Some(at(5)) {
        shared.give_up_frame();
    }
    let pager = shared.0.lock();
    assert_eq!((pager.owned, pager.page_outs), (64, 2));
}
