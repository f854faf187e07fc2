//! What can go wrong, and when.

use std::time::Duration;

use fastrand::Rng;
use pandora_control::Time;
use pandora_rdma::Op;

use super::config::{Config, FaultSet};
use super::store::STORE;
use super::world::{Action, Moment, Pid, Process, Role, World};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Fault {
    CrashCompute,
    /// It leaves with transactions in flight.
    ExitCompute,
    PauseCompute,
    /// It is cut off from the monitors alone, and so is wrongly suspected.
    SilenceCompute,
    ResetConnection,
    BreakLink,
    /// The verbs in flight on one link arrive long after their poster has given up on them.
    StallLink,
    /// One direction between two processes fails.
    CutOneWay,
    /// Verbs run, but for a while no compute node hears that they have.
    DelayReplies,
    /// For a while no compute node hears from a monitor.
    DelayViews,
    CrashLeader,
    PauseLeader,
    LoseStoreReply,

    /// The leader is cut off from the store, and perhaps from more.
    IsolateLeader,
    CrashMonitor,
    /// The memory node with this rank, or any.
    CrashNode(Option<usize>),
    PauseNode,
    /// A compute node and a memory node are cut off together.
    Island,
    DrainNode,
    AddNode,
}

const COMPUTE_FAULTS: &[Fault] = {
    use Fault::*;
    &[
        CrashCompute,
        CrashCompute,
        CrashCompute,
        ExitCompute,
        PauseCompute,
        PauseCompute,
        SilenceCompute,
        SilenceCompute,
        ResetConnection,
        BreakLink,
        StallLink,
        CutOneWay,
    ]
};
const LEADER_FAULTS: &[Fault] = &[Fault::CrashLeader, Fault::PauseLeader, Fault::LoseStoreReply];
const CLUSTER_FAULTS: &[Fault] = {
    use Fault::*;
    &[
        IsolateLeader,
        CrashMonitor,
        CrashNode(None),
        CrashNode(None),
        CrashNode(None),
        PauseNode,
        Island,
        Island,
        DrainNode,
        AddNode,
    ]
};

/// What a fault waits for, once the one before it has struck.
#[derive(Clone, Copy, Debug)]
pub(super) enum Trigger {
    Now,
    /// So many steps of clients' verbs, of this process or of any.
    Verbs(u32, Option<Pid>),
    /// So many of those that write, which puts the fault inside a commit.
    Writes(u32),
    /// So many of a rebuilder's that write.
    Copies(u32),
    /// So many steps of a leader's.
    Recovery(u32),
    /// So many of those that are verbs.
    Replay(u32),
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Planned {
    pub(super) delay: Duration,
    pub(super) trigger: Trigger,
    pub(super) fault: Fault,
}

/// The faults still to come, the next one last.
pub(super) struct Schedule {
    pending: Vec<Planned>,
    since: Time,
    /// How long a trigger may take to fire before its fault is skipped.
    patience: Duration,
    pub(super) struck: u64,
}

impl Schedule {
    pub(super) fn new(mut faults: Vec<Planned>, world: &World) -> Schedule {
        faults.reverse();
        Schedule {
            pending: faults,
            since: world.now(),
            patience: world.config.suspect_after * 3 / 2,
            struck: 0,
        }
    }

    /// A few episodes. Each begins with a fault inside a transaction, and may go on with others at
    /// the same moment or in the middle of the recovery.
    pub(super) fn random(rng: &mut Rng, config: &Config, set: FaultSet) -> Vec<Planned> {
        let mut faults = Vec::new();
        for _ in 0..[1, 1, 1, 1, 2, 2, 2, 4][rng.usize(..8)] {
            let mut delay = config.suspect_after.mul_f32(rng.f32().powi(2) * 1.5);
            let mut trigger = if rng.bool() {
                Trigger::Writes(rng.u32(1..12))
            } else {
                Trigger::Verbs(rng.u32(1..30), None)
            };
            if rng.u8(..3) == 0 {
                faults.push(Planned {
                    delay,
                    trigger: Trigger::Writes(rng.u32(1..12)),
                    fault: Fault::CrashCompute,
                });
                let sequels = sequels(rng, set).into_iter();
                faults.extend(sequels.map(|(trigger, fault)| Planned {
                    delay: Duration::ZERO,
                    trigger,
                    fault,
                }));
                continue;
            }
            for follows in 0..[1, 1, 2, 2, 3][rng.usize(..5)] {
                let choices = match rng.u8(..6) {
                    0..=2 if set == FaultSet::All => CLUSTER_FAULTS,
                    3 | 4 if follows > 0 => LEADER_FAULTS,
                    _ => COMPUTE_FAULTS,
                };
                faults.push(Planned { delay, trigger, fault: choices[rng.usize(..choices.len())] });
                delay = Duration::ZERO;
                trigger =
                    if rng.u8(..3) == 0 { Trigger::Now } else { Trigger::Recovery(rng.u32(1..16)) };
            }
        }
        faults
    }

