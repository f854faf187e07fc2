//! How much of a cluster's memory is in use.

use std::sync::Arc;

use crate::alloc::{Seen, Slab, survey};
use crate::compact::Census;
use crate::tx::transact;
use crate::{Engine, Result};

/// How full a cluster is.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Usage {
    /// The size of all records and tree nodes, counted once however many replicas they have.
    pub used_bytes: u64,
    /// What `used_bytes` can grow to on the present memory nodes.
    pub capacity_bytes: u64,
    /// The memory that is taken for old images, which snapshots need or have lately needed. It is no
    /// part of `used_bytes`, and goes to writers when they have no other room.
    pub snapshot_bytes: u64,
    /// Each memory node's share.
    pub nodes: Vec<NodeUsage>,
}

/// How much one memory node holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct NodeUsage {
    /// The node's id, as `pandora status` shows it.
    pub id: u64,
    /// The size of the records and tree nodes of which it has a replica.
    pub used_bytes: u64,
}

/// How full a cluster is, and how widely its data is spread.
#[derive(Clone, Debug)]
pub struct Occupancy {
    /// How full it is.
    pub usage: Usage,
    /// How many slabs hold something.
    pub slabs: u64,
    /// How many partitions would still hold something if the thinly used ones were emptied.
    pub partitions: u32,
}

/// The [`usage`], and how far it could be packed.
pub async fn occupancy(engine: &Arc<Engine>) -> Result<Occupancy> {
    let census = Census::take(engine).await?;
    Ok(Occupancy {
        usage: usage(engine).await?,
        slabs: census.slabs_in_use() as u64,
        partitions: census.partitions_needed() as u32,
    })
}

/// Adds up the slabs' descriptors. On a busy cluster the result is approximate.
pub async fn usage(engine: &Arc<Engine>) -> Result<Usage> {
    transact!(engine, |tx| {
        let coordinator = tx.coordinator();
        let session = coordinator.session().clone();
        let view = coordinator.membership().view.clone();
        let geometry = session.layout.geometry;
        let mut used = vec![0; session.view.partitions.len()];
        let mut snapshot_bytes = 0;
        let count = |Seen { id, slab, .. }| match slab {
            Slab::Holding(class, slots) => {
                let partition = id.0 * geometry.slab_bytes / geometry.partition_bytes;
                used[partition as usize] += (slots.count() * class.bytes()) as u64;
            }
            Slab::Images { claimed, .. } => snapshot_bytes += claimed,
            Slab::Blank | Slab::Retired(_) => {}
        };
        survey(coordinator, count).await?;
        let nodes = view.live_nodes().map(|node| {
            let partitions = view.partitions.iter().zip(&used);
            let here = partitions
                .filter(|(partition, _)| partition.replicas.iter().any(|r| r.node == node.id));
            NodeUsage { id: node.id.0, used_bytes: here.map(|(_, used)| used).sum() }
        });
        let placed = session.placement.partitions().len() as u64;
        let partitions = u64::from(view.partition_capacity()).max(placed);
        let capacity_bytes = partitions * session.layout.slab_count() * geometry.slab_bytes;
        Ok(Usage {
            used_bytes: used.iter().sum(),
            capacity_bytes,
            snapshot_bytes,
            nodes: nodes.collect(),
        })
    })
    .await
}
