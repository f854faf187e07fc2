//! What `dump` and `restore` need beside transactions.

use pandora_txn::snapshot::Freeze;
use pandora_txn::{TableId, catalog};

use crate::{Db, Error, Result, Table, TableInfo};

/// All tables as of one moment. Every member's writes wait while it lives.
pub struct Snapshot {
    freeze: Freeze,
    ids: Vec<TableId>,
    tables: Vec<TableInfo>,
    db: Db,
}

impl Snapshot {
    /// Stops all writes.
    pub fn take(db: &Db) -> Result<Snapshot> {
        let freeze = db.block_on(Freeze::new(db.engine()))?;
        let tables = db.block_on(catalog::list(db.engine()))?;
        let (ids, tables) = tables.into_iter().map(|table| (table.id, table.info)).unzip();
        Ok(Snapshot { freeze, ids, tables, db: db.clone() })
    }

    /// The tables, in the order of their names.
    pub fn tables(&self) -> &[TableInfo] {
        &self.tables
    }

    /// Visits the rows of the table at `index`, in order.
    pub fn scan<E: From<Error>>(
        &self,
        index: usize,
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut from = Vec::new();
        loop {
            let rows = self.db.block_on(self.freeze.page(self.ids[index], &from))?;
            let Some((last, _)) = rows.last() else { return Ok(()) };
            from = [last, &[0][..]].concat();
            rows.iter().try_for_each(|(key, value)| visit(key, value))?;
        }
    }

    /// Lets writes go on. What was scanned is a snapshot only if this succeeds.
    pub fn finish(self) -> Result<()> {
        self.db.block_on(self.freeze.confirm())
    }
}

/// Tables that nobody else sees until they are published. Dropping this discards those that are not.
pub struct Staging {
    ids: Vec<TableId>,
    db: Db,
}

impl Staging {
    /// No tables yet.
    pub fn new(db: &Db) -> Staging {
        Staging { ids: Vec::new(), db: db.clone() }
    }

    /// Adds an empty table.
    pub fn table(&mut self, info: &TableInfo) -> Result<Table<[u8], [u8]>> {
        let table = self.db.block_on(catalog::stage(self.db.engine(), info))?;
        self.ids.push(table.id);
        self.db.block_on(self.db.handle(table))
    }

    /// Makes all the tables visible at once. If one's name is taken, it fails with
    /// [`Error::Exists`], unless it is to `overwrite`.
    pub fn publish(mut self, overwrite: bool) -> Result<()> {
        self.db.block_on(catalog::publish(self.db.engine(), &self.ids, overwrite))?;
        self.ids.clear();
        Ok(())
    }
}

impl Drop for Staging {
    fn drop(&mut self) {
        if !self.ids.is_empty()
            && let Err(error) = self.db.block_on(catalog::discard(self.db.engine(), &self.ids))
        {
            tracing::warn!(%error, "unpublished tables will be freed when their memory is needed");
        }
    }
}
