//! A transaction in blocking code.

use std::fmt;

use pandora_txn::Fetching;

use crate::reads::Records;
use crate::runtime::block_on;
use crate::{AsyncRange, AsyncTx, Integer, Key, KeyRange, Reads, Result, Table, Value};

/// A transaction, from [`Db::transact`](crate::Db::transact) or [`Db::begin`](crate::Db::begin).
///
/// It sees its own writes, which nobody else sees until it commits. Dropping it aborts it. Values
/// that it reads in separate calls may not belong together; if so, it cannot commit.
///
/// An error from the cluster (a conflict, a dropped table, a time-out) ends the transaction, and
/// every later call fails in the same way. An error in a call's own arguments, such as a value that is
/// too large or a key that exists, changes nothing, and the transaction can go on.
#[derive(Debug)]
pub struct Tx(pub(crate) AsyncTx);

impl Tx {
    /// The value of `key`. Nothing is latched: the commit checks that it has not changed, or that it
    /// is still absent.
    #[inline]
    pub fn get<K, V>(&mut self, table: &Table<K, V>, key: &K) -> Result<Option<V::Owned>>
    where
        K: Key + ?Sized,
        V: Value + ?Sized,
    {
        self.get_many(table.key(key))
    }

    /// The value of `key`, latched in the same round trip. Use it for a key that the transaction
    /// will write: it saves the commit a round trip, and finds a conflict early. An absent key has no
    /// latch, and is checked at commit as with [`Tx::get`].
    #[inline]
    pub fn get_for_update<K, V>(&mut self, table: &Table<K, V>, key: &K) -> Result<Option<V::Owned>>
    where
        K: Key + ?Sized,
        V: Value + ?Sized,
    {
        self.get_many(table.key(key).for_update())
    }

    /// Reads and latches any keys of any tables in one round trip.
    ///
    /// ```
    /// # fn main() -> pandora::Result<()> {
    /// # let db = pandora::Db::embedded()?;
    /// let prices = db.table::<str, f64>("prices")?;
    /// let stock = db.table::<u32, u64>("stock")?;
    /// db.transact(|tx| {
    ///     let shelves: Vec<_> = (0..10).map(|shelf| stock.key(&shelf).for_update()).collect();
    ///     let (price, counts) = tx.get_many((prices.key("apple"), shelves))?;
    ///     assert_eq!((price, counts.len()), (None, 10));
    ///     Ok(())
    /// })
    /// # }
    /// ```
    #[inline]
    pub fn get_many<R: Reads>(&mut self, reads: R) -> Result<R::Output> {
        let tx = &mut *self.0.inner;
        let mut records = Records::new();
        reads.want(tx, &mut records)?;
        if let Some(fetching) = tx.start_fetch(&records) {
            await_fetch(fetching)?;
        }
        reads.take(tx, &mut &records[..])
    }

    /// Sets `key` to `value`, whether or not it is there. The write is buffered until the commit.
    #[inline]
    pub fn put<K, V>(&mut self, table: &Table<K, V>, key: &K, value: &V) -> Result<()>
    where
        K: Key + ?Sized,
        V: Value + ?Sized,
    {
        self.0.put(table, key, value)
    }

    /// Adds `amount`, which may be negative, to the number at `key`. An absent key counts as 0.
    ///
    /// The number is read only at the commit, under its latch, so additions conflict with nothing. A transaction
    /// that also reads the key sees its own sum, and then depends on the stored number as on any that it reads.
    /// If a sum does not fit the type, the transaction fails with [`Error::Overflow`](crate::Error::Overflow).
    ///
    /// ```
    /// # fn main() -> pandora::Result<()> {
    /// # let db = pandora::Db::embedded()?;
    /// let sales = db.table::<str, u64>("sales")?;
    /// db.transact(|tx| tx.add(&sales, "today", 3))?;
    /// assert_eq!(db.transact(|tx| tx.add(&sales, "today", -4)), Err(pandora::Error::Overflow));
    /// assert_eq!(db.transact(|tx| tx.get(&sales, "today"))?, Some(3));
    /// # Ok(()) }
    /// ```
    pub fn add<K: Key + ?Sized, V: Integer>(
        &mut self,
        table: &Table<K, V>,
        key: &K,
        amount: impl Into<i128>,
    ) -> Result<()> {
        self.0.add(table, key, amount)
    }

