//! Reading all tables as of one moment, in bounded memory.
//!
//! There are no old versions to read, and latching everything would take memory for each record. So
//! the leader opens an epoch in which no member logs, and the reader takes its time.

use std::sync::Arc;

use pandora_control::ProcessId;

use crate::engine::{Membership, Session};
use crate::tx::transact;
use crate::{Cursor, Engine, Error, Result, TableId};

const PAGE_ROWS: usize = 2048;
const PAGE_BYTES: usize = 4 << 20;

/// Keeps every member from writing until it is dropped. A process can have one at a time.
pub struct Freeze {
    engine: Arc<Engine>,
    process: Option<ProcessId>,
}

impl Freeze {
    /// Waits until all writes have stopped.
    pub async fn new(engine: &Arc<Engine>) -> Result<Freeze> {
        let is_ours = |session: &Session, membership: &Membership| {
            membership.view.frozen_by == Some(session.author.process)
        };
        engine
            .wait_until("the last snapshot to end", |s, membership| {
                (!is_ours(s, membership)).then_some(())
            })
            .await?;
        let mut freeze = Freeze { engine: engine.clone(), process: None };
        engine.request(|requests| requests.freeze = true);
        let frozen = |session: &Session, membership: &Membership| {
            is_ours(session, membership).then_some(session.author.process)
        };
        freeze.process = Some(engine.wait_until("a monitor to pause writers", frozen).await?);
        Ok(freeze)
    }

    /// Fails unless nothing has been written since the freeze began.
    pub async fn confirm(&self) -> Result<()> {
        let process = transact!(&self.engine, |tx| {
            tx.probe().await?;
            Ok(tx.coordinator().session().author.process)
        });
        if Some(process.await?) != self.process {
            let reason = "this process was evicted during the snapshot, so writers went on";
            return Err(Error::Unavailable(reason.into()));
        }
        Ok(())
    }

    /// The next rows of a table, from the key `from` on. There are none at its end.
    pub async fn page(&self, table: TableId, from: &[u8]) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        transact!(&self.engine, |tx| {
            let mut rows = Vec::new();
            let mut bytes = 0;
            let mut cursor = Cursor::new(table, from.to_vec(), None);
            cursor.limit = PAGE_ROWS;
            while bytes < PAGE_BYTES
                && let Some(record) = tx.next(&mut cursor).await?
            {
                let value = tx.value(record).unwrap_or_default().to_vec();
                bytes += value.len();
                rows.push((tx.key(record).to_vec(), value));
            }
            Ok(rows)
        })
        .await
    }
}

impl Drop for Freeze {
    fn drop(&mut self) {
        self.engine.request(|requests| requests.freeze = false);
    }
}
