//! Scanning a range, a piece at a time, in either direction.

use super::covered::Stretch;
use super::cursor::{Piece, within};
use super::lookup::Reach;
use super::{Call, Cursor, Intent, RecordId, State, Transaction, Write};
use crate::{Boxed, Result};

impl Transaction {
    /// Takes the row that `cursor` [has](Cursor::has_row): its key and its value.
    #[inline]
    pub fn row(&self, cursor: &mut Cursor) -> (&[u8], &[u8]) {
        let rows = &mut cursor.ready_rows;
        let at = if cursor.reverse { rows.next_back() } else { rows.next() };
        let row = self.reads.scanned.rows()[at.expect("the cursor has a row")];
        cursor.count_row();
        (&self.accesses.arena[row.key()], &self.accesses.arena[row.value()])
    }

    /// The key and value of the next row of a scan. The transaction must not be used for anything else
    /// until the scan is over.
    pub async fn next_row(&mut self, cursor: &mut Cursor) -> Result<Option<(&[u8], &[u8])>> {
        cursor.wants_rows = true;
        if self.past.is_none() {
            self.prepare(cursor).await?;
        }
        if cursor.has_row() {
            return Ok(Some(self.row(cursor)));
        }
        let Some(record) = self.next(cursor).await? else { return Ok(None) };
        self.accesses.observe(record);
        Ok(Some(self.row_of(record)))
    }

    /// The key and the value of a record that a scan has given, and whose value has been asked for.
    pub fn row_of(&self, record: RecordId) -> (&[u8], &[u8]) {
        (self.key(record), self.accesses.value(record).expect("a scan yields what is present"))
    }

    /// The next record of a scan, with its value loaded.
    pub async fn next(&mut self, cursor: &mut Cursor) -> Result<Option<RecordId>> {
        if self.past.is_some() {
            return self.next_from_past(cursor).await;
        }
        let record = self.next_key(cursor).await?;
        if let Some(record) = record.filter(|&record| self.accesses.unloaded(record).is_some()) {
            self.fetch(&[record]).await?;
        }
        Ok(record)
    }

    fn next_from_past<'a>(
        &'a mut self,
        cursor: &'a mut Cursor,
    ) -> Boxed<'a, Result<Option<RecordId>>> {
        Box::pin(async move {
            let mut call = Call::enter(self)?;
            let tx = &mut *call;
            let result = match (tx.check_fit_for_snapshot(), &mut tx.past) {
                (Ok(()), Some(past)) => past.next(&mut tx.accesses, cursor).await,
                (fit, _) => fit.map(|()| None),
            };
            tx.leave_past(result)
        })
    }

    /// The next record of a scan. The transaction must not have written since the scan began.
    pub(crate) async fn next_key(&mut self, cursor: &mut Cursor) -> Result<Option<RecordId>> {
        self.prepare(cursor).await?;
        if cursor.limit == 0 {
            return Ok(None);
        }
        cursor.count_row();
        Ok(cursor.ready.pop_front())
    }

    /// Reads pieces until the cursor has something ready, or is at its end.
    async fn prepare(&mut self, cursor: &mut Cursor) -> Result<()> {
        self.check_alive()?;
        if !self.additions.is_empty() && !cursor.has_begun() {
            self.fetch_additions(cursor).await?;
        }
        while cursor.needs_piece() {
            if let Some(piece) = cursor.covered_piece(&self.reads.covered) {
                self.take_piece(cursor, piece, Vec::new());
                continue;
            }
            if cursor.wants_rows && self.read_ahead(std::slice::from_mut(cursor)).await? {
                continue;
            }
            let mut tx = Call::enter(self)?;
            let result = match tx.scan_piece(cursor).await {
                Ok(()) => Ok(()),
                Err(error) => tx.carry_over(error).await,
            };
            tx.leave(result)?;
        }
        Ok(())
    }

    /// Reads the next records of one leaf as it would any keys, and notes that there are no others between them.
    fn scan_piece<'a>(&'a mut self, cursor: &'a mut Cursor) -> Boxed<'a, Result<()>> {
        Box::pin(async move {
            let tree = self.tree(cursor.table).await?;
            let leaf = tree.leaf(&mut self.coordinator, cursor.ends().0).await?;
            self.reads.saw_latch |= self.coordinator.blocks(leaf.latch);
            let node = leaf.node();
            let piece = cursor.piece_of(node, cursor.wanted());
            let mut records = Vec::with_capacity(piece.ranks.len());
            for (key, address) in piece.ranks.clone().map(|rank| node.entry(rank)) {
                let id = self.accesses.touch(tree.table, key)?;
                self.enqueue(id, Intent::Read, Reach::Prove, Some(address));
                records.push(id);
            }
            self.resolve().await?;
            records.retain(|&id| matches!(self.accesses[id].state, State::Found(_)));
            records.iter().for_each(|&id| self.accesses[id].observed = true);
            self.note_gap(&leaf, &piece.low, piece.high.as_deref(), records.len());
            if self.accesses.writes() > 0
                && records.iter().all(|&id| self.accesses[id].write.is_some())
            {
                let stretch = Stretch { low: piece.low.clone(), high: piece.high.clone() };
                self.reads.covered.add(tree.table, stretch);
            }
            self.take_piece(cursor, piece, records);
            Ok(())
        })
    }

    /// Moves the cursor past a piece in which the ascending `records` are stored.
    pub(super) fn take_piece(&self, cursor: &mut Cursor, piece: Piece, mut records: Vec<RecordId>) {
        self.overlay_writes(cursor, &piece, &mut records);
        cursor.advance(piece, records);
    }

    /// Makes the ascending `records` of one piece show the transaction's own writes.
    fn overlay_writes(&self, cursor: &mut Cursor, piece: &Piece, records: &mut Vec<RecordId>) {
        let mut own = cursor.own.take().unwrap_or_else(|| self.own_puts(cursor));
        records.retain(|&id| self.accesses[id].write.is_none());
        let stored = records.len();
        let is_in_piece =
            |id: &mut RecordId| within(self.key(*id), &piece.low, piece.high.as_deref());
        records.extend(std::iter::from_fn(|| own.pop_if(is_in_piece)));
        if records.len() > stored {
            records.sort_unstable_by_key(|&id| self.key(id));
        }
        cursor.own = Some(own);
    }

    /// The transaction's puts within a scan's range, the first that it will meet last.
    fn own_puts(&self, cursor: &Cursor) -> Vec<RecordId> {
        if self.accesses.puts() == 0 {
            return Vec::new();
        }
        let is_put = |&id: &RecordId| {
            let access = &self.accesses[id];
            matches!(access.write, Some(Write::Put(_))) && cursor.covers(access.table, self.key(id))
        };
        let mut puts: Vec<RecordId> = self.accesses.ids().filter(is_put).collect();
        puts.sort_unstable_by_key(|&id| self.key(id));
        if !cursor.reverse {
            puts.reverse();
        }
        puts
    }
}
