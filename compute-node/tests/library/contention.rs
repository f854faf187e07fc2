//! Many transactions at once.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use pandora::{AsyncTx, Cost, Db, Error, Options, Result, Table, Tx};
use pandora_control::Transport;
use pandora_marks::assert_reached;

use crate::harness::{Stop, TRANSPORTS, check, eventually, fill, join, ordinary, rows, tiny};

type Counters = Table<u32, u64>;

async fn increment(tx: &mut AsyncTx, table: &Counters, key: u32, lock: bool) -> Result<()> {
    let read = if lock { table.key(&key).for_update() } else { table.key(&key) };
    let count = tx.get_many(read).await?.unwrap_or(0);
    tx.put(table, &key, &(count + 1))
}

/// Runs `work` for each number below `4 * tasks`: that many to a thread, two threads to a member.
/// Returns what it all cost.
fn everywhere(
    members: &[Db; 2],
    tasks: u32,
    work: impl AsyncFn(&Db, u32, &mut Cost) + Sync,
) -> Cost {
    let work = &work;
    let run = move |thread: u32| {
        let db = &members[thread as usize % 2];
        db.run_all((0..tasks).map(|task| async move {
            let mut cost = Cost::default();
            work(db, 4 * task + thread, &mut cost).await;
            cost
        }))
    };
    let mut total = Cost::default();
    thread::scope(|scope| {
        let threads = [0, 1, 2, 3].map(|thread| scope.spawn(move || run(thread)));
        threads
            .into_iter()
            .flat_map(|thread| thread.join().unwrap())
            .for_each(|cost| total += cost);
    });
    total
}

#[test]
fn transactions_on_different_existing_keys_never_conflict() {
    for transport in TRANSPORTS {
        let cluster = tiny(transport);
        let members = [join(&cluster), join(&cluster)];
        let table: Counters = members[0].table("counters").unwrap();
        fill(&members[0], &table, 0..64, &0).unwrap();
        check(&members[0]);
        let cost = everywhere(&members, 8, async |db, id, cost| {
            for round in 0..100 {
                let body = async |tx: &mut AsyncTx| {
                    tx.get(&table, &(32 + id)).await?;
                    increment(tx, &table, id, round % 2 == 0).await
                };
                db.transact_metered(cost, body).await.unwrap();
            }
        });
        assert_eq!((cost.attempts, cost.conflicts.total()), (3200, 0));
        assert!(rows(&members[0], &table)[..32].iter().all(|row| row.1 == 100));
    }
}

#[test]
fn inserts_of_different_keys_into_one_leaf_run_once() {
    for (cluster, rounds) in [(tiny(Transport::Shm), 100), (ordinary(Transport::Tcp), 15)] {
        let members = [join(&cluster), join(&cluster)];
        let table: Counters = members[0].table("counters").unwrap();
        let cost = everywhere(&members, 4, async |db, id, cost| {
            for round in 0..rounds {
                let key = 16 * round + id;
                let body = async |tx: &mut AsyncTx| match round % 2 {
                    0 => tx.put(&table, &key, &0),
                    _ => tx.insert(&table, &key, &0).await,
                };
                db.transact_metered(cost, body).await.unwrap();
            }
        });
        assert_eq!(cost.attempts, u64::from(16 * rounds), "{cost:?}");
        assert!(rows(&members[0], &table).iter().map(|row| row.0).eq(0..16 * rounds));
        check(&members[0]);
    }
}

#[test]
fn increments_of_a_hot_key_are_exact_and_none_starves() {
    for (transport, rounds) in [(Transport::Shm, 200), (Transport::Tcp, 10)] {
        let cluster = tiny(transport);
        let members = [join(&cluster), join(&cluster)];
        let table: Counters = members[0].table("counters").unwrap();
        everywhere(&members, 8, async |db, id, _| {
            for _ in 0..rounds {
                let body = async |tx: &mut AsyncTx| increment(tx, &table, 0, id % 3 == 0).await;
                db.transact_async(body).await.unwrap();
            }
        });
        assert_eq!(rows(&members[0], &table), [(0, 32 * rounds)]);
        check(&members[0]);
    }
}

