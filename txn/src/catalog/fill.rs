//! Putting many rows into a table: in bulk where that can be done, and otherwise in ordinary transactions.

use std::ops::Range;
use std::sync::Arc;

use pandora_marks::mark;

use crate::alloc::{Promotions, Reservation};
use crate::layout::Layout;
use crate::tx::{Bulk, PlacedBulk, transact};
use crate::{Cursor, Engine, Error, Result, Rows, TableId};

/// Puts `rows` in several transactions, so a failure may leave some. Of two with one key, the later counts.
pub async fn fill(engine: &Arc<Engine>, table: TableId, mut rows: Rows) -> Result<()> {
    rows.sort();
    let rows = Arc::new(rows);
    let mut left = 0..append(engine, table, &rows).await?;
    while !left.is_empty() {
        left.start = put_part(engine, table, (&rows, left.clone()), None).await?.end;
    }
    Ok(())
}

/// Adds in bulk those of `rows` that are above all the table's keys, if they are sorted and it can. Returns how many
/// rows, the first, it has not added.
pub async fn append(engine: &Arc<Engine>, table: TableId, rows: &Arc<Rows>) -> Result<usize> {
    let session = engine.session().await?;
    if !rows.is_sorted() || !Bulk::is_allowed(&session) {
        return Ok(rows.len());
    }
    let last_key = last_key(engine, table).await?;
    let first = last_key.as_ref().map_or(0, |key| rows.rank_above(key));
    let bulk = Bulk::plan(&session.layout, table, (rows, first..rows.len()), last_key.is_none());
    let Some(bulk) = bulk else { return Ok(rows.len()) };
    match commit_bulk(engine, bulk, &session.layout).await {
        Ok(true) => Ok(first),
        // A barrier has come between its steps.
        Ok(false) | Err(Error::Conflict(_)) => Ok(rows.len()),
        Err(error) => Err(error),
    }
}

async fn last_key(engine: &Arc<Engine>, table: TableId) -> Result<Option<Vec<u8>>> {
    transact!(engine, |tx| {
        let mut cursor = Cursor::new(table, Vec::new(), None);
        cursor.reverse = true;
        cursor.limit = 1;
        Ok(tx.next_key(&mut cursor).await?.map(|record| tx.key(record).to_vec()))
    })
    .await
}

async fn commit_bulk(engine: &Arc<Engine>, bulk: Bulk, layout: &Layout) -> Result<bool> {
    let slabs = bulk.slabs(layout).count();
    let Some(reservation) = Reservation::make(engine, slabs).await? else { return Ok(false) };
    let placed = Arc::new(PlacedBulk { bulk, reservation });
    match transact!(engine, |tx| tx.add_bulk(&placed).await).await {
        Ok(false) | Err(Error::Exists | Error::Full | Error::TooLarge { .. }) => {
            mark!("bulk-cancelled");
            placed.reservation.cancel(engine).await.map(|()| false)
        }
        outcome => outcome,
    }
}

/// Puts the first rows of `ranks` in one transaction, and returns their ranks. With `promotions` they are packed.
pub(super) async fn put_part(
    engine: &Arc<Engine>,
    table: TableId,
    (rows, ranks): (&Rows, Range<usize>),
    promotions: Option<&Promotions>,
) -> Result<Range<usize>> {
    let mut part = rows.first_part(ranks);
    loop {
        let put = transact!(engine, |tx| {
            if let Some(promotions) = promotions {
                tx.pack(promotions.clone()).await?;
            }
            rows.at(part.clone()).try_for_each(|(key, value)| tx.put_bytes(table, key, value))
        });
        match put.await {
            Err(Error::TooLarge { .. }) if part.len() > 1 => part.end -= part.len() / 2,
            put => return put.map(|()| part),
        }
    }
}
