//! Transfers that keep the total, made in every way that a caller can make or abandon them.

use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;

use pandora::{AsyncTx, Db, Error, Table};

use super::{Client, Setback, ensure};
use crate::sim::compute::Handle;

pub(super) type Accounts = Table<u8, i64>;

const OPENING_BALANCE: i64 = 100;

pub(super) async fn open(db: &Db) -> Result<Accounts, Error> {
    db.open_table_async("accounts").await
}

pub(super) async fn load(db: &Db, count: u8) -> Result<(), Error> {
    let accounts: Accounts = db.table_async("accounts").await?;
    db.transact_async(async |tx: &mut AsyncTx| {
        (0..count).try_for_each(|id| tx.put(&accounts, &id, &OPENING_BALANCE))
    })
    .await
}

pub(super) async fn operate(
    client: &mut Client,
    state: &mut Option<Accounts>,
) -> Result<(), Setback> {
    let Client { handle, ledger, rng, .. } = client;
    let (db, count) = (&handle.db, ledger.mix.keys);
    let accounts = match state {
        Some(accounts) => &*accounts,
        None => state.insert(open(db).await?),
    };
    let from = rng.u8(..count);
    let (to, amount, latches) =
        ((from + rng.u8(1..count)) % count, rng.i64(1..50), [rng.bool(), rng.bool()]);
    let adds = rng.u8(..4) == 0;
    let transfer = async |tx: &mut AsyncTx| {
        if adds {
            tx.add(accounts, &from, -amount)?;
            return tx.add(accounts, &to, amount);
        }
        let read =
            |id, latch| if latch { accounts.key(&id).for_update() } else { accounts.key(&id) };
        let [payer, payee] = tx.get_many([read(from, latches[0]), read(to, latches[1])]).await?;
        tx.put(accounts, &from, &(payer.unwrap_or(0) - amount))?;
        tx.put(accounts, &to, &(payee.unwrap_or(0) + amount))
    };
    match rng.u8(..40) {
        0 if client.id.is_multiple_of(10) => read_paused(client).await?,
        0..8 => {
            db.transact_async(async |tx: &mut AsyncTx| check_total(tx, accounts, count).await)
                .await?
        }
        8..14 => {
            let mut tx = db.begin_async().await?;
            transfer(&mut tx).await?;
            if rng.u8(..4) > 0 {
                tx.commit().await?;
            }
        }
        14..18 => {
            let (mut future, mut polls) = (pin!(db.transact_async(transfer)), rng.u8(1..8));
            let cancelled = poll_fn(|cx| {
                polls -= 1;
                match future.as_mut().poll(cx) {
                    Poll::Pending if polls == 0 => Poll::Ready(Ok(())),
                    poll => poll,
                }
            });
            cancelled.await?;
        }
        _ => db.transact_async(transfer).await?,
    }
    Ok(())
}

/// Fails inside the transaction, so that this also shows that no failure on stale reads gets out.
async fn check_total(tx: &mut AsyncTx, accounts: &Accounts, count: u8) -> Result<(), Setback> {
    let mut total = 0;
    for id in 0..count {
        total += tx.get(accounts, &id).await?.unwrap_or(0);
    }
    judge(total, count)
}

pub(super) fn judge(total: i64, count: u8) -> Result<(), Setback> {
    ensure(total == OPENING_BALANCE * i64::from(count), || format!("{count} accounts hold {total}"))
}

/// Reads each account in a transaction of its own, while writers are paused.
async fn read_paused(client: &Client) -> Result<(), Setback> {
    let Handle { db, engine, .. } = &client.handle;
    let count = client.ledger.mix.keys;
    let accounts = open(db).await?;
    let (process, _) = engine.membership().await?;
    let _freeze = pandora_txn::Freeze::new(engine).await?;
    let mut total = 0;
    for id in 0..count {
        let balance = db.transact_async(async |tx: &mut AsyncTx| tx.get(&accounts, &id).await);
        total += balance.await?.unwrap_or(0);
    }
    // An eviction ends the pause, and a process learns of that before it reads again.
    let is_evicted = engine.membership().await?.0 != process;
    if is_evicted { Ok(()) } else { judge(total, count) }
}

pub(super) async fn audit(db: &Db, count: u8) -> Result<(), Setback> {
    let accounts = open(db).await?;
    db.transact_async(async |tx: &mut AsyncTx| check_total(tx, &accounts, count).await).await
}
