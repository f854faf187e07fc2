//! When members may be shown a view.
//!
//! Every memory node keeps a copy of the view, for a monitor to salvage if the store is lost. That
//! copy must not lack anything that a member has acted on, so a view is shown only once every node
//! has it. The exception is the view that ends a compute node's recovery, which is in a hurry: a
//! salvage that misses it replays that log again, to the same effect.

use std::sync::Arc;

use pandora_control::{Serial, View};

use super::{Context, Leader};
use crate::store::format;

/// A stored view.
#[derive(Clone)]
pub(super) struct Edition {
    pub(super) whole: Arc<View>,
    /// Without the verdicts, which can be most of a view, and which only the evicted need.
    pub(super) lean: Arc<View>,
    /// The view that all nodes must keep before this one is shown.
    needs: Serial,
}

#[derive(Default)]
pub(super) struct Publication {
    /// What members are shown.
    pub(super) shown: Option<Edition>,
    /// The next to be shown. It is not replaced while it waits, or a stream of views could keep
    /// all of them from being shown.
    next: Option<Edition>,
    latest: Option<Edition>,
    /// The latest, as memory nodes keep it, once one has needed it.
    encoded: Option<Arc<[u8]>>,
}

impl Publication {
    /// Takes note of a view that has been stored.
    pub(super) fn add(&mut self, view: &Arc<View>, must_be_kept: bool) {
        let needs = match &self.latest {
            Some(latest) if !must_be_kept => latest.needs,
            _ => view.serial,
        };
        let lean = Arc::new(View { verdicts: Default::default(), ..View::clone(view) });
        let edition = Edition { whole: view.clone(), lean, needs };
        self.next.get_or_insert_with(|| edition.clone());
        self.latest = Some(edition);
        self.encoded = None;
    }

    /// The latest view, as memory nodes keep it.
    pub(super) fn encoded(&mut self) -> Arc<[u8]> {
        let latest = self.latest.as_ref().expect("a leader stores a view before it gives orders");
        self.encoded.get_or_insert_with(|| format::encode(&latest.lean).into()).clone()
    }

    /// Shows the latest view that may be, when every node has the view `kept` or a later one.
    fn advance(&mut self, kept: Serial) {
        if self.latest.as_ref().is_some_and(|latest| latest.needs <= kept) {
            if self.next.take().is_some() {
                self.shown = self.latest.clone();
            }
        } else if let Some(next) = self.next.take_if(|next| next.needs <= kept) {
            self.shown = Some(next);
            self.next = self.latest.clone();
        }
    }
}

impl Leader {
    pub(super) fn publish(&mut self, cx: &Context<'_>) {
        self.publication.advance(self.kept_by_all(cx));
    }

    /// The latest of this leader's views that every node is known to keep.
    pub(super) fn kept_by_all(&self, cx: &Context<'_>) -> Serial {
        let kept = |node| {
            let kept = cx.detector.node(node).map(|report| report.kept);
            let ours = kept.filter(|kept| kept.tenure == self.view.id().tenure);
            ours.map_or(Serial(0), |kept| kept.serial)
        };
        self.view.live_nodes().map(kept).min().unwrap_or(self.view.serial)
    }

    /// Whether members are shown the latest view.
    pub(super) fn is_published(&self) -> bool {
        self.publication.shown.as_ref().is_some_and(|shown| shown.whole.serial == self.view.serial)
    }
}
