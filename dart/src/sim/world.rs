//! The simulated processes, and the queue of what happens to them next.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap, VecDeque};
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use pandora_control::{Actor, Event, NodeOffer, Peer, Time, Token};
use pandora_memory_node::MemoryNode;
use pandora_rdma::Op;
use pandora_recovery::{Monitor, Settings, Signals};
use pandora_soft_rdma::sim::{Fabric, LinkKey, Region};

use super::archives::Site;
use super::compute::{Clock, Compute};
use super::config::{Config, Hardware};
use super::connections::Connection;
use super::links::{Dials, Route, SimDialer};
use super::operator::{Account, CLOSED_PORT};
use super::reboot::Reboot;
use super::salvage::Rescue;
use super::store::{Ensemble, StoreAction};

/// A process. Numbers are never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Pid(pub(super) u32);

pub(super) enum Role {
    Monitor { actor: Box<Monitor>, signals: Arc<Signals>, rebuilder: Option<Pid> },
    Node(Box<MemoryNode<Region>>),
    Compute(Box<Compute>),
}

pub(super) struct Process {
    pub(super) name: String,
    pub(super) role: Role,
    /// The process whose machine it shares, for partitions.
    pub(super) host: Pid,
    pub(super) inbox: VecDeque<Event>,
    pub(super) paused: bool,
    wake_at: Time,
}

pub(super) fn is_client(process: &Process) -> bool {
    matches!(&process.role, Role::Compute(compute) if compute.is_client)
}

pub(super) fn is_node(process: &Process) -> bool {
    matches!(process.role, Role::Node(_))
}

pub(super) fn is_monitor(process: &Process) -> bool {
    matches!(process.role, Role::Monitor { .. })
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Action {
    Wake(Pid),
    /// The next message of a connection arrives at one of its two ends.
    Deliver(Peer, usize),
    /// A connection ends, if it is still stalled as it has been since then.
    TimeOut(Peer, Time),
    /// Verbs of a link run.
    Run(LinkKey),
    /// Their poster hears of it.
    Reply(LinkKey),
    Store(StoreAction),
    Resume(Pid),
    Heal(Pid, Pid),
    /// Only lets time pass.
    Alarm,
}

/// A step at which a fault can strike.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Moment {
    /// A client's verb, or a piece of one, has run.
    Verb(Pid, Op),
    /// A monitor's has.
    Replay,
    /// A monitor has stored a view, or a node has heard from it.
    Recovery,
    Other,
}

pub(super) struct World {
    pub(super) config: Config,
    pub(super) rng: Rng,
    pub(super) clock: Clock,
    queue: BinaryHeap<Reverse<(Time, u64, Action)>>,
    scheduled: u64,
    /// What cannot happen until a pause or a partition ends.
    held: BTreeSet<(u64, Action)>,
    pub(super) processes: BTreeMap<Pid, Box<Process>>,
    last_pid: u32,
    /// The process that is running, which is not in `processes` meanwhile.
    pub(super) current: Pid,
    pub(super) connections: BTreeMap<Peer, Connection>,
    pub(super) last_peer: u64,
    pub(super) fabric: Fabric,
    pub(super) dials: Dials,
    pub(super) routes: BTreeMap<LinkKey, Route>,
    /// Nothing gets from the first host to the second.
    pub(super) cuts: BTreeSet<(Pid, Pid)>,
    /// Processes whose machines lost power, so that nobody hears them hang up.
    pub(super) vanished: BTreeSet<Pid>,
    pub(super) ensemble: Ensemble,
    pub(super) account: Account,
    pub(super) rescue: Option<Rescue>,
    pub(super) sites: Vec<Site>,
    pub(super) reboot: Reboot,
    /// The link on which the last step has finished a WRITE to a log area, if it has.
    pub(super) logged_on: Option<LinkKey>,
    /// The node that has the only copy of an entry.
    pub(super) stranded_on: Option<Pid>,
    /// Whether the faults have ended.
    pub(super) is_healed: bool,
    /// Whether each verb runs in a step of its own.
    pub(super) single_step: bool,
    pub(super) verbs_served: BTreeMap<Pid, u64>,
    /// A hash of all that has happened.
    pub(super) digest: u64,
    pub(super) trace: Option<Vec<String>>,
}

impl World {
    pub(super) fn new(config: Config, rng: Rng, traced: bool) -> World {
        let mut world = World {
            config,
            rng,
            clock: Clock::default(),
            queue: BinaryHeap::new(),
            scheduled: 0,
            held: BTreeSet::new(),
            processes: BTreeMap::new(),
            last_pid: 0,
            current: Pid(0),
            connections: BTreeMap::new(),
            last_peer: 0,
            fabric: Fabric::new().expect("a descriptor is free"),
            dials: Dials::default(),
            routes: BTreeMap::new(),
            cuts: BTreeSet::new(),
            vanished: BTreeSet::new(),
            ensemble: Ensemble::default(),
            account: Account::default(),
            rescue: None,
            sites: Vec::new(),
            reboot: Reboot::default(),
            logged_on: None,
            stranded_on: None,
            is_healed: false,
            single_step: false,
            verbs_served: BTreeMap::new(),
            digest: 0,
            trace: traced.then(Vec::new),
        };
        world.clock.set(Time(1_000_000));
        if world.config.direct {
            world.fabric.make_direct();
        }
        world.monitor_addresses().into_iter().for_each(|address| world.start_monitor(address));
        (0..world.config.nodes).for_each(|_| world.start_node());
        world
    }

