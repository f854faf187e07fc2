//! Simulated links: when they are granted, when their verbs run, and when the poster hears of it.

use std::sync::Arc;

use pandora_control::{ClusterId, Dialer, Node, Time, Token};
use pandora_rdma::{Caller, Port, Verb};
use pandora_soft_rdma::sim::{Fabric, LinkKey};
use parking_lot::Mutex;

use super::config::Hardware;
use super::operator::CLOSED_PORT;
use super::world::{Action, Moment, Pid, Role, World};

/// Where a link leads.
pub(super) struct Route {
    pub(super) owner: Pid,
    pub(super) node: Pid,
    /// What to ask the node for, until it has been asked.
    request: Option<(ClusterId, Token, Caller)>,
    running: bool,
    /// Its verbs do not run before then.
    pub(super) stalled_until: Time,
}

/// Links that processes have dialled in their current step.
pub(super) type Dials = Arc<Mutex<Vec<(LinkKey, Route)>>>;

pub(super) struct SimDialer {
    pub(super) pid: Pid,
    pub(super) fabric: Fabric,
    pub(super) dials: Dials,
}

impl Dialer for SimDialer {
    fn dial(&self, port: &mut Port, cluster: ClusterId, node: &Node, caller: Caller) {
        let (key, link) = self.fabric.link(caller);
        port.attach(node.link, link);
        let request = Some((cluster, node.offer.token, caller));
        self.dials.lock().push((
            key,
            Route {
                owner: self.pid,
                node: Pid(if node.offer.address == CLOSED_PORT {
                    u32::MAX
                } else {
                    node.offer.pid
                }),
                request,
                running: false,
                stalled_until: Time(0),
            },
        ));
    }
}

impl World {
    /// Breaks the links of a process that has died.
    pub(super) fn sever_links(&mut self, pid: Pid) {
        let node_is_missed =
            !self.vanished.contains(&pid) && self.config.hardware != Hardware::SharedMemory;
        for (&key, route) in &self.routes {
            if route.owner == pid || (route.node == pid && node_is_missed) {
                self.fabric.break_link(key, &mut self.rng);
            }
        }
    }

    /// Schedules the links that have something new to do.
    pub(super) fn stir(&mut self) {
        self.routes.extend(self.dials.lock().drain(..));
        for key in self.fabric.take_stirred() {
            if self
                .routes
                .get_mut(&key)
                .is_some_and(|route| !std::mem::replace(&mut route.running, true))
            {
                self.soon(Action::Run(key));
            }
        }
    }

    pub(super) fn run_link(&mut self, key: LinkKey) -> Moment {
        let Some(&Route { owner, node, request, .. }) = self.routes.get(&key) else {
            return Moment::Other;
        };
        let (backlog, stall) =
            (self.fabric.backlog(key), self.routes[&key].stalled_until - self.now());
        if !stall.is_zero() {
            self.after(stall, Action::Run(key));
            return Moment::Other;
        }
        let is_stopped = match self.config.hardware {
            _ if request.is_some() => self.is_paused(node) || self.vanished.contains(&node),
            Hardware::Tcp => self.is_paused(node) || self.vanished.contains(&node),
            Hardware::Nic => self.vanished.contains(&node),
            Hardware::SharedMemory => self.is_paused(owner),
        };
        if backlog > 0 && (is_stopped || self.is_cut(owner, node)) {
            self.hold(Action::Run(key));
            return Moment::Other;
        }
        if let Some((cluster, token, caller)) = request {
            let region =
                self.processes.get_mut(&node).and_then(|process| match &mut process.role {
                    Role::Node(actor) => actor.admit(cluster, token, caller).ok(),
                    _ => None,
                });
            match region {
                Some(region) => region.grant(key),
                None => self.fabric.break_link(key, &mut self.rng),
            }
        }

        let (mut moment, steps) = (
            Moment::Other,
            if self.single_step { 1 } else { self.rng.usize(1..=2 * backlog.max(1)) },
        );
        for _ in 0..steps {
            let Some((verb, finished)) = self.fabric.run(key, &mut self.rng, self.config.tearing)
            else {
                break;
            };
            *self.verbs_served.entry(node).or_default() += u64::from(finished);
            self.note_verb(key, &verb, finished);
            let geometry = self.config.geometry;
            let logs = geometry.spill_bytes..geometry.frame(pandora_control::Frame(0)).start;
            if finished && verb.op.is_write() && logs.contains(&verb.offset) {
                self.logged_on = Some(key);
            }
            moment = match self.processes.get(&owner).map(|process| &process.role) {
                Some(Role::Monitor { .. }) => Moment::Replay,
                Some(Role::Compute(_)) => Moment::Verb(owner, verb.op),
                _ => Moment::Other,
            };
        }
        let has_more = self.fabric.backlog(key) > 0;
        let route = self.routes.get_mut(&key).expect("it was there");
        (route.request, route.running) = (None, has_more);
        if has_more {
            let pause = self.config.latency.mul_f32(self.rng.f32() / 4.0);
            if self.rng.f32() < self.config.straggling {
                self.soon(Action::Run(key))
            } else {
                self.after(pause, Action::Run(key))
            }
        }
        if !has_more || self.rng.u8(..4) == 0 {
            self.soon(Action::Reply(key));
        }
        moment
    }

    /// If the last step has put an entry on one replica, the links that have yet to take it to the others.
    pub(super) fn lagging_log_links(&self) -> Vec<LinkKey> {
        let Some(first) = self.logged_on.and_then(|key| self.routes.get(&key)) else {
            return Vec::new();
        };
        let lags = |&(&key, route): &(&LinkKey, &Route)| {
            route.owner == first.owner && route.node != first.node && self.fabric.backlog(key) > 0
        };
        self.routes.iter().filter(lags).map(|(&key, _)| key).collect()
    }

    /// Adds a verb that has run, in whole or in part, to the trace.
    pub(super) fn note_verb(&mut self, key: LinkKey, verb: &Verb, is_finished: bool) {
        let Some(route) = self.trace.as_ref().and_then(|_| self.routes.get(&key)) else { return };
        let (who, whom) = (self.name(route.owner), self.name(route.node));
        let Verb { op, offset, span, .. } = verb;
        let part = if is_finished { "" } else { ", in part" };
        self.note(format_args!("    {who}: {op:?} {offset:#x}+{} on {whom}{part}", span.len));
    }

    pub(super) fn reply(&mut self, key: LinkKey) {
        let Some(&Route { owner, node, .. }) = self.routes.get(&key) else { return };
        if self.is_cut(node, owner) {
            return self.hold(Action::Reply(key));
        }
        if self.fabric.reply(key) {
            self.wake(owner, self.now());
        } else {
            self.routes.remove(&key);
        }
    }
}
