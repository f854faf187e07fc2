//! A compute process's side of the control plane: joining, heartbeats, views and rejoining.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use pandora_control::{
    Activity, Actor, Advice, Applicant, Backoff, ClusterId, Event, Geometry, MemberReport, Message,
    Network, ProcessId, Serial, Time, Token, Uplink, View,
};
use pandora_rdma::Readiness;
use pandora_txn::{Engine, Error, Report};

use crate::probes::Probes;

/// How long a process that has never been a member goes on asking a leader that refuses it. Memory
/// nodes that were started at the same time have joined by then.
const REFUSAL_PATIENCE: Duration = Duration::from_secs(2);

/// What it has done is reported in windows of this length at least.
const LEAST_WINDOW: Duration = Duration::from_secs(1);

/// Keeps an engine a member of its cluster.
pub struct Member {
    engine: Arc<Engine>,
    uplink: Uplink,
    applicant: Applicant,
    cluster: Option<ClusterId>,
    process: Option<ProcessId>,
    first_process: Option<ProcessId>,
    /// The latest view that it has acted on.
    view: Option<Arc<View>>,
    probes: Probes,
    evictions: Backoff,
    /// Set while it waits before it asks to join again: why.
    resting: Option<String>,
    /// Why the leader will not admit the process, and for how long it has not.
    refusal: Option<(String, Duration)>,
    /// Why the leader will admit it only later.
    deferral: Option<String>,
    /// Whether its cluster is gone for good.
    is_replaced: bool,
    acted: Time,
    /// Its last window, and when the present one began. There is none once it is leaving.
    activity: Arc<Activity>,
    window_began: Option<Time>,
    leaving: Arc<AtomicBool>,
}

impl Member {
    /// A member that asks `monitors` to admit it. Set `leaving`, after shutting the engine, to leave.
    pub fn new(
        engine: Arc<Engine>,
        monitors: &[String],
        applicant: Applicant,
        leaving: Arc<AtomicBool>,
    ) -> Member {
        let uplink = Uplink::new(monitors);
        Member {
            activity: Arc::default(),
            window_began: Some(engine.now()),
            engine,
            uplink,
            applicant,
            cluster: None,
            process: None,
            first_process: None,
            view: None,
            probes: Probes::default(),
            evictions: Backoff::default(),
            resting: None,
            refusal: None,
            deferral: None,
            is_replaced: false,
            acted: Time(0),
            leaving,
        }
    }

    /// Has it report that it is part of `program`.
    pub(crate) fn of_program(self, program: String) -> Member {
        Member { activity: Arc::new(Activity { program, ..Activity::default() }), ..self }
    }

    /// Ends the window, if possible with a message that is due anyway.
    fn end_window(&mut self, now: Time, is_last: bool) {
        let Some(length) = self.window_began.map(|began| now - began) else { return };
        // Every other report puts the heartbeat off.
        let is_due = length
            >= if self.uplink.is_heartbeat_due(now) { LEAST_WINDOW } else { 2 * LEAST_WINDOW };
        if is_due || is_last {
            let (counts, hot_keys) = self.engine.read_meters();
            let (program, window) = (self.activity.program.clone(), self.activity.window + 1);
            self.activity = Arc::new(Activity { program, window, length, counts, hot_keys });
            self.window_began = (!is_last).then_some(now);
        }
    }

    fn seen(&self) -> Serial {
        self.view.as_ref().map_or(Serial(0), |view| view.serial)
    }

    fn follow(&mut self, net: &mut dyn Network, view: &Arc<View>, advice: Advice) {
        if view.serial < self.seen() || self.cluster.is_some_and(|cluster| cluster != view.cluster)
        {
            return;
        }
        if let Some(format) =
            view.geometry.map(|geometry| geometry.format).filter(|&f| f != Geometry::FORMAT)
        {
            let ours = Geometry::FORMAT;
            return self.engine.shut(&format!(
                "the cluster's memory has format {format}, and this library reads {ours}"
            ));
        }
        match self.process {
            Some(id) if view.member(id).is_some() => {}
            Some(id) => {
                if !self.leaving.load(Ordering::Acquire) {
                    tracing::warn!(process = id.0, "this process was evicted, and is rejoining");
                }
                self.process = None;
                self.applicant.token = Token(net.random());
                self.rest(net.now(), view);
            }
            None => {
                let Some(member) =
                    view.members.iter().find(|m| m.applicant.token == self.applicant.token)
                else {
                    return;
                };
                tracing::debug!(process = member.id.0, "joined the cluster");
                self.cluster = Some(view.cluster);
                self.process = Some(member.id);
                self.first_process.get_or_insert(member.id);
                self.refusal = None;
                self.deferral = None;
            }
        }
        self.view = Some(view.clone());
        self.install(view, advice, net.now());
    }

