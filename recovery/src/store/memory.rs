//! A store for a cluster that lives and dies with one process.

use std::collections::VecDeque;
use std::sync::Arc;

use pandora_control::View;
use pandora_rdma::Readiness;

use super::{Store, StoreEvent};

/// Keeps the view in memory, for one monitor. Its events are ready as soon as the call that causes
/// them returns, so it has nothing to wait on.
pub struct MemoryStore {
    view: Option<Arc<View>>,
    events: VecDeque<StoreEvent>,
}

impl MemoryStore {
    /// An empty store for the monitor at `address`.
    pub fn new(address: &str) -> MemoryStore {
        MemoryStore::holding(None, address)
    }

    pub(super) fn holding(view: Option<Arc<View>>, address: &str) -> MemoryStore {
        let events =
            [StoreEvent::Monitors(vec![address.into()]), StoreEvent::Elected(view.clone())];
        MemoryStore { view, events: events.into() }
    }

    /// Whether the monitor has heard of its latest election. A write from before then is ignored.
    pub(super) fn knows_it_leads(&self) -> bool {
        !self.events.iter().any(|event| matches!(event, StoreEvent::Elected(_)))
    }
}

impl Store for MemoryStore {
    fn poll(&mut self) -> Option<StoreEvent> {
        self.events.pop_front()
    }

    fn write(&mut self, view: Arc<View>) {
        if self.knows_it_leads() {
            self.view = Some(view);
            self.events.push_back(StoreEvent::Stored);
        }
    }

    fn resign(&mut self) {
        self.events.push_back(StoreEvent::Deposed("it resigned".into()));
        self.events.push_back(StoreEvent::Elected(self.view.clone()));
    }

    fn readiness(&self) -> Option<Readiness> {
        None
    }

    fn has_event(&self) -> bool {
        !self.events.is_empty()
    }
}
