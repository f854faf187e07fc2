//! Ranges of keys, and the async scan over one.

use std::borrow::Borrow;
use std::fmt;
use std::marker::PhantomData;
use std::ops::{self, Bound, RangeBounds};

use pandora_txn::{Bounds, Cursor, Deadline, Engine, TableId, Transaction};

use crate::codec::StartsWith;
use crate::dynamic::misfit;
use crate::table::{Handle, encode_key};
use crate::{Error, Key, Result, Table, Value};

/// A range of keys: `..`, `a..b`, `a..=b`, `a..`, `..b`, `..=b` or a pair of [`Bound`]s, where `a`
/// and `b` are keys or references to keys, or else a [`prefix`]. A range that ends before it begins is empty.
pub trait KeyRange<K: ?Sized>: Bounded<K> {}

/// Seals [`KeyRange`].
pub trait Bounded<K: ?Sized> {
    fn encode(&self) -> Bounds
    where
        K: Key;
}

/// The keys that start in a certain way, from [`prefix`].
#[derive(Clone, Copy, Debug)]
pub struct Prefix<P>(P);

/// The range of all keys that start with `start`: strings with a `&str`, bytes with a `&[u8]`, and tuples
/// with a tuple of their first fields.
///
/// ```
/// # fn main() -> pandora::Result<()> {
/// # let db = pandora::Db::embedded()?;
/// use pandora::prefix;
///
/// let files = db.table::<str, u64>("files")?;
/// let visits = db.table::<(&str, u64), ()>("visits")?;
/// db.transact(|tx| {
///     ["a/1", "a/2", "b/1"].iter().try_for_each(|name| tx.put(&files, name, &0))?;
///     [("ada", 1), ("adam", 2)].iter().try_for_each(|key| tx.put(&visits, key, &()))?;
///     assert_eq!(tx.count(&files, prefix("a/"))?, 2);
///     assert_eq!(tx.count(&visits, prefix(("ada",)))?, 1);
///     Ok(())
/// })
/// # }
/// ```
pub fn prefix<P: Key>(start: P) -> Prefix<P> {
    Prefix(start)
}

impl<K: StartsWith<P> + ?Sized, P: Key> KeyRange<K> for Prefix<P> {}

impl<K: StartsWith<P> + ?Sized, P: Key> Bounded<K> for Prefix<P> {
    fn encode(&self) -> Bounds {
        let low = encode_key(&self.0).to_vec();
        let last = low.iter().rposition(|&byte| byte < u8::MAX);
        let high = last.map(|last| [&low[..last], &[low[last] + 1]].concat());
        Bounds { low, high }
    }
}

impl<K: ?Sized> KeyRange<K> for ops::RangeFull {}

impl<K: ?Sized> Bounded<K> for ops::RangeFull {
    fn encode(&self) -> Bounds {
        Bounds { low: Vec::new(), high: None }
    }
}

macro_rules! key_ranges {
    ($($range:ty),*) => {$(
        impl<K: ?Sized, Q: Borrow<K>> KeyRange<K> for $range {}

        impl<K: ?Sized, Q: Borrow<K>> Bounded<K> for $range {
            fn encode(&self) -> Bounds
            where
                K: Key,
            {
                let start = RangeBounds::<Q>::start_bound(self);
                let end = RangeBounds::<Q>::end_bound(self);
                encode_bounds::<K>(start.map(Q::borrow), end.map(Q::borrow))
            }
        }
    )*};
}

key_ranges!(
    ops::Range<Q>,
    ops::RangeInclusive<Q>,
    ops::RangeFrom<Q>,
    ops::RangeTo<Q>,
    ops::RangeToInclusive<Q>,
    (Bound<Q>, Bound<Q>)
);

fn encode_bounds<K: Key + ?Sized>(low: Bound<&K>, high: Bound<&K>) -> Bounds {
    let at = |key| encode_key(key).to_vec();
    let after = |key| [&encode_key(key)[..], &[0]].concat();
    let low = match low {
        Bound::Included(key) => at(key),
        Bound::Excluded(key) => after(key),
        Bound::Unbounded => Vec::new(),
    };
    let high = match high {
        Bound::Included(key) => Some(after(key)),
        Bound::Excluded(key) => Some(at(key)),
        Bound::Unbounded => None,
    };
    Bounds { low, high }
}

/// A row that could not be decoded: its key, and why.
pub(crate) struct Misfit(Box<(Vec<u8>, String)>);

impl Misfit {
    #[cold]
    pub(crate) fn within(self, engine: &Engine, table: TableId) -> Error {
        let (key, why) = *self.0;
        misfit(engine, table, &key, &why)
    }
}

type Row<K, V> = (<K as Key>::Owned, <V as Value>::Owned);

