//! Filling a cluster that has no other client with tables as they were.
//!
//! Ordinary inserts leave a little room in every node and in a few slabs. That is quick, but what was
//! stored may not fit that way in the memory that it came from. A [`Packing`] leaves none.

use std::ops::Range;
use std::sync::Arc;

use super::StoredTable;
use super::fill::put_part;
use super::rows::{Catalog, State};
use super::sweep::{SWEEP_OBJECTS, delete_first};
use crate::address::Class;
use crate::alloc::{Demand, Promotions, Seen, Slab, blank_empty_slabs, survey};
use crate::engine::Session;
use crate::layout::Layout;
use crate::record::{Manifest, Record};
use crate::tree::KeySizes;
use crate::tx::transact;
use crate::{Engine, Error, Result, Rows, TableId, usage};

/// A key and its value.
type Row<'a> = (&'a [u8], &'a [u8]);

/// Makes sure that no id up to `last_id` is given out.
pub async fn reserve_ids(engine: &Arc<Engine>, last_id: u32) -> Result<()> {
    transact!(engine, |tx| Catalog::new(&mut tx).reserve_ids(last_id).await).await
}

/// Gives a table that is yet to be reinstated its name. The catalog takes the least room if all names
/// come first, in their order, and then all tables in the order of their ids.
pub async fn reinstate_name(engine: &Arc<Engine>, table: &StoredTable) -> Result<()> {
    transact!(engine, |tx| {
        tx.pack(Promotions::default()).await?;
        Catalog::new(&mut tx).set_name(&table.info.name, table.id, None)
    })
    .await
}

/// Creates a table as it was, with no rows.
pub async fn reinstate(engine: &Arc<Engine>, table: &StoredTable) -> Result<()> {
    transact!(engine, |tx| {
        tx.pack(Promotions::default()).await?;
        Catalog::new(&mut tx).add_as(table.id, table.birth, State::Live(table.info.clone())).await
    })
    .await
}

/// Deletes the first rows of a table, and says whether it had any.
pub async fn unfill(engine: &Arc<Engine>, table: TableId) -> Result<bool> {
    let mut objects = SWEEP_OBJECTS;
    loop {
        match transact!(engine, |tx| delete_first(&mut tx, table, objects).await).await {
            Err(Error::TooLarge { .. }) if objects > 1 => objects /= 2,
            freed => return Ok(freed? > 0),
        }
    }
}

/// The slots that all the rows of a load need.
pub struct Tally {
    session: Arc<Session>,
    rows: Demand,
    nodes: Demand,
    /// Those of the table that is being counted.
    keys: KeySizes,
}

impl Tally {
    /// Of no rows.
    pub async fn new(engine: &Engine) -> Result<Tally> {
        let session = engine.session().await?;
        let none = [0; Class::COUNT];
        Ok(Tally { session, rows: none, nodes: none, keys: KeySizes::default() })
    }

    /// Counts a row.
    pub fn add(&mut self, row: Row<'_>) {
        self.keys.add(row.0);
        for class in classes_of(&self.session.layout, row) {
            self.rows[usize::from(class.0)] += 1;
        }
    }

    /// Follows the rows of each table.
    pub fn end_table(&mut self) {
        let (class, count) = std::mem::take(&mut self.keys).nodes(&self.session.layout);
        self.nodes[usize::from(class.0)] += count;
    }

    /// Fails with [`Error::Full`] if the rows alone take more than the cluster has.
    pub async fn check_capacity(&self, engine: &Arc<Engine>) -> Result<()> {
        let bytes = (0..).zip(self.rows).map(|(class, count)| Class(class).bytes() * count);
        let fits = bytes.sum::<usize>() as u64 <= usage(engine).await?.capacity_bytes;
        if fits { Ok(()) } else { Err(Error::Full) }
    }

    /// How to pack the rows into a cluster whose tables are all there, and empty.
    pub async fn packing(&self, engine: &Arc<Engine>) -> Result<Packing> {
        blank_empty_slabs(engine, |_| true).await?;
        let others = transact!(engine, |tx| {
            let mut others = self.nodes;
            let count = |Seen { slab, .. }| {
                if let Slab::Holding(class, used) = slab {
                    others[usize::from(class.0)] += used.count();
                }
            };
            survey(tx.coordinator(), count).await?;
            Ok(others)
        });
        let promotions = Promotions::plan(&self.session.layout, &self.rows, &others.await?);
        Ok(Packing { session: self.session.clone(), promotions })
    }
}

/// Adds rows so that they take the least room. They must be those that were counted, and come one
/// transaction at a time, in ascending order within each table.
pub struct Packing {
    session: Arc<Session>,
    /// Those that are left.
    promotions: Promotions,
}

impl Packing {
    /// Puts the first rows of `ranks`, in one transaction, and returns their ranks.
    pub async fn put_part(
        &self,
        engine: &Arc<Engine>,
        table: TableId,
        part: (&Rows, Range<usize>),
    ) -> Result<Range<usize>> {
        let put = put_part(engine, table, part, Some(&self.promotions)).await;
        if put == Err(Error::Full) {
            // A commit takes empty slabs only if they are more than enough.
            blank_empty_slabs(engine, |_| true).await?;
        }
        put
    }

    /// Follows each part that has been put.
    pub fn note_put(&mut self, rows: &Rows, ranks: Range<usize>) {
        for class in rows.at(ranks).flat_map(|row| classes_of(&self.session.layout, row)) {
            self.promotions.next(class);
        }
    }
}

/// The classes of a row's chunks and of its record.
fn classes_of(layout: &Layout, (key, value): Row<'_>) -> impl Iterator<Item = Class> + use<> {
    let is_chunked = Record::bytes(key.len(), value.len()) > layout.largest.room();
    let parts = || layout.parts(if is_chunked { value.len() } else { 0 });
    let body_bytes = if is_chunked { Manifest::bytes(parts().count()) } else { value.len() };
    let payloads = parts().map(|part| 1 + part.len()).chain([Record::bytes(key.len(), body_bytes)]);
    payloads.map(Class::holding)
}
