//! How far a scan has come. It uses no verb.

use std::collections::VecDeque;
use std::ops::Range;

use super::RecordId;
use super::covered::Covered;
use crate::tree::{Node, Seek};
use crate::{Bounds, Scan, Snapshot, TableId};

/// How many records the first piece has. A scan that stops early should not have read many more.
const FIRST_PIECE: usize = 32;

/// The part of a range that has yet to be scanned.
pub struct Cursor {
    pub(super) table: TableId,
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
    pub(super) own: Option<Vec<RecordId>>,
    /// Records that have been read and not yet handed out.
    pub(super) ready: VecDeque<RecordId>,
    /// The same among the transaction's scanned rows. Only one of the two has any.
    pub(super) ready_rows: Range<usize>,
    /// Whether the caller wants only keys and values, and so can be handed scanned rows.
    pub(super) wants_rows: bool,
    exhausted: bool,
    /// What does the work instead, if the transaction reads a snapshot.
    pub(super) on_snapshot: Option<Box<Scan>>,
}

impl Cursor {
    /// The table that it scans.
    pub fn table(&self) -> TableId {
        self.table
    }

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

    /// Whether [`Transaction::row`](super::Transaction::row) has a row for it, with no round.
    #[inline]
    pub fn has_row(&self) -> bool {
        !self.ready_rows.is_empty() && self.limit > 0
    }

    /// Whether the scan has begun.
    pub fn has_begun(&self) -> bool {
        self.own.is_some() || self.on_snapshot.is_some()
    }

    pub(super) fn needs_piece(&self) -> bool {
        self.limit > 0 && self.ready.is_empty() && self.ready_rows.is_empty() && !self.exhausted
    }

    #[inline]
    pub(super) fn count_row(&mut self) {
        self.limit -= usize::from(self.limit != usize::MAX);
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

    /// For a caller that will take every row, so that none is read in vain.
    pub fn expect_all(&mut self) {
        self.piece_size = usize::MAX;
    }

    /// Where the next piece begins, and where the scan ends.
    pub(super) fn ends(&self) -> (Seek<'_>, Seek<'_>) {
        let (low, high) = (Seek::At(&self.low), Seek::Before(self.high.as_deref()));
        if self.reverse { (high, low) } else { (low, high) }
    }

    /// How many records to read next, at most.
    pub(super) fn wanted(&self) -> usize {
        if self.limit == usize::MAX { self.piece_size } else { self.limit }
    }

    /// The next piece that lies in `leaf`, of up to `size` records.
    pub(super) fn piece_of(&self, leaf: Node<'_>, size: usize) -> Piece {
        let mut low = leaf.low.max(&self.low).to_vec();
        let high = [leaf.high, self.high.as_deref()].into_iter().flatten().min();
        let mut high = high.map(<[u8]>::to_vec);
        let mut ranks = leaf.ranks(&low, high.as_deref());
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
    pub(super) fn covered_piece(&self, covered: &Covered) -> Option<Piece> {
        let stretch = match self.reverse {
            true => covered.before(self.table, self.high.as_deref())?,
            false => covered.at(self.table, &self.low)?,
        };
        let low = stretch.low.max(self.low.clone());
        let high = [stretch.high, self.high.clone()].into_iter().flatten().min();
        Some(Piece { low, high, ranks: 0..0 })
    }

    /// Whether the scan ends with `piece`.
    pub(super) fn ends_with(&self, piece: &Piece) -> bool {
        if self.reverse { piece.low == self.low } else { piece.high == self.high }
    }

    /// Moves past a piece, whose ascending `records` are now ready.
    pub(super) fn advance(&mut self, piece: Piece, records: Vec<RecordId>) {
        self.exhausted = self.ends_with(&piece);
        if self.reverse {
            self.ready.extend(records.into_iter().rev());
            self.high = Some(piece.low);
        } else {
            self.ready.extend(records);
            self.low = piece.high.unwrap_or_default();
        }
        self.piece_size = self.piece_size.saturating_mul(4);
    }
}

/// A stretch of keys within one leaf, and the leaf's entries that lie in it.
pub(super) struct Piece {
    pub(super) low: Vec<u8>,
    pub(super) high: Option<Vec<u8>>,
    pub(super) ranks: Range<usize>,
}

pub(super) fn within(key: &[u8], low: &[u8], high: Option<&[u8]>) -> bool {
    low <= key && high.is_none_or(|high| key < high)
}