    pub(super) fn is_done(&self) -> bool {
        self.pending.is_empty()
    }

    /// Strikes, if `moment` is what the next fault has been waiting for.
    pub(super) fn observe(&mut self, world: &mut World, mut moment: Moment) {
        while let Some(Planned { delay, trigger, fault }) = self.pending.last_mut() {
            let waited = world.now() - self.since;
            // A rebuild may have to wait for a lease, and for a new node.
            let patience = self.patience * if let Trigger::Copies(_) = trigger { 4 } else { 1 };
            let (count, counts) = match (trigger, moment) {
                _ if waited < *delay => return,
                (Trigger::Now, _) => (&mut 1, true),
                (Trigger::Verbs(count, only), Moment::Verb(pid, _)) => {
                    (count, only.is_none_or(|only| only == pid))
                }
                (Trigger::Copies(count), Moment::Verb(pid, op)) => {
                    (count, op == Op::Write && !is_client(&world.processes[&pid]))
                }
                (Trigger::Writes(count), Moment::Verb(_, op)) => (count, op == Op::Write),
                (Trigger::Recovery(count), Moment::Recovery | Moment::Replay)
                | (Trigger::Replay(count), Moment::Replay) => (count, true),
                _ => (&mut 1, false),
            };
            *count -= u32::from(counts);
            if *count == 0 {
                let suspect = if let Moment::Verb(pid, _) = moment { Some(pid) } else { None };
                self.struck += u64::from(world.strike(*fault, suspect).is_some());
            } else if waited < *delay + patience {
                return;
            }
            self.pending.pop();
            (self.since, moment) = (world.now(), Moment::Other);
        }
    }
}

/// Faults that, after a crash inside a commit, open the narrowest windows of the protocol. Chance
/// alone would seldom line them up.
fn sequels(rng: &mut Rng, set: FaultSet) -> Vec<(Trigger, Fault)> {
    let mid_replay = Trigger::Replay(rng.u32(2..8));
    match rng.u8(..if set == FaultSet::All { 6 } else { 2 }) {
        0 => vec![(Trigger::Recovery(rng.u32(1..5)), Fault::DelayReplies)],
        1 => vec![(mid_replay, Fault::CrashLeader)],
        2 => vec![(mid_replay, Fault::PauseLeader)],
        3 => vec![(mid_replay, Fault::CrashLeader), (Trigger::Now, Fault::CrashNode(None))],
        4 => vec![
            (Trigger::Now, Fault::CrashNode(None)),
            (Trigger::Copies(rng.u32(1..8)), Fault::StallLink),
        ],
        _ => vec![(Trigger::Now, Fault::DelayViews), (Trigger::Now, Fault::CrashNode(None))],
    }
}

pub(super) fn is_client(process: &Process) -> bool {
    matches!(&process.role, Role::Compute(compute) if !compute.is_rebuilder)
}

pub(super) fn is_node(process: &Process) -> bool {
    matches!(process.role, Role::Node(_))
}

pub(super) fn is_monitor(process: &Process) -> bool {
    matches!(process.role, Role::Monitor { .. })
}

impl World {
    fn any(&mut self, wanted: fn(&Process) -> bool) -> Option<Pid> {
        let pids = self.find(wanted);
        self.rng.choice(pids)
    }

    /// How long a pause or a partition lasts: too short to notice, or long enough for a recovery, or
    /// for a lease to end too.
    fn spell(&mut self) -> Duration {
        self.config
            .suspect_after
            .mul_f32(self.rng.f32() * [0.5, 3.0, 3.0, 7.0][self.rng.usize(..4)])
    }

    fn pause(&mut self, pid: Pid, spell: Duration) {
        self.processes.get_mut(&pid).expect("it was chosen").paused = true;
        self.after(spell, Action::Resume(pid));
    }

    fn cut(&mut self, from: Pid, to: Pid, spell: Duration) {
        self.cuts.insert((from, to));
        self.after(spell, Action::Heal(from, to));
    }

    fn separate(&mut self, side: &[Pid], others: &[Pid], spell: Duration) {
        for (&a, &b) in side
            .iter()
            .flat_map(|a| others.iter().filter(|b| !side.contains(b)).map(move |b| (a, b)))
        {
            self.cut(a, b, spell);
            self.cut(b, a, spell);
        }
    }

    /// Whether the stored view has a whole replica of everything on running nodes other than `victim`.
    pub(super) fn survives_without(&self, victim: Option<Pid>) -> bool {
        let Some(view) = &self.ensemble.view else { return true };
        let survives = |id| {
            view.node(id).is_some_and(|node| {
                let pid = Pid(node.offer.pid);
                let role = self.processes.get(&pid).map(|process| &process.role);
                Some(pid) != victim && matches!(role, Some(Role::Node(actor)) if actor.id().is_none_or(|own| own == id))
            })
        };
        view.partitions
            .iter()
            .all(|p| p.replicas.iter().any(|r| r.filling_since.is_none() && survives(r.node)))
            && view.members.iter().all(|member| member.log_nodes.iter().any(|&id| survives(id)))
    }