    /// Adds `key`, or fails with [`Error::Exists`](crate::Error::Exists). Unlike [`Tx::put`], it takes
    /// a round trip to look.
    pub fn insert<K, V>(&mut self, table: &Table<K, V>, key: &K, value: &V) -> Result<()>
    where
        K: Key + ?Sized,
        V: Value + ?Sized,
    {
        block_on(&self.0.inner.lane().clone(), self.0.insert(table, key, value))
    }

    /// [`Tx::insert`], but the error is [`Error::KeyExists`](crate::Error::KeyExists), which names the table
    /// and the key.
    pub fn insert_new<K, V>(&mut self, table: &Table<K, V>, key: &K, value: &V) -> Result<()>
    where
        K: Key + fmt::Debug + ?Sized,
        V: Value + ?Sized,
    {
        block_on(&self.0.inner.lane().clone(), self.0.insert_new(table, key, value))
    }

    /// Removes `key`, if it is there. The write is buffered until the commit.
    pub fn delete<K: Key + ?Sized, V: ?Sized>(
        &mut self,
        table: &Table<K, V>,
        key: &K,
    ) -> Result<()> {
        self.0.delete(table, key)
    }

    /// The rows within `range`, in the order of their keys. The commit checks that no key has come
    /// or gone in the part that was read.
    ///
    /// ```
    /// # fn main() -> pandora::Result<()> {
    /// # let db = pandora::Db::embedded()?;
    /// let events = db.table::<(u32, u64), str>("events")?;
    /// db.transact(|tx| (1..=5).try_for_each(|time| tx.put(&events, &(7, time), "login")))?;
    ///
    /// let latest: Vec<_> = db.transact(|tx| tx.range(&events, (7, 0)..(8, 0)).rev().limit(2).collect())?;
    /// assert_eq!(latest, [((7, 5), "login".into()), ((7, 4), "login".into())]);
    /// # Ok(()) }
    /// ```
    pub fn range<K, V>(&mut self, table: &Table<K, V>, range: impl KeyRange<K>) -> Range<'_, K, V>
    where
        K: Key + ?Sized,
        V: Value + ?Sized,
    {
        Range { scan: self.0.range(table, range), failed: false }
    }

    /// Commits a transaction from [`Db::begin`](crate::Db::begin). After any error but
    /// [`Error::UnknownOutcome`](crate::Error::UnknownOutcome), it has had no effect.
    pub fn commit(self) -> Result<()> {
        // The process must stay a member until the executor is done with its lane.
        let _db = self.0.db.clone();
        block_on(&self.0.inner.lane().clone(), self.0.commit())
    }
}

#[inline(never)]
fn await_fetch(fetching: Fetching<'_>) -> Result<()> {
    let lane = fetching.lane()?;
    block_on(&lane, fetching.wait())
}

/// A lazy scan, from [`Tx::range`]. It reads ahead by up to a few dozen rows, which then count as
/// read; [`Range::limit`] prevents that. It ends after an error.
#[must_use = "a scan reads nothing until it is advanced"]
pub struct Range<'tx, K: ?Sized, V: ?Sized> {
    scan: AsyncRange<'tx, K, V>,
    failed: bool,
}

impl<K: Key + ?Sized, V: Value + ?Sized> Range<'_, K, V> {
    /// Scans in the other direction. Call it before the first row is taken.
    pub fn rev(self) -> Self {
        Range { scan: self.scan.rev(), ..self }
    }

    /// Stops after `rows` more rows, and reads none beyond them.
    pub fn limit(self, rows: usize) -> Self {
        Range { scan: self.scan.limit(rows), ..self }
    }

    #[inline(never)]
    fn read_next(&mut self) -> Option<Result<(K::Owned, V::Owned)>> {
        block_on(&self.scan.tx.lane().clone(), self.scan.next()).transpose()
    }
}

impl<K: Key + ?Sized, V: Value + ?Sized> Iterator for Range<'_, K, V> {
    type Item = Result<(K::Owned, V::Owned)>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        if self.failed {
            return None;
        }
        let row = self.scan.next_at_hand().or_else(|| self.read_next());
        self.failed = matches!(row, Some(Err(_)));
        row
    }
}

impl<K: ?Sized, V: ?Sized> fmt::Debug for Range<'_, K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Range").finish_non_exhaustive()
    }
}