    pub(super) fn now(&self) -> Time {
        self.clock.now()
    }

    pub(super) fn note(&mut self, what: fmt::Arguments<'_>) {
        let now = self.now();
        if let Some(trace) = &mut self.trace {
            trace.push(format!("{:11.3} ms  {what}", now.0 as f64 / 1e6));
        }
    }

    pub(super) fn name(&self, pid: Pid) -> String {
        self.processes.get(&pid).map_or(format!("dead-{}", pid.0), |process| process.name.clone())
    }

    pub(super) fn after(&mut self, delay: Duration, action: Action) {
        self.scheduled += 1;
        self.queue.push(Reverse((self.now() + delay, self.scheduled, action)));
    }

    /// Schedules something that crosses the network.
    pub(super) fn soon(&mut self, action: Action) {
        let stretch =
            if self.rng.f32() < self.config.straggling { self.rng.f32() * 60.0 } else { 1.0 };
        let delay = self.config.latency.mul_f32(stretch * (0.1 + self.rng.f32()));
        self.after(delay, action);
    }

    pub(super) fn hold(&mut self, action: Action) {
        self.scheduled += 1;
        self.held.insert((self.scheduled, action));
    }

    pub(super) fn release_held(&mut self) {
        std::mem::take(&mut self.held).into_iter().for_each(|(_, action)| self.soon(action));
    }

    pub(super) fn wake(&mut self, pid: Pid, at: Time) {
        let at = at.max(self.now() + Duration::from_micros(1));
        if let Some(process) = self.processes.get_mut(&pid).filter(|process| at < process.wake_at) {
            self.queue.push(Reverse((at, 0, Action::Wake(pid))));
            process.wake_at = at;
        }
    }

    pub(super) fn next_pid(&mut self) -> Pid {
        self.last_pid += 1;
        Pid(self.last_pid)
    }

    pub(super) fn add(&mut self, pid: Pid, name: String, role: Role) {
        self.note(format_args!("{name} starts"));
        let process = Process {
            name,
            role,
            host: pid,
            inbox: VecDeque::new(),
            paused: false,
            wake_at: Time::NEVER,
        };
        self.processes.insert(pid, Box::new(process));
        self.wake(pid, self.now());
    }

    pub(super) fn monitor_addresses(&self) -> Vec<String> {
        (0..self.config.monitors).map(|index| format!("monitor-{index}")).collect()
    }

    pub(super) fn dialer(&self, pid: Pid) -> Arc<SimDialer> {
        Arc::new(SimDialer { pid, fabric: self.fabric.clone(), dials: self.dials.clone() })
    }

    pub(super) fn start_monitor(&mut self, address: String) {
        self.start_monitor_with(address, |_| {});
    }

    pub(super) fn start_monitor_with(
        &mut self,
        address: String,
        adjust: impl FnOnce(&mut Settings),
    ) -> Pid {
        let (pid, signals) = (self.next_pid(), Arc::<Signals>::default());
        let Config { replicas, suspect_after, link_patience, geometry, .. } = self.config;
        let mut settings = Settings {
            pid: pid.0,
            replicas,
            suspect_after,
            link_patience,
            reconnect_within: self.config.reconnect_within(),
            geometry: Some(geometry),
            // Runs are short, and faults should strike while it compacts.
            compact_after: Duration::from_millis(3),
            awaits_load: self.reboot.awaits_load,
            ..Settings::new(&address)
        };
        adjust(&mut settings);
        let store = self.open_store(pid, &address);
        let actor = Box::new(Monitor::new(settings, store, self.dialer(pid), signals.clone()));
        self.add(pid, address, Role::Monitor { actor, signals, rebuilder: None });
        pid
    }

    pub(super) fn start_node(&mut self) {
        self.start_node_with(true);
    }

    /// Starts a node, which advertises a closed port unless it `is_reachable`.
    pub(super) fn start_node_with(&mut self, is_reachable: bool) -> Pid {
        let pid = self.next_pid();
        let region_bytes = self.config.region_bytes();
        let name = format!("node-{}", pid.0);
        let offer = NodeOffer {
            token: Token(self.rng.u64(..)),
            pid: pid.0,
            address: if is_reachable {
                self.reboot.addresses.pop().unwrap_or(name.clone())
            } else {
                CLOSED_PORT.into()
            },
            transport: self.config.transport,
            region_bytes,
            zone: format!("zone-{}", pid.0 % self.config.zones),
        };
        let (fabric, gated) = (self.fabric.clone(), self.config.hardware == Hardware::SharedMemory);
        let node = MemoryNode::new(&self.monitor_addresses(), offer, move || {
            Ok(fabric.region(region_bytes as usize, gated))
        });
        let node = node.expect("a simulated region is always there");
        self.add(pid, name, Role::Node(Box::new(node)));
        pid
    }

