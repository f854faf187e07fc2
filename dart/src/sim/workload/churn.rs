//! Tables that are created, rewritten whole at another size, and dropped. This spills the log, grows
//! the cluster and sometimes fills it.

use pandora::{AsyncTx, Db, Error, Table};

use super::{Client, Setback, ensure};
use crate::sim::compute::Handle;

const NAMES: [&str; 2] = ["churn-0", "churn-1"];

/// Each value is the number of rows, the writer's mark, and padding.
type Row = (u8, u64, String);
pub(super) type Batch = Table<(u8, u8), Row>;

/// One of the tables, if it exists now.
pub(super) async fn open_any(db: &Db, rng: &mut fastrand::Rng) -> Result<Option<Batch>, Error> {
    match db.open_table_async(NAMES[rng.usize(..NAMES.len())]).await {
        Err(Error::NoTable(_)) => Ok(None),
        opened => opened.map(Some),
    }
}

pub(super) async fn operate(client: &mut Client) -> Result<(), Setback> {
    let Client { handle: Handle { db, .. }, rng, .. } = client;
    let name = NAMES[rng.usize(..NAMES.len())];
    let outcome = async {
        if rng.u8(..8) == 0 {
            return Ok(db.drop_table_async(name).await?);
        }
        let table: Batch = db.table_async(name).await?;
        let (count, mark, shelf) = (rng.u8(..40), rng.u64(..), rng.u8(..3));
        let row = (count, mark, "x".repeat([0, 60, 150, 400, 700][rng.usize(..5)]));
        let rewrite = async |tx: &mut AsyncTx| {
            check(tx, &table).await?.iter().try_for_each(|key| tx.delete(&table, key))?;
            Ok((0..count).try_for_each(|at| tx.put(&table, &(shelf, at), &row))?)
        };
        db.transact_async(rewrite).await
    };
    match outcome.await {
        Err(Setback::Db(Error::NoTable(_))) => Ok(()),
        outcome => outcome,
    }
}

/// Fills the cluster, so that it makes all the partitions that it can, and empties it again. If it
/// `leaves_some` rows, partitions can be given back only once those have moved.
pub(in crate::sim) async fn fill_and_empty(db: &Db, leaves_some: bool) -> Result<(), Setback> {
    let table = db.table_async::<u32, [u8]>("ballast").await?;
    let mut batches = Vec::new();
    for first in (0..).step_by(32) {
        let rows = async |tx: &mut AsyncTx| {
            (first..first + 32).try_for_each(|key| tx.put(&table, &key, &[0; 950][..]))
        };
        match db.transact_async(rows).await {
            Err(Error::Full) => break,
            put => put?,
        }
        batches.push(first..first + 32);
    }
    if !leaves_some {
        return Ok(db.drop_table_async("ballast").await?);
    }
    for keys in batches {
        let doomed = keys.filter(|key| key % 16 != 0);
        let delete =
            async |tx: &mut AsyncTx| doomed.clone().try_for_each(|key| tx.delete(&table, &key));
        db.transact_async(delete).await?;
    }
    Ok(())
}

/// Checks that the table is one writer's whole batch, and returns its keys.
async fn check(tx: &mut AsyncTx, table: &Batch) -> Result<Vec<(u8, u8)>, Setback> {
    let rows = tx.range(table, ..).collect().await?;
    judge(table, &rows)?;
    Ok(rows.into_iter().map(|row| row.0).collect())
}

pub(super) fn judge(table: &Batch, rows: &[((u8, u8), Row)]) -> Result<(), Setback> {
    let is_whole =
        rows.iter().all(|(_, row)| usize::from(row.0) == rows.len() && *row == rows[0].1);
    ensure(is_whole, || format!("{} holds part of a batch", table.name()))
}

pub(super) async fn audit(handle: &Handle) -> Result<(), Setback> {
    let db = &handle.db;
    for info in db.tables_async().await?.iter().filter(|info| NAMES.contains(&info.name.as_str())) {
        let table = db.open_table_async(&info.name).await?;
        db.transact_async(async |tx: &mut AsyncTx| check(tx, &table).await).await?;
    }
    // Drops that a crash cut short can be finished by anybody.
    pandora_txn::catalog::sweep(&handle.engine).await?;
    ensure(!pandora_txn::catalog::sweep(&handle.engine).await?, || {
        "a dropped table outlives its sweep".into()
    })
}
