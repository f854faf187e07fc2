//! What writing costs, and what it refuses.

use super::*;
use crate::disk::Counts;

fn cost(disk: &Simulated, work: impl FnOnce()) -> Counts {
    let before = disk.counts();
    work();
    let after = disk.counts();
    Counts {
        operations: after.operations - before.operations,
        writes: after.writes - before.writes,
        written_bytes: after.written_bytes - before.written_bytes,
        syncs: after.syncs - before.syncs,
        metadata_changes: after.metadata_changes - before.metadata_changes,
    }
}

fn used_bytes(disk: &Simulated) -> usize {
    disk.list().unwrap().iter().map(|name| bytes_of(disk, name).len()).sum()
}

#[test]
fn nearly_every_small_cut_costs_one_write_and_one_sync() {
    let disk = Simulated::new(1);
    let mut folder = start(&disk, 1, &[]);
    assert!(used_bytes(&disk) < 20 << 10);
    let costs = (1..=5000).map(|stamp| cost(&disk, || put(&mut folder, stamp, &[1; 100]).unwrap()));
    let dearer = costs
        .filter(|it| (it.operations, it.writes, it.syncs, it.metadata_changes) != (2, 1, 1, 0));
    assert!(dearer.count() <= 8);
    folder.close().unwrap();
    assert!(used_bytes(&disk) < 5000 * 170);
}

#[test]
fn large_cuts_are_written_once_even_among_small_ones() {
    let disk = Simulated::new(1);
    let mut folder = start(&disk, 1, &[]);
    let cost = cost(&disk, || {
        for stamp in 1..=20 {
            put(&mut folder, 2 * stamp, &[1; 500_000]).unwrap();
            put(&mut folder, 2 * stamp + 1, b"small").unwrap();
        }
    });
    assert!(cost.written_bytes < 20 * 520_000, "{cost:?}");
    assert!(cost.syncs <= 44, "{cost:?}");
}

#[test]
fn an_idle_folder_does_not_touch_the_disk() {
    let disk = Simulated::new(1);
    let mut folder = start(&disk, 1, &[]);
    let cost = cost(&disk, || {
        folder.append(&mut Cut::new(), at(0)).unwrap();
        folder.set_identity(identity()).unwrap();
    });
    assert_eq!(cost, Counts::default());
}

#[test]
fn a_failed_sync_stops_the_folder_and_its_base_for_good() {
    let disk = Simulated::new(1);
    let mut folder = start(&disk, 1, &[]);
    let base = folder.begin_base(BaseKind::Shortening).unwrap();
    disk.fail_sync(0);
    assert!(matches!(put(&mut folder, 1, b""), Err(Error::Io { action: "sync", .. })));
    let cost = cost(&disk, || {
        let outcomes = [
            put(&mut folder, 2, b""),
            base.finish().map(drop),
            folder.set_identity(identity()),
            folder.begin_base(BaseKind::Fresh).map(drop),
            folder.contents().map(drop),
            folder.close(),
        ];
        for outcome in outcomes {
            assert!(matches!(outcome, Err(Error::Stopped { .. })), "{outcome:?}");
        }
    });
    assert_eq!(cost, Counts::default());
}

#[test]
fn a_draft_that_filled_the_disk_is_removed_only_when_writing_begins() {
    let disk = Simulated::new(1);
    let mut folder = start(&disk, 1, &[(b"key", b"value")]);
    let before = read(&folder).unwrap();
    disk.set_capacity(Some(100_000));
    let mut base = folder.begin_base(BaseKind::Shortening).unwrap();
    base.add_tables(&[table(1)], 0);
    let error = base.add_rows(1, [(b"key", vec![0; 300_000])]).unwrap_err();
    assert_eq!(
        error.to_string(),
        "cannot write simulated/base-00000002: the disk is full; \
         free some space"
    );
    disk.restart();
    let mut folder = open(&disk).unwrap();
    assert_eq!(read(&folder).unwrap(), before);
    assert!(disk.open("base-00000002").is_ok());
    folder.resume(identity()).unwrap();
    assert!(disk.open("base-00000002").is_err());
    put(&mut folder, 1, b"fits").unwrap();
}

#[test]
fn a_committed_base_leaves_only_its_own_files() {
    let disk = Simulated::new(1);
    let mut folder = start(&disk, 1, &[]);
    put(&mut folder, 1, &[0; 5000]).unwrap();
    assert!(folder.sizes().journal_bytes > 5000);
    let mut base = folder.begin_base(BaseKind::Shortening).unwrap();
    let copier = std::thread::spawn(move || {
        base.add_tables(&[table(1)], 0);
        base.add_rows(1, [(1u64.to_be_bytes(), [0; 5000])]).unwrap();
        base.finish().unwrap()
    });
    put(&mut folder, 2, b"meanwhile").unwrap();
    folder.commit_base(copier.join().unwrap()).unwrap();
    assert_eq!(disk.list().unwrap(), ["base-00000002", "journal-00000002", "manifest"]);
    assert!(folder.sizes().base_bytes > 5000 && folder.sizes().journal_bytes < 200);
    assert_eq!(load(&disk).unwrap().unwrap().tables[&1].1.len(), 2);
}

#[test]
fn another_lineage_and_an_earlier_position_are_refused() {
    let disk = Simulated::new(1);
    let mut folder = start(&disk, 1, &[]);
    put(&mut folder, 5, b"").unwrap();
    assert!(matches!(put(&mut folder, 4, b""), Err(Error::Backwards { .. })));
    let outcome = folder.set_identity(Identity { lineage: 8, ..identity() });
    assert!(matches!(outcome, Err(Error::OtherLineage { held: 7, offered: 8, .. })));
    put(&mut folder, 6, b"").unwrap();
    assert_eq!(open(&disk).unwrap().identity(), Some(&identity()));
}