#[test]
fn a_slow_transaction_gets_priority_before_its_time_runs_out() {
    let cluster = tiny(Transport::Shm);
    let timeout = Duration::from_secs(2);
    let rival = join(&cluster);
    let db = cluster.connect(Options::new().timeout(timeout)).unwrap();
    let table: Counters = rival.table("counters").unwrap();
    fill(&rival, &table, 0..2, &0).unwrap();
    let slow = db.transact(|tx| {
        tx.get(&table, &0)?;
        thread::sleep(timeout / 4);
        // This fails only if the key is latched.
        let mut other = rival.begin()?;
        let _ = other.put(&table, &0, &1).and(other.commit());
        tx.put(&table, &1, &1)
    });
    assert_eq!(slow, Ok(()));
    assert_reached(&pandora_marks::take(), "priority-taken");
}

/// Each transaction moves a token between keys, which come and go, and scans see every token once.
#[test]
fn scans_see_no_phantom_while_the_tree_is_reshaped() {
    const TOKENS: usize = 60;
    for (transport, rounds) in [(Transport::Shm, 300), (Transport::Tcp, 20)] {
        let cluster = tiny(transport);
        let members = [join(&cluster), join(&cluster)];
        let table: Table<u32, [u8]> = members[0].table("tokens").unwrap();
        fill(&members[0], &table, 0..TOKENS as u32, &[][..]).unwrap();
        everywhere(&members, 3, async |db, id, _| {
            let mut rng = fastrand::Rng::with_seed(id.into());
            for _ in 0..rounds {
                let from = rng.u32(..400);
                let to = rng.u32(..400);
                let scans = rng.u8(..10) == 0;
                let value = vec![0; if rng.bool() { 0 } else { rng.usize(..2500) }];
                let body = async |tx: &mut AsyncTx| {
                    if scans {
                        assert_eq!(tx.range(&table, ..).rev().collect().await?.len(), TOKENS);
                    } else if let Some((from, _)) = tx.range(&table, from..).limit(1).next().await?
                    {
                        tx.delete(&table, &from)?;
                        tx.insert(&table, &to, &value).await?;
                    }
                    Ok(())
                };
                assert!(matches!(db.transact_async(body).await, Ok(()) | Err(Error::Exists)));
            }
        });
        assert_eq!(check(&members[0]).records, TOKENS as u64);
    }
}

/// Runs `read` twice: by itself, when it gets through on a snapshot, and with a write, when that takes priority.
fn read_beside_writers(
    transport: Transport,
    read: impl Fn(&mut Tx, &Table<u32, i64>, u32) -> Result<Vec<i64>>,
) {
    const KEYS: u32 = 100_000;
    let cluster = ordinary(transport);
    let reader = join(&cluster);
    let writer = join(&cluster);
    let table = writer.table("accounts").unwrap();
    fill(&writer, &table, 0..KEYS, &0).unwrap();
    let notes: Counters = reader.table("notes").unwrap();
    let stop = AtomicBool::new(false);
    let commits = AtomicU64::new(0);
    let transfer = async |seed| {
        let mut rng = fastrand::Rng::with_seed(seed);
        while !stop.load(Relaxed) {
            let keys = [rng.u32(..KEYS / 2), rng.u32(KEYS / 2..KEYS)];
            let body = async |tx: &mut AsyncTx| {
                let [from, to] = tx.get_many(keys.map(|key| table.key(&key).for_update())).await?;
                tx.put(&table, &keys[0], &(from.unwrap() - 1))?;
                tx.put(&table, &keys[1], &(to.unwrap() + 1))
            };
            writer.transact_async(body).await.unwrap();
            commits.fetch_add(1, Relaxed);
        }
    };
    thread::scope(|scope| {
        let _stop = Stop(&stop);
        scope.spawn(|| writer.run_all((0..4).map(transfer)));
        eventually("the writers run", || (commits.load(Relaxed) > 100).then_some(()));
        for (writes, mark) in [(false, "retry-on-snapshot"), (true, "priority-taken")] {
            let body = |tx: &mut Tx| {
                if writes {
                    tx.put(&notes, &0, &0)?;
                }
                read(tx, &table, KEYS)
            };
            // The writers may happen to leave one read alone.
            eventually(mark, || {
                let balances = reader.transact(body).unwrap();
                assert_eq!((balances.len(), balances.iter().sum()), (KEYS as usize, 0));
                (pandora_marks::take().contains_key(mark) || !pandora_marks::ARE_COUNTED)
                    .then_some(())
            });
        }
        let so_far = commits.load(Relaxed);
        eventually("the writers go on", || (commits.load(Relaxed) > so_far + 100).then_some(()));
    });
}

