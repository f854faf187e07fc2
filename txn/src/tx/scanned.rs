//! The rows that a transaction has only scanned.
//!
//! An entry in the read set for each row, and a READ to fetch it and another to validate it, would cost
//! more than all else in a scan. So these rows are kept as they came, and neighbours share their READs.
//! They become ordinary accesses if the transaction goes on to use a key of their table.

use std::ops::Range;

use pandora_rdma::Span;
use smallvec::SmallVec;

use super::{Found, State, Transaction};
use crate::arena::Arena;
use crate::coordinator::Coordinator;
use crate::object::{self, Lineage, PREAMBLE_BYTES, Version};
use crate::record::Record;
use crate::tree::Node;
use crate::{Address, Conflict, Result, TableId, key};

/// Neighbours up to this size are validated with one READ of them all, and larger ones with one each.
const SMALL_BYTES: usize = 256;

#[derive(Default)]
pub(super) struct Scanned {
    rows: Vec<Row>,
    /// The tables that they are of.
    tables: SmallVec<[TableId; 4]>,
}

/// A record that was whole and unlatched, and has its value in it.
#[derive(Clone, Copy)]
pub(super) struct Row {
    pub(super) address: Address,
    pub(super) version: Version,
    /// Where in the arena the object begins.
    object: u32,
    key_bytes: u16,
    value_bytes: u16,
}

impl Row {
    #[inline]
    pub(super) fn key(self) -> Span {
        let start = self.object + (object::HEADER_BYTES + Record::bytes(0, 0)) as u32;
        Span { start, len: self.key_bytes.into() }
    }

    #[inline]
    pub(super) fn value(self) -> Span {
        let key = self.key();
        Span { start: key.start + key.len, len: self.value_bytes.into() }
    }

    fn object(self, arena: &Arena) -> &[u8] {
        &arena[Span { start: self.object, len: self.address.class().bytes() as u32 }]
    }

    pub(super) fn table(self, arena: &Arena) -> TableId {
        let record = Record::parse(&self.object(arena)[object::HEADER_BYTES..]);
        record.expect("it was checked to be a record").table
    }
}

impl Scanned {
    #[inline]
    pub(super) fn clear(&mut self) {
        self.rows.clear();
        self.tables.clear();
    }

    #[inline]
    pub(super) fn rows(&self) -> &[Row] {
        &self.rows
    }

    #[inline]
    pub(super) fn has_rows_of(&self, table: TableId) -> bool {
        !self.rows.is_empty() && self.tables.contains(&table)
    }

    pub(super) fn reverse_from(&mut self, first: usize) {
        self.rows[first..].reverse();
    }

    /// The runs of rows that one READ validates.
    fn validated_together(&self) -> impl Iterator<Item = &[Row]> {
        self.rows.chunk_by(|a, b| {
            a.address.class().bytes() <= SMALL_BYTES && a.address.precedes(b.address)
        })
    }

    /// Adds READs of every row's latch and version to the next round. Returns where their results begin.
    pub(super) fn post_preambles(&self, coordinator: &mut Coordinator) -> usize {
        let start = coordinator.next_batch().reserved().range().end;
        for run in self.validated_together() {
            let first = run[0].address;
            coordinator.read_bytes(first, (run.len() - 1) * first.class().bytes() + PREAMBLE_BYTES);
        }
        start
    }

    /// Shows `check` each row, and its part of the results that begin at `start`.
    #[inline]
    pub(super) fn each_preamble<E>(
        &self,
        mut start: usize,
        mut check: impl FnMut(Row, Span) -> Result<(), E>,
    ) -> Result<(), E> {
        for run in self.validated_together() {
            let bytes = run[0].address.class().bytes();
            for (at, &row) in (start..).step_by(bytes).zip(run) {
                check(row, Span::of(at..at + PREAMBLE_BYTES))?;
                start = at + PREAMBLE_BYTES;
            }
        }
        Ok(())
    }
}

impl Transaction {
    /// Keeps the records at `ranks` in `leaf`, which the last round has read into `objects`. If one is being
    /// changed, or is kept in chunks, it keeps none and returns false.
    pub(super) fn keep_scanned(
        &mut self,
        leaf: Node<'_>,
        ranks: Range<usize>,
        objects: Span,
    ) -> bool {
        let first = self.reads.scanned.rows.len();
        let kept_bytes = self.accesses.arena.len();
        let objects = self.accesses.arena.push(self.coordinator.bytes(objects));
        if self.absorb_rows(leaf, ranks, objects).is_none() {
            self.accesses.arena.truncate(kept_bytes);
            self.reads.scanned.rows.truncate(first);
            return false;
        }
        if !self.reads.scanned.tables.contains(&leaf.table) {
            self.reads.scanned.tables.push(leaf.table);
        }
        true
    }

    /// Adds READs of the records at `ranks` in `leaf`, and returns where they will be, one after another.
    pub(super) fn post_rows(&mut self, leaf: Node<'_>, ranks: Range<usize>) -> Span {
        let start = self.coordinator.next_batch().reserved().range().end;
        let mut addresses = leaf.entries_at(ranks).map(|(_, address)| address).peekable();
        while let Some(first) = addresses.next() {
            let mut last = first;
            let mut count = 1;
            while let Some(next) = addresses.next_if(|&next| last.precedes(next)) {
                last = next;
                count += 1;
            }
            self.coordinator.read_bytes(first, count * first.class().bytes());
        }
        Span::of(start..self.coordinator.next_batch().reserved().range().end)
    }

    fn absorb_rows(&mut self, leaf: Node<'_>, ranks: Range<usize>, objects: Span) -> Option<()> {
        let mut start = objects.start;
        let mut rest = &self.accesses.arena[objects];
        self.reads.scanned.rows.reserve(ranks.len());
        for (key, address) in leaf.entries_at(ranks) {
            let object = rest.split_off(..address.class().bytes())?;
            let (latch, version) = object::preamble(object);
            let record = Record::parse(object::payload(object)?)?;
            let is_it = record.table == leaf.table && key::same(record.key, key);
            if !is_it || record.chunked || self.coordinator.blocks(latch) {
                return None;
            }
            let key_bytes = key.len() as u16;
            let value_bytes = record.body.len() as u16;
            self.reads.scanned.rows.push(Row {
                address,
                version,
                object: start,
                key_bytes,
                value_bytes,
            });
            start += object.len() as u32;
        }
        Some(())
    }

    /// Makes every scanned row an access that has been observed.
    #[cold]
    pub(super) fn adopt_scanned(&mut self) -> Result<()> {
        let mut key = Vec::new();
        for at in 0..self.reads.scanned.rows.len() {
            let row = self.reads.scanned.rows[at];
            let arena = &self.accesses.arena;
            let table = row.table(arena);
            let lineage = Lineage::of(row.object(arena));
            arena[row.key()].clone_into(&mut key);
            let id = self.accesses.touch(table, &key)?;
            let access = &mut self.accesses[id];
            let Row { address, version, .. } = row;
            match access.state {
                State::Found(found) if (found.address, found.version) == (address, version) => {}
                State::Unknown => {
                    let value = Some(row.value());
                    let found =
                        Found { address, version, lineage, value, manifest: None, latched: false };
                    access.state = State::Found(found);
                }
                // It has seen the key in two states.
                State::Found(_) | State::Absent => return Err(self.fail(Conflict::Changed.into())),
            }
            access.observed = true;
        }
        self.reads.scanned.clear();
        Ok(())
    }
}
