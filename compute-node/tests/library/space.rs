//! Tables shrink as well as grow.

use pandora_control::Transport;

use crate::harness::{check, erase, fill, join, ordinary, tiny};

#[test]
fn a_queue_does_not_pile_up_tree_nodes() {
    for (batch, backlog) in [(1, 0), (1, 200), (7, 50), (150, 0), (150, 400), (700, 10)] {
        let cluster = tiny(Transport::Shm);
        let producer = join(&cluster);
        let consumer = join(&cluster);
        let queue = producer.table::<u32, u64>("queue").unwrap();
        let empty = check(&producer);
        fill(&producer, &queue, 0..backlog, &0).unwrap();
        for head in (0..5000).step_by(batch as usize) {
            fill(&producer, &queue, head + backlog..head + backlog + batch, &0).unwrap();
            let popped = consumer.transact(|tx| {
                let first: Vec<_> =
                    tx.range(&queue, ..).limit(batch as usize).collect::<Result<_, _>>()?;
                first.iter().try_for_each(|(key, _)| tx.delete(&queue, key)).map(|()| first)
            });
            assert!(popped.unwrap().iter().map(|row| row.0).eq(head..head + batch));
        }
        let nodes = check(&producer).tree_nodes - empty.tree_nodes;
        assert!(nodes <= u64::from(backlog) / 2, "{nodes} nodes for {backlog} keys, by {batch}");
    }
}

#[test]
fn deleting_every_key_gives_back_all_space_in_any_order() {
    let cluster = tiny(Transport::Shm);
    let db = join(&cluster);
    let table = db.table::<u32, u64>("table").unwrap();
    let empty = check(&db);
    let ascending: Vec<u32> = (0..2000).collect();
    let mut shuffled = ascending.clone();
    fastrand::Rng::with_seed(1).shuffle(&mut shuffled);
    for keys in [ascending.iter().copied().rev().collect(), ascending, shuffled] {
        for batch in [1, 30, 500, 2000] {
            keys.chunks(100).for_each(|keys| fill(&db, &table, keys.iter().copied(), &0).unwrap());
            keys.chunks(batch).for_each(|keys| erase(&db, &table, keys.iter().copied()));
            assert_eq!(check(&db), empty, "from {} on, by {batch}", keys[0]);
        }
    }
}

#[test]
fn dropping_a_table_gives_back_all_space() {
    for cluster in [tiny(Transport::Shm), ordinary(Transport::Tcp)] {
        let db = join(&cluster);
        db.table::<u32, u64>("kept").unwrap();
        let before = check(&db);
        let table = db.table::<u32, [u8]>("dropped").unwrap();
        fill(&db, &table, 0..5000, &[1; 20][..]).unwrap();
        fill(&db, &table, 100..120, &[2; 50_000][..]).unwrap();
        assert_eq!(check(&db).used_bytes, db.usage().unwrap().used_bytes);
        db.drop_table("dropped").unwrap();
        let after = check(&db);
        assert_eq!((after.tables, after.records), (1, 0));
        assert_eq!(after.used_bytes, before.used_bytes);
    }
}

#[test]
fn a_small_record_and_its_share_of_the_index_take_at_most_128_bytes() {
    let cluster = ordinary(Transport::Shm);
    let db = join(&cluster);
    let table = db.table::<u64, [u8]>("table").unwrap();
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..2000 {
        let keys = [(); 10].map(|()| rng.u64(..));
        db.transact(|tx| keys.iter().try_for_each(|key| tx.put(&table, key, &[0; 8]))).unwrap();
    }
    let report = check(&db);
    assert!(report.used_bytes <= 128 * report.records, "{report:?}");
}
