//! How the base and the cuts are merged.

use fastrand::Rng;

use super::*;
use crate::folder::{MAX_KEY_BYTES, MAX_VALUE_BYTES};

#[test]
fn keys_with_long_common_prefixes_merge_in_order_across_blocks() {
    let mut rng = Rng::with_seed(1);
    let mut random_key = move || {
        let mut key = vec![0; [0, 5, 6, 13, 200][rng.usize(..5)]];
        key.extend((0..rng.u8(..10)).map(|_| [0, 1, 255][rng.usize(..3)]));
        key
    };
    let mut rows: RowMap = (0..20_000).map(|_| (random_key(), vec![7; 100])).collect();
    let in_base: Vec<_> = rows.iter().map(|(key, value)| (&key[..], &value[..])).collect();
    let disk = Simulated::new(1);
    let mut folder = start(&disk, 1, &in_base);
    let mut cut = Cut::new();
    for stamp in 1..=3 {
        cut.clear();
        for index in 0..15_000u64 {
            let key = random_key();
            if index % 3 == 0 {
                cut.delete(1, &key);
                rows.remove(&key);
            } else {
                let value = (index * stamp).to_le_bytes();
                cut.put(1, &key, &value);
                rows.insert(key, value.to_vec());
            }
        }
        folder.append(&mut cut, at(stamp)).unwrap();
    }
    assert!(load(&disk).unwrap().unwrap().tables[&1].1 == rows);
}

#[test]
fn the_smallest_and_largest_rows_come_back() {
    let value = vec![3; MAX_VALUE_BYTES];
    let disk = Simulated::new(1);
    let mut folder = start(&disk, 1, &[(b"", b""), (&[1; MAX_KEY_BYTES], &value)]);
    let mut cut = Cut::new();
    cut.put(1, &[2; MAX_KEY_BYTES], b"replaced");
    cut.put(1, &[2; MAX_KEY_BYTES], &value);
    cut.set_table(&table(u32::MAX));
    folder.append(&mut cut, at(1)).unwrap();
    let state = load(&disk).unwrap().unwrap();
    let rows = [
        (vec![], vec![]),
        (vec![1; MAX_KEY_BYTES], value.clone()),
        (vec![2; MAX_KEY_BYTES], value),
    ];
    assert!(state.tables[&1].1 == RowMap::from(rows));
    assert_eq!(state.highest_table_id, u32::MAX);
}

#[test]
fn which_tables_exist_is_decided_after_the_last_cut() {
    let disk = Simulated::new(1);
    let mut folder = start(&disk, 1, &[(b"old", b"")]);
    let mut cut = Cut::new();
    cut.drop_table(1);
    cut.put(1, b"while dropped", b"");
    cut.set_table(&table(1));
    cut.put(1, b"new", b"");
    cut.put(2, b"early", b"");
    cut.set_table(&table(2));
    cut.put(3, b"never known", b"");
    cut.drop_table(9);
    folder.append(&mut cut, at(1)).unwrap();
    let only = |key: &[u8]| RowMap::from([(key.to_vec(), vec![])]);
    let tables = BTreeMap::from([(1, (table(1), only(b"new"))), (2, (table(2), only(b"early")))]);
    assert_eq!(load(&disk).unwrap(), Some(State { position: at(1), highest_table_id: 9, tables }));

    let base = folder.begin_base(BaseKind::Shortening).unwrap().finish().unwrap();
    folder.commit_base(base).unwrap();
    assert_eq!(load(&disk).unwrap().unwrap().highest_table_id, 9);
}

/// Tables whose names are in the opposite order of their ids, with changes to them all in every cut.
fn interleaved(disk: &Simulated) -> BTreeMap<u32, RowMap> {
    let mut rng = Rng::with_seed(1);
    let mut folder = start(disk, 1, &[]);
    let mut tables = BTreeMap::<u32, RowMap>::new();
    let mut cut = Cut::new();
    (1..=40).for_each(|id| cut.set_table(&Table { name: (90 - id).to_string(), ..table(id) }));
    for stamp in 1..=50 {
        for _ in 0..rng.usize(..800) {
            let (id, key) = match rng.bool() {
                true => (7, 0u16.to_be_bytes()),
                false => (rng.u32(1..=40), rng.u16(..300).to_be_bytes()),
            };
            let value = vec![rng.u8(..); rng.usize(..100)];
            cut.put(id, &key, &value);
            tables.entry(id).or_default().insert(key.into(), value);
        }
        folder.append(&mut cut, at(stamp)).unwrap();
        cut.clear();
        if stamp % 10 == 0 {
            folder.begin_base(BaseKind::Shortening).unwrap();
        }
    }
    folder.close().unwrap();
    tables
}

#[test]
fn tables_can_be_read_in_any_order_and_by_turns() {
    let disk = Simulated::new(1);
    let expected = interleaved(&disk);
    let contents = open(&disk).unwrap().contents().unwrap().unwrap();
    let mut readers =
        Vec::from_iter(expected.iter().map(|(id, rows)| (contents.rows(*id), rows.iter())));
    while !readers.is_empty() {
        readers.retain_mut(|(found, expected)| {
            let expected = expected.next().map(|(key, value)| (&key[..], &value[..]));
            assert_eq!(found.next_row().unwrap(), expected);
            expected.is_some()
        });
    }
    assert_eq!(contents.done_bytes(), contents.total_bytes());
}

#[test]
fn a_journal_that_changes_between_two_readings_is_damaged() {
    let disk = Simulated::new(1);
    let mut folder = start(&disk, 1, &[]);
    put(&mut folder, 1, b"as it was").unwrap();
    let contents = folder.contents().unwrap().unwrap();
    let name = "journal-00000001";
    let place = bytes_of(&disk, name).windows(3).position(|bytes| bytes == b"was").unwrap();
    disk.open(name).unwrap().write_at(place as u64, b"is.").unwrap();
    assert!(matches!(contents.rows(1).next_row(), Err(Error::Damaged { .. })));
}