    /// Returns `None` if there was nothing to strike. `suspect` is the compute node that just acted.
    fn strike(&mut self, fault: Fault, suspect: Option<Pid>) -> Option<()> {
        let (spell, vanishes) = (self.spell(), !self.single_step && self.rng.u8(..4) == 0);
        let everybody = self.find(|_| true);
        let victim = match fault {
            Fault::CrashLeader
            | Fault::PauseLeader
            | Fault::IsolateLeader
            | Fault::LoseStoreReply => self.leader()?,
            Fault::CrashMonitor => self.any(is_monitor)?,
            Fault::CrashNode(Some(rank)) => *self.find(is_node).get(rank)?,
            Fault::CrashNode(None) | Fault::PauseNode | Fault::DrainNode | Fault::AddNode => {
                self.any(is_node)?
            }
            _ => suspect.or_else(|| self.any(is_client))?,
        };
        // Now and then more fails than the cluster can survive, and it must then wait.
        let is_fatal = matches!(fault, Fault::CrashNode(_) | Fault::DrainNode)
            && !self.survives_without(Some(victim));
        if is_fatal && (self.single_step || self.rng.u8(..20) > 0) {
            return None;
        }
        let (name, how) = (self.name(victim), if vanishes { "silently" } else { "noticeably" });
        self.note(format_args!(
            "FAULT {fault:?} strikes {name} ({how} if a crash, else for {spell:?})"
        ));
        match fault {
            Fault::CrashCompute
            | Fault::CrashLeader
            | Fault::CrashMonitor
            | Fault::CrashNode(_) => self.kill(victim, vanishes),
            Fault::ExitCompute => self.leave(victim),
            Fault::PauseCompute | Fault::PauseNode => self.pause(victim, spell),
            Fault::PauseLeader => {
                self.pause(victim, spell);
                self.close_store(victim);
            }
            Fault::SilenceCompute => self.separate(&[victim], &self.find(is_monitor), spell),
            Fault::ResetConnection => self.reset_connection(victim),
            Fault::BreakLink => {
                let owner = if self.rng.u8(..4) == 0 { self.leader()? } else { victim };
                let links: Vec<_> = self
                    .routes
                    .iter()
                    .filter(|(_, r)| r.owner == owner)
                    .map(|(&key, _)| key)
                    .collect();
                self.fabric.break_link(self.rng.choice(links)?, &mut self.rng);
                self.stir();
            }
            Fault::StallLink => {
                let until = self.now()
                    + spell
                    + 2 * self.config.link_patience.max(2 * self.config.suspect_after);
                let routes = self
                    .routes
                    .iter_mut()
                    .filter(|(key, route)| route.owner == victim && self.fabric.backlog(**key) > 0);
                self.rng.choice(routes.collect::<Vec<_>>())?.1.stalled_until = until;
            }
            Fault::CutOneWay => {
                let other = self.rng.choice(everybody)?;
                let (from, to) = if self.rng.bool() { (victim, other) } else { (other, victim) };
                self.cut(from, to, spell);
            }
            Fault::DelayReplies | Fault::DelayViews => {
                let (senders, spell) = match fault {
                    Fault::DelayReplies => (self.find(is_node), self.config.latency * 30),
                    _ => (self.find(is_monitor), spell + pandora_txn::LEASE),
                };
                for client in self.find(is_client) {
                    senders.iter().for_each(|&sender| self.cut(sender, client, spell));
                }
            }
            Fault::LoseStoreReply => self.ensemble.hiccup = true,
            Fault::IsolateLeader => {
                let wholly = self.rng.bool();
                let others: Vec<Pid> = everybody
                    .into_iter()
                    .filter(|_| wholly || self.rng.bool())
                    .chain([STORE])
                    .collect();
                self.separate(&[victim], &others, spell);
                self.close_store(victim);
            }
            Fault::Island => {
                let node = self.any(is_node)?;
                self.separate(&[victim, node], &everybody, spell + 2 * pandora_txn::LEASE);
                if !vanishes {
                    [victim, node].into_iter().for_each(|pid| self.drop_connections(pid));
                }
            }
            Fault::DrainNode => {
                if let Role::Node(node) = &mut self.processes.get_mut(&victim)?.role {
                    node.drain();
                }
                self.wake(victim, self.now());
            }
            Fault::AddNode => self.start_node(),
        }
        Some(())
    }

    /// Ends every pause and partition.
    pub(super) fn heal(&mut self) {
        self.note(format_args!("all faults end"));
        self.cuts.clear();
        self.ensemble.hiccup = false;
        self.find(|process| process.paused)
            .into_iter()
            .for_each(|pid| self.after(Duration::ZERO, Action::Resume(pid)));
        self.release_held();
    }
}
