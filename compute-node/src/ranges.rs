//! Several scans that share their round trips.

use std::fmt;
use std::marker::PhantomData;

use pandora_txn::{Bounds, Cursor};

use crate::range::{Bounded, decode};
use crate::runtime::block_on;
use crate::table::Handle;
use crate::{AsyncRange, AsyncTx, Key, KeyRange, Result, Table, Tx, Value};

/// The rows of each scan.
type Rows<K, V> = Vec<Vec<(<K as Key>::Owned, <V as Value>::Owned)>>;

/// A range of one table, from [`Table::range`].
#[must_use = "it reads nothing until it is given to `ranges`"]
pub struct Scan<K: ?Sized, V: ?Sized> {
    table: Handle,
    bounds: Bounds,
    reverse: bool,
    limit: usize,
    types: PhantomData<fn(&K, &V)>,
}

impl<K: Key + ?Sized, V: Value + ?Sized> Table<K, V> {
    /// Names a range of this table, for [`Tx::ranges`].
    pub fn range(&self, range: impl KeyRange<K>) -> Scan<K, V> {
        let bounds = Bounded::encode(&range);
        Scan { table: self.id, bounds, reverse: false, limit: usize::MAX, types: PhantomData }
    }
}

impl<K: ?Sized, V: ?Sized> Scan<K, V> {
    /// Scans in the other direction.
    pub fn rev(self) -> Self {
        Scan { reverse: !self.reverse, ..self }
    }

    /// Stops after so many `rows`, and reads none beyond them.
    pub fn limit(self, rows: usize) -> Self {
        Scan { limit: self.limit.min(rows), ..self }
    }
}

impl AsyncTx {
    /// See [`Tx::ranges`].
    pub async fn ranges<K: Key + ?Sized, V: Value + ?Sized>(
        &mut self,
        scans: impl IntoIterator<Item = Scan<K, V>>,
    ) -> Result<Rows<K, V>> {
        let tx = &mut *self.inner;
        let scans = Vec::from_iter(scans);
        if scans.iter().any(|scan| scan.table.expires) {
            let mut found = Vec::new();
            for Scan { table, bounds, reverse, limit, .. } in scans {
                let scan = AsyncRange::<K, V>::within(tx, table, bounds).limit(limit);
                found.push(Box::pin(if reverse { scan.rev() } else { scan }.collect()).await?);
            }
            return Ok(found);
        }
        let begin = |Scan { table, bounds, reverse, limit, .. }: Scan<K, V>| {
            let mut cursor = Cursor::new(table.within(tx)?, bounds.low, bounds.high);
            cursor.reverse = reverse;
            cursor.limit = limit;
            cursor.expect_all();
            Ok(cursor)
        };
        let mut cursors = scans.into_iter().map(begin).collect::<Result<Vec<_>>>()?;
        let mut found = Vec::from_iter(cursors.iter().map(|_| Vec::new()));
        while tx.read_ahead(&mut cursors).await? {
            for (cursor, rows) in cursors.iter_mut().zip(&mut found) {
                while cursor.has_row() {
                    let row = decode::<K, V>(Some(tx.row(cursor)));
                    rows.extend(row.map_err(|it| it.within(tx.engine(), cursor.table()))?);
                }
            }
        }
        // Those that have met a writer go on one by one.
        for (cursor, rows) in cursors.iter_mut().zip(&mut found) {
            while let Some(row) = decode::<K, V>(tx.next_row(cursor).await?)
                .map_err(|it| it.within(tx.engine(), cursor.table()))?
            {
                rows.push(row);
            }
        }
        Ok(found)
    }
}

impl Tx {
    /// The rows of several scans, as [`Tx::range`] would give them. The scans share their round trips, unless the
    /// transaction has written to their table, or its rows expire.
    ///
    /// ```
    /// # fn main() -> pandora::Result<()> {
    /// # let db = pandora::Db::embedded()?;
    /// let events = db.table::<(u32, u64), str>("events")?;
    /// db.transact(|tx| [(1, 5), (1, 9), (2, 7)].iter().try_for_each(|key| tx.put(&events, key, "login")))?;
    ///
    /// let latest = |user: u32| events.range(pandora::prefix((user,))).rev().limit(1);
    /// let found = db.transact(|tx| tx.ranges([1, 2, 3].map(latest)))?;
    /// assert_eq!(found, [vec![((1, 9), "login".into())], vec![((2, 7), "login".into())], vec![]]);
    /// # Ok(()) }
    /// ```
    pub fn ranges<K: Key + ?Sized, V: Value + ?Sized>(
        &mut self,
        scans: impl IntoIterator<Item = Scan<K, V>>,
    ) -> Result<Rows<K, V>> {
        block_on(&self.0.inner.lane().clone(), self.0.ranges(scans))
    }
}

impl<K: ?Sized, V: ?Sized> fmt::Debug for Scan<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scan").finish_non_exhaustive()
    }
}
