//! What `dump` and `restore` need beside transactions.

use pandora_txn::{Bounds, Deadline, Footprint, Freeze, Rows, Scan, TableId, catalog};

use crate::load::lost_staging;
use crate::{Db, Error, Result, Snapshot, Table, TableInfo};

/// A table's keys and values, as they are stored.
pub type RawTable = Table<[u8], [u8]>;

/// Keeps every member from writing, while it lives.
pub struct Pause {
    freeze: Freeze,
    db: Db,
}

impl Pause {
    /// Waits until all writes have stopped.
    pub fn new(db: &Db) -> Result<Pause> {
        Ok(Pause { freeze: db.block_on(Freeze::new(db.engine()))?, db: db.clone() })
    }

    /// Fails unless it has lasted until now. It needs no monitor.
    pub fn confirm(&self) -> Result<()> {
        self.db.block_on(self.freeze.confirm())
    }
}

/// The tables of a snapshot, in the order of their names.
pub fn tables_in(snapshot: &Snapshot) -> Result<Vec<(TableInfo, RawTable)>> {
    let tables = snapshot.db.block_on(catalog::list_in(&snapshot.inner))?;
    let open = |table: catalog::StoredTable| {
        Ok((table.info.clone(), snapshot.db.block_on(snapshot.db.handle(table))?))
    };
    tables.into_iter().map(open).collect()
}

/// Visits the rows of a table in order, and copies none.
pub fn scan<E: From<Error>>(
    snapshot: &Snapshot,
    table: &RawTable,
    mut visit: impl FnMut(&[u8], &[u8]) -> Result<(), E>,
) -> Result<(), E> {
    let all = Bounds { low: Vec::new(), high: None };
    let mut scan = Scan::new(&snapshot.inner, table.id.within_snapshot(&snapshot.inner)?, all);
    while scan.is_ready() || snapshot.db.block_on(scan.prepare())? {
        let (key, value) = scan.row().expect("the scan has no limit");
        if !table.id.expires {
            visit(key, value)?;
        } else if let Some((_, value)) = Deadline::split_if_live(value, snapshot.time_ns) {
            visit(key, value)?;
        }
    }
    Ok(())
}

/// Tables that nobody else sees until they are published. Dropping this discards those that are not.
pub struct Staging {
    ids: Vec<TableId>,
    /// The table that the only one is to replace.
    sealed: Option<TableId>,
    db: Db,
}

impl Staging {
    /// No tables yet.
    pub fn new(db: &Db) -> Staging {
        Staging { ids: Vec::new(), sealed: None, db: db.clone() }
    }

    /// Adds an empty table.
    pub fn begin_table(&mut self, info: &TableInfo) -> Result<()> {
        let table = self.db.block_on(catalog::stage(self.db.engine(), info))?;
        self.ids.push(table.id);
        Ok(())
    }

    /// Makes the only table the successor of `old`, which from now on refuses writes, as in a migration.
    pub fn supersede(&mut self, old: &RawTable) -> Result<()> {
        let [new] = self.ids[..] else { panic!("one table has been begun") };
        let old = self.db.block_on(self.db.stored_as(old))?;
        self.sealed = Some(old.id);
        self.db.block_on(catalog::seal(self.db.engine(), &old, new))
    }

    /// Puts `rows` into the table that was begun last.
    pub fn fill(&self, rows: Rows) -> Result<()> {
        let table = *self.ids.last().expect("a table has been begun");
        self.db.block_on(catalog::fill(self.db.engine(), table, rows)).map_err(lost_staging)
    }

    /// Makes all the tables visible at once. If one's name is taken, it fails with
    /// [`Error::Exists`], unless it is to `overwrite`.
    pub fn publish(mut self, overwrite: bool) -> Result<()> {
        let engine = self.db.engine();
        match self.sealed {
            Some(old) => self.db.block_on(catalog::replace_sealed(engine, old, self.ids[0]))?,
            None => self.db.block_on(catalog::publish(engine, &self.ids, overwrite))?,
        }
        self.ids.clear();
        self.db.block_on(self.db.await_disk(Footprint::ANY_WRITE))
    }
}

impl Drop for Staging {
    fn drop(&mut self) {
        let (Some(&first), engine) = (self.ids.first(), self.db.engine()) else { return };
        let unseal = |old| self.db.block_on(catalog::unseal(engine, old, first));
        let unsealed = self.sealed.map_or(Ok(()), unseal);
        if let Err(error) = unsealed.and(self.db.block_on(catalog::discard(engine, &self.ids))) {
            tracing::warn!(%error, "unpublished tables will be freed when their memory is needed");
        }
    }
}
