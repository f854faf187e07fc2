//! `add`.

use pandora::{AsyncTx, Cost, Error, Table};
use pandora_control::Transport;

use crate::harness::{TRANSPORTS, check, join, rows, tiny};

#[test]
fn a_transaction_sees_its_own_sums_in_the_order_of_its_calls() {
    for transport in TRANSPORTS {
        let cluster = tiny(transport);
        let db = join(&cluster);
        let table: Table<u32, i64> = db.table("table").unwrap();
        db.transact(|tx| (0..5).try_for_each(|key| tx.put(&table, &key, &100))).unwrap();
        let expected = [(0, 103), (1, 6), (2, 7), (3, -1), (5, 9)];
        let seen = db.transact(|tx| {
            tx.add(&table, &0, 1)?;
            assert_eq!(tx.get(&table, &0)?, Some(101));
            tx.add(&table, &0, 2)?;
            tx.put(&table, &1, &5)?;
            tx.add(&table, &1, 1)?;
            tx.add(&table, &2, 1)?;
            tx.put(&table, &2, &7)?;
            tx.delete(&table, &3)?;
            tx.add(&table, &3, -1)?;
            tx.add(&table, &4, 1)?;
            tx.delete(&table, &4)?;
            tx.add(&table, &5, 9)?;
            tx.range(&table, ..).collect::<Result<Vec<_>, _>>()
        });
        assert_eq!(seen.unwrap(), expected);
        assert_eq!(rows(&db, &table), expected);
        check(&db);
    }
}

#[test]
fn an_overflow_fails_the_whole_transaction() {
    let cluster = tiny(Transport::Tcp);
    let db = join(&cluster);
    let table: Table<u32, u8> = db.table("table").unwrap();
    db.transact(|tx| tx.add(&table, &0, 255)).unwrap();
    for (key, amount) in [(0, 1), (0, -256), (2, -1), (2, 256)] {
        let result = db.transact(|tx| {
            tx.put(&table, &1, &1)?;
            tx.add(&table, &key, amount)
        });
        assert_eq!(result, Err(Error::Overflow), "{amount} to key {key}");
    }
    assert_eq!(rows(&db, &table), [(0, 255)]);
    check(&db);
}

#[test]
fn additions_to_keys_that_exist_or_not_are_exact() {
    for transport in TRANSPORTS {
        let cluster = tiny(transport);
        let members = [join(&cluster), join(&cluster)];
        let table: Table<u32, u64> = members[0].table("table").unwrap();
        let add_to_each = |member: usize| {
            let db = &members[member];
            let costs = db.run_all((0..16).map(async |_| {
                let mut cost = Cost::default();
                for key in 0..20 {
                    let body = async |tx: &mut AsyncTx| tx.add(&table, &key, 1);
                    db.transact_metered(&mut cost, body).await.unwrap();
                }
                cost
            }));
            costs.iter().map(|cost| cost.attempts).sum::<u64>()
        };
        let from_both = || {
            std::thread::scope(|scope| {
                let threads = [0, 1].map(|member| scope.spawn(move || add_to_each(member)));
                threads.map(|thread| thread.join().unwrap())
            })
        };
        from_both();
        assert_eq!(from_both(), [16 * 20; 2], "no addition to a key that exists runs twice");
        assert_eq!(rows(&members[0], &table), Vec::from_iter((0..20).map(|key| (key, 64))));
        check(&members[0]);
    }
}

#[test]
fn a_stored_value_that_is_no_number_is_kept_even_if_the_body_goes_on() {
    let cluster = tiny(Transport::Shm);
    let db = join(&cluster);
    let table: Table<u32, u64> = db.table("table").unwrap();
    let bytes = db.open_raw_table("table").unwrap();
    db.transact(|tx| tx.put(&bytes, &[0; 4], &[0xff; 11])).unwrap();
    let result = db.transact(|tx| {
        tx.add(&table, &0, 5)?;
        (0..2).for_each(|_| assert!(tx.get(&table, &0).is_err()));
        Ok(())
    });
    assert!(matches!(result, Err(Error::Encoding(_))), "{result:?}");
    assert_eq!(rows(&db, &bytes), [(vec![0; 4], vec![0xff; 11])]);
}
