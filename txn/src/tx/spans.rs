//! Calls on a range of keys that need none of its values.

use pandora_marks::planted;

use super::{Call, Cursor, Transaction, Write};
use crate::{Bounds, Result, TableId};

/// Runs `$work` as one call of `$tx`, and again after a barrier that the transaction outlives.
macro_rules! call {
    ($this:ident, |$tx:ident| $work:expr) => {{
        let mut $tx = Call::enter($this)?;
        let result = loop {
            match $work.await {
                Err(error) => match $tx.carry_over(error).await {
                    Ok(()) => {}
                    Err(error) => break Err(error),
                },
                done => break done,
            }
        };
        $tx.leave(result)
    }};
}

impl Transaction {
    /// How many keys lie within `bounds`. It reads only leaves, and depends only on that number, unless it has
    /// written to the table.
    pub async fn count(&mut self, table: TableId, bounds: Bounds) -> Result<u64> {
        let mut cursor = Cursor::new(table, bounds.low, bounds.high);
        cursor.expect_all();
        if self.past.is_some() {
            return self.count_in_past(&cursor).await;
        }
        self.check_alive()?;
        let has_written = self.accesses.has_written(table);
        let mut count = 0;
        while has_written && self.next_key(&mut cursor).await?.is_some() {
            count += 1;
        }
        while cursor.needs_piece() {
            count += call!(self, |tx| tx.count_piece(&mut cursor))?;
        }
        Ok(count)
    }

    async fn count_in_past(&mut self, cursor: &Cursor) -> Result<u64> {
        let mut call = Call::enter(self)?;
        let tx = &mut *call;
        let result = match (tx.check_fit_for_snapshot(), &mut tx.past) {
            (Ok(()), Some(past)) => past.count(cursor).await,
            (fit, _) => fit.map(|()| 0),
        };
        tx.leave_past(result)
    }

    async fn count_piece(&mut self, cursor: &mut Cursor) -> Result<u64> {
        let tree = self.tree(cursor.table).await?;
        let leaf = tree.leaf(&mut self.coordinator, cursor.ends().0).await?;
        self.reads.saw_latch |= self.coordinator.blocks(leaf.latch);
        let piece = cursor.piece_of(leaf.node(), usize::MAX);
        let count = piece.ranks.len();
        if !planted!("count-is-not-validated") {
            self.note_gap(&leaf, &piece.low, piece.high.as_deref(), count);
        }
        cursor.advance(piece, Vec::new());
        Ok(count as u64)
    }

    /// Deletes the first `limit` rows within `bounds`, or fewer. Returns the key of the last, if there may be more.
    pub async fn delete_range(
        &mut self,
        table: TableId,
        bounds: Bounds,
        limit: usize,
    ) -> Result<Option<Vec<u8>>> {
        self.reads.has_asked_to_latch = true;
        if self.past.is_some() {
            self.check_fit_for_snapshot()?;
        }
        let mut cursor = Cursor::new(table, bounds.low, bounds.high);
        cursor.limit = limit;
        cursor.expect_all();
        let mut records = Vec::new();
        while let Some(record) = self.next_key(&mut cursor).await? {
            records.push(record);
        }
        for &record in &records {
            // The caller would not know which rows have been deleted by now.
            self.accesses.write(record, Write::Delete).map_err(|error| self.abort_with(error))?;
            self.additions.remove(record);
        }
        Ok(records.last().filter(|_| records.len() == limit).map(|&last| self.key(last).to_vec()))
    }

    /// Where some leaf of `table` begins, each about as likely as the others.
    pub async fn random_key(&mut self, table: TableId) -> Result<Vec<u8>> {
        call!(self, |tx| async { tx.tree(table).await?.random_key(&mut tx.coordinator).await })
    }
}
