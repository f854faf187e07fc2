//! Deals a run's faults, and follows their recoveries.

use std::collections::VecDeque;
use std::time::Duration;

use pandora_control::{Incident, Status, Subject, Time};

use super::fleet::Fleet;
use super::{Action, Cluster, Fault, Plan, Target, incidents, stall, wait_for};
use crate::error::ensure;
use crate::{Error, Result, summary};

/// The leader keeps only its latest incidents, and forgets them all when it dies.
const ASK_EVERY: Duration = Duration::from_millis(100);
/// How often it is asked while no fault is known, on a cluster where somebody else may cause one.
const WATCH_EVERY: Duration = Duration::from_millis(500);
/// How long the monitors may take to elect a leader.
const ELECTION: Duration = Duration::from_secs(5);
/// How long the leader may take to recover from a death before the run fails.
const RECOVERY_LIMIT: Duration = Duration::from_secs(30);
/// How long one memory node's replicas may take to move.
const REPLACEMENT_LIMIT: Duration = Duration::from_secs(600);
/// How far past the new view a stall still counts as the fault's.
const AFTERMATH: Duration = Duration::from_millis(20);

/// A signal that has been sent, or a failure that the leader has seen.
struct Blow {
    /// `None` if it was not of this run's making.
    action: Option<Action>,
    target: Target,
    pid: u32,
    post: Option<usize>,
    at: Time,
    /// When the victim was resumed, or its replacement was whole.
    until: Time,
    incident: Option<Incident>,
}

pub struct Saboteur<'a> {
    plan: &'a Plan,
    start: Time,
    /// Soonest first, and whether the victim is started again.
    pending: VecDeque<(Fault, bool)>,
    /// The pauses and cuts that have yet to end, as places in `blows`, soonest first.
    paused: VecDeque<usize>,
    /// The memory nodes still to be replaced, and which is being replaced since when.
    doomed: VecDeque<u32>,
    replacing: Option<(u32, Time)>,
    next_post: usize,
    /// The leader's latest answer, and when it came.
    status: Status,
    asked: Time,
    blows: Vec<Blow>,
}

impl Blow {
    /// A pause or a cut may be too short to be noticed, and a drain is no failure.
    fn is_recovering(&self) -> bool {
        matches!(self.action, Some(Action::Kill) | None)
            && self.target != Target::All
            && self.incident.as_ref().is_none_or(|i| i.notified.is_none())
    }

    fn is_of(&self, incident: &Incident) -> bool {
        self.incident.as_ref().is_some_and(|known| known.subject == incident.subject)
    }

    fn caused(&self, incident: &Incident, now: Time) -> bool {
        let same_victim = match incident.subject {
            Subject::Monitor(_) => self.target == Target::Monitor,
            _ => incident.pid == self.pid,
        };
        self.action.is_some() && same_victim && (self.at..=now).contains(&incident.detected)
    }
}

