//! What every back end must give. Nothing here knows which one it is testing.

use std::sync::Barrier;
use std::thread::scope;
use std::time::{Duration, Instant};

use pandora_control::{Epoch, ProcessId, Roster, Standing, Term, Wipe};
use pandora_rdma::{Batch, Caller};

use crate::harness::{LINK, REGION_BYTES, Rig, eventually, process, word};

/// Races are run for a time, not a count, because back ends differ ten-thousandfold in speed.
const RACE: Duration = Duration::from_millis(300);

fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Counts from 1 for the length of a race, and at least to 10.
fn laps() -> impl Iterator<Item = u64> {
    let began = Instant::now();
    (1..).take_while(move |&lap| lap <= 10 || began.elapsed() < RACE)
}

pub fn a_region_begins_as_zeros_and_keeps_what_is_written(rig: &impl Rig) {
    let (mut writer, mut reader) = (rig.link(process(1)), rig.link(process(2)));
    assert_eq!(rig.read(&mut reader, 0, 4096).unwrap(), [0; 4096]);
    assert_eq!(rig.load(&mut reader, REGION_BYTES - 8), Some(0));
    for len in [0, 8, 56, 64, 72, 1024, 32760, 32768, 32776, 65536, 200_000] {
        for offset in [8, REGION_BYTES - len as u64] {
            let bytes = noise(offset + len as u64, len);
            rig.write(&mut writer, offset, &bytes).unwrap();
            assert!(rig.read(&mut reader, offset, len).unwrap() == bytes, "{len} at {offset}");
        }
    }
}

pub fn verbs_after_a_write_and_reads_after_a_cas_see_it(rig: &impl Rig) {
    let mut port = rig.link(process(1));
    let (batch, (won, after_cas, lost, after_write)) = rig
        .run(&mut port, |batch| {
            batch.write(LINK, 0, &1u64.to_le_bytes());
            batch.write(LINK, 0, &2u64.to_le_bytes());
            batch.write(LINK, 64, &7u64.to_le_bytes());
            let (won, after_cas) = (batch.cas(LINK, 0, 2, 3), batch.read(LINK, 0, 8));
            (won, after_cas, batch.cas(LINK, 64, 6, 9), batch.read(LINK, 64, 8))
        })
        .unwrap();
    assert_eq!((batch.swapped(won), batch.found(won)), (true, 2));
    assert_eq!((batch.swapped(lost), batch.found(lost)), (false, 7));
    assert_eq!((word(batch.bytes(after_cas)), word(batch.bytes(after_write))), (3, 7));
}

/// The writer sets a version and then its latch, as a commit does. Every byte of a word is the
/// same in the line's other words, so that a split word shows.
pub fn a_write_is_seen_no_later_than_those_posted_after_it(rig: &impl Rig) {
    let (mut writer, mut reader) = (rig.link(process(1)), rig.link(process(2)));
    scope(|threads| {
        let writing = threads.spawn(move || {
            for lap in laps() {
                let posted = rig.run(&mut writer, |batch| {
                    batch.write(LINK, 16, &[lap as u8; 48]);
                    batch.write(LINK, 8, &lap.to_le_bytes());
                    batch.write(LINK, 0, &lap.to_le_bytes());
                });
                posted.unwrap();
            }
        });
        while !writing.is_finished() {
            let line = rig.read(&mut reader, 0, 64).unwrap();
            assert!(word(&line) <= word(&line[8..]), "the latch is ahead of the version: {line:?}");
            assert!(line[16..].chunks(8).all(|w| w == [w[0]; 8]), "a word is split: {line:?}");
        }
    });
}

