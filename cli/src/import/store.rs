//! Putting sorted rows into a table, all of them or none.

use std::mem;

use anyhow::{Result, bail};
use pandora::dynamic::{AnyTable, Schema};
use pandora::internal::{Rows, Staging};
use pandora::{Db, Error, MAX_TRANSACTION_BYTES};

use super::Progress;
use super::sorter::{Row, Sorted};
use super::text::Text;

pub struct Store<'a> {
    pub db: &'a Db,
    pub text: &'a Text,
    pub schema: &'a Schema,
    pub rows: Sorted,
    pub progress: &'a Progress,
}

impl Store<'_> {
    /// Fails at a key that is repeated.
    fn each(&self, mut visit: impl FnMut(Row<'_>) -> Result<()>) -> Result<()> {
        let (mut last_key, mut last_offset, mut count) = (Vec::new(), None, 0);
        self.rows.each(|row| {
            if let Some(offset) = last_offset.replace(row.offset).filter(|_| row.key == last_key) {
                let key = self.schema.key.decode(row.key).expect("it was encoded");
                let why = format!("the key {key} is on line {} too", self.text.line_at(offset)?);
                return Err(self.text.error_at(row.offset, why));
            }
            row.key.clone_into(&mut last_key);
            count += 1;
            self.progress.reach(count)?;
            visit(row)
        })
    }

    /// Writes them to a table that exists, in one transaction. Returns how many of its rows they have replaced.
    pub fn put(&self, table: &AnyTable) -> Result<u64> {
        const TOO_MANY: &str = "the table exists, and the rows are too many for one transaction; pass \
            --rebuild to make a new table of both, which programs must then open again";
        let (mut rows, mut bytes) = (Vec::new(), 0);
        self.each(|Row { key, value, .. }| {
            bytes += key.len() + value.len();
            rows.push((key.to_vec(), value.to_vec()));
            if bytes > MAX_TRANSACTION_BYTES { bail!(TOO_MANY) } else { Ok(()) }
        })?;
        let put = self.db.transact(|tx| {
            let reads = rows.iter().map(|(key, _)| table.rows.key(key).for_update());
            let replaced = tx.get_many(Vec::from_iter(reads))?.iter().flatten().count() as u64;
            rows.iter().try_for_each(|(key, value)| tx.put(&table.rows, key, value))?;
            Ok(replaced)
        });
        match put {
            Err(Error::TooLarge { .. }) => bail!(TOO_MANY),
            put => Ok(put?),
        }
    }

    /// Makes a new table of them, and of the rows of an `old` one whose place it takes. Returns the same.
    pub fn load(&self, old: Option<&AnyTable>) -> Result<u64> {
        let mut staging = Staging::new(self.db);
        staging.begin_table(&self.schema.info)?;
        let kept = old.map(|old| {
            staging.supersede(&old.rows)?;
            anyhow::Ok(self.db.snapshot()?.range(&old.rows, ..))
        });
        let mut kept = kept.transpose()?.into_iter().flatten().peekable();
        let (mut rows, mut replaced) = (Rows::default(), 0);
        let mut add = |key: &[u8], value: &[u8]| {
            rows.push_bytes(key, value)?;
            if rows.is_full() { staging.fill(mem::take(&mut rows)) } else { Ok(()) }
        };
        self.each(|row| {
            while let Some(old) =
                kept.next_if(|old| !old.as_ref().is_ok_and(|old| *old.0 > *row.key))
            {
                match old? {
                    (key, _) if key == row.key => replaced += 1,
                    (key, value) => add(&key, &value)?,
                }
            }
            Ok(add(row.key, row.value)?)
        })?;
        // The snapshot ends with its scan, so that the old table can be freed.
        for old in kept {
            old.and_then(|(key, value)| add(&key, &value))?;
        }
        staging.fill(rows)?;
        match staging.publish(false) {
            Err(Error::Exists) => bail!("the table was created meanwhile; run it again"),
            published => Ok(published.map(|()| replaced)?),
        }
    }
}
