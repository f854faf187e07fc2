//! A transaction in async code. The blocking form waits on these same calls.

use std::fmt;

use pandora_txn::{Intent, RecordId};

use crate::dynamic::misfit;
use crate::reads::{Records, value};
use crate::table::encode_key;
use crate::{AsyncRange, Db, Error, Integer, Key, KeyRange, Reads, Result, Table, Value};

/// A transaction in async code, from [`Db::transact_async`] or [`Db::begin_async`]. Its methods are
/// those of [`Tx`](crate::Tx), where they are described.
///
/// Any of its futures can be dropped at any point, which aborts the transaction and leaves no latch
/// behind. A commit that is dropped takes effect whole or not at all.
pub struct AsyncTx {
    pub(crate) inner: pandora_txn::Tx,
    /// Keeps the process a member for as long as a transaction from `begin` lives.
    pub(crate) _db: Option<Db>,
}

impl AsyncTx {
    /// See [`Tx::get`](crate::Tx::get).
    #[inline]
    pub async fn get<K, V>(&mut self, table: &Table<K, V>, key: &K) -> Result<Option<V::Owned>>
    where
        K: Key + ?Sized,
        V: Value + ?Sized,
    {
        let record = self.want(table, key, Intent::Read)?;
        if let Some(fetching) = self.inner.start_fetch(&[record]) {
            fetching.wait().await?;
        }
        value::<V>(&mut self.inner, table.id.table, record)
    }

    /// See [`Tx::get_for_update`](crate::Tx::get_for_update).
    #[inline]
    pub async fn get_for_update<K, V>(
        &mut self,
        table: &Table<K, V>,
        key: &K,
    ) -> Result<Option<V::Owned>>
    where
        K: Key + ?Sized,
        V: Value + ?Sized,
    {
        let record = self.want(table, key, Intent::Update)?;
        if let Some(fetching) = self.inner.start_fetch(&[record]) {
            fetching.wait().await?;
        }
        value::<V>(&mut self.inner, table.id.table, record)
    }

    #[inline]
    fn want<K, V>(&mut self, table: &Table<K, V>, key: &K, intent: Intent) -> Result<RecordId>
    where
        K: Key + ?Sized,
        V: ?Sized,
    {
        let table = table.id.within(&self.inner)?;
        self.inner.want(table, &encode_key(key), intent)
    }

    /// See [`Tx::get_many`](crate::Tx::get_many).
    #[inline]
    #[expect(clippy::manual_async_fn, reason = "that would copy `reads` once more")]
    pub fn get_many<R: Reads>(&mut self, reads: R) -> impl Future<Output = Result<R::Output>> {
        async move {
            let mut records = Records::new();
            reads.want(&mut self.inner, &mut records)?;
            if let Some(fetching) = self.inner.start_fetch(&records) {
                fetching.wait().await?;
            }
            reads.take(&mut self.inner, &mut &records[..])
        }
    }

    /// See [`Tx::put`](crate::Tx::put).
    #[inline]
    pub fn put<K, V>(&mut self, table: &Table<K, V>, key: &K, value: &V) -> Result<()>
    where
        K: Key + ?Sized,
        V: Value + ?Sized,
    {
        let table = table.id.within(&self.inner)?;
        let key = encode_key(key);
        match self.inner.put(table, &key, |out| value.encode(out).map_err(Error::Encoding)) {
            Err(Error::Encoding(why)) => Err(misfit(self.inner.engine(), table, &key, &why)),
            put => put,
        }
    }

    /// See [`Tx::add`](crate::Tx::add).
    pub fn add<K: Key + ?Sized, V: Integer>(
        &mut self,
        table: &Table<K, V>,
        key: &K,
        amount: impl Into<i128>,
    ) -> Result<()> {
        let table = table.id.within(&self.inner)?;
        self.inner.add(table, &encode_key(key), amount.into(), V::add)
    }

    /// See [`Tx::insert`](crate::Tx::insert).
    pub async fn insert<K, V>(&mut self, table: &Table<K, V>, key: &K, value: &V) -> Result<()>
    where
        K: Key + ?Sized,
        V: Value + ?Sized,
    {
        let record = self.want(table, key, Intent::Read)?;
        self.inner.fetch(&[record]).await?;
        match self.inner.value(record) {
            Some(_) => Err(Error::Exists),
            None => self.put(table, key, value),
        }
    }

    /// See [`Tx::insert_new`](crate::Tx::insert_new).
    pub async fn insert_new<K, V>(&mut self, table: &Table<K, V>, key: &K, value: &V) -> Result<()>
    where
        K: Key + fmt::Debug + ?Sized,
        V: Value + ?Sized,
    {
        match self.insert(table, key, value).await {
            Err(Error::Exists) => Err(Error::key_exists(table.name(), &key)),
            result => result,
        }
    }

    /// See [`Tx::delete`](crate::Tx::delete).
    pub fn delete<K: Key + ?Sized, V: ?Sized>(
        &mut self,
        table: &Table<K, V>,
        key: &K,
    ) -> Result<()> {
        let table = table.id.within(&self.inner)?;
        self.inner.delete(table, &encode_key(key))
    }

    /// See [`Tx::range`](crate::Tx::range).
    pub fn range<K, V>(
        &mut self,
        table: &Table<K, V>,
        range: impl KeyRange<K>,
    ) -> AsyncRange<'_, K, V>
    where
        K: Key + ?Sized,
        V: Value + ?Sized,
    {
        AsyncRange::new(&mut self.inner, table, range)
    }

    /// See [`Tx::commit`](crate::Tx::commit).
    pub async fn commit(self) -> Result<()> {
        self.inner.commit().await
    }
}

impl fmt::Debug for AsyncTx {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AsyncTx").finish_non_exhaustive()
    }
}
