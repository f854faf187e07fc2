//! What a process knows of its cluster.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use pandora_control::{Advice, Member, ProcessId, Roster, View};
use pandora_rdma::LinkSet;
use parking_lot::Mutex;

use super::{PerLane, Settings};
use crate::alloc::{Layout, OpenSlabs, Search};
use crate::cache::{AddressCache, NodeCache};
use crate::log::{Author, LogSpace};
use crate::{Address, Placement, TableId};

/// One membership in one epoch. A transaction lives within one session. The caches belong to it, so
/// no address is remembered across a barrier.
pub(crate) struct Session {
    pub(crate) author: Author,
    /// The view that began the session.
    pub(crate) view: Arc<View>,
    pub(crate) layout: Layout,
    pub(crate) placement: Placement,
    pub(crate) links: LinkSet,
    pub(crate) log_links: LinkSet,
    pub(crate) log_offset: u64,
    pub(crate) log_space: LogSpace,
    pub(crate) addresses: AddressCache,
    /// Keeps users from choosing keys that collide.
    pub(crate) hash_seed: u64,
    pub(crate) search: Mutex<Search>,
    pub(crate) locals: PerLane<Local>,
}

/// The caches of one lane.

pub(crate) struct Local {
    /// The tables known to exist in this epoch.
    pub(crate) roots: BTreeMap<TableId, Address>,
    pub(crate) nodes: NodeCache,
    pub(crate) slabs: OpenSlabs,
}

impl Session {
    pub(super) fn new(view: &Arc<View>, member: &Member, settings: &Settings) -> Session {
        let geometry = view.geometry.expect("a cluster with members has formed");
        let (node_bytes, cached_bytes) = (settings.cache_bytes / 4, Arc::default());
        let local = || {
            let nodes = NodeCache::new(node_bytes, Arc::clone(&cached_bytes));
            Local { roots: BTreeMap::new(), nodes, slabs: OpenSlabs::default() }
        };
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
            addresses: AddressCache::new(settings.cache_bytes - node_bytes, settings.advise_table),
            hash_seed: fastrand::Rng::with_seed(settings.seed).u64(..) | 1,
            search: Mutex::default(),
            locals: PerLane::new(settings.lanes, local),
        }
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
