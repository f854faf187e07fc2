//! What a process knows of its cluster.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use pandora_control::{Advice, Epoch, Member, ProcessId, Roster, View};
use pandora_rdma::{LinkId, LinkSet};
use parking_lot::Mutex;

use super::{PerLane, Settings};
use crate::alloc::SlabPool;
use crate::cache::AddressCache;
use crate::image_room::ImageRoom;
use crate::layout::Layout;
use crate::log::{Author, LogSpace, Ring, RingSpace};
use crate::tree::NodeCache;
use crate::values::ValueCache;
use crate::{Address, Placement, TableId};

/// One process id in one epoch. A transaction moves on to the next only over a soft barrier.
pub(crate) struct Session {
    pub(crate) author: Author,
    /// The view that began the session.
    pub(crate) view: Arc<View>,
    pub(crate) layout: Layout,
    pub(crate) placement: Placement,
    /// Whether no replica is being filled, so that each has the latest version of an object that is unlatched.
    pub(crate) are_replicas_whole: bool,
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
    // here so that no address is remembered across a barrier, unless the view allows it.
    pub(crate) slabs: Arc<SlabPool>,
    pub(crate) nodes: Arc<PerLane<NodeCache>>,
    pub(crate) addresses: Arc<AddressCache>,
    pub(crate) values: Arc<ValueCache>,
    /// The roots of the tables that are known to exist in this epoch.
    pub(crate) roots: Arc<PerLane<BTreeMap<TableId, Address>>>,
    /// This never outlasts the epoch.
    pub(crate) image_room: Mutex<ImageRoom>,
}

impl Session {
    /// The session that follows `last`.
    pub(super) fn new(
        view: &Arc<View>,
        member: &Member,
        settings: &Settings,
        last: Option<&Session>,
    ) -> Session {
        let kept = last.filter(|last| {
            last.author.process == member.id && view.keeps_addresses_of(last.author.epoch)
        });
        let geometry = view.geometry.expect("a cluster with members has formed");
        let node_bytes = settings.cache_bytes / 4;
        let value_bytes = settings.cache_bytes / 8;
        let address_bytes = settings.cache_bytes - node_bytes - value_bytes;
        let log = member.log(&geometry);
        Session {
            author: Author { cluster: view.cluster, process: member.id, epoch: view.epoch },
            view: view.clone(),
            layout: Layout::new(geometry),
            placement: Placement::new(view, &geometry),
            are_replicas_whole: view.filling().next().is_none(),
            links: view.live_nodes().map(|node| node.link).collect(),
            log_links: view.links(&member.log_nodes),
            log_offset: log.start,
            log_space: LogSpace::new(log.end - log.start),
            ring: Ring::of(view, member).map(|ring| RingSpace::new(ring, settings.lanes)),
            slabs: keep_or(kept.map(|it| &it.slabs), || SlabPool::new(settings.lanes)),
            nodes: keep_or(kept.map(|it| &it.nodes), || {
                NodeCache::per_lane(settings.lanes, node_bytes)
            }),
            addresses: keep_or(kept.map(|it| &it.addresses), || {
                AddressCache::new(address_bytes, settings.seed, settings.advise_table)
            }),
            values: keep_or(kept.map(|it| &it.values), || ValueCache::new(value_bytes)),
            roots: keep_or(kept.map(|it| &it.roots), || {
                PerLane::new(settings.lanes, BTreeMap::new)
            }),
            image_room: Mutex::default(),
        }
    }

    /// The link to the log replica that has the tickets and the receipts.
    pub(crate) fn first_log_link(&self) -> LinkId {
        self.log_links.iter().next().expect("a log keeps its last replica")
    }
}

fn keep_or<T>(kept: Option<&Arc<T>>, make: impl FnOnce() -> T) -> Arc<T> {
    kept.cloned().unwrap_or_else(|| Arc::new(make()))
}

/// The leader's latest word. Unlike a session, it changes whenever a member comes or goes.
pub(crate) struct Membership {
    pub(crate) view: Arc<View>,
    /// The view's members, for telling which latches are stray.
    pub(crate) roster: Roster,
    /// The epoch of the view's newest snapshot, or zero. Images from before it are to be saved.
    pub(crate) newest_snapshot: Epoch,
    pub(crate) advice: Advice,
    /// How long a silence the monitors take for a failure.
    pub(crate) suspect_after: Duration,
}

impl Membership {
    pub(crate) fn is_recovering(&self, process: ProcessId) -> bool {
        self.advice.recovering.contains(&process)
    }
}