    /// The processes for which `wanted` holds.
    pub(super) fn find(&self, wanted: impl Fn(&Process) -> bool) -> Vec<Pid> {
        self.processes.iter().filter(|(_, process)| wanted(process)).map(|(&pid, _)| pid).collect()
    }

    pub(super) fn is_cut(&self, from: Pid, to: Pid) -> bool {
        let host = |pid| self.processes.get(&pid).map_or(pid, |process| process.host);
        !self.cuts.is_empty() && self.cuts.contains(&(host(from), host(to)))
    }

    pub(super) fn is_paused(&self, pid: Pid) -> bool {
        self.processes.get(&pid).is_some_and(|process| process.paused)
    }

    /// Ends a process where it stands. If it `vanishes`, its connections stay open and silent.
    pub(super) fn kill(&mut self, pid: Pid, vanishes: bool) {
        let Some(process) = self.processes.remove(&pid) else { return };

        if vanishes {
            self.vanished.insert(pid);
        }
        self.sever_connections(pid);
        self.sever_links(pid);
        if let Role::Monitor { rebuilder, .. } = process.role {
            self.close_store(pid);
            rebuilder.into_iter().for_each(|rebuilder| self.kill(rebuilder, vanishes));
        }
        drop(process);
        self.stir();
        self.release_held();
    }

    /// Takes the next step. There always is one, because heartbeats never end.
    pub(super) fn step(&mut self) -> Moment {
        let Reverse((at, _, action)) = self.queue.pop().expect("somebody is waiting for something");
        self.clock.set(at);
        self.logged_on = None;
        self.digest = (self.digest ^ at.0).wrapping_mul(0x100_0000_01b3).rotate_left(17);
        match action {
            Action::Wake(pid) if self.processes.get(&pid).is_some_and(|p| p.wake_at == at) => {
                self.run_process(pid);
                let verbs = self.fabric.take_direct_verbs();
                verbs.iter().for_each(|(link, verb)| self.note_verb(*link, verb, true));
                if let Some((_, verb)) = verbs.last()
                    && self.processes.contains_key(&pid)
                {
                    return Moment::Verb(pid, verb.op);
                }
            }
            Action::Deliver(peer, end) => return self.deliver(peer, end),
            Action::TimeOut(peer, since) => self.time_out(peer, since),
            Action::Run(link) => return self.run_link(link),
            Action::Reply(link) => self.reply(link),
            Action::Store(action) => return self.run_store(action),
            Action::Resume(pid) => {
                if self
                    .processes
                    .get_mut(&pid)
                    .is_some_and(|process| std::mem::take(&mut process.paused))
                {
                    self.note(format_args!("{} resumes", self.name(pid)));
                    self.wake(pid, at);
                    self.release_held();
                }
            }
            Action::Heal(from, to) => {
                self.cuts.remove(&(from, to));
                self.release_held();
            }
            Action::Wake(_) | Action::Alarm => {}
        }
        Moment::Other
    }

    /// Gives an actor its turn. Returns when it wants the next, and whether it has ended.
    pub(super) fn run_actor(
        &mut self,
        actor: &mut dyn Actor,
        inbox: &mut VecDeque<Event>,
    ) -> (Time, bool) {
        inbox.drain(..).for_each(|event| actor.handle(self, event));
        let wake = actor.act(self);
        (if actor.arm(&mut Vec::new()) { wake } else { self.now() }, actor.is_finished())
    }

    fn run_process(&mut self, pid: Pid) {
        let mut process = self.processes.remove(&pid).expect("the dead are not woken");
        (process.wake_at, self.current) = (Time::NEVER, pid);
        let (wake, finished) = match &mut process.role {
            _ if process.paused => (Time::NEVER, false),
            Role::Monitor { actor, .. } => self.run_actor(&mut **actor, &mut process.inbox),
            Role::Node(actor) => self.run_actor(&mut **actor, &mut process.inbox),
            Role::Compute(compute) => compute.run(self, &mut process.inbox),
        };
        let mut refusal = None;
        if let Role::Monitor { signals, rebuilder, .. } = &mut process.role {
            self.keep_rebuilder(pid, signals.wants_rebuilder(), rebuilder);
            refusal = signals.failure();
        }
        self.processes.insert(pid, process);
        self.stir();
        if finished {
            self.note(format_args!("{} exits", self.name(pid)));
            refusal.into_iter().for_each(|why| self.note_refusal(pid, why));
            self.note_exit(pid);
            self.kill(pid, false);
        } else {
            self.wake(pid, wake);
        }
    }
}

impl Drop for World {
    fn drop(&mut self) {
        // A panic may have left a lane half changed.
        if std::thread::panicking() {
            std::mem::forget(std::mem::take(&mut self.processes));
        }
    }
}