#[inline]
pub(crate) fn decode<K, V>(row: Option<(&[u8], &[u8])>) -> Result<Option<Row<K, V>>, Misfit>
where
    K: Key + ?Sized,
    V: Value + ?Sized,
{
    let Some((key, value)) = row else { return Ok(None) };
    let misfit = |why| Misfit(Box::new((key.to_vec(), why)));
    Ok(Some((K::decode(key).map_err(misfit)?, V::decode(value).map_err(misfit)?)))
}

pub(crate) fn reversed_too_late() -> Error {
    Error::Usage("a scan cannot be reversed once it has begun".into())
}

/// A lazy scan, from [`AsyncTx::range`](crate::AsyncTx::range). See [`Range`](crate::Range).
#[must_use = "a scan reads nothing until it is advanced"]
pub struct AsyncRange<'tx, K: ?Sized, V: ?Sized> {
    pub(crate) tx: &'tx mut Transaction,
    cursor: Result<Cursor>,
    /// Set if the rows expire: how many more to give. The cursor has no limit then, since it would count them all.
    live_rows: Option<usize>,
    types: PhantomData<fn(&K, &V)>,
}

impl<'tx, K: Key + ?Sized, V: Value + ?Sized> AsyncRange<'tx, K, V> {
    pub(crate) fn new(
        tx: &'tx mut Transaction,
        table: &Table<K, V>,
        range: impl KeyRange<K>,
    ) -> Self {
        AsyncRange::within(tx, table.id, Bounded::encode(&range))
    }

    pub(crate) fn within(
        tx: &'tx mut Transaction,
        table: Handle,
        Bounds { low, high }: Bounds,
    ) -> Self {
        let cursor = table.within(tx).map(|table| Cursor::new(table, low, high));
        AsyncRange {
            tx,
            cursor,
            live_rows: table.expires.then_some(usize::MAX),
            types: PhantomData,
        }
    }

    /// Scans in the other direction. Call it before the first row is taken.
    pub fn rev(mut self) -> Self {
        match &mut self.cursor {
            Ok(cursor) if cursor.has_begun() => self.cursor = Err(reversed_too_late()),
            Ok(cursor) => cursor.reverse = !cursor.reverse,
            Err(_) => {}
        }
        self
    }

    /// Stops after `rows` more rows, and reads none beyond them.
    pub fn limit(mut self, rows: usize) -> Self {
        if let Some(limit) =
            self.live_rows.as_mut().or(self.cursor.as_mut().ok().map(|it| &mut it.limit))
        {
            *limit = rows.min(*limit);
        }
        self
    }

    /// The next row, or `None` at the end.
    pub async fn next(&mut self) -> Result<Option<(K::Owned, V::Owned)>> {
        if let Some(row) = self.next_at_hand() {
            return row.map(Some);
        }
        let cursor = self.cursor.as_mut().map_err(|error| error.clone())?;
        let row = match &mut self.live_rows {
            None => decode::<K, V>(self.tx.next_row(cursor).await?),
            Some(rows) => decode::<K, V>(Box::pin(next_live_row(self.tx, cursor, rows)).await?),
        };
        row.map_err(|misfit| misfit.within(self.tx.engine(), cursor.table()))
    }

    /// The next row, if it has been read already.
    #[inline]
    pub(crate) fn next_at_hand(&mut self) -> Option<Result<(K::Owned, V::Owned)>> {
        let cursor = self.cursor.as_mut().ok().filter(|cursor| cursor.has_row())?;
        let row = decode::<K, V>(Some(self.tx.row(cursor)));
        row.map_err(|misfit| misfit.within(self.tx.engine(), cursor.table())).transpose()
    }

    /// All remaining rows.
    pub async fn collect(mut self) -> Result<Vec<(K::Owned, V::Owned)>> {
        let mut rows = Vec::new();
        self.cursor.iter_mut().for_each(Cursor::expect_all);
        while let Some(row) = self.next().await? {
            rows.push(row);
            while let Some(row) = self.next_at_hand() {
                rows.push(row?);
            }
        }
        Ok(rows)
    }
}

/// The next row that has not expired, unless no more `rows` are wanted.
async fn next_live_row<'a>(
    tx: &'a mut Transaction,
    cursor: &mut Cursor,
    rows: &mut usize,
) -> Result<Option<(&'a [u8], &'a [u8])>> {
    while *rows > 0
        && let Some(record) = tx.next(cursor).await?
    {
        if tx.live_value(record)?.is_some() {
            *rows -= 1;
            let (key, stored) = tx.row_of(record);
            return Ok(Some((key, Deadline::split(stored).1)));
        }
    }
    Ok(None)
}

impl<K: ?Sized, V: ?Sized> fmt::Debug for AsyncRange<'_, K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AsyncRange").finish_non_exhaustive()
    }
}
