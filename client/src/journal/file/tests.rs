//! One test for each case in the table of `mod.rs`, and the decoders under damage.

use spritefs_common::ErrorKind;
use spritefs_common::nvram::MemoryNvram;

use super::*;

fn write(offset: u64, bytes: &'static [u8]) -> Entry {
    Entry { number: offset, version: 3, bytes: bytes.into(), ..Entry::of(EntryKind::Write, FileId(9)) }
}

/// A journal with one synced write and one that is not, and where each begins.
fn killed() -> (Vec<u8>, [usize; 2]) {
    let (mut journal, _) = Journal::open(Box::new(MemoryNvram::default()), 8192, 1, false).unwrap();
    journal.start_over(Vec::new()).unwrap();
    let first = journal.offset_of(journal.written);
    assert!(journal.append(&write(0, b"synced")));
    journal.sync().unwrap();
    let second = journal.offset_of(journal.written);
    assert!(journal.append(&write(6, b"later")));
    (journal.nvram.bytes().to_vec(), [first, second])
}

fn load(bytes: Vec<u8>, accept_loss: bool) -> Result<Retained> {
    Ok(Journal::open(Box::new(MemoryNvram::holding(bytes)), 8192, 2, accept_loss)?.1)
}

fn flipped(mut bytes: Vec<u8>, offset: usize, bit: usize) -> Vec<u8> {
    bytes[offset] ^= 1 << bit;
    bytes
}

fn rebooted(mut bytes: Vec<u8>) -> Vec<u8> {
    bytes[BOOT_AT..][..8].copy_from_slice(&Watermark::encode(77).to_le_bytes());
    bytes
}

#[test]
fn new_and_foreign_files() {
    assert_eq!(load(vec![0; 100], false), Ok(Retained::default()));
    assert_eq!(load(b"my thesis".to_vec(), false).unwrap_err().kind(), ErrorKind::Invalid);
}

#[test]
fn a_kill_loses_nothing() {
    let retained = load(killed().0, false).unwrap();
    assert_eq!((&retained.files[&FileId(9)].blocks[&0].1[..], retained.loss), (&b"syncedlater"[..], None));
}

#[test]
fn a_torn_write_is_dropped_aloud_and_only_after_a_reboot() {
    let (bytes, [synced, unsynced]) = killed();
    let torn = load(rebooted(flipped(bytes.clone(), unsynced + 10, 0)), false).unwrap();
    assert_eq!((torn.bytes(), torn.loss.is_some()), (6, true));
    assert_eq!(load(flipped(bytes.clone(), unsynced + 10, 0), false).unwrap_err().kind(), ErrorKind::Damaged);
    assert_eq!(load(rebooted(flipped(bytes.clone(), synced + 10, 0)), false).unwrap_err().kind(), ErrorKind::Damaged);
    let salvaged = load(flipped(bytes, unsynced + 10, 0), true).unwrap();
    assert_eq!((salvaged.bytes(), salvaged.was_evicted, salvaged.files[&FileId(9)].version), (6, true, 0));
}

#[test]
fn every_bit_that_matters_is_checked() {
    let (bytes, [first, _]) = killed();
    let end = bytes.iter().rposition(|byte| *byte != 0).unwrap() + 1;
    let half = HALVES_AT + half_size(8192) as usize;
    assert!(half < first);
    for (offset, bit) in
        (0..HALVES_AT).step_by(97).chain(0..64).chain(half..end).flat_map(|offset| (0..8).map(move |bit| (offset, bit)))
    {
        let error = load(flipped(bytes.clone(), offset, bit), false).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Damaged, "byte {offset}: {error}");
    }
    assert_eq!(load(flipped(bytes.clone(), end + 100, 0), false), load(bytes, false));
}

#[test]
fn an_unknown_version_is_refused_by_name() {
    let mut bytes = killed().0;
    bytes[8] = 2;
    let sum = crc32c::crc32c(&bytes[..HEADER - 4]);
    bytes[HEADER - 4..HEADER].copy_from_slice(&sum.to_le_bytes());
    assert!(load(bytes, false).unwrap_err().to_string().contains("NVRAM format version 2"));
}

#[test]
fn nonsense_under_a_good_checksum_is_an_error_or_stays_within_the_file() {
    let (mut random, mut refused) = (fastrand::Rng::with_seed(1), 0);
    for _ in 0..2000 {
        let (mut journal, _) = Journal::open(Box::new(MemoryNvram::default()), 8192, 1, false).unwrap();
        for _ in 0..random.u8(1..6) {
            let mut number = || random.choice([0, 1, 4000, 4095, 4096, i64::MAX as u64, u64::MAX]).unwrap();
            let (number, blocks, length) = (number(), vec![number()], number().min(4097) as usize);
            journal.append(&Entry {
                kind: random.i32(1..10),
                number,
                blocks,
                bytes: vec![1; length].into(),
                ..Entry::default()
            });
        }
        match load(journal.nvram.bytes().to_vec(), false) {
            Ok(retained) => assert!(retained.bytes() <= 5 * BLOCK_SIZE),
            Err(error) => refused += u32::from(error.kind() == ErrorKind::Damaged),
        }
    }
    assert!((200..1800).contains(&refused), "{refused}");
}
