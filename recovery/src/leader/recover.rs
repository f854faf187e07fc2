//! Recovery, once a failure is detected: terminate links, replay, notify.

use std::pin::Pin;
use std::task::{Context as TaskContext, Poll, Waker};

use pandora_control::{Epoch, Incident, NodeReport, ProcessId, Subject, Time, Verdict, View};
use pandora_marks::{mark, planted};
use pandora_txn::LEASE;
use pandora_txn::log::SPILL_SLOT;

use super::{Context, Leader, Step, record, supply};
use crate::detector::Detector;
use crate::planner;
use crate::remote::LinkFailed;
use crate::replay::{Guard, replay};

/// The verdicts that the view keeps: enough for every member to be evicted at once.
const MAX_VERDICTS: usize = 256;
const MAX_VERDICT_ENTRIES: usize = 4096;

/// One run of the replay.
pub(super) struct Replay {
    guard: Guard,
    state: State,
    next_link_audit: Time,
}

enum State {
    Running(Pin<Box<dyn Future<Output = Result<Vec<Verdict>, LinkFailed>> + Send>>),
    Done(Vec<Verdict>, Time),
}

impl Replay {
    pub(super) fn is_running(&self) -> bool {
        matches!(self.state, State::Running(_))
    }
}

impl Leader {
    /// Takes recovery as far as it can go, and returns the view that ends one, if one has ended.
    pub(super) fn recover(&mut self, cx: &mut Context<'_>) -> Option<Step> {
        if self.replay.is_none() {
            let fenced = self.terminate_links(cx)?;
            if self.view.closing {
                if !planted!("replay-before-barrier") || fenced.len() < self.evictions.len() {
                    self.pass_barrier(&fenced, cx)?;
                }
                // Live members keep their latches through a soft barrier, and so do dead ones.
                let is_soft = self.view.soft_barrier.is_some();
                let guard = if is_soft { Guard::Latch } else { Guard::None };
                mark!("replay-in-soft-barrier" if is_soft && !fenced.is_empty());
                mark!("replay-in-hard-barrier" if !is_soft && !fenced.is_empty());
                let replayed = if planted!("epoch-before-replay") { Vec::new() } else { fenced };
                self.begin_replay(replayed, guard, cx);
            } else if !fenced.is_empty() {
                self.begin_replay(fenced, Guard::Latch, cx);
            }
        }
        if planted!("replay-before-barrier") && self.view.closing {
            self.pass_barrier_after_replay(cx)?;
        }
        let Replay { guard, state, .. } = self.replay.take_if(|replay| !replay.is_running())?;
        let State::Done(verdicts, replayed) = state else { unreachable!("it is not running") };
        Some(self.notify(verdicts, guard, replayed, cx))
    }

    /// The evicted members of which every node has confirmed that no verb can take effect. `None`
    /// until every node has confirmed that of earlier leaders too.
    fn terminate_links(&mut self, cx: &Context<'_>) -> Option<Vec<ProcessId>> {
        let reports = self.fenced_nodes(cx.detector)?;
        let mut fenced = Vec::new();
        for (&id, eviction) in &mut self.evictions {
            let is_revoked = reports.iter().all(|report| report.revoked.contains(&id));
            if is_revoked || planted!("replay-before-revocation") {
                let due = *eviction.fenced.get_or_insert(cx.now) + cx.settings.replay_delay;
                if eviction.clean || cx.now >= due {
                    fenced.push(id);
                } else {
                    self.wake = self.wake.min(due);
                }
            }
        }
        Some(fenced)
    }

