//! Scanning a range, a piece at a time, in either direction.

use std::collections::VecDeque;
use std::ops::Range;

use super::covered::{Covered, Stretch};
use super::lookup::Reach;
use super::{Call, Intent, RecordId, State, Transaction, Write};
use crate::tree::{Node, Seek};
use crate::{Bounds, Boxed, Result, Scan, Snapshot, TableId};

/// How many records the first piece has. A scan that stops early should not have read many more.
const FIRST_PIECE: usize = 32;

/// The part of a range that has yet to be scanned.
pub struct Cursor {
    table: TableId,
    /// Included.
    low: Vec<u8>,
    /// Excluded.
    high: Option<Vec<u8>>,
    /// Whether to go from the high end down. It cannot change once the scan has begun.
    pub reverse: bool,
    /// How many more records the caller wants at most, or `usize::MAX` if it has not said.
    pub limit: usize,
    /// How many records to read next, at most, if there is no limit.
    piece_size: usize,
    /// The transaction's own puts that are still to come, the next one last.
    own: Option<Vec<RecordId>>,
    /// Records that have been read and not yet handed out.
    ready: VecDeque<RecordId>,
    /// The same among the transaction's scanned rows. Only one of the two has any.
    ready_rows: Range<usize>,
    /// Whether the caller wants only keys and values, and so can be handed scanned rows.
    wants_rows: bool,
    exhausted: bool,
    /// What does the work instead, if the transaction reads a snapshot.
    pub(super) on_snapshot: Option<Box<Scan>>,
}

impl Cursor {
    /// A forward scan from `low` up to, and not including, `high`.
    pub fn new(table: TableId, low: Vec<u8>, high: Option<Vec<u8>>) -> Cursor {
        let exhausted = high.as_ref().is_some_and(|high| *high <= low);

        Cursor {
            table,
            low,
            high,
            reverse: false,
            limit: usize::MAX,
            piece_size: FIRST_PIECE,
            own: None,
            ready: VecDeque::new(),
            ready_rows: 0..0,
            wants_rows: false,
            exhausted,
            on_snapshot: None,
        }
    }

    /// Whether [`Transaction::row`] has a row for it, with no round.
    #[inline]
    pub fn has_row(&self) -> bool {
        !self.ready_rows.is_empty() && self.limit > 0
    }

    /// Whether the scan has begun.
    pub fn has_begun(&self) -> bool {
        self.own.is_some() || self.on_snapshot.is_some()
    }

    fn needs_piece(&self) -> bool {
        self.limit > 0 && self.ready.is_empty() && self.ready_rows.is_empty() && !self.exhausted
    }

    #[inline]
    pub(super) fn count_row(&mut self) {
        self.limit -= usize::from(self.limit != usize::MAX);
    }

    pub(super) fn table(&self) -> TableId {
        self.table
    }

    /// Whether a key lies in what has yet to be scanned.
    pub(super) fn covers(&self, table: TableId, key: &[u8]) -> bool {
        table == self.table && within(key, &self.low, self.high.as_deref())
    }

    /// The same scan of `snapshot`, for a cursor that has not begun.
    pub(super) fn to_scan(&self, snapshot: &Snapshot) -> Scan {
        let bounds = Bounds { low: self.low.clone(), high: self.high.clone() };
        let mut scan = Scan::new(snapshot, self.table, bounds);
        scan.reverse = self.reverse;
        scan
    }

    /// Where the next piece begins.
    fn seek(&self) -> Seek<'_> {
        if self.reverse { Seek::Before(self.high.as_deref()) } else { Seek::At(&self.low) }
    }

    /// The next piece, which lies in `leaf`.
    fn piece_of(&self, leaf: Node<'_>) -> Piece {
        let mut low = leaf.low.max(&self.low).to_vec();
        let high = [leaf.high, self.high.as_deref()].into_iter().flatten().min();
        let mut high = high.map(<[u8]>::to_vec);
        let mut ranks = leaf.ranks(&low, high.as_deref());
        let size = if self.limit == usize::MAX { self.piece_size } else { self.limit };
        if ranks.len() >= size && self.reverse {
            ranks.start = ranks.end - size;
            low = leaf.entry(ranks.start).0.to_vec();
        } else if ranks.len() >= size {
            ranks.end = ranks.start + size;
            high = Some([leaf.entry(ranks.end - 1).0, &[0]].concat());
        }
        Piece { low, high, ranks }
    }

    /// The next piece, if it lies in one of the `covered` stretches.
    fn covered_piece(&self, covered: &Covered) -> Option<Piece> {
        let stretch = match self.reverse {
            true => covered.before(self.table, self.high.as_deref())?,
            false => covered.at(self.table, &self.low)?,
        };
        let low = stretch.low.max(self.low.clone());
        let high = [stretch.high, self.high.clone()].into_iter().flatten().min();
        Some(Piece { low, high, ranks: 0..0 })
    }

    /// Moves past a piece, whose ascending `records` are now ready.
    fn advance(&mut self, piece: Piece, records: Vec<RecordId>) {
        if self.reverse {
            self.ready.extend(records.into_iter().rev());
            self.exhausted = piece.low == self.low;
            self.high = Some(piece.low);
        } else {
            self.ready.extend(records);
            self.exhausted = piece.high == self.high;
            self.low = piece.high.unwrap_or_default();
        }
        self.piece_size = self.piece_size.saturating_mul(4);
    }
}

/// A stretch of keys within one leaf, and the leaf's entries that lie in it.
struct Piece {
    low: Vec<u8>,
    high: Option<Vec<u8>>,
    ranks: Range<usize>,
}

fn within(key: &[u8], low: &[u8], high: Option<&[u8]>) -> bool {
    low <= key && high.is_none_or(|high| key < high)
}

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
        let value = self.accesses.value(record).expect("a scan yields what is present");
        Ok(Some((self.key(record), value)))
    }

    /// The next record of a scan, with its value loaded.
    pub(crate) async fn next(&mut self, cursor: &mut Cursor) -> Result<Option<RecordId>> {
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
            let mut tx = Call::enter(self)?;
            let result = match tx.scan_piece(cursor).await {
                Ok(()) => Ok(()),
                Err(error) => tx.carry_over(error).await,
            };
            tx.leave(result)?;
        }
        Ok(())
    }

    /// Reads the next records of one leaf, and notes that there are no others between them.
    fn scan_piece<'a>(&'a mut self, cursor: &'a mut Cursor) -> Boxed<'a, Result<()>> {
        Box::pin(async move {
            let tree = self.tree(cursor.table).await?;
            let leaf = tree.leaf(&mut self.coordinator, cursor.seek()).await?;
            self.reads.saw_latch |= self.coordinator.blocks(leaf.latch);
            let node = leaf.node();
            let piece = cursor.piece_of(node);

            // A lookup that a barrier or an error has left pending must meet what the scan sees.
            let is_plain = self.accesses.writes() == 0
                && self.lookups.is_empty()
                && !self.coordinator.has_priority();
            if cursor.wants_rows
                && is_plain
                && let Some(rows) = self.scan_rows(node, piece.ranks.clone()).await?
            {
                self.note_gap(&leaf, &piece.low, piece.high.as_deref(), rows.len());
                cursor.ready_rows = rows;
                self.take_piece(cursor, piece, Vec::new());
                return Ok(());
            }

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
    fn take_piece(&self, cursor: &mut Cursor, piece: Piece, mut records: Vec<RecordId>) {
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
