//! The simulated disk is as harsh as it claims, or the tests that use it would prove little.

use std::collections::BTreeSet;

use pandora_archive::disk::{Disk, Simulated};

/// Writes three sectors of ones over synced zeros, lets `then` act, and gives what a crash leaves.
fn survivor(seed: u64, then: fn(&Simulated)) -> Vec<u8> {
    let disk = Simulated::new(seed);
    let mut bytes = vec![0; 3 * 512];
    let file = disk.create("file").unwrap();
    file.write_at(0, &bytes).unwrap();
    file.sync().unwrap();
    disk.sync().unwrap();
    file.write_at(0, &[1; 3 * 512]).unwrap();
    then(&disk);
    disk.crash();
    assert!(file.length().is_err());
    disk.open("file").unwrap().read_at(0, &mut bytes).unwrap();
    bytes
}

#[test]
fn a_crash_loses_tears_and_reorders_only_what_was_not_synced() {
    let outcomes: BTreeSet<_> = (0..200).map(|seed| survivor(seed, |_| {})).collect();
    for sectors in [[0, 0, 0], [1, 1, 1], [1, 0, 0], [0, 0, 1]] {
        assert!(outcomes.contains(&sectors.map(|byte| [byte; 512]).concat()), "{sectors:?}");
    }
    assert!(outcomes.iter().any(|bytes| bytes[0] != bytes[511]));
    for seed in 0..50 {
        assert_eq!(survivor(seed, |_| {}), survivor(seed, |_| {}));
        assert!(!survivor(seed, |disk| disk.open("file").unwrap().sync().unwrap()).contains(&0));
    }
}

#[test]
fn what_a_failed_sync_dropped_is_shown_but_never_saved() {
    let fail_and_retry = |disk: &Simulated| {
        let file = disk.open("file").unwrap();
        disk.fail_sync(0);
        file.sync().unwrap_err();
        file.sync().unwrap();
        let mut shown = [0; 3 * 512];
        file.read_at(0, &mut shown).unwrap();
        assert!(!shown.contains(&0));
    };
    assert!((0..20).any(|seed| survivor(seed, fail_and_retry).contains(&0)));
}

#[test]
fn unsynced_names_survive_in_any_combination() {
    let disk = Simulated::new(0);
    disk.create("a").unwrap().sync().unwrap();
    disk.create("b").unwrap().sync().unwrap();
    let after_crash = |seed| {
        let copy = disk.fork(seed);
        copy.crash();
        copy.list().unwrap().concat()
    };
    let outcomes: BTreeSet<_> = (0..50).map(after_crash).collect();
    assert_eq!(Vec::from_iter(outcomes), ["", "a", "ab", "b"]);
}
