//! Random changes to a folder's bytes, with and without checksums to match.

use std::io::ErrorKind;
use std::ops::Range;

use fastrand::Rng;
use xxhash_rust::xxh3::xxh3_64;

use super::*;
use crate::folder::base::BLOCK_HEADER_BYTES;
use crate::folder::codec::Salt;
use crate::folder::frame::{HEADER_BYTES, Header};
use crate::folder::label::LABEL_BYTES;

const ROUNDS: u64 = 20_000;

/// A folder with every kind of change, and the states after its last two cuts.
fn sample(is_closed: bool) -> (Simulated, Vec<Option<State>>) {
    let disk = Simulated::new(1);
    let mut folder = start(&disk, 1, &[(b"", b"0"), (b"apple", b"1"), (b"apple tree", b"2")]);
    let mut states = Vec::new();
    for id in 2..6 {
        let mut cut = Cut::new();
        cut.set_table(&table(id));
        cut.put(id, b"a key of some length", &[id as u8; 20]);
        cut.put(1, b"apple tree", &[id as u8]);
        cut.delete(1, b"apple");
        cut.drop_table(3);
        folder.append(&mut cut, at(id.into())).unwrap();
        states.push(read(&folder).unwrap());
        if id == 3 {
            folder.begin_base(BaseKind::Shortening).unwrap();
            folder.abandon_base().unwrap();
        }
    }
    if is_closed {
        folder.close().unwrap();
    }
    (disk, states.split_off(if is_closed { 3 } else { 2 }))
}

/// Overwrites a few bytes, outside the zeros that a journal keeps ahead.
fn scribble(bytes: &mut [u8], rng: &mut Rng) {
    let used = bytes.iter().rposition(|byte| *byte != 0).unwrap_or(0) + HEADER_BYTES;
    let start = rng.usize(..used.min(bytes.len()));
    let end = bytes.len().min(start + rng.usize(1..=8));
    match rng.u8(..6) {
        0 => bytes[start] ^= 1 << rng.u8(..8),
        1 => bytes[start] = bytes[start].wrapping_add(1),
        2 => bytes[start] = rng.u8(..4),
        3 => bytes[start..end].fill(0),
        4 => bytes[start..end].fill(0xff),
        _ => rng.fill(&mut bytes[start..end]),
    }
}

fn number_at(bytes: &[u8], offset: usize) -> u64 {
    u64::from_le_bytes(bytes[offset..offset + 8].try_into().unwrap())
}

/// Recomputes the checksums wherever `original` has them.
fn mend(name: &str, original: &[u8], bytes: &mut [u8]) {
    let set = |bytes: &mut [u8], offset: usize, sum: u64| {
        bytes[offset..offset + 8].copy_from_slice(&sum.to_le_bytes())
    };
    let plain_end = if name == "manifest" { bytes.len() } else { LABEL_BYTES as usize } - 8;
    set(bytes, plain_end, xxh3_64(&bytes[..plain_end]));
    let salt = Salt(number_at(original, 24));
    let stated = |bytes: &[u8], start: usize, length_at: usize| -> Range<usize> {
        start..start.saturating_add(number_at(bytes, length_at) as usize).min(bytes.len())
    };
    let mut at = LABEL_BYTES as usize;
    while name.starts_with("base") && at < bytes.len() {
        let end = stated(bytes, at + BLOCK_HEADER_BYTES, at + 8).end;
        set(bytes, at, salt.checksum(at as u64, &bytes[at + 8..end]));
        at = stated(original, at + BLOCK_HEADER_BYTES, at + 8).end;
    }
    while name.starts_with("journal")
        && Header::decode(salt, at as u64, &original[at..at + HEADER_BYTES]).is_some()
    {
        let body = stated(bytes, at + HEADER_BYTES, at);
        set(bytes, at + 40, salt.checksum(body.start as u64, &bytes[body]));
        set(bytes, at + 48, salt.checksum(at as u64, &bytes[at..at + 48]));
        at = stated(original, at + HEADER_BYTES, at).end;
    }
}

#[test]
fn changed_bytes_never_give_wrong_data() {
    let (disk, states) = sample(true);
    let names = disk.list().unwrap();
    for seed in 0..ROUNDS {
        let mut rng = Rng::with_seed(seed);
        let name = rng.choice(&names).unwrap();
        let mut bytes = bytes_of(&disk, name);
        let place = rng.usize(..bytes.len());
        match rng.u8(..8) {
            0 => drop(bytes.drain(place..rng.usize(place..=bytes.len()))),
            1 => bytes.insert(place, rng.u8(..)),
            2 => bytes.extend_from_within(place..),
            3 => bytes[place..].rotate_left(1),
            _ => (0..rng.u8(1..4)).for_each(|_| scribble(&mut bytes, &mut rng)),
        }
        if let Ok(state) = load(&with_file(&disk, name, &bytes)) {
            assert!(states.contains(&state), "seed {seed}");
        }
    }
}

#[test]
fn after_a_crash_a_changed_byte_loses_at_most_the_last_cut() {
    let (disk, states) = sample(false);
    let names = disk.list().unwrap();
    for seed in 0..ROUNDS / 4 {
        let mut rng = Rng::with_seed(seed);
        let name = rng.choice(&names).unwrap();
        let mut bytes = bytes_of(&disk, name);
        let place = rng.usize(..bytes.len().min(500));
        bytes[place] = rng.u8(..);
        if let Ok(state) = load(&with_file(&disk, name, &bytes)) {
            assert!(states.contains(&state), "seed {seed}");
        }
    }
}

#[test]
fn nonsense_under_valid_checksums_neither_panics_nor_exhausts_memory() {
    let samples = [sample(false).0, sample(true).0];
    let mut refused_as_nonsense = 0;
    for seed in 0..ROUNDS {
        let mut rng = Rng::with_seed(seed);
        let disk = rng.choice(&samples).unwrap();
        let name = rng.choice(disk.list().unwrap()).unwrap();
        let original = bytes_of(disk, &name);
        let mut bytes = original.clone();
        for _ in 0..rng.u8(1..4) {
            scribble(&mut bytes, &mut rng);
        }
        mend(&name, &original, &mut bytes);
        match load(&with_file(disk, &name, &bytes)) {
            Err(Error::Io { cause, .. }) => assert_ne!(cause.kind(), ErrorKind::OutOfMemory),
            Err(Error::Damaged { why, .. }) if why.ends_with("no sense") => {
                refused_as_nonsense += 1
            }
            _ => {}
        }
    }
    assert!(refused_as_nonsense > ROUNDS / 10, "mending gets past the checksums too seldom");
}
