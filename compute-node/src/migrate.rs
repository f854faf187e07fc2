//! Renaming a table, and changing its types.

use std::borrow::Borrow;
use std::collections::HashSet;
use std::fmt::Debug;
use std::panic::resume_unwind;
use std::pin::pin;
use std::sync::Arc;

use pandora_txn::catalog::{self, StoredTable};
use pandora_txn::{Bounds, Deadline, Footprint, Rows, Scan};

use crate::db::catch_unwind_async;
use crate::dynamic::misfit;
use crate::internal::RawTable;
use crate::load::push;
use crate::{AsyncTx, Db, Error, Key, Result, Table, Value, expiring};

impl Db {
    /// Gives a table, a queue or a log another name, in one transaction. Its handles go on working. If the
    /// name is taken, the error is [`Error::Exists`].
    pub fn rename_table(&self, old: &str, new: &str) -> Result<()> {
        self.block_on(self.rename_table_async(old, new))
    }

    /// [`Db::rename_table`] for async code.
    pub async fn rename_table_async(&self, old: &str, new: &str) -> Result<()> {
        let db = self.live().await?;
        catalog::rename(db.engine(), old, new).await?;
        db.await_disk(Footprint::ANY_WRITE).await
    }

    /// Replaces the table `old` by one of other types, with the same name, whose rows `convert` makes from its
    /// rows. Whatever fails or crashes, the name then has the old table or the whole of the new.
    ///
    /// Meanwhile the old table can be read, and writes to it fail. Afterwards its handles fail with
    /// [`Error::NoTable`]. The cluster needs room for both tables. If two rows are given one key, the error
    /// is [`Error::KeyExists`]. If the process is evicted meanwhile, as after a pause, it is
    /// [`Error::Unavailable`], and the migration can be run again. Rows that expire keep their deadlines.
    ///
    /// ```
    /// # fn main() -> pandora::Result<()> {
    /// # let db = pandora::Db::embedded()?;
    /// # let old = db.table::<u32, u32>("scores")?;
    /// # db.transact(|tx| tx.put(&old, &7, &100))?;
    /// let scores = match db.table::<u64, f64>("scores") {
    ///     Err(pandora::Error::WrongType(_)) => {
    ///         let old = db.open_table::<u32, u32>("scores")?;
    ///         db.migrate(&old, |id, score| Ok::<_, pandora::Error>((u64::from(id), f64::from(score))))?
    ///     }
    ///     opened => opened?,
    /// };
    /// assert_eq!(db.transact(|tx| tx.get(&scores, &7))?, Some(100.0));
    /// # Ok(()) }
    /// ```
    pub fn migrate<K, V, NewK, NewV, E>(
        &self,
        old: &Table<K, V>,
        convert: impl FnMut(K::Owned, V::Owned) -> Result<(NewK::Owned, NewV::Owned), E>,
    ) -> Result<Table<NewK, NewV>, E>
    where
        K: Key + ?Sized,
        V: Value + ?Sized,
        NewK: Key<Owned: Borrow<NewK> + Debug> + ?Sized,
        NewV: Value<Owned: Borrow<NewV>> + ?Sized,
        E: From<Error>,
    {
        self.block_on(self.migrate_async(old, convert))
    }

    /// [`Db::migrate`] for async code. If it is cancelled, the old table may refuse writes until this process
    /// migrates it again or drops its `Db`.
    pub async fn migrate_async<K, V, NewK, NewV, E>(
        &self,
        old: &Table<K, V>,
        convert: impl FnMut(K::Owned, V::Owned) -> Result<(NewK::Owned, NewV::Owned), E>,
    ) -> Result<Table<NewK, NewV>, E>
    where
        K: Key + ?Sized,
        V: Value + ?Sized,
        NewK: Key<Owned: Borrow<NewK> + Debug> + ?Sized,
        NewV: Value<Owned: Borrow<NewV>> + ?Sized,
        E: From<Error>,
    {
        self.live().await?.migrate_to(old, (NewK::type_name(), NewV::type_name()), convert).await
    }

