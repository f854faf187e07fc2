//! Ranges of keys, and the async scan over one.

use std::borrow::Borrow;
use std::fmt;
use std::marker::PhantomData;
use std::ops::{self, Bound, RangeBounds};

use pandora_txn::{Bounds, Cursor, Transaction};

use crate::table::encode_key;
use crate::{Error, Key, Result, Table, Value};

/// A range of keys: `..`, `a..b`, `a..=b`, `a..`, `..b`, `..=b` or a pair of [`Bound`]s, where `a`
/// and `b` are keys or references to keys. A range that ends before it begins is empty.
pub trait KeyRange<K: ?Sized>: Bounded<K> {}

/// Seals [`KeyRange`].
pub trait Bounded<K: ?Sized> {
    fn bounds(&self) -> (Bound<&K>, Bound<&K>);
}

impl<K: ?Sized> KeyRange<K> for ops::RangeFull {}

impl<K: ?Sized> Bounded<K> for ops::RangeFull {
    fn bounds(&self) -> (Bound<&K>, Bound<&K>) {
        (Bound::Unbounded, Bound::Unbounded)
    }
}

macro_rules! key_ranges {
    ($($range:ty),*) => {$(
        impl<K: ?Sized, Q: Borrow<K>> KeyRange<K> for $range {}

        impl<K: ?Sized, Q: Borrow<K>> Bounded<K> for $range {
            fn bounds(&self) -> (Bound<&K>, Bound<&K>) {
                let start = RangeBounds::<Q>::start_bound(self);
                let end = RangeBounds::<Q>::end_bound(self);
                (start.map(Q::borrow), end.map(Q::borrow))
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

pub(crate) fn encode_range<K: Key + ?Sized>(range: &impl KeyRange<K>) -> Bounds {
    let at = |key| encode_key(key).to_vec();
    let after = |key| [&encode_key(key)[..], &[0]].concat();
    let (low, high) = range.bounds();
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

#[inline]
pub(crate) fn decode<K, V>(row: Option<(&[u8], &[u8])>) -> Result<Option<(K::Owned, V::Owned)>>
where
    K: Key + ?Sized,
    V: Value + ?Sized,
{
    let decode = |(key, value)| Ok((K::decode(key)?, V::decode(value)?));
    row.map(decode).transpose().map_err(Error::Encoding)
}

pub(crate) fn reversed_too_late() -> Error {
    Error::Usage("a scan cannot be reversed once it has begun".into())
}

/// A lazy scan, from [`AsyncTx::range`](crate::AsyncTx::range). See [`Range`](crate::Range).
#[must_use = "a scan reads nothing until it is advanced"]
pub struct AsyncRange<'tx, K: ?Sized, V: ?Sized> {
    pub(crate) tx: &'tx mut Transaction,
    cursor: Result<Cursor>,
    types: PhantomData<fn(&K, &V)>,
}

impl<'tx, K: Key + ?Sized, V: Value + ?Sized> AsyncRange<'tx, K, V> {
    pub(crate) fn new(
        tx: &'tx mut Transaction,
        table: &Table<K, V>,
        range: impl KeyRange<K>,
    ) -> Self {
        let Bounds { low, high } = encode_range(&range);
        let cursor = table.id.within(tx).map(|table| Cursor::new(table, low, high));
        AsyncRange { tx, cursor, types: PhantomData }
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
        if let Ok(cursor) = &mut self.cursor {
            cursor.limit = cursor.limit.min(rows);
        }
        self
    }

    /// The next row, or `None` at the end.
    pub async fn next(&mut self) -> Result<Option<(K::Owned, V::Owned)>> {
        if let Some(row) = self.next_at_hand() {
            return row.map(Some);
        }
        let cursor = self.cursor.as_mut().map_err(|error| error.clone())?;
        decode::<K, V>(self.tx.next_row(cursor).await?)
    }

    /// The next row, if it has been read already.
    #[inline]
    pub(crate) fn next_at_hand(&mut self) -> Option<Result<(K::Owned, V::Owned)>> {
        let cursor = self.cursor.as_mut().ok().filter(|cursor| cursor.has_row())?;
        decode::<K, V>(Some(self.tx.row(cursor))).transpose()
    }

    /// All remaining rows.
    pub async fn collect(mut self) -> Result<Vec<(K::Owned, V::Owned)>> {
        let mut rows = Vec::new();
        while let Some(row) = self.next().await? {
            rows.push(row);
            while let Some(row) = self.next_at_hand() {
                rows.push(row?);
            }
        }
        Ok(rows)
    }
}

impl<K: ?Sized, V: ?Sized> fmt::Debug for AsyncRange<'_, K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AsyncRange").finish_non_exhaustive()
    }
}
