//! Who may no longer use the region, and which of them have yet to stop.

use std::collections::BTreeSet;
use std::time::Duration;

use pandora_control::{ProcessId, Roster, Term, Time};
use pandora_rdma::{Caller, Export};

/// A running batch usually ends within microseconds, but a frozen one may never.
const POLL_LEAST: Duration = Duration::from_micros(50);
const POLL_MOST: Duration = Duration::from_millis(10);

/// Only ever bars more callers, yet holds no more than the members.
pub(super) struct Fence {
    term: Term,
    roster: Roster,
    /// Members that have been named in orders. Once one has left, the roster bars it.
    named: BTreeSet<ProcessId>,
    /// Barred callers that may still have a verb take effect.
    running: Vec<Caller>,
    /// The wait after the next look at the region, if one is needed.
    poll_after: Option<Duration>,
}

impl Fence {
    pub(super) fn new() -> Fence {
        Fence {
            term: Term(0),
            roster: Roster { next_process: ProcessId(0), members: Vec::new() },
            named: BTreeSet::new(),
            running: Vec::new(),
            poll_after: None,
        }
    }

    pub(super) fn bars(&self, caller: Caller) -> bool {
        match caller {
            Caller::Process(process) => {
                self.roster.has_left(process) || self.named.contains(&process)
            }
            Caller::Monitor(term) => term < self.term,
        }
    }

    /// Bars more callers. What is reported holds again only after [`Fence::enforce`].
    pub(super) fn raise(&mut self, term: Term, roster: &Roster, revoke: &[ProcessId]) {
        // Merged rather than replaced, so that an older roster could not let anyone back in.
        let listed = self.roster.members.iter().chain(&roster.members).copied();
        let members: BTreeSet<_> =
            listed.filter(|&p| !self.roster.has_left(p) && !roster.has_left(p)).collect();
        self.roster.members = members.into_iter().collect();
        self.roster.next_process = self.roster.next_process.max(roster.next_process);
        self.named.extend(revoke);
        // Not the merged roster: a leader that has salvaged may name one that another said had left.
        self.named.retain(|&process| !roster.has_left(process));
        self.raise_term(term);
    }

    /// Bars the monitors of lower terms.
    pub(super) fn raise_term(&mut self, term: Term) {
        assert!(term >= self.term, "a term that has been barred stays barred");
        self.term = term;
        self.poll_after = Some(POLL_LEAST);
    }

    /// Cuts off the links of barred callers. Returns when to call again.
    pub(super) fn enforce(&mut self, region: &mut impl Export, now: Time) -> Time {
        let Some(pause) = self.poll_after else { return Time::NEVER };
        self.running = region.revoke(&|caller| self.bars(caller));
        if self.running.is_empty() {
            self.poll_after = None;
            return Time::NEVER;
        }
        self.poll_after = Some(POLL_MOST.min(pause + pause / 4));
        now + pause
    }

    pub(super) fn fenced_below(&self) -> Term {
        self.running.iter().fold(self.term, |lowest, caller| match caller {
            Caller::Monitor(term) => lowest.min(*term),
            Caller::Process(_) => lowest,
        })
    }

    /// The named members that may still be running a batch, and the others.
    pub(super) fn waiting_and_revoked(&self) -> (Vec<ProcessId>, Vec<ProcessId>) {
        self.named.iter().partition(|&&process| self.running.contains(&Caller::Process(process)))
    }
}
