//! Rows that move and change size, and a quota that a phantom would break.

use pandora::{AsyncTx, Db, Error, Table};

use super::{Client, Setback, ensure};

pub(super) type Rows = Table<u16, [u8]>;

/// Below this key there are always `ROWS` rows. From it on there are at most `QUOTA`.
const BORDER: u16 = 400;
const ROWS: usize = 24;
const QUOTA: usize = 3;

fn value(key: u16, len: usize) -> Vec<u8> {
    (0..len).map(|at| (usize::from(key) + len + at) as u8).collect()
}

pub(super) async fn open(db: &Db) -> Result<Rows, Error> {
    db.open_table_async("rows").await
}

pub(super) async fn load(db: &Db) -> Result<(), Error> {
    let rows: Rows = db.table_async("rows").await?;
    db.transact_async(async |tx: &mut AsyncTx| {
        (0..ROWS as u16).try_for_each(|n| tx.put(&rows, &(7 * n), &value(7 * n, 4)))
    })
    .await
}

pub(super) async fn operate(client: &mut Client, state: &mut Option<Rows>) -> Result<(), Setback> {
    let Client { handle, rng, .. } = client;
    let rows = match state {
        Some(rows) => &*rows,
        None => state.insert(open(&handle.db).await?),
    };
    // Most rows go to one corner, so that leaves empty and fill.
    let corner = (handle.clock.now().0 / 20_000_000 % 4) as u16 * BORDER / 4;
    let (start, target, reverse) = (rng.u16(..BORDER), corner + rng.u16(..BORDER / 4), rng.bool());
    let (choice, len) = (rng.u8(..10), [0, 4, 4, 4, 40, 40, 300, 2500][rng.usize(..8)]);
    let operation = async |tx: &mut AsyncTx| {
        match choice {
            0 => check(tx, rows, reverse).await?,
            1..4 => {
                let held = tx.range(rows, BORDER..).collect().await?;
                ensure(held.len() <= QUOTA, || format!("{} rows exceed the quota", held.len()))?;
                match held.get(QUOTA - 1) {
                    Some(_) => tx.delete(rows, &held[usize::from(start) % QUOTA].0)?,
                    None => tx.put(rows, &(BORDER + start), &value(BORDER + start, 4))?,
                }
            }
            _ => {
                let mut scan = if reverse {
                    tx.range(rows, ..start).rev()
                } else {
                    tx.range(rows, start..BORDER)
                }
                .limit(1);
                let Some((key, _)) = scan.next().await? else { return Ok(()) };
                match tx.insert(rows, &target, &value(target, len)).await {
                    Err(Error::Exists) => tx.put(rows, &key, &value(key, len))?,
                    inserted => inserted.and_then(|()| tx.delete(rows, &key))?,
                }
            }
        }
        Ok(())
    };
    handle.db.transact_async(operation).await
}

async fn check(tx: &mut AsyncTx, rows: &Rows, reverse: bool) -> Result<(), Setback> {
    let all = if reverse { tx.range(rows, ..).rev() } else { tx.range(rows, ..) }.collect().await?;
    judge(&all, reverse)
}

pub(super) fn judge(all: &[(u16, Vec<u8>)], reverse: bool) -> Result<(), Setback> {
    let below = all.iter().filter(|row| row.0 < BORDER).count();
    ensure(all.is_sorted_by(|a, b| (a.0 < b.0) != reverse && a.0 != b.0), || {
        "a scan is out of order".into()
    })?;
    ensure(all.iter().all(|(key, bytes)| *bytes == value(*key, bytes.len())), || {
        "a value is damaged".into()
    })?;
    ensure(below == ROWS && all.len() <= ROWS + QUOTA, || {
        format!("there are {below} rows, and {} in all", all.len())
    })
}

pub(super) async fn audit(db: &Db) -> Result<(), Setback> {
    let rows = open(db).await?;
    db.transact_async(async |tx: &mut AsyncTx| check(tx, &rows, false).await).await
}
