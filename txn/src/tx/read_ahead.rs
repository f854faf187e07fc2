//! The quick way through a range: one round for several leaves, and one for all their rows, for any number of
//! scans at once.
//!
//! It waits for nobody. It stops at a leaf that is latched or has moved, or that has a row which is being
//! changed or is kept in chunks, and leaves that one to `range`.

use pandora_marks::mark;
use pandora_rdma::Span;
use smallvec::SmallVec;

use super::cursor::Piece;
use super::{Call, Cursor, Transaction};
use crate::tree::{Leaf, Path, Peek, Peeked};
use crate::{Boxed, Result};

/// About how many rows a leaf has, and the most leaves that one scan reads in a round.
const ROWS_PER_LEAF: usize = 48;
const MOST_LEAVES: usize = 32;
/// A scan adds no leaf to a round in which it reads this much already.
const ROUND_BYTES: usize = 256 << 10;

/// One scan's part in the rounds.
struct Lookahead<'a> {
    cursor: &'a mut Cursor,
    /// How far down its tree it has come.
    path: Path,
    /// In the order of the scan. `None` until they have been read.
    leaves: Option<SmallVec<[Leaf; 4]>>,
    /// The piece of each, and where its rows will be.
    pieces: SmallVec<[(Piece, Span); 4]>,
}

impl Transaction {
    /// Gets rows ready for those of `cursors` that have none, as far as that is quick. Says whether any has moved
    /// on. Their rows must be taken before the transaction is used for anything else.
    pub fn read_ahead<'a>(&'a mut self, cursors: &'a mut [Cursor]) -> Boxed<'a, Result<bool>> {
        Box::pin(async move {
            let mut tx = Call::enter(self)?;
            let result = loop {
                let error = match tx.try_read_ahead(cursors).await {
                    Ok(has_moved) => break Ok(has_moved),
                    Err(error) => error,
                };
                if let Err(error) = tx.carry_over(error).await {
                    break Err(error);
                }
            };
            tx.leave(result)
        })
    }

    async fn try_read_ahead(&mut self, cursors: &mut [Cursor]) -> Result<bool> {
        // A lookup that a barrier or an error has left pending must meet what the scan sees.
        if self.past.is_some() || !self.lookups.is_empty() || self.coordinator.has_priority() {
            return Ok(false);
        }
        let mut scans = SmallVec::<[Lookahead<'_>; 1]>::new();
        for cursor in cursors {
            if cursor.needs_piece() && !self.accesses.has_written(cursor.table) {
                let path = Path::root(self.tree(cursor.table).await?);
                scans.push(Lookahead { cursor, path, leaves: None, pieces: SmallVec::new() });
            }
        }
        while scans.iter().any(|scan| scan.leaves.is_none()) {
            self.read_leaves(&mut scans).await?;
        }
        scans.iter_mut().for_each(|scan| self.post_pieces(scan));
        let Some(rows) = scans.iter().flat_map(|scan| &scan.pieces).map(|(_, it)| it).next_back()
        else {
            return Ok(false);
        };
        self.accesses.check_room_for(rows.range().end)?;
        if rows.range().end > 0 {
            self.coordinator.round().await?;
        }
        Ok(scans.into_iter().fold(false, |has_moved, scan| self.absorb_pieces(scan) | has_moved))
    }

    /// Takes each scan that has no leaves yet to those, or else one level further down its tree.
    async fn read_leaves(&mut self, scans: &mut [Lookahead<'_>]) -> Result<()> {
        let mut peeks = SmallVec::<[_; 1]>::new();
        for scan in scans.iter_mut().filter(|scan| scan.leaves.is_none()) {
            let leaves = MOST_LEAVES.min(1 + scan.cursor.wanted() / ROWS_PER_LEAF);
            let peek = Peek::post(&mut self.coordinator, scan.path, scan.cursor.ends(), leaves);
            peeks.push((scan, peek));
        }
        self.coordinator.round().await?;
        for (scan, peek) in peeks {
            match peek.take(&self.coordinator, scan.cursor.ends().0)? {
                Peeked::Leaves(leaves) => scan.leaves = Some(leaves),
                Peeked::Onward(path) => scan.path = path,
            }
        }
        Ok(())
    }

    fn post_pieces(&mut self, scan: &mut Lookahead<'_>) {
        let mut wanted = scan.cursor.wanted();
        let mut bytes = 0;
        for leaf in scan.leaves.iter().flatten() {
            if self.coordinator.blocks(leaf.latch) {
                return;
            }
            let node = leaf.node();
            let piece = scan.cursor.piece_of(node, wanted);
            let rows = self.post_rows(node, piece.ranks.clone());
            wanted -= piece.ranks.len();
            bytes += rows.len as usize;
            let is_last = wanted == 0 || bytes >= ROUND_BYTES || scan.cursor.ends_with(&piece);
            scan.pieces.push((piece, rows));
            if is_last {
                return;
            }
        }
    }

    /// Keeps the pieces before the first that has a row which cannot be kept, and says whether there are any.
    fn absorb_pieces(&mut self, scan: Lookahead<'_>) -> bool {
        let Lookahead { cursor, leaves, pieces, .. } = scan;
        let first = self.reads.scanned.rows().len();
        let mut last = None;
        for (leaf, (piece, objects)) in leaves.iter().flatten().zip(pieces) {
            let start = self.reads.scanned.rows().len();
            if !self.keep_scanned(leaf.node(), piece.ranks.clone(), objects) {
                break;
            }
            if cursor.reverse {
                self.reads.scanned.reverse_from(start);
            }
            self.note_gap(leaf, &piece.low, piece.high.as_deref(), piece.ranks.len());
            mark!("leaves-read-together" if last.is_some());
            last = Some(piece);
        }
        let Some(last) = last else { return false };
        // Neighbours are validated together only if they ascend.
        if cursor.reverse {
            self.reads.scanned.reverse_from(first);
        }
        cursor.ready_rows = first..self.reads.scanned.rows().len();
        self.take_piece(cursor, last, Vec::new());
        true
    }
}
