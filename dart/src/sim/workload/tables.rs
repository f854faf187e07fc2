//! Tables that are migrated, renamed and replaced by staged ones, under transactions that span that.
//!
//! Each customer's money moves between `checking`, which is migrated, and `savings`, which is renamed. The
//! table `rates` is replaced as a restore does it, and `prices` is loaded and dropped. Both are often large enough
//! for a bulk load.

use fastrand::Rng;
use pandora::{AsyncTx, Db, Error, Table};
use pandora_txn::{Rows, catalog};

use super::snapshots::dawdle;
use super::{Client, Setback, ensure};

type Accounts = Table<u8, i64>;
type Rates = Table<[u8], [u8]>;

const CUSTOMERS: u8 = 12;
const WEALTH: i64 = 100;
const SAVINGS: [&str; 2] = ["savings", "deposits"];
/// How many rows an edition of the rates or prices may have.
const EDITION_ROWS: [u8; 3] = [10, 130, 240];

/// A client's handles. It keeps that of `checking` until it is told that the table has gone.
#[derive(Default)]
pub(super) struct Handles {
    checking: Option<Accounts>,
    savings: Option<Accounts>,
}

pub(super) async fn load(db: &Db) -> Result<(), Error> {
    let checking: Accounts = db.table_async("checking").await?;
    let savings: Accounts = db.table_async(SAVINGS[0]).await?;
    db.table_async::<[u8], [u8]>("rates").await?;
    let open = async |tx: &mut AsyncTx| {
        (0..CUSTOMERS)
            .try_for_each(|id| tx.put(&checking, &id, &WEALTH).and(tx.put(&savings, &id, &0)))
    };
    db.transact_async(open).await
}

impl Handles {
    async fn open(&mut self, db: &Db) -> Result<(Accounts, Accounts), Error> {
        if self.checking.is_none() {
            self.checking = Some(db.open_table_async("checking").await?);
        }
        for name in SAVINGS.into_iter().cycle() {
            if let Some(both) = self.checking.clone().zip(self.savings.clone()) {
                return Ok(both);
            }
            self.savings = match db.open_table_async(name).await {
                Err(Error::NoTable(_)) => None,
                opened => Some(opened?),
            };
        }
        unreachable!("the names never end")
    }
}

pub(super) async fn operate(client: &mut Client, handles: &mut Handles) -> Result<(), Setback> {
    let (checking, savings) = handles.open(&client.handle.db).await?;
    let outcome = match client.rng.u8(..19) {
        0..3 => migrate(client, &checking).await,
        3 => rename(client).await,
        4 => replace_rates(client).await,
        5 => read_edition(client, "rates").await,
        6..11 => read_slowly(client, &checking, &savings).await,
        16 => load_prices(client).await,
        17 => read_edition(client, "prices").await,
        18 => replace_rates(client).await,
        _ => transfer(client, &checking, &savings).await,
    };
    match outcome {
        Err(Setback::Db(Error::Usage(why))) if why.contains("being migrated") => Ok(()),
        Err(Setback::Db(Error::NoTable(_))) => {
            handles.checking = None;
            let read = async |tx: &mut AsyncTx| tx.get(&checking, &0).await;
            match client.handle.db.transact_async(read).await {
                Ok(_) => Err(Setback::Violation("an intact table was said to be gone".into())),
                Err(Error::NoTable(_)) => Ok(()),
                Err(error) => Err(error.into()),
            }
        }
        outcome => outcome,
    }
}

/// One in four fails part of the way.
async fn migrate(client: &mut Client, checking: &Accounts) -> Result<(), Setback> {
    let fails_at = client.rng.u8(..4 * CUSTOMERS);
    let convert = |id, balance| if id == fails_at { Err(Error::Full) } else { Ok((id, balance)) };
    let _: Accounts = client.handle.db.migrate_async(checking, convert).await?;
    client.ledger.migrations.update(|count| count + 1);
    Ok(())
}

async fn rename(client: &mut Client) -> Result<(), Setback> {
    let db = &client.handle.db;
    let from = client.rng.usize(..2);
    match db.rename_table_async(SAVINGS[from], SAVINGS[1 - from]).await {
        Ok(()) | Err(Error::NoTable(_)) => check_names(db).await,
        Err(error) => Err(error.into()),
    }
}

async fn check_names(db: &Db) -> Result<(), Setback> {
    let tables = db.tables_async().await?;
    let count = |names: &[&str]| tables.iter().filter(|it| names.contains(&&*it.name)).count();
    let counts = [count(&["checking"]), count(&SAVINGS), count(&["rates"])];
    ensure(counts == [1; 3], || format!("the tables are {tables:?}"))
}

