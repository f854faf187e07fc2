//! Rows come and go by ranges. A count always agrees with a tally that is kept beside them.

use pandora::{AsyncTx, Table};

use super::{Application, Client};
use crate::sim::compute::Handle;
use crate::sim::workload::{Setback, ensure};

const KEYS: u8 = 60;

#[derive(Default)]
pub(super) struct Counts;

async fn open(handle: &Handle) -> pandora::Result<(Table<u8, u8>, Table<u8, u64>)> {
    Ok((handle.db.table_async("rows").await?, handle.db.table_async("tally").await?))
}

fn compare(counted: u64, tally: Option<u64>) -> Result<(), Setback> {
    ensure(counted == tally.unwrap_or(0), || {
        format!("{counted} rows are counted, and the tally is {tally:?}")
    })
}

impl Application for Counts {
    async fn operate(&self, client: &mut Client) -> Result<(), Setback> {
        let handle = &client.handle;
        let (rows, tally) = &open(handle).await?;
        let low = client.rng.u8(..KEYS);
        let high = low + client.rng.u8(1..20);
        let way = client.rng.u8(..8);
        if way == 0 {
            let snapshot = handle.db.snapshot_async().await?;
            return compare(
                snapshot.count_async(rows, ..).await?,
                snapshot.get_async(tally, &0).await?,
            );
        }
        let body = async |tx: &mut AsyncTx| {
            let before = tx.count(rows, low..high).await?;
            match way {
                1..4 => (low..high).try_for_each(|key| tx.put(rows, &key, &0))?,
                4..6 => tx.delete_range(rows, low..high).await?,
                _ => return compare(tx.count(rows, ..).await?, tx.get(tally, &0).await?),
            }
            let after = tx.count(rows, low..high).await?;
            ensure(after == if way < 4 { u64::from(high - low) } else { 0 }, || {
                format!("own writes leave {after} rows")
            })?;
            Ok(tx.add(tally, &0, i128::from(after) - i128::from(before))?)
        };
        handle.db.transact_async(body).await
    }

    async fn audit(&self, handle: &Handle) -> Result<(), Setback> {
        let (rows, tally) = &open(handle).await?;
        let body = async |tx: &mut AsyncTx| {
            compare(tx.range(rows, ..).collect().await?.len() as u64, tx.get(tally, &0).await?)
        };
        handle.db.transact_async(body).await?;
        handle.db.clear_async(rows, ..).await?;
        compare(handle.db.transact_async(async |tx| tx.count(rows, ..).await).await?, None)
    }
}