    /// The reports of all nodes, if each has cut off every earlier term.
    pub(super) fn fenced_nodes<'a>(&self, detector: &'a Detector) -> Option<Vec<&'a NodeReport>> {
        let report = |node| detector.node(node).filter(|r| r.fenced_below >= self.view.term);
        self.view.live_nodes().map(report).collect()
    }

    /// `Some` once every member has acknowledged the barrier, or has been fenced and can no longer
    /// return what it reads from a removed node.
    fn pass_barrier(&mut self, fenced: &[ProcessId], cx: &Context<'_>) -> Option<()> {
        let mut leases_end = Time(0);
        for member in self.view.members.iter().filter(|member| !self.has_finished(member, cx)) {
            let eviction =
                self.evictions.get(&member.id).filter(|_| fenced.contains(&member.id))?;
            if self.view.is_removing_nodes() && !eviction.clean {
                leases_end = leases_end.max(eviction.fenced? + LEASE);
            }
        }
        if cx.now < leases_end && !planted!("epoch-before-lease-ends") {
            mark!("epoch-waits-for-lease");
            self.wake = self.wake.min(leases_end);
            return None;
        }
        self.open_incidents.iter_mut().for_each(|incident| incident.fenced = cx.now);
        Some(())
    }

    /// Only a planted bug does this.
    fn pass_barrier_after_replay(&mut self, cx: &Context<'_>) -> Option<()> {
        let State::Done(verdicts, _) = &self.replay.as_ref()?.state else { return None };
        let replayed = Vec::from_iter(verdicts.iter().map(|verdict| verdict.process));
        if replayed.len() != self.evictions.len() {
            self.replay = None;
            return None;
        }
        self.pass_barrier(&replayed, cx)
    }

    fn begin_replay(&mut self, processes: Vec<ProcessId>, guard: Guard, cx: &Context<'_>) {
        assert!(self.replay.is_none(), "one replay runs at a time");
        let state = State::Running(Box::pin(replay(
            self.links.remote.clone(),
            self.view.clone(),
            processes,
            guard,
        )));
        self.replay = Some(Replay { guard, state, next_link_audit: cx.now });
        self.run_replay(cx);
    }

    pub(super) fn run_replay(&mut self, cx: &Context<'_>) {
        let Some(Replay { state: State::Running(future), next_link_audit, .. }) = &mut self.replay
        else {
            return;
        };
        match future.as_mut().poll(&mut TaskContext::from_waker(Waker::noop())) {
            Poll::Ready(Ok(verdicts)) => {
                self.links.note_success();
                self.replay.as_mut().expect("it is running").state =
                    State::Done(verdicts, cx.net.now());
            }
            Poll::Ready(Err(LinkFailed)) => {
                mark!("replay-cut-short");
                self.replay = None;
                self.wake = self.wake.min(cx.now + cx.settings.suspect_after / 100);
            }
            Poll::Pending if cx.now >= *next_link_audit => {
                *next_link_audit = cx.now + self.view.verb_patience(cx.settings.patience());
                self.links.remote.port().break_stalled();
            }
            Poll::Pending => {}
        }
    }

    /// The view without the replayed members, which frees their log areas and makes their latches
    /// stray. After a barrier it also opens the next epoch.
    fn notify(
        &mut self,
        verdicts: Vec<Verdict>,
        guard: Guard,
        replayed: Time,
        cx: &Context<'_>,
    ) -> Step {
        let is_hard = self.view.closing && self.view.soft_barrier.is_none();
        assert_eq!(guard == Guard::None, is_hard, "only a hard barrier lifts the guard");
        let mut next = View::clone(&self.view);
        let mut incidents = Vec::new();
        // The spill slot is soon another's, so a second replay would give another verdict.
        let mut entries = verdicts.iter().flat_map(|verdict| &verdict.committed);
        let must_be_kept = self.view.closing || entries.any(|entry| entry.slot == SPILL_SLOT);
        for verdict in verdicts {
            let at = next.members.iter().position(|member| member.id == verdict.process);
            let member = next.members.remove(at.expect("only a replay ends a membership"));
            let eviction = &self.evictions[&member.id];
            assert!(eviction.fenced.is_some(), "a log is read only after its links are terminated");
            next.frozen_by.take_if(|id| *id == member.id);
            // It may have dropped a table.
            next.caches_since = Epoch(next.epoch.0 + 1);
            if !eviction.clean {
                incidents.push(Incident {
                    fenced: eviction.fenced.unwrap_or(replayed),
                    entries: verdict.committed.len() as u32,
                    ..record::incident(
                        Subject::Compute(member.id),
                        member.applicant.pid,
                        eviction.detected,
                    )
                });
                next.verdicts.push_back(verdict);
            }
        }
        let entries = |view: &View| {
            view.verdicts.iter().map(|verdict| verdict.committed.len()).sum::<usize>()
        };
        while next.verdicts.len() > MAX_VERDICTS || entries(&next) > MAX_VERDICT_ENTRIES {
            next.verdicts.pop_front();
        }

        if self.view.closing {
            next = planner::open(&next, &self.outlook.ready, self.wants_growth(cx));
            self.open_archives(&mut next, cx);
            supply::fit(&mut next, cx);
            self.open_snapshots(&mut next, cx);
            let freezer = self.freezer(cx).filter(|&id| next.member(id).is_some());
            next.frozen_by = next.frozen_by.or(freezer);
            incidents.extend(
                self.open_incidents.extract_if(.., |i| matches!(i.subject, Subject::Memory(_))),
            );
        }
        incidents.iter_mut().for_each(|incident| incident.replayed = replayed);
        Step { view: next, incidents, must_be_kept }
    }
}
