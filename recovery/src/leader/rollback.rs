//! Giving up a cluster that has lost data, for an empty one that an archive loads.
//!
//! The new cluster has a new id, so nothing that was said or done in the old one can reach it. Its
//! memory nodes start again empty, and its clients fail for good.

use std::sync::Arc;

use pandora_control::{ClusterId, Durability, Load, Node, Terms, View};
use pandora_marks::mark;

use super::archives::heard_archives;
use super::failures::Outage;
use super::{Context, Leader};

/// How many replaced clusters a view remembers. A process of an earlier one is merely refused.
const MAX_FORERUNNERS: usize = 64;

impl Leader {
    /// The terms of the rollback that needs no operator, if one is due.
    pub(super) fn due_rollback(&self, cx: &Context<'_>) -> Option<Terms> {
        let durability = &self.view.durability;
        if !self.established {
            return None;
        }
        let has_lost_loader =
            matches!(durability.load, Some(Load::Running(id, _)) if self.view.member(id).is_none());
        match (&self.outage, durability.terms()) {
            (Some(outage), Some(_)) if self.may_load_go_on(outage, cx) => {
                mark!("load-outlasts-cut");
                None
            }
            // No client has been let in, so nothing is lost by starting again.
            (Some(_), Some(terms)) => {
                mark!("data-lost-before-first-load" if durability.is_unclaimed());
                Some(terms)
            }
            (None, terms) => terms.filter(|_| has_lost_loader),
            (Some(outage), None) => {
                let mut failed = outage.failed.iter().filter_map(|&id| self.view.node(id));
                let are_gone = failed.all(|node| self.has_successor(node, cx));
                (are_gone && self.hears_current_archive(cx)).then_some(Terms::Current)
            }
        }
    }

    /// Whether a load is under way, and the `outage` may only be a cut of this monitor.
    fn may_load_go_on(&self, outage: &Outage, cx: &Context<'_>) -> bool {
        let mut failed = outage.failed.iter().filter_map(|&id| self.view.node(id));
        matches!(self.view.durability.load, Some(Load::Running(..)))
            && cx.detector.was_deaf()
            && !failed.any(|node| self.is_dead(node, cx) || self.has_successor(node, cx))
    }

    /// Whether a later node has been reached at the address of `node`, which must then be gone.
    fn has_successor(&self, node: &Node, cx: &Context<'_>) -> bool {
        let is_later =
            |other: &&Node| other.id > node.id && other.offer.address == node.offer.address;
        let mut later = self.view.live_nodes().filter(is_later);
        !cx.detector.hears(node.offer.token) && later.next().is_some()
    }

    fn hears_current_archive(&self, cx: &Context<'_>) -> bool {
        let current = &self.view.durability.current;
        heard_archives(&self.view, cx).iter().any(|it| current.contains(&it.report.folder.id))
    }

    /// Acts on an operator's command, unless it has to wait. Says whether it has been carried out,
    /// or why it will not be.
    pub(crate) fn roll_back(
        &mut self,
        is_forced: bool,
        cx: &mut Context<'_>,
    ) -> Result<bool, String> {
        if !self.established
            || self.writing.is_some()
            || self.is_behind(cx)
            || !cx.detector.has_quorum()
        {
            return Ok(false);
        }
        let terms = if is_forced { Terms::Forced } else { Terms::AnyCurrent };
        match self.view.durability.load {
            Some(Load::Awaiting(old)) if old == terms || old == Terms::Forced => Ok(true),
            Some(Load::Awaiting(Terms::AllFellows)) if !is_forced => {
                Err(self.load_under_way(cx).expect("a load is awaited"))
            }
            Some(Load::Awaiting(_)) => {
                self.check_archives(is_forced, cx)?;
                let mut next = View::clone(&self.view);
                // Otherwise it would return to the empty database that an archive has followed.
                if next.durability.is_unclaimed() && next.durability.changes > 0 {
                    next.durability.lineage = self.offered_lineage(cx).ok_or(NO_ARCHIVE)?;
                }
                next.durability.load = Some(Load::Awaiting(terms));
                self.write(next.into(), cx);
                Ok(false)
            }
            Some(Load::Running(..)) => Ok(true),
            _ if self.outage.is_none() => {
                Err("the cluster has lost no data, so there is nothing to roll back".into())
            }
            _ => {
                self.check_archives(is_forced, cx)?;
                self.replace_cluster(terms, cx);
                Ok(false)
            }
        }
    }

    /// Fails unless there is an archive to roll back to.
    fn check_archives(&self, is_forced: bool, cx: &Context<'_>) -> Result<(), String> {
        if heard_archives(&self.view, cx).is_empty() {
            return Err(NO_ARCHIVE.into());
        }
        if !is_forced && !self.hears_current_archive(cx) {
            let why = "none of the archives that are running was current when the data was lost, so \
                synced commits may be missing from them. Start one that was, or add --force";
            return Err(why.into());
        }
        Ok(())
    }

    /// What to add to the account of an outage, in a cluster that has had an archive.
    pub(super) fn advice_to_roll_back(view: &View) -> Option<&'static str> {
        let advice = "start memory nodes at the same addresses, and an archive that was current, or run \
            `pandora rollback`; the cluster then returns to the archive's last cut";
        (view.durability.changes > 0).then_some(advice)
    }

    /// Begins to lead an empty cluster in place of this one.
    pub(super) fn replace_cluster(&mut self, terms: Terms, cx: &mut Context<'_>) {
        assert!(self.writing.is_none(), "the view changes one step at a time");
        tracing::warn!("the cluster starts again empty, to be loaded from an archive");
        let old = &self.view;
        let mut forerunners = old.durability.forerunners.clone();
        forerunners.push(old.cluster);
        forerunners.drain(..forerunners.len().saturating_sub(MAX_FORERUNNERS));
        let cluster = ClusterId(cx.net.random());
        // If it knows of no folder, it has no database to return to, and takes any that is offered.
        let has_past = !old.durability.is_unclaimed() || old.durability.changes > 0;
        let past = if has_past { old.durability.clone() } else { Durability::new(cluster) };
        let durability = Durability {
            forerunners,
            load: Some(Load::Awaiting(terms)),
            is_archived: false,
            attached: Vec::new(),
            ..past
        };
        let view = View {
            serial: old.serial,
            term: old.term,
            next_process: old.next_process,
            next_node: old.next_node,
            monitors: old.monitors,
            durability,
            ..View::new(cluster, old.replicas)
        };
        *self = Leader::new(Some(Arc::new(view)), cx);
    }

    /// Whether a process that was a member of the other `cluster` can be told that it is gone for good.
    /// If it was not rolled back, its memory nodes must have had time to come, and new ones have.
    pub(super) fn has_replaced(&self, cluster: ClusterId, cx: &Context<'_>) -> bool {
        let view = &self.view;
        let has_own_nodes =
            view.up_nodes().filter(|node| cx.detector.hears(node.offer.token)).count()
                >= view.replicas.into();
        let may_be_salvaged = !cx.detector.is_settled() || self.advice_to_salvage(cx).is_some();
        view.durability.forerunners.contains(&cluster) || (has_own_nodes && !may_be_salvaged)
    }
}

const NO_ARCHIVE: &str =
    "no archive is running; start `pandora archive` on the cluster's folder first";
