//! A lane's links: opening them, closing them, and noticing that they have broken.

use std::time::Duration;

use pandora_control::{Dialer, NodeId, ProcessId, View};
use pandora_rdma::{Caller, LinkId, LinkSet, Port};

use super::Session;

/// A port, and what its links lead to.
#[derive(Default)]
pub(super) struct Links {
    pub(super) port: Port,
    /// The node behind each open link.
    dialled: Vec<(LinkId, NodeId)>,
    /// Whether `dialled` has every node of the session. A lane that is never used opens no link.
    is_complete: bool,
    /// Links to nodes that the closing epoch has lost.
    removed: LinkSet,
    /// The port's broken links, as of the last [`Links::take_newly_broken`].
    known_broken: LinkSet,
    /// The lane's busy time at which to look for silent links again.
    next_audit: Duration,
}

impl Links {
    #[inline]
    pub(super) fn are_dialled(&self) -> bool {
        self.is_complete
    }

    /// Opens those of the session's links that are not open yet.
    #[cold]
    pub(super) fn dial(&mut self, session: &Session, dialer: &dyn Dialer) {
        self.dial_all(&session.view, session.author.process, dialer);
        self.is_complete = true;
    }

    /// Opens a link to each node of `view` that has none.
    pub(super) fn dial_all(&mut self, view: &View, process: ProcessId, dialer: &dyn Dialer) {
        for node in view.live_nodes() {
            if !self.dialled.contains(&(node.link, node.id)) {
                dialer.dial(&mut self.port, view.cluster, node, Caller::Process(process));
                self.dialled.push((node.link, node.id));
            }
        }
    }

    /// For a new session, which may have more nodes.
    pub(super) fn expect_new_nodes(&mut self) {
        self.is_complete = false;
    }

    /// Closes the links to nodes that `view` has removed, and excuses the verbs that fail on them.
    pub(super) fn close_removed(&mut self, view: &View) {
        for (link, _) in self.dialled.extract_if(.., |(_, node)| view.node(*node).is_none()) {
            self.port.close(link);
            self.removed.insert(link);
        }
    }

    /// For an epoch that is open, in which a removed node's link may lead to another.
    pub(super) fn forget_removed(&mut self) {
        self.removed = LinkSet::default();
    }

    pub(super) fn close_all(&mut self) {
        for (link, _) in self.dialled.drain(..) {
            self.port.close(link);
        }
    }

    /// Whether a batch that failed on `failed` has still reached every node that counts.
    #[inline]
    pub(super) fn excuses(&self, failed: LinkSet) -> bool {
        failed.without(self.removed).is_empty()
    }

    #[inline]
    pub(super) fn are_sound(&self) -> bool {
        self.port.broken().is_empty()
    }

    /// Breaks the links that have had verbs, and no answer, for `patience` of the lane's busy time.
    pub(super) fn break_silent(&mut self, busy_time: Duration, patience: Duration) {
        if busy_time >= self.next_audit {
            self.next_audit = busy_time + patience;
            self.port.break_stalled();
        }
    }

    /// If the set of broken links has changed since the last call, those that have joined it.
    #[inline]
    pub(super) fn take_newly_broken(&mut self) -> Option<LinkSet> {
        let broken = self.port.broken();
        if broken == self.known_broken {
            return None;
        }
        let known = std::mem::replace(&mut self.known_broken, broken);
        Some(broken.without(known))
    }
}