    /// The same, with the names that the new table is to record for its types.
    pub(crate) async fn migrate_to<K, V, NewK, NewV, E>(
        &self,
        old: &Table<K, V>,
        (key_type, value_type): (String, String),
        mut convert: impl FnMut(K::Owned, V::Owned) -> Result<(NewK::Owned, NewV::Owned), E>,
    ) -> Result<Table<NewK, NewV>, E>
    where
        K: Key + ?Sized,
        V: Value + ?Sized,
        NewK: Key<Owned: Borrow<NewK> + Debug> + ?Sized,
        NewV: Value<Owned: Borrow<NewV>> + ?Sized,
        E: From<Error>,
    {
        let engine = self.engine();
        let stored = self.stored_as(old).await?;
        let expires = old.id.expires;
        let key_type = if expires { expiring::MARK } else { "" }.to_owned() + &key_type;
        let info = catalog::describe(&stored.info.name, key_type, value_type);
        let staged = catalog::stage(engine, &info).await?;
        let now_ns = engine.time_of_day_ns();
        let convert = |key: &[u8], value: &[u8], rows: &mut Rows| {
            let misfit = |why: String| misfit(engine, stored.id, key, &why);
            let (deadline, value) = expires
                .then(|| Deadline::split(value))
                .map_or((None, value), |(it, value)| (Some(it), value));
            if deadline.is_some_and(|deadline| deadline.0 <= now_ns) {
                return Ok(None);
            }
            let (key, value) = (K::decode(key).map_err(misfit)?, V::decode(value).map_err(misfit)?);
            let (key, value) = convert(key, value)?;
            push::<NewK, NewV>(rows, key.borrow(), deadline, value.borrow(), |_, why| {
                misfit(why.into())
            })?;
            Ok::<_, E>(Some(key))
        };
        let outcome = catch_unwind_async(pin!(async {
            catalog::seal(engine, &stored, staged.id).await?;
            self.copy(&stored, &self.handle(staged.clone()).await?, convert).await?;
            Ok::<_, E>(catalog::replace_sealed(engine, stored.id, staged.id).await?)
        }))
        .await;

        if !matches!(outcome, Ok(Ok(()))) {
            let unsealed = catalog::unseal(engine, stored.id, staged.id).await;
            if let Err(error) = unsealed.and(catalog::discard(engine, &[staged.id]).await) {
                tracing::warn!(%error, "a failed migration is undone when this process leaves");
            }
        }
        outcome.unwrap_or_else(|panic| resume_unwind(panic))?;
        self.await_disk(Footprint::ANY_WRITE).await?;
        Ok(self.handle::<NewK, NewV>(staged).await?.cast(expires))
    }

    /// What the catalog has on the table of a handle.
    pub(crate) async fn stored_as<K: ?Sized, V: ?Sized>(
        &self,
        table: &Table<K, V>,
    ) -> Result<StoredTable> {
        let is_it = |it: &StoredTable| (it.id, it.birth) == (table.id.table, table.id.birth);
        let tables = catalog::list(self.engine()).await?;
        tables.into_iter().find(is_it).ok_or_else(|| catalog::missing(table.name()))
    }

    async fn copy<NewK: Debug, E: From<Error>>(
        &self,
        from: &StoredTable,
        to: &RawTable,
        mut convert: impl FnMut(&[u8], &[u8], &mut Rows) -> Result<Option<NewK>, E>,
    ) -> Result<(), E> {
        let snapshot = self.snapshot_async().await?;
        let mut scan = Scan::new(&snapshot.inner, from.id, Bounds { low: Vec::new(), high: None });
        loop {
            let mut rows = Rows::default();
            let mut keys = Vec::new();
            while !rows.is_full()
                && let Some((key, value)) = scan.next().await.map_err(lost_snapshot)?
            {
                keys.extend(convert(key, value, &mut rows)?);
            }
            if rows.is_empty() {
                return Ok(());
            }
            if let Some(rank) = self.insert_rows(to, &Arc::new(rows)).await.map_err(lost_copy)? {
                return Err(Error::key_exists(to.name(), &keys[rank]).into());
            }
        }
    }

    /// Inserts `rows`, or returns the rank of one whose key is taken.
    async fn insert_rows(&self, table: &RawTable, rows: &Arc<Rows>) -> Result<Option<usize>> {
        let mut left = 0..catalog::append(self.engine(), table.id.table, rows).await?;
        let mut most = usize::MAX;
        while !left.is_empty() {
            let part = Vec::from_iter(rows.at(rows.first_part(left.clone())).take(most));
            let insert = async |tx: &mut AsyncTx| tx.insert_all(table, &part).await;
            match self.transact_async(insert).await {
                Ok(Some(at)) => return Ok(Some(left.start + at)),
                Ok(None) => left.start += part.len(),
                Err(Error::TooLarge { .. }) if part.len() > 1 => most = part.len() / 2,
                Err(error) => return Err(error),
            }
        }
        Ok(None)
    }
}

/// The caller has taken no snapshot, so this is a migration that was cut short.
fn lost_snapshot(error: Error) -> Error {
    if let Error::Expired(_) = error { catalog::interrupted() } else { error }
}

/// The copy goes with the process's id. That says nothing of the caller's table.
fn lost_copy(error: Error) -> Error {
    if let Error::NoTable(_) = error { catalog::interrupted() } else { error }
}

impl AsyncTx {
    /// Inserts all of `rows`, or returns the place of one whose key is taken.
    async fn insert_all(
        &mut self,
        table: &RawTable,
        rows: &[(&[u8], &[u8])],
    ) -> Result<Option<usize>> {
        let stored =
            self.get_many(Vec::from_iter(rows.iter().map(|(key, _)| table.key(key)))).await?;
        let mut keys = HashSet::new();
        let is_taken = |at: &usize| stored[*at].is_some() || !keys.insert(rows[*at].0);
        let taken = (0..rows.len()).find(is_taken);
        if taken.is_none() {
            rows.iter().try_for_each(|(key, value)| self.put(table, key, value))?;
        }
        Ok(taken)
    }
}