/// Each side raises its own flags and reads the other's. They cannot both miss.
pub fn a_read_posted_after_a_write_does_not_overtake_it(rig: &impl Rig) {
    let start = Barrier::new(2);
    let [left, right] = scope(|threads| {
        let sides = [(0, 1024), (1024, 0)].map(|(mine, theirs)| {
            let (mut port, start) = (rig.link(process(1 + mine)), &start);
            threads.spawn(move || {
                start.wait();
                let seen = laps().map(|lap| {
                    let posted = rig.run(&mut port, |batch| {
                        batch.write(LINK, mine, &lap.to_le_bytes());
                        batch.read(LINK, theirs, 8)
                    });
                    posted.map(|(batch, span)| word(batch.bytes(span)) as usize).unwrap()
                });
                seen.collect::<Vec<_>>()
            })
        });
        sides.map(|side| side.join().unwrap())
    });
    for (index, &seen) in left.iter().enumerate() {
        // The other side's next lap came after this one's READ, so after its WRITE too.
        assert!(right.get(seen).is_none_or(|&theirs| theirs > index), "both missed lap {index}");
    }
}

pub fn racing_links_lose_no_cas(rig: &impl Rig) {
    let increment = |mut port| {
        let mut guess = 0;
        let wins = laps().filter(|_| {
            let (batch, cas) = rig.run(&mut port, |b| b.cas(LINK, 0, guess, guess + 1)).unwrap();
            guess = batch.found(cas) + u64::from(batch.swapped(cas));
            batch.swapped(cas)
        });
        wins.count() as u64
    };
    let ports = [1, 2, 3, 4].map(|id| rig.link(process(id)));
    let wins: u64 = scope(|threads| {
        ports.map(|port| threads.spawn(|| increment(port))).map(|t| t.join().unwrap()).iter().sum()
    });
    assert!(wins > 0);
    assert_eq!(rig.load(&mut rig.link(process(5)), 0), Some(wins));
}

pub fn large_verbs_in_both_directions_at_once_arrive_whole(rig: &impl Rig) {
    const LARGE: usize = 64 << 20;
    const REST: usize = REGION_BYTES as usize - LARGE;
    let (mut port, bytes) = (rig.link(process(1)), noise(1, LARGE + REST));
    let (batch, reads) = rig
        .run(&mut port, |batch| {
            batch.write(LINK, 0, &bytes[..LARGE]);
            let first = batch.read(LINK, 0, LARGE);
            batch.write(LINK, LARGE as u64, &bytes[LARGE..]);
            [first, batch.read(LINK, LARGE as u64, REST)]
        })
        .unwrap();
    assert!(batch.bytes(reads[0]) == &bytes[..LARGE] && batch.bytes(reads[1]) == &bytes[LARGE..]);
}

pub fn many_verbs_complete_in_order(rig: &impl Rig) {
    const BATCHES: u32 = 100;
    const WORDS: u64 = 100;
    // Posted while the link is still opening.
    let mut port = rig.dial(process(1));
    let mut reads = Vec::new();
    for tag in 0..BATCHES {
        let mut batch = Box::<Batch>::default();
        batch.tag = tag;
        for at in (u64::from(tag) * WORDS..).take(WORDS as usize) {
            batch.write(LINK, at * 8, &at.to_le_bytes());
            batch.cas(LINK, at * 8, at, !at);
            reads.push((at, batch.read(LINK, at * 8, 8)));
        }
        port.post(batch);
    }
    for (tag, reads) in (0..).zip(reads.chunks(WORDS as usize)) {
        let batch = rig.complete(&mut port);
        assert_eq!((batch.tag, batch.failed().is_empty()), (tag, true));
        assert!(reads.iter().all(|&(at, span)| word(batch.bytes(span)) == !at));
    }
}

