//! Keeping a large flight of verbs together.

use super::{Line, Port, State};
use crate::{LinkId, LinkSet};

/// Fewer verbs than this are not worth delaying anything for.
const LEAST_GATHERED_VERBS: usize = 64;

impl Port {
    /// Treats what has just been sent, if it is much or `is_shared` by threads, as one flight: until every link has answered,
    /// nothing more is sent and nothing completes. Otherwise each link's answer would set off a small
    /// send on all of them, and it is sends that cost.
    ///
    /// A link that still owes its answer to an earlier flight is not waited for. Nor is one that sends with a
    /// doorbell, which costs too little to be worth saving.
    pub fn gather(&mut self, is_shared: bool) {
        let costly = self.costly();
        let verbs: usize = costly.iter().map(|id| self.lines[id.index()].backlog.sent).sum();
        if (verbs < LEAST_GATHERED_VERBS && !is_shared) || self.is_gathering() {
            return;
        }
        for id in costly.iter() {
            let Line { backlog, due, .. } = &mut self.lines[id.index()];
            if backlog.sent > 0 && backlog.retired >= *due {
                *due = backlog.retired + backlog.sent as u64;
                self.awaited.insert(id);
            }
        }
    }

    /// The links that have verbs, and send them by a system call.
    #[inline]
    fn costly(&self) -> LinkSet {
        let is_costly = |id: &LinkId| match &self.lines[id.index()].state {
            State::Open(link) => link.sends_by_system_call(),
            _ => false,
        };
        self.busy.iter().filter(is_costly).collect()
    }

    /// Whether there is such a link.
    #[inline]
    pub fn awaits_system_calls(&self) -> bool {
        !self.costly().is_empty()
    }

    /// Whether a flight is being gathered.
    #[inline]
    pub fn is_gathering(&self) -> bool {
        !self.awaited.is_empty()
    }

    /// Waits no longer for the flight. Whoever gathers must call this now and then.
    pub fn stop_gathering(&mut self) {
        self.awaited = LinkSet::default();
    }

    pub(super) fn note_answers(&mut self) {
        let is_owing = |id: &LinkId| {
            let line = &self.lines[id.index()];
            line.backlog.retired < line.due
        };
        self.awaited = self.awaited.iter().filter(is_owing).collect();
    }
}
