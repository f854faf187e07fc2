//! Counting and deleting the rows of a range.

use pandora_txn::{Bounds, Cursor};

use crate::range::Bounded;
use crate::runtime::block_on;
use crate::table::Handle;
use crate::{AsyncTx, Db, Error, Key, KeyRange, Result, Table, Tx};

/// How many rows each transaction of a `clear` deletes, unless that is too large.
const CLEAR_ROWS: usize = 512;

impl AsyncTx {
    /// See [`Tx::count`].
    pub async fn count<K: Key + ?Sized, V: ?Sized>(
        &mut self,
        table: &Table<K, V>,
        range: impl KeyRange<K>,
    ) -> Result<u64> {
        let (id, bounds) = (table.id.within(&self.inner)?, Bounded::encode(&range));
        if !table.id.expires {
            return self.inner.count(id, bounds).await;
        }
        let mut cursor = Cursor::new(id, bounds.low, bounds.high);
        let mut count = 0;
        while let Some(record) = self.inner.next(&mut cursor).await? {
            count += u64::from(self.inner.live_value(record)?.is_some());
        }
        Ok(count)
    }

    /// See [`Tx::delete_range`].
    pub async fn delete_range<K: Key + ?Sized, V: ?Sized>(
        &mut self,
        table: &Table<K, V>,
        range: impl KeyRange<K>,
    ) -> Result<()> {
        self.delete_some(table.id, Bounded::encode(&range), usize::MAX).await.map(drop)
    }

    async fn delete_some(
        &mut self,
        table: Handle,
        bounds: Bounds,
        limit: usize,
    ) -> Result<Option<Vec<u8>>> {
        let table = table.within(&self.inner)?;
        self.inner.delete_range(table, bounds, limit).await
    }
}

impl Tx {
    /// How many rows lie within `range`, own writes included. The commit checks that the number still holds.
    ///
    /// It reads only the index and decodes nothing, so changes to the values give it no conflict. It does read
    /// the rows if they can expire, or if the transaction has written to the table.
    pub fn count<K: Key + ?Sized, V: ?Sized>(
        &mut self,
        table: &Table<K, V>,
        range: impl KeyRange<K>,
    ) -> Result<u64> {
        block_on(&self.0.inner.lane().clone(), self.0.count(table, range))
    }

    /// Removes every row within `range`. If they are too many for one transaction, that ends with
    /// [`Error::TooLarge`]; [`Db::clear`] has no such limit.
    pub fn delete_range<K: Key + ?Sized, V: ?Sized>(
        &mut self,
        table: &Table<K, V>,
        range: impl KeyRange<K>,
    ) -> Result<()> {
        block_on(&self.0.inner.lane().clone(), self.0.delete_range(table, range))
    }
}

impl Db {
    /// Removes every row within `range`, in the order of their keys and in as many transactions as that takes. If
    /// it fails, it may have done a part. A row that is added meanwhile may stay.
    ///
    /// ```
    /// # fn main() -> pandora::Result<()> {
    /// # let db = pandora::Db::embedded()?;
    /// let orders = db.load("orders", (0..20_000u32).map(|n| ((n / 10_000, n), n)))?;
    /// db.clear(&orders, pandora::prefix((0,)))?;
    /// assert_eq!(db.transact(|tx| tx.count(&orders, ..))?, 10_000);
    /// # Ok(()) }
    /// ```
    pub fn clear<K: Key + ?Sized, V: ?Sized>(
        &self,
        table: &Table<K, V>,
        range: impl KeyRange<K>,
    ) -> Result<()> {
        self.block_on(self.clear_async(table, range))
    }

    /// [`Db::clear`] for async code.
    pub async fn clear_async<K: Key + ?Sized, V: ?Sized>(
        &self,
        table: &Table<K, V>,
        range: impl KeyRange<K>,
    ) -> Result<()> {
        let (table, mut bounds, mut limit) = (table.id, Bounded::encode(&range), CLEAR_ROWS);
        loop {
            let rest = bounds.clone();
            match self
                .transact_async(async move |tx| tx.delete_some(table, rest, limit).await)
                .await
            {
                Ok(Some(last)) => bounds.low = [last, vec![0]].concat(),
                Ok(None) => return Ok(()),
                Err(Error::TooLarge { .. }) if limit > 1 => limit /= 2,
                Err(error) => return Err(error),
            }
        }
    }
}
