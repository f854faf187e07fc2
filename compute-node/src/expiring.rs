//! Tables whose rows expire.
//!
//! No index orders the rows by their deadlines. Instead each put with a time to live pays for looking at a few
//! rows somewhere in the table, and deleting those that have expired. So those never come to much more than one in
//! [`ROWS_PER_PUT`].

use std::time::Duration;

use pandora_txn::{Cursor, Deadline};

use crate::internal::RawTable;
use crate::table::encode_key;
use crate::{AsyncTx, Db, Error, Key, Result, Table, Tx, Value};

/// What comes before the type of such a table's keys.
pub(crate) const MARK: &str = "expiring ";
const ROWS_PER_PUT: usize = 8;
/// Puts save up for a sweep of so many rows, or of so many bytes.
const SWEEP_ROWS: usize = 64;
const SWEEP_BYTES: usize = 256 << 10;

impl Db {
    /// The table called `name`, whose rows can [expire](Tx::put_for). It is created if there is none, and is used
    /// as any other. An ordinary table of that name gives [`Error::WrongType`].
    ///
    /// ```
    /// # fn main() -> pandora::Result<()> {
    /// # let db = pandora::Db::embedded()?;
    /// use std::time::Duration;
    ///
    /// let holds = db.expiring_table::<str, u32>("holds")?;
    /// db.transact(|tx| tx.put_for(&holds, "A12", &7, Duration::from_millis(1)))?;
    /// std::thread::sleep(Duration::from_millis(2));
    /// assert_eq!(db.transact(|tx| tx.get(&holds, "A12"))?, None);
    /// # Ok(()) }
    /// ```
    pub fn expiring_table<K: Key + ?Sized, V: Value + ?Sized>(
        &self,
        name: &str,
    ) -> Result<Table<K, V>> {
        self.block_on(self.expiring_table_async(name))
    }

    /// [`Db::expiring_table`] for async code.
    pub async fn expiring_table_async<K: Key + ?Sized, V: Value + ?Sized>(
        &self,
        name: &str,
    ) -> Result<Table<K, V>> {
        let table: RawTable =
            self.create(name, MARK.to_owned() + &K::type_name(), V::type_name()).await?;
        Ok(table.cast(true))
    }
}

/// The time of day that is `duration` after `now_ns`.
pub(crate) fn after(now_ns: u64, duration: Duration) -> u64 {
    now_ns.saturating_add(duration.as_nanos().try_into().unwrap_or(u64::MAX))
}

impl AsyncTx {
    /// See [`Tx::put_for`].
    pub fn put_for<K, V>(
        &mut self,
        table: &Table<K, V>,
        key: &K,
        value: &V,
        ttl: Duration,
    ) -> Result<()>
    where
        K: Key + ?Sized,
        V: Value + ?Sized,
    {
        if !table.id.expires {
            let name = table.name();
            return Err(Error::Usage(format!(
                "the rows of table {name:?} cannot expire; make one with `expiring_table`"
            )));
        }
        // It has not expired for this transaction, however short its life.
        let deadline = Deadline(after(self.now_ns(), ttl.max(Duration::from_nanos(1))));
        let bytes = self.put_row(table.id, &encode_key(key), Some(deadline), value)?;
        let rows = (SWEEP_BYTES / bytes).clamp(ROWS_PER_PUT, SWEEP_ROWS);
        if self.inner.random() % (rows as u64) < ROWS_PER_PUT as u64 {
            self.chores().sweeps.push(Sweep { table: table.cast(true), rows });
        }
        Ok(())
    }

    /// The time of day, and no earlier than the transaction's own.
    pub(crate) fn now_ns(&mut self) -> u64 {
        self.inner.time_of_day_ns().max(self.inner.engine().time_of_day_ns())
    }
}

impl Tx {
    /// [`Tx::put`] of a row that is gone once `ttl` has passed, in a table from [`Db::expiring_table`]. A later
    /// `put` makes it stay, and [`Tx::add`] leaves its deadline as it is.
    ///
    /// The deadline is set by this host's clock, and judged by each reader's. Once a transaction has returned
    /// with a row expired, no later one finds it, whatever its clock says.
    pub fn put_for<K, V>(
        &mut self,
        table: &Table<K, V>,
        key: &K,
        value: &V,
        ttl: Duration,
    ) -> Result<()>
    where
        K: Key + ?Sized,
        V: Value + ?Sized,
    {
        self.0.put_for(table, key, value, ttl)
    }
}

/// A look at so many neighbouring rows.
pub(crate) struct Sweep {
    table: RawTable,
    rows: usize,
}

impl Sweep {
    /// Its transactions are manual, so it gives up on a latch that stays held.
    pub(crate) async fn run(&self, db: &Db) -> Result<()> {
        let mut expired = Vec::new();
        {
            // This is never committed, so writers give it no conflict.
            let tx = &mut *db.begin_async().await?.inner;
            let table = self.table.id.within(tx)?;
            let now_ns = tx.time_of_day_ns();
            let mut cursor = Cursor::new(table, tx.random_key(table).await?, None);
            cursor.limit = self.rows;
            while let Some((key, stored)) = tx.next_row(&mut cursor).await? {
                if Deadline::split_if_live(stored, now_ns).is_none() {
                    expired.push(self.table.key(key).for_update());
                }
            }
        }
        if expired.is_empty() {
            return Ok(());
        }
        // To read them is to delete them, unless they have been written since.
        let mut tx = db.begin_async().await?;
        tx.get_many(expired).await?;
        tx.inner.commit().await
    }
}
