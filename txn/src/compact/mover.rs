//! The transactions that empty slabs.
//!
//! None of them is run through `Attempts`, so none takes priority or waits long for an idle holder.
//! What cannot be had stays where it is.

use std::sync::Arc;

use super::Moved;
use super::census::UsedSlab;
use super::contents::{Contents, NodeName, Row};
use super::pace::Pace;
use crate::layout::SlabId;
use crate::tx::{Relocation, transact};
use crate::{Cursor, Engine, Error, Result, TableId, catalog};

/// How many slabs' keys are kept in memory at a time.
const SLABS_AT_ONCE: usize = 64;
/// How many records one transaction moves. Their writers conflict meanwhile.
const RECORDS_AT_ONCE: usize = 32;
/// How many nodes one transaction moves. Each takes two rounds, in which inserts near it wait.
const NODES_AT_ONCE: usize = 8;
/// How many rows one transaction looks at for chunks.
const ROWS_AT_ONCE: usize = 512;
/// How often a transaction is tried.
const TRIES: usize = 3;

/// What one transaction moves.
#[derive(Clone, Copy)]
enum Load<'a> {
    Rows(&'a [Row]),
    /// Of one table and one level.
    Nodes(&'a [NodeName]),
}

/// Moves objects out of some slabs, into any others.
pub(super) struct Mover<'a> {
    engine: &'a Arc<Engine>,
    /// Ascending.
    shunned: Arc<[SlabId]>,
    moved: &'a mut Moved,
    /// Without one it goes as fast as it can.
    pace: Option<Pace>,
    /// Whether it fills the slabs that are in use before it opens an empty one.
    pub(super) is_frugal: bool,
    has_lacked_room: bool,
}

impl<'a> Mover<'a> {
    /// One that moves nothing into the `shunned` slabs, and adds what it does to `moved`.
    pub(super) fn new(
        engine: &'a Arc<Engine>,
        shunned: impl Iterator<Item = SlabId>,
        moved: &'a mut Moved,
    ) -> Mover<'a> {
        let mut shunned: Vec<SlabId> = shunned.collect();
        shunned.sort_unstable();
        Mover {
            engine,
            shunned: shunned.into(),
            moved,
            pace: None,
            is_frugal: false,
            has_lacked_room: false,
        }
    }

    pub(super) fn at(self, pace: Pace) -> Mover<'a> {
        Mover { pace: Some(pace), ..self }
    }

    /// Whether something has stayed because the other slabs had no room for it.
    pub(super) fn has_lacked_room(&self) -> bool {
        self.has_lacked_room
    }

    /// Moves what it can out of `victims`, all of which it must shun.
    pub(super) async fn empty(&mut self, victims: &[UsedSlab]) -> Result<()> {
        assert!(victims.iter().all(|slab| self.shunned.binary_search(&slab.id).is_ok()));
        let mut has_chunks = false;
        for slabs in victims.chunks(SLABS_AT_ONCE) {
            let mut contents = Contents::default();
            for slab in slabs {
                self.keep_pace().await?;
                unless_refused(contents.read(self.engine, slab).await)?;
            }
            contents.sort();
            has_chunks |= contents.has_chunks;
            for load in loads(&contents) {
                self.carry(load).await?;
            }
        }
        if has_chunks { self.move_chunks().await } else { Ok(()) }
    }

    /// Scans every table for the records that have chunks in the way, and moves those.
    async fn move_chunks(&mut self) -> Result<()> {
        for tree in transact!(self.engine, |tx| catalog::trees(&mut tx).await).await? {
            let mut from = Some(Vec::new());
            while let Some(low) = from.take() {
                let mut rows = Vec::new();
                for _ in 0..TRIES {
                    self.keep_pace().await?;
                    rows.clear();
                    let page = self.scan_page(tree.table, low.clone(), &mut rows).await;
                    if let Some(next) = unless_refused(page)? {
                        from = next;
                        break;
                    }
                }
                for row in rows.chunks(1) {
                    self.carry(Load::Rows(row)).await?;
                }
            }
        }
        Ok(())
    }

    /// Adds such records from the key `low` on to `rows`. Returns where to go on, if there may be more.
    async fn scan_page(
        &self,
        table: TableId,
        low: Vec<u8>,
        rows: &mut Vec<Row>,
    ) -> Result<Option<Vec<u8>>> {
        let mut cursor = Cursor::new(table, low, None);
        cursor.limit = ROWS_AT_ONCE;
        let mut next = None;
        let visit = |key: &[u8], must_move: bool| {
            rows.extend(must_move.then(|| (table, key.to_vec())));
            next = Some([key, &[0]].concat());
        };
        self.begin().await?.look_for_chunks(&mut cursor, visit).await?;
        Ok(next)
    }

    /// Moves as much of `load` as is still in the way.
    async fn carry(&mut self, load: Load<'_>) -> Result<()> {
        for _ in 0..TRIES {
            self.keep_pace().await?;
            let result = match load {
                Load::Rows(rows) => self.move_rows(rows).await,
                Load::Nodes(nodes) => self.move_nodes(nodes).await,
            };
            let is_full = result == Err(Error::Full);
            self.has_lacked_room |= is_full;
            if unless_refused(result)?.is_some() || is_full {
                break;
            }
        }
        Ok(())
    }

    async fn move_rows(&mut self, rows: &[Row]) -> Result<()> {
        self.moved.records += self.begin().await?.move_rows(rows).await?;
        Ok(())
    }

    async fn move_nodes(&mut self, nodes: &[NodeName]) -> Result<()> {
        let NodeName { table, level, .. } = nodes[0];
        let keys = Vec::from_iter(nodes.iter().map(|node| &node.low[..]));
        self.moved.nodes += self.begin().await?.move_nodes(table, level, &keys).await?;
        Ok(())
    }

    async fn keep_pace(&mut self) -> Result<()> {
        match &mut self.pace {
            Some(pace) => pace.keep(self.engine).await,
            None => Ok(()),
        }
    }

    async fn begin(&self) -> Result<Relocation> {
        let mut tx = Relocation::begin(self.engine, self.shunned.clone(), self.is_frugal).await?;
        // Where somebody waits for the room, that matters more.
        if self.pace.is_some() {
            tx.spare_abandoned_rows();
        }
        Ok(tx)
    }
}

/// Shares out `contents`, which are sorted, between transactions.
fn loads(contents: &Contents) -> Vec<Load<'_>> {
    let tables = contents.rows.chunk_by(|a, b| a.0 == b.0);
    let rows = tables.flat_map(|rows| rows.chunks(RECORDS_AT_ONCE));
    let rows = rows.chain(contents.chunked_rows.chunks(1)).map(Load::Rows);
    let levels = contents.nodes.chunk_by(|a, b| a.table == b.table && a.level == b.level);
    let nodes = levels.flat_map(|nodes| nodes.chunks(NODES_AT_ONCE)).map(Load::Nodes);
    rows.chain(nodes).collect()
}

/// `None` if the failure concerns only the objects at hand, which can stay where they are.
fn unless_refused<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Ok(value) => Ok(Some(value)),
        Err(Error::Conflict(_) | Error::NoTable(_) | Error::Full | Error::TooLarge { .. }) => {
            Ok(None)
        }
        // Whichever it is, the transaction that wants the room has not begun to log.
        Err(Error::UnknownOutcome(reason)) => Err(Error::Unavailable(reason)),
        Err(error) => Err(error),
    }
}
