//! For Pandora's own command, tests and simulator. None of this is part of the library's API, and it
//! may change in any release.

mod backup;
mod cluster;
mod rebuilder;

use std::sync::Arc;

pub use backup::{Snapshot, Staging};
pub use cluster::{Cluster, Shape};
pub use pandora_txn::CheckReport;
use pandora_txn::Engine;
pub use pandora_txn::catalog::describe as table_info;
pub use rebuilder::Rebuilder;

pub use crate::member::Member;
use crate::{Db, Options, Result};

/// Verifies trees, checksums, replicas and free space.
pub fn check(db: &Db) -> Result<CheckReport> {
    db.block_on(pandora_txn::check(db.engine()))
}

/// Joins as a member that `status` does not list.
pub fn connect_auxiliary(mut options: Options, addresses: &str) -> Result<Db> {
    options.auxiliary = true;
    options.connect(addresses)
}

/// A handle to an engine that the caller drives. Only its async calls can be used.
pub fn simulated(engine: Arc<Engine>) -> Db {
    Db::new(engine, None)
}

/// Whether `db` has no verb in flight.
pub fn is_settled(db: &Db) -> bool {
    db.engine().is_settled()
}
