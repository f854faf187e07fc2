//! Moving records and chunks out of sparse slabs, so that those can go to another size class.
//!
//! A record is moved by an ordinary transaction that writes the value which it has read. All else
//! here only finds candidates, and may be out of date. Tree nodes do not move, so a slab that has
//! one stays.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::address::Class;
use crate::alloc::{Slab, survey};
use crate::coordinator::SystemTx;
use crate::layout::SlabId;
use crate::record::{Record, chunk_part};
use crate::tx::transact;
use crate::{Cursor, Engine, Error, Intent, Result, TableId, Tx, catalog, object};

/// The most slabs emptied in one go. That is more than any one transaction needs.
const MAX_SLABS: usize = 256;
/// How many records one transaction moves. Their writers conflict meanwhile.
const RECORDS_AT_ONCE: usize = 32;
/// How many rows one transaction looks at for chunks.
const ROWS_AT_ONCE: usize = 512;
/// How often records are tried before they are left where they are.
const TRIES: usize = 3;

type Row = (TableId, Vec<u8>);

/// The slabs to empty, and what is in them.
#[derive(Default)]
struct Victims {
    slabs: Vec<SlabId>,
    /// Records whose values are within them.
    rows: Vec<Row>,
    /// Records whose values are in chunks, and may be large.
    chunked_rows: Vec<Row>,
    /// A chunk does not name its record, so only a scan finds that.
    has_chunks: bool,
}

/// Empties the slabs whose objects fit in the others of their class. Says whether anything moved.
pub(crate) async fn compact(engine: &Arc<Engine>) -> Result<bool> {
    let mut victims = choose_victims(engine).await?;
    victims.slabs.sort_unstable();
    if victims.has_chunks {
        victims.chunked_rows = find_chunked_rows(engine, &victims.slabs).await?;
    }
    // Neighbouring keys share a leaf.
    victims.rows.sort_unstable();
    let tables = victims.rows.chunk_by(|a, b| a.0 == b.0);
    let batches = tables.flat_map(|rows| rows.chunks(RECORDS_AT_ONCE));
    let mut has_moved = false;
    for rows in batches.chain(victims.chunked_rows.chunks(1)) {
        has_moved |= move_rows(engine, &victims.slabs, rows).await?;
    }
    Ok(has_moved)
}

async fn choose_victims(engine: &Arc<Engine>) -> Result<Victims> {
    let mut tx = SystemTx::begin(engine).await?;
    let mut classes = BTreeMap::<Class, Vec<(usize, SlabId)>>::new();
    let note = |id, slab| {
        if let Slab::Holding(class, used) = slab {
            classes.entry(class).or_default().push((used.count(), id));
        }
    };
    survey(&mut tx, note).await?;

    let mut victims = Victims::default();
    for (class, mut slabs) in classes {
        let slots = tx.layout().slots(class);
        let free_slots: usize = slabs.iter().map(|&(used, _)| slots - used).sum();
        let wanted = MAX_SLABS.min(victims.slabs.len() + free_slots / slots);
        slabs.sort_unstable();
        for (_, id) in slabs.into_iter().filter(|&(used, _)| used < slots) {
            if victims.slabs.len() == wanted {
                break;
            }
            let first = tx.layout().slot(id, class, 0);
            let read = tx.read_bytes(first, slots * class.bytes());
            tx.round().await?;
            victims.consider(id, tx.bytes(read).chunks(class.bytes()));
        }
    }
    Ok(victims)
}

impl Victims {
    /// Adds a slab with these `objects`, unless one of them cannot move.
    fn consider<'a>(&mut self, id: SlabId, objects: impl Iterator<Item = &'a [u8]>) {
        let payloads = objects.filter_map(object::payload).filter(|payload| !payload.is_empty());
        let (chunks, others): (Vec<_>, Vec<_>) =
            payloads.partition(|payload| chunk_part(payload).is_some());
        let Some(records) = others.into_iter().map(Record::parse).collect::<Option<Vec<_>>>()
        else {
            return;
        };
        self.slabs.push(id);
        self.has_chunks |= !chunks.is_empty();
        for record in records {
            let rows = if record.chunked { &mut self.chunked_rows } else { &mut self.rows };
            rows.push((record.table, record.key.to_vec()));
        }
    }
}

/// The chunked records that have some part in `slabs`.
async fn find_chunked_rows(engine: &Arc<Engine>, slabs: &[SlabId]) -> Result<Vec<Row>> {
    let mut rows = Vec::new();
    for tree in transact!(engine, |tx| catalog::trees(&mut tx).await).await? {
        let mut from = Some(Vec::new());
        while let Some(low) = from.take() {
            let page = scan_page(engine, slabs, tree.table, low, &mut rows).await;
            from = unless_refused(page)?.flatten();
        }
    }
    Ok(rows)
}

/// Adds such records from the key `low` on to `rows`. Returns where to go on, if there may be more.
async fn scan_page(
    engine: &Arc<Engine>,
    slabs: &[SlabId],
    table: TableId,
    low: Vec<u8>,
    rows: &mut Vec<Row>,
) -> Result<Option<Vec<u8>>> {
    // It only looks, so it is never committed.
    let mut tx = Tx::begin(engine).await?;
    tx.vacate(slabs);
    let mut cursor = Cursor::new(table, low, None);
    cursor.limit = ROWS_AT_ONCE;
    let mut last = None;
    while let Some(record) = tx.next_key(&mut cursor).await? {
        if tx.object_count(record) > 1 && tx.must_move(record) {
            rows.push((table, tx.key(record).to_vec()));
        }
        last = Some(record);
    }
    Ok(last.map(|record| [tx.key(record), &[0]].concat()))
}

/// Moves those of `rows` that are still in `slabs`. Says whether there were any.
async fn move_rows(engine: &Arc<Engine>, slabs: &[SlabId], rows: &[Row]) -> Result<bool> {
    for _ in 0..TRIES {
        if let Some(has_moved) = unless_refused(try_to_move(engine, slabs, rows).await)? {
            return Ok(has_moved);
        }
    }
    Ok(false)
}

async fn try_to_move(engine: &Arc<Engine>, slabs: &[SlabId], rows: &[Row]) -> Result<bool> {
    // Unlike one that is retried, it takes no priority, and does not wait long for an idle holder.
    let mut tx = Tx::begin(engine).await?;
    tx.vacate(slabs);
    let wanted = rows.iter().map(|(table, key)| tx.want(*table, key, Intent::Update));
    let mut records = wanted.collect::<Result<Vec<_>>>()?;
    tx.fetch(&records).await?;
    // A record that was moving while its slabs were read may have been seen twice.
    records.dedup();
    records.retain(|&record| tx.must_move(record));
    records.iter().try_for_each(|&record| tx.displace(record))?;
    tx.commit().await.map(|()| !records.is_empty())
}

/// `None` if the failure concerns only the rows at hand, which can stay where they are.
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
