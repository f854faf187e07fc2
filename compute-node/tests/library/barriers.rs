//! Barriers that move no primary, and the transactions that are running meanwhile.

use std::cell::Cell;
use std::pin::pin;

use pandora::internal::{Cluster, Shape, epoch};
use pandora::{AsyncTx, Conflict, Db, Error, Table};
use pandora_control::{Geometry, Transport};

use crate::bystanders::{Counters, impatient};
use crate::cancel::poll_without_waker;
use crate::harness::{TINY, TRANSPORTS, check, erase, fill, join, rows, start};

type Values = Table<u32, [u8]>;
/// Something that passes a barrier, given a table of its own.
type Cause = fn(&Db, &Values);

const RECONFIGURED: Error = Error::Conflict(Conflict::Reconfigured);

/// Four partitions of 256 KiB, of which the cluster begins with two. Both nodes have all, so no
/// replica ever moves.
fn cramped(transport: Transport) -> Cluster {
    let geometry = Geometry { spill_bytes: 8 << 20, log_bytes: 64 << 10, seats: 112, ..TINY };
    let node_bytes = 16 << 20;
    start(Shape { nodes: 2, node_bytes, transport, geometry: Some(geometry), ..Shape::default() })
}

/// Puts values of `bytes` until the cluster is full, and returns how many.
fn fill_up(db: &Db, table: &Values, bytes: usize) -> u32 {
    let refusal = |key| Some((key, fill(db, table, key..key + 1, &vec![1; bytes]).err()?));
    let (count, error) = (0..).find_map(refusal).unwrap();
    assert_eq!(error, Error::Full);
    count
}

fn drop_it(db: &Db, table: &Values) {
    db.drop_table(table.name()).unwrap();
}

fn grow(db: &Db, table: &Values) {
    fill(db, table, 0..600, &[1; 900][..]).unwrap();
}

fn retire(db: &Db, table: &Values) {
    erase(db, table, 0..fill_up(db, table, 900));
    fill(db, table, 0..50, &[1; 500][..]).unwrap();
}

#[test]
fn a_transaction_keeps_its_reads_latches_and_cursors_through_a_drop_growth_or_a_retirement() {
    for transport in TRANSPORTS {
        for cause in [drop_it as Cause, grow, retire] {
            let cluster = cramped(transport);
            let db = join(&cluster);
            let other = join(&cluster);
            let theirs: Values = other.table("theirs").unwrap();
            let table: Counters = db.table("ours").unwrap();
            fill(&db, &table, 0..200, &7).unwrap();

            let mut writer = db.begin().unwrap();
            writer.get_for_update(&table, &0).unwrap();
            assert_eq!(writer.get(&table, &500), Ok(None));
            let mut stale = db.begin().unwrap();
            stale.get(&table, &1).unwrap();
            stale.put(&table, &2, &9).unwrap();
            let mut reader = db.begin().unwrap();
            let mut scan = reader.range(&table, 10..200);
            assert_eq!(scan.next().unwrap(), Ok((10, 7)));

            let before = epoch(&other).unwrap();
            cause(&other, &theirs);
            assert!(epoch(&other).unwrap() > before);

            let mut rival = other.begin().unwrap();
            assert_eq!(rival.get_for_update(&table, &0), Err(Conflict::Latched.into()));
            assert!(scan.map(Result::unwrap).eq((11..200).map(|key| (key, 7))));
            reader.commit().unwrap();
            writer.put(&table, &0, &8).unwrap();
            writer.put(&table, &1, &8).unwrap();
            writer.put(&table, &500, &8).unwrap();
            writer.commit().unwrap();
            assert_eq!(stale.commit(), Err(Conflict::Changed.into()));
            assert_eq!(rows(&other, &table)[..3], [(0, 8), (1, 8), (2, 7)]);
            check(&db);
        }
    }
}

