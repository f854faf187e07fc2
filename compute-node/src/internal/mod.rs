//! For Pandora's own command, tests and simulator. None of this is part of the library's API, and it
//! may change in any release.

mod backup;
mod cluster;

use std::sync::Arc;

pub use backup::{Pause, RawTable, Staging, scan, tables_in};
pub use cluster::{Cluster, Shape};
use pandora_control::io::Secret;
use pandora_control::{Role, Status};
use pandora_txn::Engine;
pub use pandora_txn::catalog::describe as table_info;
pub use pandora_txn::{CheckReport, Occupancy, Rows, Waits};

use crate::embedded::LocalCluster;
pub use crate::embedded::Server;
pub use crate::load::Loader;
pub use crate::member::Member;
pub use crate::services::{Archivist, Door, Host, Rebuilder, open_folder};
pub use crate::shared::launch::{Launch, SERVER_LOG};
use crate::{Db, Error, Log, Options, Result};

/// Verifies trees, checksums, replicas and free space.
pub fn check(db: &Db) -> Result<CheckReport> {
    db.block_on(pandora_txn::check(db.engine()))
}

/// How full the cluster is, and how widely its data is spread.
pub fn occupancy(db: &Db) -> Result<Occupancy> {
    db.block_on(pandora_txn::occupancy(db.engine()))
}

/// `options` with `secret`, which goes on following its file.
pub fn with_secret(options: Options, secret: Option<Secret>) -> Options {
    Options { secret, ..options }
}

/// `options` with the cache of values on or off, to measure what it buys.
pub fn with_value_cache(options: Options, caches_values: bool) -> Options {
    Options { caches_values, ..options }
}

/// Joins as a command that changes no table, and takes no client's seat. An archive that has been stopped stays
/// current beside it.
pub fn connect_inspector(mut options: Options, addresses: &str) -> Result<Db> {
    options.role = Role::Inspector;
    options.connect(addresses)
}

/// Joins in any `role`. The only monitor may be the absolute path of a folder whose [`Host`] is a program.
pub fn join_as(role: Role, options: Options, monitors: &[String]) -> Result<Db> {
    Options { role, ..options }.join(monitors, None)
}

/// The status of the cluster that is inside this process.
pub fn own_status(db: &Db) -> Result<Status> {
    let network = db.0.runtime.lock().as_ref().and_then(|runtime| runtime.origin.0.local.clone());
    let hub = network.expect("the cluster is inside this process").hub;
    pandora_recovery::ask_status_on(&hub, LocalCluster::ADDRESS)
        .map_err(|error| Error::Unavailable(error.to_string()))
}

/// A handle to an engine that the caller drives. Only its async calls can be used.
pub fn simulated(engine: Arc<Engine>) -> Db {
    Db::new(engine, None)
}

/// How many rows a log takes, for tests that look for leaks.
pub async fn log_rows<T: ?Sized>(db: &Db, log: &Log<T>) -> Result<usize> {
    Ok(db.transact_async(async |tx| tx.range(&log.rows, ..).collect().await).await?.len())
}

/// The number of the epoch that is open, which every barrier raises.
pub fn epoch(db: &Db) -> Result<u64> {
    db.block_on(db.engine().epoch()).map(|epoch| epoch.0)
}

/// Whether the cluster has a snapshot open, as far as `db` has heard.
pub fn has_snapshot(db: &Db) -> Result<bool> {
    let (_, view) = db.block_on(db.engine().membership())?;
    Ok(!view.snapshots.open.is_empty())
}

/// What the waits of `db` for latches have come to.
pub fn waits(db: &Db) -> Waits {
    db.engine().waits()
}

/// Whether `db` has no verb in flight.
pub fn is_settled(db: &Db) -> bool {
    db.engine().is_settled()
}

/// Sleeps on the lane's own timers, which work under any executor.
pub async fn sleep(db: &Db, duration: std::time::Duration) -> Result<()> {
    db.engine().sleep(duration).await
}
