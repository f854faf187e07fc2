//! Reading all tables as of one moment.

use std::fmt;
use std::marker::PhantomData;

use pandora_txn::{Deadline, Scan, Tx};

use crate::range::{Bounded, decode, reversed_too_late};
use crate::shared::on_live;
use crate::{AsyncTx, Db, Key, KeyRange, Reads, Result, Table, Value};

/// All tables as they were at one moment, from [`Db::snapshot`].
///
/// Reading it takes no latch, waits for none, and never conflicts. It lasts through drops, compaction
/// and the loss of a memory node, until its last clone and scan are dropped. Meanwhile the cluster
/// keeps the old value of each row that is overwritten. If it has no room for that, or evicts this
/// process, the snapshot *expires*, and its reads fail with [`Error::Expired`](crate::Error::Expired).
///
/// A table that was created after it gives [`Error::NoTable`](crate::Error::NoTable).
#[derive(Clone)]
pub struct Snapshot {
    pub(crate) inner: pandora_txn::Snapshot,
    /// Keeps the process a member.
    pub(crate) db: Db,
    /// The time of day by which rows have expired in it.
    pub(crate) time_ns: u64,
}

impl Db {
    /// Takes a snapshot. It has every commit that was acknowledged before the call, to any process, and
    /// none that begins after the call has returned.
    ///
    /// This needs a monitor, and pauses the cluster's commits for a moment. Calls that come together
    /// share the pause, and wait if pauses would take over a twentieth of the time.
    ///
    /// ```
    /// # fn main() -> pandora::Result<()> {
    /// # let db = pandora::Db::embedded()?;
    /// let stock = db.table::<str, u64>("stock")?;
    /// db.transact(|tx| tx.put(&stock, "apple", &10))?;
    /// let snapshot = db.snapshot()?;
    /// db.transact(|tx| tx.delete(&stock, "apple"))?;
    ///
    /// assert_eq!(snapshot.get(&stock, "apple")?, Some(10));
    /// for row in snapshot.range(&stock, ..) {
    ///     assert_eq!(row?, ("apple".into(), 10));
    /// }
    /// # Ok(()) }
    /// ```
    pub fn snapshot(&self) -> Result<Snapshot> {
        self.block_on(self.snapshot_async())
    }

    /// [`Db::snapshot`] for async code.
    pub async fn snapshot_async(&self) -> Result<Snapshot> {
        on_live!(self, |db| {
            let inner = pandora_txn::Snapshot::open(db.engine()).await?;
            Ok(Snapshot { inner, db: db.clone(), time_ns: db.engine().time_of_day_ns() })
        })
    }
}

impl Snapshot {
    /// The value that `key` had.
    pub fn get<K, V>(&self, table: &Table<K, V>, key: &K) -> Result<Option<V::Owned>>
    where
        K: Key + ?Sized,
        V: Value + ?Sized,
    {
        self.get_many(table.key(key))
    }

    /// [`Snapshot::get`] for async code.
    pub async fn get_async<K, V>(&self, table: &Table<K, V>, key: &K) -> Result<Option<V::Owned>>
    where
        K: Key + ?Sized,
        V: Value + ?Sized,
    {
        self.get_many_async(table.key(key)).await
    }

    /// Reads any keys of any tables together, as [`Tx::get_many`](crate::Tx::get_many) does. None may
    /// be [`for_update`](crate::Read::for_update).
    pub fn get_many<R: Reads>(&self, reads: R) -> Result<R::Output> {
        self.db.block_on(self.get_many_async(reads))
    }

    /// [`Snapshot::get_many`] for async code.
    pub async fn get_many_async<R: Reads>(&self, reads: R) -> Result<R::Output> {
        let mut tx = AsyncTx::new(Tx::reading(&self.inner).await?);
        tx.inner.set_time_of_day(self.time_ns);
        tx.get_many(reads).await
    }

    /// How many rows were within `range`. See [`Tx::count`](crate::Tx::count).
    pub fn count<K: Key + ?Sized, V: ?Sized>(
        &self,
        table: &Table<K, V>,
        range: impl KeyRange<K>,
    ) -> Result<u64> {
        self.db.block_on(self.count_async(table, range))
    }

    /// [`Snapshot::count`] for async code.
    pub async fn count_async<K: Key + ?Sized, V: ?Sized>(
        &self,
        table: &Table<K, V>,
        range: impl KeyRange<K>,
    ) -> Result<u64> {
        let mut scan =
            Scan::new(&self.inner, table.id.within_snapshot(&self.inner)?, Bounded::encode(&range));
        if !table.id.expires {
            return scan.count().await;
        }
        let mut count = 0;
        while let Some((_, stored)) = scan.next().await? {
            count += u64::from(Deadline::split_if_live(stored, self.time_ns).is_some());
        }
        Ok(count)
    }

    /// The rows that were within `range`, in the order of their keys.
    pub fn range<K, V>(&self, table: &Table<K, V>, range: impl KeyRange<K>) -> SnapshotRange<K, V>
    where
        K: Key + ?Sized,
        V: Value + ?Sized,
    {
        SnapshotRange { scan: self.range_async(table, range), failed: false }
    }

