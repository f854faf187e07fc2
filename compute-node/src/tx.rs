//! A transaction in async code. The blocking form waits on these same calls.

use std::fmt;

use pandora_txn::{Deadline, Intent, RecordId};

use crate::chores::Chores;
use crate::dynamic::misfit;
use crate::reads::{Records, stored, value};
use crate::table::{Handle, encode_key};
use crate::{AsyncRange, Db, Error, Integer, Key, KeyRange, Reads, Result, Table, Value};

/// A transaction in async code, from [`Db::transact_async`] or [`Db::begin_async`]. Its methods are
/// those of [`Tx`](crate::Tx), where they are described.
///
/// Any of its futures can be dropped at any point, which aborts the transaction and leaves no latch
/// behind. A commit that is dropped takes effect whole or not at all.
pub struct AsyncTx {
    pub(crate) inner: pandora_txn::Tx,
    /// Keeps the process a member for as long as a transaction from `begin` lives.
    pub(crate) db: Option<Db>,
    pub(crate) chores: Option<Box<Chores>>,
}

impl AsyncTx {
    #[inline]
    pub(crate) fn new(inner: pandora_txn::Tx) -> AsyncTx {
        AsyncTx { inner, db: None, chores: None }
    }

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
        value::<V>(&mut self.inner, table.id, record)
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
        value::<V>(&mut self.inner, table.id, record)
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
        let deadline = table.id.expires.then_some(Deadline::NEVER);
        self.put_row(table.id, &encode_key(key), deadline, value).map(drop)
    }

    /// Returns the size of what is stored.
    #[inline(always)]
    pub(crate) fn put_row<V: Value + ?Sized>(
        &mut self,
        table: Handle,
        key: &[u8],
        deadline: Option<Deadline>,
        value: &V,
    ) -> Result<usize> {
        let table = table.within(&self.inner)?;
        let mut bytes = 0;
        let encode = |out: &mut Vec<u8>| {
            let start = out.len();
            deadline.into_iter().for_each(|deadline| deadline.write(out));
            value.encode(out).map_err(Error::Encoding).inspect(|()| bytes = out.len() - start)
        };
        match self.inner.put(table, key, encode) {
            Err(Error::Encoding(why)) => Err(misfit(self.inner.engine(), table, key, &why)),
            put => put.map(|()| bytes),
        }
    }

    /// See [`Tx::add`](crate::Tx::add).
    pub fn add<K: Key + ?Sized, V: Integer>(
        &mut self,
        table: &Table<K, V>,
        key: &K,
        amount: impl Into<i128>,
    ) -> Result<()> {
        let id = table.id.within(&self.inner)?;
        self.inner.add(id, &encode_key(key), amount.into(), V::add, table.id.expires)
    }

    /// See [`Tx::insert`](crate::Tx::insert).
    pub async fn insert<K, V>(&mut self, table: &Table<K, V>, key: &K, value: &V) -> Result<()>
    where
        K: Key + ?Sized,
        V: Value + ?Sized,
    {
        let record = self.want(table, key, Intent::Read)?;
        self.inner.fetch(&[record]).await?;
        match stored(&mut self.inner, table.id, record)? {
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
        let outcome = self.inner.commit().await;
        if let Some((chores, db)) = self.chores.zip(self.db.as_ref()) {
            chores.run(db, outcome.as_ref().err()).await;
        }
        outcome
    }
}

impl fmt::Debug for AsyncTx {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("AsyncTx").finish_non_exhaustive()
    }
}