impl<'a> Saboteur<'a> {
    pub fn new(plan: &'a Plan, start: Time, cluster: &dyn Cluster) -> Result<Saboteur<'a>> {
        let mut pending: Vec<_> = plan.faults.iter().map(|&fault| (fault, plan.restart)).collect();
        if let Some(mttf) = plan.mttf {
            let times = (0..).map(|index| (index, mttf / 2 + mttf * index));
            pending.extend(times.take_while(|&(_, at)| at < plan.duration).map(|(index, at)| {
                // Strict alternation would tie each kind to one of two compute nodes.
                let pause = plan.mttf_pauses && matches!(index % 4, 1 | 2);
                let action = if pause { Action::Pause } else { Action::Kill };
                (Fault { action, target: Target::Compute, at }, true)
            }));
        }
        pending.sort_by_key(|(fault, _)| fault.at);
        let status = cluster.status()?;
        let doomed = match plan.replace_memory {
            Some(_) => status.view.live_nodes().map(|node| node.offer.pid).collect(),
            None => VecDeque::new(),
        };
        Ok(Saboteur {
            plan,
            start,
            pending: pending.into(),
            paused: VecDeque::new(),
            doomed,
            replacing: None,
            next_post: 0,
            status,
            asked: start,
            blows: Vec::new(),
        })
    }

    pub fn is_done(&self) -> bool {
        self.pending.is_empty() && self.doomed.is_empty() && self.replacing.is_none()
    }

    /// Does what is due, and returns when to be called again.
    pub fn act(&mut self, cluster: &mut dyn Cluster, fleet: &mut Fleet<'_>) -> Result<Time> {
        let now = Time::real();
        while let Some(blow) = self.paused.pop_front_if(|blow| self.blows[*blow].until <= now) {
            self.relieve(cluster, fleet, blow)?;
            self.blows[blow].post.into_iter().try_for_each(|post| fleet.fill(cluster, post))?;
        }
        let unsettled = |blow: &Blow| blow.is_recovering() || now < blow.until + 2 * ASK_EVERY;
        let curious = self.blows.iter().any(unsettled) || self.plan.replace_memory.is_some();
        // With no leader a question blocks, and would hold up whatever is due next.
        let electing = |blow: &Blow| {
            blow.target == Target::Monitor && now < blow.until.max(blow.at + ELECTION)
        };
        let hurried = self.due().is_some() && self.blows.iter().any(electing);
        if !cluster.is_local() && now >= self.asked + if curious { ASK_EVERY } else { WATCH_EVERY }
        {
            // The user may have killed the leader.
            let _ = self.ask(cluster);
            self.asked = Time::real();
        } else if curious && !hurried && now >= self.asked + ASK_EVERY {
            self.ask(cluster)?;
            self.replace_next(cluster)?;
        }
        if let Some(&(fault, restart)) = self.pending.front()
            && self.start + fault.at <= now
        {
            let dealt = match fault.target {
                Target::Compute => self.strike_compute(cluster, fleet, fault.action, restart)?,
                Target::All => self.strike_all(cluster, fleet).map(|()| true)?,
                _ if self.must_wait_for_leader(fault, restart) => false,
                target => {
                    self.strike_server(cluster, fault.action, target, restart).map(|()| true)?
                }
            };
            if dealt {
                self.pending.pop_front();
            }
        }
        Ok(self.due().unwrap_or(Time::NEVER).max(now + Duration::from_millis(1)))
    }

    /// Such a fault would block this thread, which is the one that ends the leader's cut.
    fn must_wait_for_leader(&self, fault: Fault, restart: bool) -> bool {
        let needs_it = fault.target == Target::Monitor || (restart && fault.action != Action::Cut);
        needs_it && self.paused.iter().any(|&blow| self.blows[blow].target == Target::Monitor)
    }

    /// When the next signal is to be sent.
    fn due(&self) -> Option<Time> {
        let fault = self.pending.front().map(|(fault, _)| self.start + fault.at);
        fault.into_iter().chain(self.paused.front().map(|&blow| self.blows[blow].until)).min()
    }

    fn note(&mut self, action: Action, target: Target, pid: u32, post: Option<usize>) -> Time {
        let at = Time::real();
        let until = match action {
            Action::Pause => at + self.plan.pause_for,
            Action::Cut => at + self.plan.cut_for,
            Action::Kill | Action::Drain => at,
        };
        if matches!(action, Action::Pause | Action::Cut) {
            let place = self.paused.partition_point(|&blow| self.blows[blow].until <= until);
            self.paused.insert(place, self.blows.len());
        }
        // Asking at once would compete with the recovery that is being timed.
        self.asked = self.asked.max(Time(at.0.saturating_sub(ASK_EVERY.as_nanos() as u64 / 2)));
        self.blows.push(Blow {
            action: Some(action),
            target,
            pid,
            post,
            at,
            until,
            incident: None,
        });
        at
    }

    /// Returns false if every compute node is paused or still starting.
    fn strike_compute(
        &mut self,
        cluster: &dyn Cluster,
        fleet: &mut Fleet<'_>,
        action: Action,
        restart: bool,
    ) -> Result<bool> {
        ensure!(!fleet.is_empty(), Failed, "no compute node is left for the next fault");
        let posts = self.plan.compute_nodes as usize;
        let mut in_turn = (0..posts).map(|step| (self.next_post + step) % posts);
        let Some((post, pid)) = in_turn.find_map(|post| Some((post, fleet.running(post)?))) else {
            return Ok(false);
        };
        self.next_post = post + 1;
        self.note(action, Target::Compute, pid, Some(post));
        if action != Action::Kill {
            fleet.set_paused(post, action, true)?;
        } else {
            fleet.kill(post);
            if restart {
                fleet.fill(cluster, post)?;
            }
        }
        Ok(true)
    }

    fn strike_all(&mut self, cluster: &mut dyn Cluster, fleet: &mut Fleet<'_>) -> Result<()> {
        self.note(Action::Kill, Target::All, 0, None);
        cluster.kill_all()?;
        fleet.kill_all();
        self.paused.clear();
        cluster.reboot()?;
        self.blows.last_mut().expect("it was just noted").until = Time::real();
        (0..self.plan.compute_nodes as usize).try_for_each(|post| fleet.fill(cluster, post))?;
        self.ask(cluster)
    }

    fn victim(&self, target: Target) -> Option<u32> {
        let Status { monitors, view, archives, .. } = &self.status;
        let harmed = self.blows.iter().filter(|blow| blow.action != Some(Action::Cut));
        let harmed = harmed.chain(self.paused.iter().map(|&blow| &self.blows[blow]));
        let alive = |pid: &u32| harmed.clone().all(|blow| blow.pid != *pid);
        match target {
            Target::Monitor => monitors.iter().find(|m| m.leader).map(|m| m.pid),
            Target::Archive => archives.iter().map(|archive| archive.pid).find(alive),
            _ => view.live_nodes().map(|node| node.offer.pid).find(alive),
        }
    }

    fn strike_server(
        &mut self,
        cluster: &mut dyn Cluster,
        action: Action,
        target: Target,
        restart: bool,
    ) -> Result<()> {
        if target == Target::Monitor || self.victim(target).is_none() {
            self.ask(cluster)?;
        }
        let pid = self.victim(target);
        let pid = pid.ok_or_else(|| {
            Error::Failed(format!("no {} node is left for the next fault", name(target)))
        })?;
        self.note(action, target, pid, None);
        cluster.signal(pid, action.signal(true))?;
        match target {
            _ if action == Action::Cut => Ok(()),
            // Without a majority of monitors, nobody could join to verify the data.
            Target::Monitor if restart || self.status.monitors.len() < 3 => cluster.restart(pid),
            Target::Archive if restart || self.plan.sync_commits => cluster.restart(pid),
            Target::Memory if restart => cluster.add_memory_node(),
            _ => Ok(()),
        }
    }

    /// Once the last node to be replaced is gone and the cluster whole, begins on the next.
    fn replace_next(&mut self, cluster: &mut dyn Cluster) -> Result<()> {
        let status = &self.status;
        if let Some((pid, since)) = self.replacing {
            if !status.healthy || status.view.nodes.iter().any(|node| node.offer.pid == pid) {
                let (late, notes) =
                    (Time::real() - since > REPLACEMENT_LIMIT, status.notes.join("; "));
                ensure!(!late, Failed, "memory node {pid} has not been replaced: {notes}");
                return Ok(());
            }
            self.replacing = None;
            let blows = self.blows.iter_mut().filter(|blow| blow.pid == pid);
            blows.for_each(|blow| blow.until = self.asked);
        } else if let Some(action) = self.plan.replace_memory
            && let Some(pid) = self.doomed.pop_front()
        {
            cluster.add_memory_node()?;
            self.replacing = Some((pid, self.note(action, Target::Memory, pid, None)));
            cluster.signal(pid, action.signal(true))?;
        }
        Ok(())
    }

    /// Gives each incident to the latest blow that can have caused it. On a cluster that is not the run's own, any
    /// other is a fault too.
    fn ask(&mut self, cluster: &dyn Cluster) -> Result<()> {
        self.status = incidents::ask(cluster)?;
        self.asked = Time::real();
        for incident in &self.status.incidents {
            if let Some(blow) =
                self.blows.iter_mut().rfind(|blow| blow.caused(incident, self.asked))
                && blow.incident.as_ref().is_none_or(|known| known.subject == incident.subject)
            {
                blow.incident = Some(incident.clone());
            } else if let Some(blow) = self.blows.iter_mut().find(|blow| blow.is_of(incident)) {
                blow.incident = Some(incident.clone());
            } else if !cluster.is_local() && incident.detected >= self.start {
                let (target, pid, at) =
                    (incidents::target(incident), incident.pid, incident.detected);
                let incident = Some(incident.clone());
                self.blows.push(Blow {
                    action: None,
                    target,
                    pid,
                    post: None,
                    at,
                    until: at,
                    incident,
                });
            }
        }
        Ok(())
    }

    /// Ends a pause or a cut.
    fn relieve(&self, cluster: &mut dyn Cluster, fleet: &mut Fleet<'_>, blow: usize) -> Result<()> {
        let Blow { action, pid, post, .. } = self.blows[blow];
        let action = action.expect("the run has dealt it");
        match post {
            Some(post) => fleet.set_paused(post, action, false),
            None => cluster.signal(pid, action.signal(false)),
        }
    }

    pub fn relieve_all(&mut self, cluster: &mut dyn Cluster, fleet: &mut Fleet<'_>) -> Result<()> {
        std::mem::take(&mut self.paused)
            .into_iter()
            .try_for_each(|blow| self.relieve(cluster, fleet, blow))
    }

    /// Waits for the recoveries to end, and describes each fault of a run of `length_ms`.
    pub fn report(
        mut self,
        cluster: &dyn Cluster,
        fleet: &Fleet<'_>,
        length_ms: usize,
    ) -> Result<Vec<summary::Fault>> {
        wait_for("the cluster did not recover", RECOVERY_LIMIT, || {
            self.ask(cluster)?;
            let settled = self.status.healthy || !self.blows.iter().any(Blow::is_recovering);
            Ok(settled.then_some(()))
        })?;
        let end = self.start + Duration::from_millis(length_ms as u64);
        self.blows.retain(|blow| blow.action.is_some() || blow.at < end);
        self.blows.sort_by_key(|blow| blow.at);
        Ok(self.blows.iter().map(|blow| self.describe(blow, fleet, length_ms)).collect())
    }

    fn describe(&self, blow: &Blow, fleet: &Fleet<'_>, length_ms: usize) -> summary::Fault {
        // Each moment is rounded once, so that the phases add up to the total.
        let us = |from: Time, to: Time| (to.0 / 1000).saturating_sub(from.0 / 1000);
        let incident = blow.incident.as_ref();
        let notified = incident.and_then(|incident| incident.notified);
        let over = notified.unwrap_or(blow.at).max(blow.until) + AFTERMATH;
        let window = blow.at - self.start..over - self.start;
        let stall = stall::longest(window, length_ms, |ms| fleet.ticks(ms, blow.post));
        summary::Fault {
            kind: name(blow.target),
            action: blow.action.map_or(summary::OBSERVED.into(), name),
            incident: incident.map(incidents::id),
            at_ms: us(self.start, blow.at) as f64 / 1e3,
            detect_us: incident
                .filter(|_| blow.action.is_some())
                .map(|incident| us(blow.at, incident.detected)),
            fence_us: incident.map(|incident| us(incident.detected, incident.fenced)),
            replay_us: incident.map(|incident| us(incident.fenced, incident.replayed)),
            notify_us: incident
                .zip(notified)
                .map(|(incident, notified)| us(incident.replayed, notified)),
            total_us: notified
                .or((blow.target == Target::All).then_some(blow.until))
                .map(|notified| us(blow.at, notified)),
            log_entries: incident.map(|incident| incident.entries),
            longest_stall_us: stall.as_micros() as u64,
        }
    }
}

fn name(variant: impl std::fmt::Debug) -> String {
    format!("{variant:?}").to_lowercase()
}