    /// [`Snapshot::range`] for async code.
    pub fn range_async<K, V>(
        &self,
        table: &Table<K, V>,
        range: impl KeyRange<K>,
    ) -> AsyncSnapshotRange<K, V>
    where
        K: Key + ?Sized,
        V: Value + ?Sized,
    {
        let scan = |table| Scan::new(&self.inner, table, Bounded::encode(&range));
        let scan = table.id.within_snapshot(&self.inner).map(scan);
        let live = table.id.expires.then_some(Live { time_ns: self.time_ns, rows: usize::MAX });
        AsyncSnapshotRange { scan, live, db: self.db.clone(), types: PhantomData }
    }
}

/// A lazy scan, from [`Snapshot::range`]. It holds little in memory however long it is, and keeps its
/// snapshot open. It ends after an error.
#[must_use = "a scan reads nothing until it is advanced"]
pub struct SnapshotRange<K: ?Sized, V: ?Sized> {
    scan: AsyncSnapshotRange<K, V>,
    failed: bool,
}

impl<K: Key + ?Sized, V: Value + ?Sized> SnapshotRange<K, V> {
    /// Scans in the other direction. Call it before the first row is taken.
    pub fn rev(self) -> Self {
        SnapshotRange { scan: self.scan.rev(), ..self }
    }

    /// Stops after `rows` more rows, and reads none beyond them.
    pub fn limit(self, rows: usize) -> Self {
        SnapshotRange { scan: self.scan.limit(rows), ..self }
    }

    #[inline]
    fn try_next(&mut self) -> Result<Option<(K::Owned, V::Owned)>> {
        if self.scan.live.is_some() {
            return self.scan.db.clone().block_on(self.scan.next());
        }
        let AsyncSnapshotRange { scan, db, .. } = &mut self.scan;
        let scan = scan.as_mut().map_err(|error| error.clone())?;
        let has_row = scan.is_ready() || db.block_on(scan.prepare())?;
        let row = decode::<K, V>(if has_row { scan.row() } else { None });
        row.map_err(|misfit| misfit.within(db.engine(), scan.table()))
    }
}

impl<K: Key + ?Sized, V: Value + ?Sized> Iterator for SnapshotRange<K, V> {
    type Item = Result<(K::Owned, V::Owned)>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        if self.failed {
            return None;
        }
        let row = self.try_next();
        self.failed = row.is_err();
        row.transpose()
    }
}

/// [`SnapshotRange`] for async code, from [`Snapshot::range_async`]. A call that is cancelled loses no row.
#[must_use = "a scan reads nothing until it is advanced"]
pub struct AsyncSnapshotRange<K: ?Sized, V: ?Sized> {
    scan: Result<Scan>,
    live: Option<Live>,
    db: Db,
    types: PhantomData<fn(&K, &V)>,
}

/// For a scan of rows that expire: by when, and how many more to give. The scan itself would count them all.
struct Live {
    time_ns: u64,
    rows: usize,
}

impl<K: Key + ?Sized, V: Value + ?Sized> AsyncSnapshotRange<K, V> {
    /// Scans in the other direction. Call it before the first row is taken.
    pub fn rev(mut self) -> Self {
        match &mut self.scan {
            Ok(scan) if scan.has_begun() => self.scan = Err(reversed_too_late()),
            Ok(scan) => scan.reverse = !scan.reverse,
            Err(_) => {}
        }
        self
    }

    /// Stops after `rows` more rows, and reads none beyond them.
    pub fn limit(mut self, rows: usize) -> Self {
        let live_rows = self.live.as_mut().map(|live| &mut live.rows);
        if let Some(limit) = live_rows.or(self.scan.as_mut().ok().map(|scan| &mut scan.limit)) {
            *limit = rows.min(*limit);
        }
        self
    }

    /// The next row, or `None` at the end.
    pub async fn next(&mut self) -> Result<Option<(K::Owned, V::Owned)>> {
        let scan = self.scan.as_mut().map_err(|error| error.clone())?;
        let row = loop {
            let Some(Live { time_ns, rows }) = &mut self.live else {
                break decode::<K, V>(scan.next().await?);
            };
            let Some((key, stored)) = (if *rows > 0 { scan.next().await? } else { None }) else {
                break Ok(None);
            };
            if let Some((_, value)) = Deadline::split_if_live(stored, *time_ns) {
                *rows -= 1;
                break decode::<K, V>(Some((key, value)));
            }
        };
        row.map_err(|misfit| misfit.within(self.db.engine(), scan.table()))
    }

    /// All remaining rows.
    pub async fn collect(mut self) -> Result<Vec<(K::Owned, V::Owned)>> {
        let mut rows = Vec::new();
        while let Some(row) = self.next().await? {
            rows.push(row);
        }
        Ok(rows)
    }
}

impl fmt::Debug for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Snapshot").finish_non_exhaustive()
    }
}

impl<K: ?Sized, V: ?Sized> fmt::Debug for SnapshotRange<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SnapshotRange").finish_non_exhaustive()
    }
}

impl<K: ?Sized, V: ?Sized> fmt::Debug for AsyncSnapshotRange<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AsyncSnapshotRange").finish_non_exhaustive()
    }
}
