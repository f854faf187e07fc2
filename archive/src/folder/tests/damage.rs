//! Damage is an error that says where it is, and never a shorter history.

use super::*;
use crate::folder::codec::Salt;
use crate::folder::frame::{HEADER_BYTES, Header};
use crate::folder::label::LABEL_BYTES;

const BASE: &str = "base-00000001";
const FIRST_JOURNAL: &str = "journal-00000001";
const LAST_JOURNAL: &str = "journal-00000002";
/// A header, and a put of 8 bytes to a key of 8.
const CUT_BYTES: usize = HEADER_BYTES + 19;
const LAST_CUT: usize = LABEL_BYTES as usize + 2 * CUT_BYTES;

/// A base and two journals, of which the last has three cuts that the manifest does not know of.
fn sample(seed: u64) -> (Simulated, Folder) {
    let disk = Simulated::new(seed);
    let mut folder = start(&disk, seed, &[(b"a", b"1"), (b"b", b"2")]);
    put(&mut folder, 1, b"8 bytes.").unwrap();
    folder.begin_base(BaseKind::Shortening).unwrap();
    folder.abandon_base().unwrap();
    for stamp in 2..=4 {
        put(&mut folder, stamp, b"8 bytes.").unwrap();
    }
    (disk, folder)
}

fn flipped(disk: &Simulated, name: &str, bit: usize) -> Simulated {
    let mut bytes = bytes_of(disk, name);
    bytes[bit / 8] ^= 1 << (bit % 8);
    with_file(disk, name, &bytes)
}

/// The offset that the error gives, which must be about this file.
#[track_caller]
fn damaged_at(disk: &Simulated, name: &str) -> usize {
    match load(disk) {
        Err(Error::Damaged { file, offset, .. }) if file.ends_with(name) => offset as usize,
        other => panic!("{name}: {other:?}"),
    }
}

#[test]
fn after_a_clean_close_any_flipped_bit_is_an_error() {
    let (disk, mut folder) = sample(1);
    folder.close().unwrap();
    for (name, unused) in [(BASE, 0), (FIRST_JOURNAL, HEADER_BYTES), (LAST_JOURNAL, HEADER_BYTES)] {
        for bit in 0..(bytes_of(&disk, name).len() - unused) * 8 {
            let offset = damaged_at(&flipped(&disk, name, bit), name);
            assert!((offset..offset + CUT_BYTES).contains(&(bit / 8)), "{name}, bit {bit}");
        }
    }
    for bit in 0..bytes_of(&disk, "manifest").len() * 8 {
        let error = load(&flipped(&disk, "manifest", bit)).unwrap_err();
        assert!(error.to_string().starts_with("simulated/manifest is "), "{error}");
    }
}

#[test]
fn after_a_crash_only_the_last_cut_can_pass_for_torn() {
    let (disk, _) = sample(1);
    for bit in LABEL_BYTES as usize * 8..LAST_CUT * 8 {
        let offset = damaged_at(&flipped(&disk, LAST_JOURNAL, bit), LAST_JOURNAL);
        assert_eq!(offset, bit / 8 - (bit / 8 - LABEL_BYTES as usize) % CUT_BYTES);
    }
    for bit in LAST_CUT * 8..(LAST_CUT + CUT_BYTES) * 8 {
        assert_eq!(load(&flipped(&disk, LAST_JOURNAL, bit)).unwrap().unwrap().position, at(3));
    }
}

#[test]
fn a_file_truncated_anywhere_is_an_error_even_after_a_crash() {
    let (disk, _) = sample(1);
    for name in ["manifest", BASE, FIRST_JOURNAL, LAST_JOURNAL] {
        let bytes = bytes_of(&disk, name);
        for length in 0..bytes.len().min(LAST_CUT + CUT_BYTES + HEADER_BYTES) {
            assert!(damaged_at(&with_file(&disk, name, &bytes[..length]), name) <= length);
        }
    }
}

#[test]
fn a_missing_file_is_named() {
    let (disk, _) = sample(1);
    for name in disk.list().unwrap() {
        let copy = disk.fork(0);
        copy.remove(&name).unwrap();
        assert!(matches!(load(&copy), Err(Error::Missing { file }) if file.ends_with(&name)));
    }
}

#[test]
fn files_of_another_folder_are_refused_under_any_name() {
    let (disk, _) = sample(1);
    let (other, _) = sample(2);
    let moves = [(BASE, BASE), (LAST_JOURNAL, LAST_JOURNAL), (BASE, "base-00000009")];
    for (from, to) in moves {
        let outcome = load(&with_file(&disk, to, &bytes_of(&other, from)));
        assert!(matches!(outcome, Err(Error::Mixed { file }) if file.ends_with(to)), "{to}");
    }
    let outcome = load(&with_file(&disk, "manifest", &bytes_of(&other, "manifest")));
    assert!(matches!(outcome, Err(Error::Mixed { .. })));
}

#[test]
fn an_old_manifest_does_not_hide_later_cuts() {
    for begins_journal in [false, true] {
        let (disk, _) = sample(1);
        let old = bytes_of(&disk, "manifest");
        let mut folder = open(&disk).unwrap();
        folder.resume(identity()).unwrap();
        if begins_journal {
            folder.begin_base(BaseKind::Shortening).unwrap();
        }
        put(&mut folder, 5, b"").unwrap();
        assert!(matches!(load(&with_file(&disk, "manifest", &old)), Err(Error::Mixed { .. })));
    }
}

#[test]
fn a_discarded_cut_does_not_come_back_if_its_bytes_do() {
    let (disk, _) = sample(1);
    let whole = bytes_of(&disk, LAST_JOURNAL);
    let torn = flipped(&disk, LAST_JOURNAL, (LAST_CUT + HEADER_BYTES) * 8);
    open(&torn).unwrap().resume(identity()).unwrap();
    let stale = with_file(&torn, LAST_JOURNAL, &whole);
    assert_eq!(load(&stale).unwrap().unwrap().position, at(3));
}

#[test]
fn a_value_that_imitates_a_cut_is_not_taken_for_one() {
    let (disk, mut folder) = sample(1);
    let end = LAST_CUT + CUT_BYTES;
    // A header for the very place where the value lands, wrong only in its salt; then real cuts.
    let value_offset = end + HEADER_BYTES + 12;
    let forged = Header {
        is_timed: false,
        body_bytes: 0,
        run: 1,
        highest_table_id: 0,
        position: at(9),
        body_checksum: 0,
    };
    let mut value = Vec::new();
    forged.encode(Salt(0), value_offset as u64, &mut value);
    value.extend(&bytes_of(&disk, LAST_JOURNAL)[..end]);
    put(&mut folder, 5, &value).unwrap();
    assert!(bytes_of(&disk, LAST_JOURNAL)[value_offset..].starts_with(&value));
    assert_eq!(load(&flipped(&disk, LAST_JOURNAL, end * 8)).unwrap().unwrap().position, at(4));
}

#[test]
fn damage_to_the_rows_of_a_dropped_table_is_still_an_error() {
    let (disk, mut folder) = sample(1);
    let mut cut = Cut::new();
    cut.drop_table(1);
    folder.append(&mut cut, at(5)).unwrap();
    assert_eq!(damaged_at(&flipped(&disk, BASE, 57 * 8), BASE), LABEL_BYTES as usize);
}
