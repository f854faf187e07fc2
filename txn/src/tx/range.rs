//! Scanning a range, a piece at a time, in either direction.

use std::collections::VecDeque;

use super::fetch::Reach;
use super::{Intent, RecordId, State, Transaction, Write};
use crate::tree::Seek;
use crate::{Boxed, Result, TableId};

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
    /// How many more records the caller wants at most.
    pub limit: usize,
    piece: usize,
    /// The transaction's own puts that are still to come, the next one last.
    own: Option<Vec<usize>>,
    ready: VecDeque<usize>,
    exhausted: bool,
}

impl Cursor {
    /// A forward scan from `low` up to, and not including, `high`.
    pub fn new(table: TableId, low: Vec<u8>, high: Option<Vec<u8>>) -> Cursor {
        let exhausted = high.as_ref().is_some_and(|high| *high <= low);
        let (reverse, limit, piece) = (false, usize::MAX, FIRST_PIECE);
        Cursor {
            table,
            low,
            high,
            reverse,
            limit,
            piece,
            own: None,
            ready: VecDeque::new(),
            exhausted,
        }
    }

    /// Whether the scan has begun.
    pub fn has_begun(&self) -> bool {
        self.own.is_some()
    }
}

fn within(key: &[u8], low: &[u8], high: Option<&[u8]>) -> bool {
    low <= key && high.is_none_or(|high| key < high)
}

impl Transaction {
    /// The next record of a scan, with its value loaded.
    pub async fn next(&mut self, cursor: &mut Cursor) -> Result<Option<RecordId>> {
        let record = self.next_key(cursor).await?;
        if let Some(record) = record.filter(|&record| self.unloaded(record).is_some()) {
            self.fetch(&[record]).await?;
        }
        Ok(record)
    }

    /// The next record of a scan. The transaction must not have written since the scan began.
    pub(crate) async fn next_key(&mut self, cursor: &mut Cursor) -> Result<Option<RecordId>> {
        self.check_alive()?;
        if cursor.limit == 0 {
            return Ok(None);
        }
        while cursor.ready.is_empty() && !cursor.exhausted {
            self.enter()?;
            let result = self.scan_piece(cursor).await;
            self.leave(result)?;
        }
        cursor.limit -= 1;
        Ok(cursor.ready.pop_front().map(RecordId))
    }

    /// Reads the next records of one leaf, and notes that there are no others between them.
    fn scan_piece<'a>(&'a mut self, cursor: &'a mut Cursor) -> Boxed<'a, Result<()>> {
        Box::pin(async move {
            let (table, reverse) = (cursor.table, cursor.reverse);
            let seek =
                if reverse { Seek::Before(cursor.high.as_deref()) } else { Seek::At(&cursor.low) };
            let leaf = self.leaf(table, seek).await?;
            let node = leaf.node();

            let mut low = node.low.max(&cursor.low).to_vec();
            let mut high =
                [node.high, cursor.high.as_deref()].into_iter().flatten().min().map(<[u8]>::to_vec);
            let mut entries = node.ranks(&low, high.as_deref());
            let piece = cursor.piece.min(cursor.limit);
            if entries.len() >= piece && reverse {
                entries.start = entries.end - piece;
                low = node.entry(entries.start).0.to_vec();
            } else if entries.len() >= piece {
                entries.end = entries.start + piece;
                high = Some([node.entry(entries.end - 1).0, &[0]].concat());
            }

            let mut records = Vec::with_capacity(entries.len());
            for (key, address) in entries.map(|rank| node.entry(rank)) {
                let at = self.access(table, key)?;
                self.enqueue(at, Intent::Read, Reach::Prove, Some(address));
                records.push(at);
            }
            self.resolve().await?;
            records.retain(|&at| matches!(self.accesses[at].state, State::Found(_)));
            records.iter().for_each(|&at| self.accesses[at].observed = true);
            self.note_gap(table, &low, high.as_deref(), records.len(), leaf.address, leaf.version);

            self.overlay_writes(cursor, &mut records, &low, high.as_deref());
            if reverse {
                cursor.ready.extend(records.into_iter().rev());
                cursor.exhausted = low == cursor.low;
                cursor.high = Some(low);
            } else {
                cursor.ready.extend(records);
                cursor.exhausted = high == cursor.high;
                cursor.low = high.unwrap_or_default();
            }
            cursor.piece = cursor.piece.saturating_mul(4);
            Ok(())
        })
    }

    /// Makes the ascending `records` of one piece show the transaction's own writes.
    fn overlay_writes(
        &self,
        cursor: &mut Cursor,
        records: &mut Vec<usize>,
        low: &[u8],
        high: Option<&[u8]>,
    ) {
        let key = |at: usize| &self.arena[self.accesses[at].key];
        let own = cursor.own.get_or_insert_with(|| {
            let candidates = 0..if self.writes > 0 { self.accesses.len() } else { 0 };
            let is_put = |&at: &usize| {
                let access = &self.accesses[at];
                access.table == cursor.table
                    && matches!(access.write, Some(Write::Put(_)))
                    && within(key(at), &cursor.low, cursor.high.as_deref())
            };
            let mut own: Vec<usize> = candidates.filter(is_put).collect();
            own.sort_unstable_by_key(|&at| key(at));
            if !cursor.reverse {
                own.reverse();
            }
            own
        });
        records.retain(|&at| self.accesses[at].write.is_none());
        let stored = records.len();
        records.extend(std::iter::from_fn(|| own.pop_if(|at| within(key(*at), low, high))));
        if records.len() > stored {
            records.sort_unstable_by_key(|&at| key(at));
        }
    }
}
