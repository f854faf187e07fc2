//! Reading slabs, to learn the keys by which their objects can be found.

use std::sync::Arc;

use super::census::UsedSlab;
use crate::coordinator::SystemTx;
use crate::record::{Record, chunk_part};
use crate::tree::Node;
use crate::{Engine, Result, TableId, object};

pub(super) type Row = (TableId, Vec<u8>);

/// A tree node, named by what stays true wherever it is.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct NodeName {
    pub(super) table: TableId,
    pub(super) level: u8,
    pub(super) low: Vec<u8>,
}

/// What was seen in some slabs.
#[derive(Default)]
pub(super) struct Contents {
    /// Records whose values are within them.
    pub(super) rows: Vec<Row>,
    /// Records whose values are in chunks, and may be large.
    pub(super) chunked_rows: Vec<Row>,
    pub(super) nodes: Vec<NodeName>,
    /// A chunk does not name its record, so only a scan finds that.
    pub(super) has_chunks: bool,
}

impl Contents {
    /// Adds the objects of `slab`, but for those that another process has latched.
    pub(super) async fn read(&mut self, engine: &Arc<Engine>, slab: &UsedSlab) -> Result<()> {
        let mut tx = SystemTx::begin(engine).await?;
        let first = tx.layout().slot(slab.id, slab.class, 0);
        if !tx.session().placement.contains(first) {
            return Ok(());
        }
        let read = tx.read_bytes(first, slab.slots * slab.class.bytes());
        tx.round().await?;
        for object in tx.bytes(read).chunks(slab.class.bytes()) {
            let (latch, _) = object::preamble(object);
            let is_taken = tx.blocks(latch) && latch.process() != tx.latch().process();
            if let Some(payload) = object::payload(object).filter(|_| !is_taken) {
                self.add(payload);
            }
        }
        Ok(())
    }

    fn add(&mut self, payload: &[u8]) {
        if let Some(record) = Record::parse(payload) {
            let rows = if record.chunked { &mut self.chunked_rows } else { &mut self.rows };
            rows.push((record.table, record.key.to_vec()));
        } else if let Some(Node { table, level, low, .. }) = Node::parse(payload) {
            self.nodes.push(NodeName { table, level, low: low.to_vec() });
        } else {
            self.has_chunks |= chunk_part(payload).is_some();
        }
    }

    /// Puts together the keys that share a leaf and the nodes that share a parent. An object that was
    /// moving while its slabs were read may have been seen twice, and is kept once.
    pub(super) fn sort(&mut self) {
        self.rows.sort_unstable();
        self.rows.dedup();
        self.nodes.sort_unstable();
        self.nodes.dedup();
    }
}