/// Fills a staged table in two transactions, and publishes or discards it.
async fn replace_rates(client: &mut Client) -> Result<(), Setback> {
    let Client { handle, rng, .. } = client;
    let engine = &handle.engine;
    let info = catalog::open(engine, "rates").await?.info;
    let staged = catalog::stage(engine, &info).await?.id;
    let edition = new_edition(rng);
    let count = edition[0];
    // The halves may overlap, or come in the wrong order.
    let mut halves = [0..count / 2 + rng.u8(..4), count / 2..count];
    if rng.u8(..8) == 0 {
        halves.reverse();
    }
    let is_published = rng.u8(..4) > 0;
    let outcome = async {
        for half in halves {
            let mut rows = Rows::default();
            half.into_iter().try_for_each(|key| rows.push_bytes(&[key], &edition))?;
            match catalog::fill(engine, staged, rows).await {
                Err(Error::NoTable(_)) => return Err(catalog::staging_lost()),
                filled => filled?,
            }
            dawdle(handle, rng).await;
        }
        if is_published { catalog::publish(engine, &[staged], true).await } else { Ok(()) }
    };
    let outcome = outcome.await;
    Ok(outcome.and(catalog::discard(engine, &[staged]).await)?)
}

/// The value of every row of a new table. Its first byte says how many there are.
fn new_edition(rng: &mut Rng) -> Vec<u8> {
    [&[EDITION_ROWS[rng.usize(..EDITION_ROWS.len())]][..], &rng.u64(..).to_le_bytes()].concat()
}

async fn load_prices(client: &mut Client) -> Result<(), Setback> {
    let db = &client.handle.db;
    let edition = new_edition(&mut client.rng);
    let rows = (0..edition[0]).map(|key| (vec![key], edition.clone()));
    match db.load_async("prices", rows).await {
        Ok(_) => read_edition(client, "prices").await,
        Err(Error::Exists) => match db.drop_table_async("prices").await {
            Err(Error::NoTable(_)) => Ok(()),
            dropped => Ok(dropped?),
        },
        Err(error) => Err(error.into()),
    }
}

async fn read_edition(client: &mut Client, name: &str) -> Result<(), Setback> {
    let Client { handle, rng, .. } = client;
    let read = async {
        let rates: Rates = handle.db.open_table_async(name).await?;
        let mut tx = handle.db.begin_async().await?;
        let first = tx.get(&rates, &[0][..]).await?;
        dawdle(handle, rng).await;
        let middle = &[rng.u8(..)][..];
        let halves = [rates.range(..middle), rates.range(middle..).rev()];
        let rows = tx.ranges(halves).await?.concat();
        tx.commit().await.map(|()| (first, rows))
    };
    let (first, rows) = match read.await {
        Err(Error::NoTable(_)) => return Ok(()),
        read => read?,
    };
    let is_whole = rows.len() == first.as_ref().map_or(0, |edition| edition[0].into())
        && rows.iter().all(|(_, edition)| Some(edition) == first.as_ref());
    ensure(is_whole, || format!("the {name} are {first:?}, and then {rows:?}"))
}

/// Reads one account, and the other a while later. A snapshot keeps the rows of a table that is replaced
/// meanwhile, so that no version shows it.
async fn read_slowly(
    client: &mut Client,
    checking: &Accounts,
    savings: &Accounts,
) -> Result<(), Setback> {
    let Client { handle, rng, .. } = client;
    let db = &handle.db;
    let _snapshot = if rng.u8(..3) == 0 { Some(db.snapshot_async().await?) } else { None };
    let id = rng.u8(..CUSTOMERS);
    let mut tx = db.begin_async().await?;
    let checked = match rng.u8(..4) {
        0 => tx.get_for_update(checking, &id).await?,
        1 => tx.range(checking, id..=id).collect().await?.pop().map(|row| row.1),
        _ => tx.get(checking, &id).await?,
    };
    dawdle(handle, rng).await;
    dawdle(handle, rng).await;
    let saved = tx.get(savings, &id).await?;
    let other = if rng.bool() { rng.u8(..CUSTOMERS) } else { id };
    let has_other = tx.get(checking, &other).await?.is_some();
    tx.commit().await?;
    ensure(has_other, || format!("customer {other} has no account"))?;
    judge(id, checked, saved)
}

fn judge(id: u8, checked: Option<i64>, saved: Option<i64>) -> Result<(), Setback> {
    let wealth = checked.zip(saved).map(|(checked, saved)| checked + saved);
    ensure(wealth == Some(WEALTH), || format!("customer {id} has {checked:?} and {saved:?}"))
}

/// Moves some of every other customer's money.
async fn transfer(
    client: &mut Client,
    checking: &Accounts,
    savings: &Accounts,
) -> Result<(), Setback> {
    let (first, amount) = (client.rng.u8(..2), client.rng.i64(1..50));
    let transfer = async |tx: &mut AsyncTx| {
        let checked = tx.range(checking, ..).collect().await?;
        let saved = tx.range(savings, ..).collect().await?;
        for ((id, checked), (_, saved)) in
            checked.into_iter().zip(saved).skip(first.into()).step_by(2)
        {
            judge(id, Some(checked), Some(saved))?;
            tx.put(checking, &id, &(checked - amount))?;
            tx.put(savings, &id, &(saved + amount))?;
        }
        Ok(())
    };
    client.handle.db.transact_async(transfer).await
}

pub(super) async fn audit(db: &Db) -> Result<(), Setback> {
    check_names(db).await?;
    let (checking, savings) = Handles::default().open(db).await?;
    let check = async |tx: &mut AsyncTx| {
        for id in 0..CUSTOMERS {
            judge(id, tx.get(&checking, &id).await?, tx.get(&savings, &id).await?)?;
        }
        Ok(())
    };
    db.transact_async(check).await
}