    fn install(&mut self, view: &Arc<View>, advice: Advice, now: Time) {
        self.probes.aim(&advice.doubted, now);
        self.engine.install(view, advice, self.process, self.uplink.suspect_after());
    }

    /// Acts on advice from a leader whose latest view is `serial`.
    fn heed(&mut self, serial: Serial, advice: Advice, now: Time) {
        if let Some(view) = self.view.clone().filter(|view| view.serial <= serial)
            && self.process.is_some()
        {
            self.install(&view, advice, now);
        }
    }

    /// Moves the probes on, while there is a member for them to speak for. Returns when to do so again.
    fn probe(&mut self, now: Time) -> Time {
        let Some(member) = self.process.zip(self.view.as_deref()) else {
            self.probes = Probes::default();
            return Time::NEVER;
        };
        self.probes.advance(member, self.engine.dialer(), now, self.uplink.suspect_after())
    }

    /// Counts an eviction. Each one holds up the keys that the process had latched, so one that is
    /// evicted again and again comes back ever more slowly.
    fn rest(&mut self, now: Time, view: &View) {
        let suspect_after = self.uplink.suspect_after();
        self.evictions.fail(now, suspect_after);
        let times = self.evictions.failures(now, suspect_after);
        let delay = self.evictions.until() - now;
        let mut why = format!("was evicted {times} times in a row, and waits {delay:?} to rejoin");
        // An eviction breaks every link, so only one that broke alone points to a cause.
        if let [only] = self.engine.report().broken[..]
            && let Some(node) = view.node(only)
        {
            why += &format!("; its link to memory node {node} broke");
        }
        self.resting = Some(why);
    }

    /// Fails a first connection promptly. A process that has been a member keeps trying.
    fn note_trouble(&mut self, now: Time) {
        // Time for which this process was frozen does not count: the answer may be on its way.
        let elapsed = (now - std::mem::replace(&mut self.acted, now)).min(REFUSAL_PATIENCE / 4);
        self.refusal.iter_mut().for_each(|refusal| refusal.1 += elapsed);
        let unreachable = self.uplink.unreachable();
        let is_final =
            unreachable.is_some() || self.refusal.as_ref().is_some_and(|r| r.1 > REFUSAL_PATIENCE);
        let trouble = unreachable
            .or_else(|| Some(format!("this process {}", self.resting.as_ref()?)))
            .or_else(|| Some(self.refusal.as_ref()?.0.clone()))
            .or_else(|| self.deferral.clone());
        match trouble {
            Some(trouble) if is_final && self.cluster.is_none() => self.engine.shut(&trouble),
            trouble => self.engine.set_monitor_trouble(trouble),
        }
    }
}

impl Actor for Member {
    fn handle(&mut self, net: &mut dyn Network, event: Event) {
        match self.uplink.handle(net, event).filter(|_| !self.is_replaced) {
            Some(Message::View(view, advice)) => self.follow(net, &view, advice),
            Some(Message::Advice(serial, advice)) => self.heed(serial, advice, net.now()),
            Some(Message::Refused(reason)) => self.refusal = Some((reason, Duration::ZERO)),
            Some(Message::Deferred(reason)) => {
                self.refusal = None;
                self.deferral = Some(reason);
            }
            Some(Message::Replaced(cluster)) if self.cluster == Some(cluster) => {
                self.is_replaced = true;
                self.engine.shut_with(&Error::RolledBack);
            }
            _ => {}
        }
    }

    fn act(&mut self, net: &mut dyn Network) -> Time {
        self.resting.take_if(|_| net.now() >= self.evictions.until());
        self.note_trouble(net.now());
        let probe_at = self.probe(net.now());
        let leaving = self.leaving.load(Ordering::Acquire);
        self.end_window(net.now(), leaving);
        let Report { finished, paused, broken, requests } = self.engine.report();
        let report = MemberReport {
            applicant: self.applicant.clone(),
            cluster: self.cluster,
            process: self.process,
            first_process: self.first_process,
            seen: self.seen(),
            finished,
            paused,
            broken,
            probed: self.probes.findings(),
            leaving,
            resting: self.resting.clone(),
            requests,
            stall: self.engine.longest_stall(),
            activity: self.activity.clone(),
        };
        let mut wake = self.uplink.report(net, Message::Member(report)).min(probe_at);
        if self.resting.is_some() {
            wake = wake.min(self.evictions.until());
        }
        if self.refusal.is_some() { wake.min(net.now() + REFUSAL_PATIENCE / 4) } else { wake }
    }

    fn arm(&mut self, sources: &mut Vec<Readiness>) -> bool {
        self.probes.arm(sources)
    }

    fn is_finished(&self) -> bool {
        let has_nobody_to_tell = self.process.is_none() || self.uplink.unreachable().is_some();
        self.is_replaced || (self.leaving.load(Ordering::Acquire) && has_nobody_to_tell)
    }
}
