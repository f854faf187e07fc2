//! Long reads: snapshots, their scans, and the playing of logs.

use std::sync::Arc;

use async_lock::Mutex;
use pandora::{AsyncPlay, AsyncSnapshotRange, Snapshot};
use pyo3::prelude::*;

use crate::call::Call;
use crate::connection::Connection;
use crate::convert::object;
use crate::error::{Result, usage};
use crate::store::{Ends, Store};
use crate::table::{TableBase, store};

/// A page of a scan ends at so many rows, or bytes.
const PAGE_ROWS: usize = 256;
const PAGE_BYTES: usize = 1 << 20;

/// The native part of `Snapshot`.
#[pyclass(module = "pandora_db._native")]
pub(crate) struct View {
    connection: Py<Connection>,
    snapshot: Option<Snapshot>,
}

impl View {
    pub(crate) fn new(connection: Py<Connection>, snapshot: Snapshot) -> View {
        View { connection, snapshot: Some(snapshot) }
    }

    fn snapshot(&self) -> Result<Snapshot> {
        self.snapshot.clone().ok_or_else(|| usage("the snapshot has been closed"))
    }
}

#[pymethods]
impl View {
    fn get_many(
        &self,
        table: &Bound<'_, TableBase>,
        keys: Vec<Bound<'_, PyAny>>,
        default: Py<PyAny>,
    ) -> Result<Call> {
        let keys = keys.iter().map(|key| store(table).key(key)).collect::<Result<Vec<_>>>()?;
        let (snapshot, table) = (self.snapshot()?, table.as_super().clone().unbind());
        Ok(Call::on(&self.connection, |_| async move {
            let table = table.get();
            let reads = Vec::from_iter(keys.iter().map(|key| table.table.rows.key(key)));
            table.decode_many(&keys, &snapshot.get_many_async(reads).await?, &default)
        }))
    }

    fn count(&self, table: &Bound<'_, TableBase>, ends: Ends<'_>) -> Result<Call> {
        let (snapshot, rows, span) =
            (self.snapshot()?, store(table).table.rows.clone(), store(table).span(&ends)?);
        Ok(Call::on(&self.connection, |_| async move {
            object(snapshot.count_async(&rows, span).await?)
        }))
    }

    fn range(
        &self,
        table: &Bound<'_, TableBase>,
        ends: Ends<'_>,
        reverse: bool,
        limit: Option<usize>,
    ) -> Result<Pages> {
        let scan =
            self.snapshot()?.range_async(&store(table).table.rows, store(table).span(&ends)?);
        let scan = if reverse { scan.rev() } else { scan }.limit(limit.unwrap_or(usize::MAX));
        Ok(Pages {
            store: table.as_super().clone().unbind(),
            source: Arc::new(Mutex::new(Source::Scan(Box::new(scan)))),
        })
    }

    fn close(&mut self) {
        self.snapshot = None;
    }
}

/// The rows of a scan or the entries of a log, a list at a time.
#[pyclass(frozen, module = "pandora_db._native")]
pub(crate) struct Pages {
    store: Py<Store>,
    source: Arc<Mutex<Source>>,
}

enum Source {
    Scan(Box<AsyncSnapshotRange<[u8], [u8]>>),
    Play(Box<AsyncPlay<[u8]>>),
}

impl Pages {
    pub(crate) fn of_log(store: Py<Store>, play: AsyncPlay<[u8]>) -> Pages {
        Pages { store, source: Arc::new(Mutex::new(Source::Play(Box::new(play)))) }
    }
}

#[pymethods]
impl Pages {
    /// The next pairs. There is none at the end.
    fn next(&self, py: Python<'_>) -> Call {
        let (store, source) = (self.store.clone_ref(py), self.source.clone());
        Call::on(&self.store.get().connection, |_| async move {
            match &mut *source.lock().await {
                Source::Scan(scan) => {
                    let (mut rows, mut bytes) = (Vec::new(), 0);
                    while rows.len() < PAGE_ROWS
                        && bytes < PAGE_BYTES
                        && let Some(row) = scan.next().await?
                    {
                        bytes += row.1.len();
                        rows.push(row);
                    }
                    object(store.get().decode_rows(&rows)?)
                }
                // The entry after this one may have to be waited for.
                Source::Play(play) => match play.next().await? {
                    Some((position, entry)) => {
                        object(vec![(position, store.get().decode_or(&[], Some(&entry), None)?)])
                    }
                    None => object(Vec::<u64>::new()),
                },
            }
        })
    }
}