pub fn a_verb_out_of_bounds_or_misaligned_fails_its_link_for_good(rig: &impl Rig) {
    let cases: [fn(&mut Batch); 14] = [
        |batch| _ = batch.read(LINK, REGION_BYTES, 8),
        |batch| _ = batch.read(LINK, REGION_BYTES - 8, 16),
        |batch| _ = batch.read(LINK, u64::MAX - 7, 16),
        |batch| _ = batch.read(LINK, 4, 8),
        |batch| batch.write(LINK, REGION_BYTES - 8, &[1; 16]),
        |batch| batch.write(LINK, REGION_BYTES, &vec![1; 1 << 20]),
        |batch| batch.write(LINK, 1 << 51, &[1; 8]),
        |batch| batch.write(LINK, 4, &[1; 8]),
        |batch| _ = batch.cas(LINK, REGION_BYTES, 0, 1),
        |batch| _ = batch.cas(LINK, 4, 0, 1),
        |batch| batch.discard(LINK, REGION_BYTES - 4096, 8192),
        |batch| batch.discard(LINK, u64::MAX - 7, 16),
        |batch| batch.discard(LINK, 4, 4096),
        |batch| batch.discard(LINK, 0, 4100),
    ];
    let mut bystander = rig.link(process(1));
    for (index, case) in cases.into_iter().enumerate() {
        let mut port = rig.link(process(1));
        assert!(rig.run(&mut port, case).is_none(), "case {index} succeeded");
        assert!(port.broken().contains(LINK));
        assert_eq!(rig.write(&mut port, 0, &[1; 8]), None);
        assert_eq!(rig.read(&mut bystander, 0, 16).unwrap(), [0; 16], "case {index}");
    }
}

pub fn a_revoked_process_loses_every_link_and_gets_no_other(rig: &impl Rig) {
    let [mut first, mut second, mut other] = [1, 1, 2].map(|id| rig.link(process(id)));
    rig.revoke(1);
    rig.revoke(3);
    let mut late = rig.dial(process(1));
    assert_eq!(rig.write(&mut first, 0, &[1; 8]), None);
    assert!(rig.run(&mut second, |batch| batch.cas(LINK, 0, 0, 1)).is_none());
    assert_eq!(rig.write(&mut late, 0, &[1; 8]), None);
    assert_eq!(rig.load(&mut other, 0), Some(0));
}

pub fn a_writer_in_full_flight_changes_nothing_once_revoked(rig: &impl Rig) {
    const BYTES: usize = 256 << 10;
    // Long enough to outlast a confirmation that did not wait for it.
    let long_batch = |batch: &mut Batch| {
        let fills = [1, 2].map(|fill| {
            let span = batch.reserve(BYTES);
            batch.bytes_mut(span).fill(fill);
            span
        });
        (0..2000).for_each(|_| batch.write_span(LINK, 0, fills[0]));
        batch.write_span(LINK, 0, fills[1]);
    };
    let mut witness = rig.link(process(100));
    for id in 1..=5 {
        rig.write(&mut witness, 0, &[0; 8]).unwrap();
        let at_revocation = scope(|threads| {
            threads.spawn(|| {
                // Links are opened all along, so that a grant races with the revocation too.
                let burst = || rig.run(&mut rig.dial(process(id)), long_batch);
                eventually("the writer to fail", || burst().is_none().then_some(()));
            });
            eventually("the writer", || rig.load(&mut witness, 0).filter(|&word| word != 0));
            rig.revoke(id);
            rig.read(&mut witness, 0, BYTES).unwrap()
        });
        assert!(rig.read(&mut witness, 0, BYTES).unwrap() == at_revocation);
    }
}

pub fn a_process_that_has_left_is_cut_off(rig: &impl Rig) {
    let [mut left, mut member] = [1, 2].map(|id| rig.link(process(id)));
    let roster = Roster { next_process: ProcessId(3), members: vec![ProcessId(2)] };
    rig.order(|orders| (orders.roster, orders.number) = (roster, 100));
    rig.await_report(|report| report.heard.1 == 100);
    assert_eq!(rig.write(&mut left, 0, &[1; 8]), None);
    assert_eq!(rig.write(&mut rig.dial(process(1)), 0, &[1; 8]), None);
    assert_eq!(rig.load(&mut member, 0), Some(0));
}

pub fn lower_terms_are_cut_off(rig: &impl Rig) {
    let [mut old, mut new, mut newer] = [1, 2, 3].map(|term| rig.link(Caller::Monitor(Term(term))));
    let mut member = rig.link(process(1));
    rig.order(|orders| orders.term = Term(2));
    rig.await_report(|report| report.fenced_below == Term(2));
    assert_eq!(rig.write(&mut old, 0, &[1; 8]), None);
    assert_eq!(rig.write(&mut rig.dial(Caller::Monitor(Term(1))), 0, &[1; 8]), None);
    assert_eq!([&mut new, &mut newer, &mut member].map(|port| rig.load(port, 0)), [Some(0); 3]);
}

