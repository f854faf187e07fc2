//! Verifying a whole store while writers go on: trees, checksums, replicas and free space.
//!
//! The trees are checked on a snapshot. The memory is checked as it is, and a slot that has not been
//! written since the snapshot must agree with those trees.

mod memory;
mod trees;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;

use crate::address::Class;
use crate::alloc::Bitmap;
use crate::layout::SlabId;
use crate::snapshot::Reader;
use crate::{Address, Engine, Error, Freeze, Result, Snapshot};

const MAX_PROBLEMS: usize = 100;

/// What a check found.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct CheckReport {
    /// Tables that users can see.
    pub tables: u64,
    /// Their records.
    pub records: u64,
    /// The nodes of all trees.
    pub tree_nodes: u64,
    /// The size of all allocated objects, on one replica.
    pub used_bytes: u64,
    /// Latches that dead processes left. They do no harm: the next writer takes them over.
    pub stray_latches: u64,
    /// Latches of members, of which a quiet cluster has none.
    pub held_latches: u64,
    /// Whether writers had to be paused, because there was no room to keep a snapshot.
    pub has_paused_writers: bool,
    /// What is wrong. The list stops at a hundred.
    pub problems: Vec<String>,
}

impl CheckReport {
    fn problem(&mut self, address: Address, what: &str) {
        if self.problems.len() < MAX_PROBLEMS {
            self.problems.push(format!("the object at {address:?} {what}"));
        }
    }
}

/// The slots that the snapshot's trees lead to.
#[derive(Default)]
struct Reached {
    slabs: BTreeMap<SlabId, (Class, Bitmap)>,
    /// Whether some are missing, because a dropped table was swept while its tree was being checked.
    is_partial: bool,
}

/// Checks everything.
pub async fn check(engine: &Arc<Engine>) -> Result<CheckReport> {
    match check_once(engine).await {
        Err(Error::Expired(_)) => {
            let _freeze = Freeze::new(engine).await?;
            Ok(CheckReport { has_paused_writers: true, ..check_once(engine).await? })
        }
        report => report,
    }
}

async fn check_once(engine: &Arc<Engine>) -> Result<CheckReport> {
    let snapshot = Snapshot::open_within(engine, Duration::MAX).await?;
    let mut report = CheckReport::default();
    let reached = trees::check(&snapshot, &mut report).await?;
    memory::check(engine, snapshot.epoch(), &reached, &mut report).await?;
    if !report.problems.is_empty() {
        // If it has expired meanwhile, what its trees led to may have been zeroed.
        Reader::new(&snapshot).inspect(&[snapshot.catalog().root]).await?;
    }
    Ok(report)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::catalog;
    use crate::testing::TestCluster;

    #[test]
    fn a_node_that_falls_silent_at_any_point_makes_the_check_time_out() {
        for flights in 0.. {
            let cluster = TestCluster::new(1, 1);
            let table = catalog::describe("table", "u8".into(), "u8".into());
            cluster.run(catalog::create(&cluster.engine, &table)).unwrap();
            cluster.fall_silent_after(flights);
            match cluster.run(check(&cluster.engine)) {
                Err(error) => assert!(matches!(error, Error::Unavailable(_)), "{error}"),
                Ok(report) => {
                    assert!(flights > 5 && report.tables == 1, "{flights}: {report:?}");
                    break;
                }
            }
        }
    }
}
