//! Making a table from many rows.

use std::panic::resume_unwind;
use std::pin::pin;

use pandora_txn::{Deadline, Footprint, Rows, TableId, catalog};

use crate::db::catch_unwind_async;
use crate::dynamic::misfit;
use crate::table::encode_key;
use crate::{Db, Error, Key, Result, Table, TableInfo, Value};

/// Gathers rows for tables that nobody else is using, and writes them many at a time.
pub struct Loader<'db> {
    db: &'db Db,
    tables: Vec<(TableId, Rows)>,
}

impl<'db> Loader<'db> {
    /// With no rows yet.
    #[doc(hidden)]
    pub fn new(db: &'db Db) -> Loader<'db> {
        Loader { db, tables: Vec::new() }
    }

    /// Where the rows go.
    #[doc(hidden)]
    pub fn db(&self) -> &'db Db {
        self.db
    }

    /// Adds a row, and writes nothing.
    pub fn put<K, V>(&mut self, table: &Table<K, V>, key: &K, value: &V) -> Result<()>
    where
        K: Key + ?Sized,
        V: Value + ?Sized,
    {
        let table = table.id.table;
        let at = self.tables.iter().position(|&(it, _)| it == table).unwrap_or_else(|| {
            self.tables.push((table, Rows::default()));
            self.tables.len() - 1
        });
        push(&mut self.tables[at].1, key, None, value, |key, why| {
            misfit(self.db.engine(), table, key, why)
        })
    }

    /// Writes the rows of each table that has enough, or `all`.
    #[doc(hidden)]
    pub async fn write(&mut self, all: bool) -> Result<()> {
        for (table, rows) in self.tables.iter_mut().filter(|(_, rows)| all || rows.is_full()) {
            catalog::fill(self.db.engine(), *table, std::mem::take(rows)).await?;
        }
        Ok(())
    }
}

#[inline]
pub(crate) fn push<K, V>(
    rows: &mut Rows,
    key: &K,
    deadline: Option<Deadline>,
    value: &V,
    misfit: impl FnOnce(&[u8], &str) -> Error,
) -> Result<()>
where
    K: Key + ?Sized,
    V: Value + ?Sized,
{
    let key = encode_key(key);
    rows.push(&key, |out| {
        deadline.into_iter().for_each(|deadline| deadline.write(out));
        value.encode(out).map_err(|why| misfit(&key, &why))
    })
}

impl Db {
    /// Makes a table called `name` from `rows`. Whatever fails or crashes, it appears whole or not at all. If the
    /// name is taken, the error is [`Error::Exists`]. Of two rows with one key, the later counts.
    ///
    /// There may be more rows than a transaction could write, and only a few megabytes are held at a time. Rows that
    /// come in the order of their keys are loaded several times faster than by transactions, unless the
    /// database is kept on disk.
    ///
    /// ```
    /// # fn main() -> pandora::Result<()> {
    /// # let db = pandora::Db::embedded()?;
    /// let squares = db.load("squares", (0..100_000u64).map(|n| (n, n * n)))?;
    /// assert_eq!(db.transact(|tx| tx.get(&squares, &12))?, Some(144));
    /// # Ok(()) }
    /// ```
    pub fn load<K: Key, V: Value>(
        &self,
        name: &str,
        rows: impl IntoIterator<Item = (K, V)>,
    ) -> Result<Table<K, V>> {
        self.block_on(self.load_async(name, rows))
    }

    /// [`Db::load`] for async code. If it is cancelled, the rows so far take memory until this `Db` is dropped.
    pub async fn load_async<K: Key, V: Value>(
        &self,
        name: &str,
        rows: impl IntoIterator<Item = (K, V)>,
    ) -> Result<Table<K, V>> {
        let info = catalog::describe(name, K::type_name(), V::type_name());
        self.live().await?.load_as(info, rows.into_iter().map(Ok)).await
    }

    /// The same for a table that is to record `info`, from a source that can fail.
    pub(crate) async fn load_as<K: Key, V: Value, E: From<Error>>(
        &self,
        info: TableInfo,
        rows: impl Iterator<Item = Result<(K, V), E>>,
    ) -> Result<Table<K, V>, E> {
        let engine = self.engine();
        match self.find_table(&info.name).await {
            Err(Error::NoTable(_)) => {}
            found => return Err(found.err().unwrap_or(Error::Exists).into()),
        }
        let staged = catalog::stage(engine, &info).await?;
        engine.note_opened(staged.id, &info);
        let outcome = catch_unwind_async(pin!(async {
            self.fill_staged(staged.id, rows).await?;
            Ok::<_, E>(catalog::publish(engine, &[staged.id], false).await?)
        }))
        .await;

        if !matches!(outcome, Ok(Ok(())))
            && let Err(error) = catalog::discard(engine, &[staged.id]).await
        {
            tracing::warn!(%error, "a failed load is undone when this process leaves");
        }
        outcome.unwrap_or_else(|panic| resume_unwind(panic))?;
        self.await_disk(Footprint::ANY_WRITE).await?;
        Ok(self.handle(staged).await?)
    }

    async fn fill_staged<K: Key, V: Value, E: From<Error>>(
        &self,
        table: TableId,
        mut source: impl Iterator<Item = Result<(K, V), E>>,
    ) -> Result<(), E> {
        let mut has_more = true;
        while has_more {
            let mut rows = Rows::default();
            while !rows.is_full()
                && let Some((key, value)) = source.next().transpose()?
            {
                push(&mut rows, &key, None, &value, |key, why| {
                    misfit(self.engine(), table, key, why)
                })?;
            }
            has_more = rows.is_full();
            catalog::fill(self.engine(), table, rows).await.map_err(lost_staging)?;
        }
        Ok(())
    }
}

/// A staged table goes with its process's id. And whatever has become of a commit to it, no table has changed.
pub(crate) fn lost_staging(error: Error) -> Error {
    match error {
        Error::NoTable(_) => catalog::staging_lost(),
        Error::UnknownOutcome(reason) => Error::Unavailable(reason),
        error => error,
    }
}