#[test]
fn a_barrier_after_any_poll_does_not_run_the_body_again() {
    let cluster = cramped(Transport::Tcp);
    let db = join(&cluster);
    let other = join(&cluster);
    let table: Values = db.table("ours").unwrap();
    for polls in 1.. {
        erase(&db, &table, 0..100);
        fill(&db, &table, (0..100).step_by(2), &[0; 3000][..]).unwrap();
        let theirs: Values = other.table("theirs").unwrap();
        let runs = Cell::new(0);
        // It reads chunks, scans, splits leaves, frees slots and spills.
        let body = async |tx: &mut AsyncTx| {
            runs.set(runs.get() + 1);
            tx.get_for_update(&table, &0).await?;
            assert_eq!(tx.range(&table, 80..).collect().await?.len(), 10);
            tx.delete(&table, &2)?;
            (3..17).try_for_each(|key| tx.put(&table, &key, &[1; 3000]))
        };
        let mut commit = pin!(async { db.transact_async(body).await.unwrap() });
        let has_finished = poll_without_waker(&db, commit.as_mut(), polls);
        drop_it(&other, &theirs);
        if !has_finished {
            db.block_on(commit);
        }
        assert_eq!(runs.get(), 1, "after {polls} polls");
        let written = rows(&other, &table).into_iter().filter(|row| row.1[0] == 1);
        assert!(written.map(|row| row.0).eq(3..17));
        check(&db);
        if has_finished {
            break;
        }
    }
}

#[test]
fn those_that_have_used_a_dropped_table_abort_and_do_not_keep_its_memory() {
    for transport in TRANSPORTS {
        let cluster = cramped(transport);
        let db = join(&cluster);
        let dropper = cluster.connect(impatient()).unwrap();
        let table: Counters = db.table("doomed").unwrap();
        fill(&db, &table, 0..100, &7).unwrap();
        let [mut latcher, mut reader, mut blind, mut scanner] =
            [(); 4].map(|()| db.begin().unwrap());
        latcher.get_for_update(&table, &50).unwrap();
        reader.get(&table, &1).unwrap();
        blind.put(&table, &2, &8).unwrap();
        assert_eq!(scanner.range(&table, 200..).count(), 0);

        dropper.drop_table("doomed").unwrap();
        assert_eq!(check(&dropper).tree_nodes, 1, "only the catalog's root is left");
        for tx in [latcher, reader, blind, scanner] {
            assert_eq!(tx.commit(), Err(RECONFIGURED));
        }
    }
}

#[test]
fn a_read_from_a_slab_that_has_since_been_wiped_is_never_taken_for_current() {
    let cluster = cramped(Transport::Shm);
    let db = join(&cluster);
    let other = join(&cluster);
    let table: Values = db.table("table").unwrap();
    let ballast: Values = db.table("ballast").unwrap();
    fill(&db, &table, 0..40, &[1; 700][..]).unwrap();
    let begin = |key| {
        let mut tx = db.begin().unwrap();
        tx.get(&table, &key).unwrap();
        tx.get(&table, &(key + 1)).unwrap();
        tx
    };
    let readers = Vec::from_iter((0..39).map(begin));
    let mut writers = Vec::from_iter((0..39).map(begin));

    // Each slot comes back with the class and the version that it had, as another table's record.
    erase(&other, &table, 0..40);
    fill_up(&other, &ballast, 300);
    drop_it(&other, &ballast);
    let ballast: Values = other.table("ballast").unwrap();
    fill_up(&other, &ballast, 700);

    (0..).zip(&mut writers).for_each(|(key, tx)| tx.put(&table, &key, &[2; 700]).unwrap());
    for tx in readers.into_iter().chain(writers) {
        assert!(matches!(tx.commit(), Err(Error::Conflict(_))));
    }
    check(&db);
}

#[test]
fn writes_that_cannot_fit_ask_for_no_barrier() {
    let cluster = cramped(Transport::Shm);
    let db = join(&cluster);
    let table: Values = db.table("table").unwrap();
    let count = fill_up(&db, &table, 900);
    erase(&db, &table, 0..count / 8);
    let refuse = |bytes| {
        let refused = fill(&db, &table, count..count + 600, &vec![2; bytes]);
        assert_eq!(refused, Err(Error::Full));
    };
    let before = epoch(&db).unwrap();
    [300, 600, 300, 600, 1500].into_iter().for_each(refuse);
    assert_eq!(epoch(&db).unwrap(), before);
    fill(&db, &table, count..count + 100, &[2; 600][..]).unwrap();
}
