//! Reading the state at the start of an epoch, while writers go on.
//!
//! A barrier lies between the commits before a snapshot and those after, and each commit after it
//! saves the images that it replaces. So any object can be read as it was, and with the objects the
//! trees, which then never change. A reader takes no latch, heeds none, and validates nothing.

mod objects;
mod rows;
mod scan;
mod upcalls;

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

pub(crate) use objects::Reader;
use pandora_control::{Epoch, OpenSnapshot};
use parking_lot::Mutex;
pub use scan::{Bounds, Scan};

use crate::address::AddressMap;
use crate::engine::Hold;
use crate::tree::Tree;
use crate::{Address, Engine, Error, Footprint, Result, TableId};

/// A snapshot. It is closed when its last clone is dropped.
#[derive(Clone)]
pub struct Snapshot(Arc<Inner>);

struct Inner {
    engine: Arc<Engine>,
    open: OpenSnapshot,
    cluster: u64,
    catalog_root: Address,
    /// Given up when the snapshot expires, since nothing need be kept for it any more.
    hold: Mutex<Option<Hold>>,
    /// Why it has expired, once that is known.
    expiry: OnceLock<Error>,
    cache: Mutex<Cache>,
}

/// What has been read on the way to the leaves.
#[derive(Default)]
struct Cache {
    roots: BTreeMap<TableId, Address>,
    inner_nodes: AddressMap<Box<[u8]>>,
    bytes: usize,
}

impl Snapshot {
    /// Opens one that has every commit which was acknowledged before the call, and none that begins
    /// after it has returned. If transactions wait for the disk, all that it shows is there.
    pub async fn open(engine: &Arc<Engine>) -> Result<Snapshot> {
        let snapshot = Snapshot::open_within(engine, Duration::MAX).await?;
        if engine.syncs_commits() {
            engine.sync_transaction(Footprint::ANY_READ).await?;
        }
        Ok(snapshot)
    }

    /// The same for a caller that can do without, and that sees to the disk itself.
    pub(crate) async fn open_within(engine: &Arc<Engine>, patience: Duration) -> Result<Snapshot> {
        let hold = engine.open_snapshot(patience).await?;
        Ok(Snapshot(Arc::new(Inner {
            engine: engine.clone(),
            open: hold.snapshot,
            cluster: hold.cluster.0,
            catalog_root: hold.catalog_root,
            hold: Mutex::new(Some(hold)),
            expiry: OnceLock::new(),
            cache: Mutex::default(),
        })))
    }

    /// The engine that it is read through.
    pub fn engine(&self) -> &Arc<Engine> {
        &self.0.engine
    }

    /// The cluster that it is of.
    pub fn cluster(&self) -> u64 {
        self.0.cluster
    }

    /// It shows what was committed before this epoch.
    pub(crate) fn epoch(&self) -> Epoch {
        self.0.open.epoch
    }

    pub(crate) fn catalog(&self) -> Tree {
        Tree::new(TableId::CATALOG, self.0.catalog_root)
    }

    /// Fails if it has expired. Check this after a read: until then, what was read has been kept.
    fn check_expiry(&self) -> Result<()> {
        self.0.expiry.get().cloned().map_or(Ok(()), Err)
    }

    /// Makes every read fail from now on, and returns the error.
    fn expire(&self, why: &str) -> Error {
        let error = self.0.expiry.get_or_init(|| Error::Expired(why.into())).clone();
        let hold = self.0.hold.lock().take();
        drop(hold);
        error
    }
}