#[test]
fn a_read_of_100_000_keys_finishes_beside_steady_writers() {
    read_beside_writers(Transport::Tcp, |tx, table, keys| {
        let reads = Vec::from_iter((0..keys).map(|key| table.key(&key)));
        Ok(tx.get_many(reads)?.into_iter().flatten().collect())
    });
}

#[test]
fn a_scan_of_100_000_keys_finishes_beside_steady_writers() {
    read_beside_writers(Transport::Shm, |tx, table, _| {
        tx.range(table, ..).map(|row| Ok(row?.1)).collect()
    });
}

#[test]
fn one_thread_has_512_transactions_open_at_once() {
    for transport in TRANSPORTS {
        let cluster = ordinary(transport);
        let db = join(&cluster);
        let table: Counters = db.table("counters").unwrap();
        fill(&db, &table, 0..512, &0).unwrap();
        let open = db.run_all((0..512).map(async |key| {
            let mut tx = db.begin_async().await.unwrap();
            increment(&mut tx, &table, key, true).await.map(|()| tx).unwrap()
        }));
        assert!(db.run_all(open.into_iter().map(AsyncTx::commit)).iter().all(Result::is_ok));
        assert!(rows(&db, &table).into_iter().eq((0..512).map(|key| (key, 1))));
    }
}

#[test]
fn more_transactions_than_a_thread_has_coordinators_take_turns() {
    let cluster = ordinary(Transport::Tcp);
    let db = join(&cluster);
    let tables: [Counters; 2] = ["a", "b"].map(|name| db.table(name).unwrap());
    tables.iter().for_each(|table| fill(&join(&cluster), table, 0..3000, &0).unwrap());
    // The first use of a table looks it up, in a transaction of its own, which needs a coordinator
    // when all are taken.
    let [a, b] = &tables;
    rows(&db, a);
    let both = |key| {
        db.transact_async(async move |tx| {
            increment(tx, a, key, true).await?;
            increment(tx, b, key, true).await
        })
    };
    db.run_all((0..3000).map(both)).into_iter().collect::<Result<()>>().unwrap();
    assert!(rows(&db, b).into_iter().eq((0..3000).map(|key| (key, 1))));
}

#[test]
fn a_thousand_inserts_at_once_into_a_new_table_all_commit() {
    let cluster = ordinary(Transport::Tcp);
    let db = join(&cluster);
    let table = &db.table::<u32, [u8]>("table").unwrap();
    for size in 0..2 {
        let put =
            |key| db.transact_async(async move |tx| tx.put(table, &key, &vec![0; 40 << size]));
        let keys = (0..1000).map(|key| 2 * key + size);
        db.run_all(keys.map(put)).into_iter().collect::<Result<()>>().unwrap();
    }
    assert_eq!(check(&db).records, 2000);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn spawned_tasks_run_closures_that_borrow() {
    for transport in TRANSPORTS {
        let cluster = tiny(transport);
        let db = join(&cluster);
        let table: Counters = db.table_async("counters").await.unwrap();
        let mut tasks = tokio::task::JoinSet::new();
        for task in 0..100 {
            let db = db.clone();
            let table = table.clone();
            tasks.spawn(async move {
                let keys = vec![task % 5, 5 + task];
                db.transact_async(async |tx| {
                    for &key in &keys {
                        increment(tx, &table, key, true).await?;
                    }
                    tx.range(&table, ..5).collect().await
                })
                .await
            });
        }
        assert!(tasks.join_all().await.iter().all(Result::is_ok));
        let expected = (0..105).map(|key| (key, if key < 5 { 20 } else { 1 }));
        assert!(rows(&db, &table).into_iter().eq(expected));
        check(&db);
    }
}
