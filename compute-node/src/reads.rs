//! Sets of keys to read in one round trip, and the shape of their results.

use std::fmt;
use std::marker::PhantomData;

use pandora_txn::{Intent, RecordId, Transaction};
use smallvec::SmallVec;

use crate::codec::KeyBytes;
use crate::dynamic::misfit;
use crate::table::Handle;
use crate::{Result, Value};

pub(crate) type Records = SmallVec<[RecordId; 8]>;

/// One key of one table, from [`Table::key`](crate::Table::key).
#[must_use = "nothing is read until this is passed to `get_many`"]
pub struct Read<V: ?Sized> {
    pub(crate) table: Handle,
    pub(crate) key: KeyBytes,
    pub(crate) intent: Intent,
    pub(crate) value: PhantomData<fn(&V)>,
}

impl<V: ?Sized> Read<V> {
    /// Latches the key as well, as [`Tx::get_for_update`](crate::Tx::get_for_update) does.
    #[inline]
    pub fn for_update(self) -> Read<V> {
        Read { intent: Intent::Update, ..self }
    }
}

impl<V: ?Sized> fmt::Debug for Read<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Read").field("key", &&self.key[..]).field("intent", &self.intent).finish()
    }
}

/// What [`Tx::get_many`](crate::Tx::get_many) takes: a [`Read`], or a tuple, array, `Vec` or
/// `Option` of things that it takes.
pub trait Reads: Wanted {
    /// The same shape, with `Option<value>` for each [`Read`].
    type Output;

    #[doc(hidden)]
    fn take(&self, tx: &mut Transaction, records: &mut &[RecordId]) -> Result<Self::Output>;
}

/// Seals [`Reads`].
pub trait Wanted {
    fn want(&self, tx: &mut Transaction, records: &mut Records) -> Result<()>;
}

impl<V: ?Sized> Wanted for Read<V> {
    #[inline]
    fn want(&self, tx: &mut Transaction, records: &mut Records) -> Result<()> {
        records.push(tx.want(self.table.within(tx)?, &self.key, self.intent)?);
        Ok(())
    }
}

impl<V: Value + ?Sized> Reads for Read<V> {
    type Output = Option<V::Owned>;

    #[inline]
    fn take(&self, tx: &mut Transaction, records: &mut &[RecordId]) -> Result<Self::Output> {
        value::<V>(tx, self.table, *records.split_off_first().expect("each read was wanted"))
    }
}

/// The value of a record that has been fetched.
#[inline]
pub(crate) fn value<V: Value + ?Sized>(
    tx: &mut Transaction,
    table: Handle,
    record: RecordId,
) -> Result<Option<V::Owned>> {
    let value = stored(tx, table, record)?.map(V::decode).transpose();
    value.map_err(|why| misfit(tx.engine(), table.table, tx.key(record), &why))
}

/// The same before it is decoded.
#[inline]
pub(crate) fn stored(
    tx: &mut Transaction,
    table: Handle,
    record: RecordId,
) -> Result<Option<&[u8]>> {
    if table.expires { tx.live_value(record) } else { Ok(tx.value(record)) }
}

impl<R: Wanted> Wanted for Option<R> {
    #[inline]
    fn want(&self, tx: &mut Transaction, records: &mut Records) -> Result<()> {
        self.iter().try_for_each(|read| read.want(tx, records))
    }
}

impl<R: Reads> Reads for Option<R> {
    type Output = Option<R::Output>;

    #[inline]
    fn take(&self, tx: &mut Transaction, records: &mut &[RecordId]) -> Result<Self::Output> {
        self.as_ref().map(|read| read.take(tx, records)).transpose()
    }
}

impl<R: Wanted> Wanted for Vec<R> {
    fn want(&self, tx: &mut Transaction, records: &mut Records) -> Result<()> {
        self.iter().try_for_each(|read| read.want(tx, records))
    }
}

impl<R: Reads> Reads for Vec<R> {
    type Output = Vec<R::Output>;

    fn take(&self, tx: &mut Transaction, records: &mut &[RecordId]) -> Result<Self::Output> {
        let mut values = Vec::with_capacity(self.len());
        for read in self {
            values.push(read.take(tx, records)?);
        }
        Ok(values)
    }
}

impl<R: Wanted, const N: usize> Wanted for [R; N] {
    #[inline]
    fn want(&self, tx: &mut Transaction, records: &mut Records) -> Result<()> {
        self.iter().try_for_each(|read| read.want(tx, records))
    }
}

impl<R: Reads, const N: usize> Reads for [R; N] {
    type Output = [R::Output; N];

    #[inline]
    fn take(&self, tx: &mut Transaction, records: &mut &[RecordId]) -> Result<Self::Output> {
        let mut values = [const { None }; N];
        for (value, read) in values.iter_mut().zip(self) {
            *value = Some(read.take(tx, records)?);
        }
        Ok(values.map(|value| value.expect("each was taken")))
    }
}

macro_rules! tuples {
    ($(($($name:ident $index:tt),+))*) => {$(
        impl<$($name: Wanted),+> Wanted for ($($name,)+) {
            #[inline]
            fn want(&self, tx: &mut Transaction, records: &mut Records) -> Result<()> {
                $(self.$index.want(tx, records)?;)+
                Ok(())
            }
        }

        impl<$($name: Reads),+> Reads for ($($name,)+) {
            type Output = ($($name::Output,)+);

            #[inline]
            fn take(&self, tx: &mut Transaction, records: &mut &[RecordId]) -> Result<Self::Output> {
                Ok(($(self.$index.take(tx, records)?,)+))
            }
        }
    )*};
}

tuples! {
    (A 0)
    (A 0, B 1)
    (A 0, B 1, C 2)
    (A 0, B 1, C 2, D 3)
    (A 0, B 1, C 2, D 3, E 4)
    (A 0, B 1, C 2, D 3, E 4, F 5)
    (A 0, B 1, C 2, D 3, E 4, F 5, G 6)
    (A 0, B 1, C 2, D 3, E 4, F 5, G 6, H 7)
}
