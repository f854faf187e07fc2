//! Reading whole tables while writers go on, for an archive's base.
//!
//! The copy is of no one moment, and is not validated. It only has to show every commit that was logged
//! before it began, because the archive replays all later ones over it.

use std::sync::Arc;
use std::time::Duration;

use pandora_control::Epoch;

use crate::{Conflict, Cursor, Engine, Error, Result, TableId, Tx};

const PAGE_ROWS: usize = 512;
/// The rest after a page that had to be given up.
const RETRY_AFTER: Duration = Duration::from_millis(1);

/// Reads tables a page at a time.
pub struct Copier<'a> {
    engine: &'a Arc<Engine>,
    /// All that the copy has to show was logged in this epoch or before.
    began_in: Epoch,
    /// How many rows the next page has at most.
    page_rows: usize,
    /// A page ends with the row that takes its keys and values past this.
    pub page_bytes: usize,
}

impl<'a> Copier<'a> {
    /// For a copy that has to show what was logged up to now, which is in `began_in` or before.
    pub fn new(engine: &'a Arc<Engine>, began_in: Epoch) -> Copier<'a> {
        Copier { engine, began_in, page_rows: PAGE_ROWS, page_bytes: 1 << 20 }
    }

    /// Shows `visit` the next rows of a table, from the key `from` on, and moves `from` past them.
    /// Returns false if there are none left, or if the table has been dropped.
    pub async fn page(
        &mut self,
        table: TableId,
        from: &mut Vec<u8>,
        visit: &mut impl FnMut(&[u8], &[u8]),
    ) -> Result<bool> {
        loop {
            match self.try_page(table, from, visit).await {
                Ok(has_rows) => {
                    self.page_rows = PAGE_ROWS.min(2 * self.page_rows);
                    return Ok(has_rows);
                }
                Err(Error::NoTable(_)) => return Ok(false),
                Err(Error::Conflict(_)) => self.page_rows = self.page_rows.div_ceil(2),
                Err(error) => return Err(error),
            }
            self.engine.lane()?.sleep(RETRY_AFTER).await?;
        }
    }

    async fn try_page(
        &self,
        table: TableId,
        from: &mut Vec<u8>,
        visit: &mut impl FnMut(&[u8], &[u8]),
    ) -> Result<bool> {
        let mut tx = Tx::begin(self.engine).await?;
        let epoch = tx.coordinator().epoch();
        let mut cursor = Cursor::new(table, from.clone(), None);
        cursor.limit = self.page_rows;
        let mut records = Vec::new();
        let mut bytes = 0;
        while bytes < self.page_bytes
            && let Some(record) = tx.next(&mut cursor).await?
        {
            bytes += tx.key(record).len() + tx.value(record).map_or(0, <[u8]>::len);
            records.push(record);
        }
        // A latch that stays held may be that of a commit which is logged and not yet applied. After
        // a barrier, no such commit is one that the copy has to show.
        if tx.saw_latch() && epoch <= self.began_in {
            drop(tx);
            self.engine.pass_barrier(epoch).await?;
            return Err(Conflict::Latched.into());
        }
        for &record in &records {
            let (key, value) = tx.stored_row(record);
            visit(key, value);
        }
        let Some(&last) = records.last() else { return Ok(false) };
        *from = [tx.key(last), &[0]].concat();
        Ok(true)
    }
}
