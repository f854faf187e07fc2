//! Accounts that are all that is left of a larger table, so that their slabs are sparse and get
//! compacted while clients use them. The keys are long, so that tree nodes fill several slabs too.

use pandora::{AsyncTx, Db, Table};

use super::{Client, Setback, ensure};

const ROWS: u8 = 180;
/// One row in so many is an account. The others come and go, with a balance of zero.
const ACCOUNT_EVERY: u8 = 11;
const ROWS_AT_ONCE: usize = 20;

/// Each value is a balance and padding.
pub(super) type Rows = Table<(String, u8), (i64, String)>;

pub(super) async fn open(db: &Db) -> Result<Rows, Setback> {
    Ok(db.table_async("thinned").await?)
}

fn key(number: u8) -> (String, u8) {
    ("k".repeat(70), number)
}

/// Some values are in chunks.
fn row(number: u8, balance: i64) -> (i64, String) {
    (balance, "x".repeat(if number.is_multiple_of(8) { 1100 } else { 0 }))
}

fn is_account(number: u8) -> bool {
    number.is_multiple_of(ACCOUNT_EVERY)
}

pub(super) async fn load(db: &Db) -> Result<(), Setback> {
    let table = open(db).await?;
    let mut numbers: Vec<u8> = (0..ROWS).collect();
    for numbers in numbers.chunks(ROWS_AT_ONCE) {
        let put = async |tx: &mut AsyncTx| {
            numbers.iter().try_for_each(|&number| tx.put(&table, &key(number), &row(number, 0)))
        };
        db.transact_async(put).await?;
    }
    numbers.retain(|&number| !is_account(number));
    for numbers in numbers.chunks(ROWS_AT_ONCE) {
        let delete = async |tx: &mut AsyncTx| {
            numbers.iter().try_for_each(|&number| tx.delete(&table, &key(number)))
        };
        db.transact_async(delete).await?;
    }
    Ok(())
}

pub(super) async fn operate(client: &mut Client) -> Result<(), Setback> {
    let db = &client.handle.db;
    let rng = &mut client.rng;
    let table = open(db).await?;
    let number = rng.u8(..ROWS);
    let account = |number: u8| number - number % ACCOUNT_EVERY;
    let changes = [(account(number), -1), (account(rng.u8(..ROWS)), 1)];
    let choice = rng.u8(..6);
    let work = async |tx: &mut AsyncTx| match choice {
        0 => check(tx, &table).await,
        1 if !is_account(number) => Ok(tx.put(&table, &key(number), &row(number, 0))?),
        2 if !is_account(number) => Ok(tx.delete(&table, &key(number))?),
        _ => {
            for (number, change) in changes {
                let missing = || Setback::Violation(format!("account {number} is missing"));
                let (balance, _) = tx.get(&table, &key(number)).await?.ok_or_else(missing)?;
                tx.put(&table, &key(number), &row(number, balance + change))?;
            }
            Ok(())
        }
    };
    db.transact_async(work).await
}

async fn check(tx: &mut AsyncTx, table: &Rows) -> Result<(), Setback> {
    judge(&tx.range(table, ..).collect().await?)
}

type Row = ((String, u8), (i64, String));

pub(super) fn judge(rows: &[Row]) -> Result<(), Setback> {
    let accounts = rows.iter().map(|(key, _)| key.1).filter(|&number| is_account(number));
    let has_all = accounts.eq((0..ROWS).filter(|&number| is_account(number)));
    ensure(has_all, || "the thinned table has lost an account".into())?;
    let is_whole = rows.iter().all(|(key, value)| *value == row(key.1, value.0));
    ensure(is_whole, || "a row of the thinned table has another's padding".into())?;
    let total: i64 = rows.iter().map(|(_, value)| value.0).sum();
    ensure(total == 0, || format!("the thinned table's balances add up to {total}"))
}

pub(super) async fn audit(db: &Db) -> Result<(), Setback> {
    let table = open(db).await?;
    db.transact_async(async |tx: &mut AsyncTx| check(tx, &table).await).await
}
