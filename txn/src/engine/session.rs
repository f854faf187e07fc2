//! What a process knows of its cluster.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use pandora_control::{Advice, Member, ProcessId, Roster, View};
use pandora_rdma::{LinkId, LinkSet};

use super::{PerLane, Settings};
use crate::alloc::SlabPool;
use crate::cache::AddressCache;
use crate::layout::Layout;
use crate::log::{Author, LogSpace, Ring, RingSpace};
use crate::tree::NodeCache;
use crate::{Address, Placement, TableId};

/// One process id in one epoch. A transaction moves on to the next only over a soft barrier.
pub(crate) struct Session {
    pub(crate) author: Author,
    /// The view that began the session.
    pub(crate) view: Arc<View>,
    pub(crate) layout: Layout,
    pub(crate) placement: Placement,
    /// The links to all nodes.
    pub(crate) links: LinkSet,
    /// The links to the nodes that hold this process's log.
    pub(crate) log_links: LinkSet,
    /// Where on each of those its log area begins.
    pub(crate) log_offset: u64,
    pub(crate) log_space: LogSpace,
    /// Set if the epoch is archived. Entries that do not spill then go here instead.
    pub(crate) ring: Option<RingSpace>,

    // What the layers above remember between transactions. The engine never looks inside. They are
    // here so that they end with the session, and no address is remembered across a barrier.
    pub(crate) slabs: SlabPool,
    pub(crate) nodes: PerLane<NodeCache>,
    pub(crate) addresses: AddressCache,
    /// The roots of the tables that are known to exist in this epoch.
    pub(crate) roots: PerLane<BTreeMap<TableId, Address>>,
}

impl Session {
    pub(super) fn new(view: &Arc<View>, member: &Member, settings: &Settings) -> Session {
        let geometry = view.geometry.expect("a cluster with members has formed");
        let node_bytes = settings.cache_bytes / 4;
        let address_bytes = settings.cache_bytes - node_bytes;
        let log = member.log(&geometry);
        Session {
            author: Author { cluster: view.cluster, process: member.id, epoch: view.epoch },
            view: view.clone(),
            layout: Layout::new(geometry),
            placement: Placement::new(view, &geometry),
            links: view.live_nodes().map(|node| node.link).collect(),
            log_links: view.links(&member.log_nodes),
            log_offset: log.start,
            log_space: LogSpace::new(log.end - log.start),
            ring: Ring::of(view, member).map(|ring| RingSpace::new(ring, settings.lanes)),
            slabs: SlabPool::new(settings.lanes),
            nodes: NodeCache::per_lane(settings.lanes, node_bytes),
            addresses: AddressCache::new(address_bytes, settings.seed, settings.advise_table),
            roots: PerLane::new(settings.lanes, BTreeMap::new),
        }
    }

    /// The link to the log replica that has the tickets and the receipts.
    pub(crate) fn first_log_link(&self) -> LinkId {
        self.log_links.iter().next().expect("a log keeps its last replica")
    }
}

/// The leader's latest word. Unlike a session, it changes whenever a member comes or goes.
pub(crate) struct Membership {
    pub(crate) view: Arc<View>,
    /// The view's members, for telling which latches are stray.
    pub(crate) roster: Roster,
    pub(crate) advice: Advice,
    /// How long a silence the monitors take for a failure.
    pub(crate) suspect_after: Duration,
}

impl Membership {
    pub(crate) fn is_recovering(&self, process: ProcessId) -> bool {
        self.advice.recovering.contains(&process)
    }
}