pub fn a_discard_clears_its_range_and_no_more(rig: &impl Rig) {
    const BYTES: usize = 7 << 20;
    let mut port = rig.link(process(1));
    let mut expected = noise(1, BYTES);
    rig.write(&mut port, 0, &expected).unwrap();
    for range in [0..0, 8..24, 4096..8192, 65_536..131_072, (1 << 20) + 8..(6 << 20) + 64] {
        rig.run(&mut port, |batch| batch.discard(LINK, range.start as u64, range.len())).unwrap();
        expected[range].fill(0);
    }
    assert!(rig.read(&mut rig.link(process(2)), 0, BYTES).unwrap() == expected);
}

pub fn a_discard_keeps_its_place_among_writes(rig: &impl Rig) {
    const BYTES: usize = 64 << 10;
    let mut port = rig.link(process(1));
    let mut expected = vec![0; BYTES];
    expected[8192..8200].fill(2);
    for _ in laps() {
        let posted = rig.run(&mut port, |batch| {
            batch.write(LINK, 0, &[1; BYTES]);
            batch.discard(LINK, 0, BYTES);
            batch.write(LINK, 8192, &[2; 8]);
            batch.read(LINK, 0, BYTES)
        });
        let (batch, read) = posted.unwrap();
        assert!(batch.bytes(read) == expected);
    }
}

pub fn a_discarder_in_full_flight_changes_nothing_once_revoked(rig: &impl Rig) {
    const BYTES: usize = 64 << 10;
    let long_batch = |batch: &mut Batch| (0..100).for_each(|_| batch.discard(LINK, 0, BYTES));
    let mut witness = rig.link(process(100));
    for id in 1..=5 {
        rig.write(&mut witness, 0, &[1; BYTES]).unwrap();
        let mut port = rig.link(process(id));
        scope(|threads| {
            threads.spawn(move || {
                let mut burst = || rig.run(&mut port, long_batch);
                eventually("the discarder to fail", || burst().is_none().then_some(()));
            });
            eventually("the discarder", || rig.load(&mut witness, 0).filter(|&word| word == 0));
            rig.revoke(id);
            rig.write(&mut witness, 0, &[1; BYTES]).unwrap();
        });
        assert!(rig.read(&mut witness, 0, BYTES).unwrap() == [1; BYTES]);
    }
}

pub fn a_wipe_clears_its_range_and_no_more(rig: &impl Rig) {
    const BYTES: usize = 7 << 20;
    let (mut port, mut expected) = (rig.link(process(1)), vec![0xff; BYTES]);
    rig.write(&mut port, 0, &expected).unwrap();
    let ranges = [8..24, (1 << 20) + 8..(6 << 20) + 64];
    let wipes = ranges.clone().map(|range| Wipe { range, epoch: Epoch(1) }).to_vec();
    rig.order(|orders| orders.wipe = wipes.clone());
    rig.await_report(|report| report.wiped == wipes);
    ranges.into_iter().for_each(|r| expected[r.start as usize..r.end as usize].fill(0));
    assert!(rig.read(&mut port, 0, BYTES).unwrap() == expected);

    rig.write(&mut port, 3 << 20, &5u64.to_le_bytes()).unwrap();
    rig.revoke(9);
    assert_eq!(rig.load(&mut rig.link(process(2)), 3 << 20), Some(5), "it was wiped again");
}

pub fn a_removed_node_comes_back_empty_and_without_its_links(rig: &impl Rig) {
    let mut old = rig.link(process(1));
    rig.write(&mut old, 0, &[1; 8]).unwrap();
    let token = rig.await_report(|_| true).offer.token;
    rig.order(|orders| orders.standing = Standing::Removed);
    rig.await_report(|report| report.offer.token != token && report.identity.is_some());
    assert_eq!(rig.load(&mut rig.link(process(1)), 0), Some(0));
    assert_eq!(rig.load(&mut old, 0), None);
}
