//! Which faults strike, and when.

use std::time::Duration;

use fastrand::Rng;
use pandora_control::{Load, Time};
use pandora_rdma::Op;

use super::config::{Config, FaultSet};
use super::faults::Fault;
use super::world::{Moment, Pid, World, is_client};

/// Long enough for a cluster to come back by itself.
const REBOOT_PATIENCE: Duration = Duration::from_millis(350);

const SWEEP_OR_TWO: Duration = Duration::from_millis(6);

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
        StopNode,
        AddNode,
    ]
};
const OPERATOR_FAULTS: &[Fault] = {
    use Fault::*;
    &[
        StopNode,
        StopNode,
        StopNode,
        StopAllNodes,
        ForceStop,
        AddNode,
        AddUnreachableNode,
        AddFirewalledNode,
        LoseState,
        LoseState,
        AbandonLeader,
    ]
};

const ARCHIVE_FAULTS: &[Fault] = {
    use Fault::*;
    &[
        ToArchive(&CrashCompute),
        ToArchive(&CrashCompute),
        ToArchive(&PauseCompute),
        ToArchive(&PauseCompute),
        ToArchive(&SilenceCompute),
        ToArchive(&BreakLink),
        ToArchive(&StallLink),
        ToArchive(&CutOneWay),
        StopArchive,
        StallDisk,
        StallDisk,
        SlowDisk,
        FailDisk,
        Rollback,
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
    /// So many steps of verbs while the cluster is being loaded.
    Loading(u32),
    /// A cluster that has formed, and waits to be loaded.
    Unloaded,
    /// So many of clients' that write, in a cluster that may first have to come back.
    Back(u32),
    /// A client's entry that has reached one replica of its log, and not yet the others.
    HalfLogged,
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
        if set == FaultSet::Durability {
            return durability_episodes(rng, config);
        }
        let mut faults = Vec::new();
        if set == FaultSet::Operator || (set == FaultSet::All && rng.u8(..10) == 0) {
            (0..rng.u8(1..=2)).for_each(|_| faults.extend(operator_episode(rng, config)));
            if rng.bool() {
                return faults;
            }
        }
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
                    0..=2 if set != FaultSet::Compute => CLUSTER_FAULTS,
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

    /// Puts a few partitions among `faults`, at the moment of another or some time after.
    pub(super) fn add_partitions(rng: &mut Rng, config: &Config, faults: &mut Vec<Planned>) {
        for _ in 0..rng.u8(1..=3) {
            let (patiences, trigger) = match rng.u8(..4) {
                0 => (0.0, Trigger::Recovery(rng.u32(1..16))),
                1 => (0.0, Trigger::Writes(rng.u32(1..12))),
                _ => (rng.f32().powi(2) * 4.0, Trigger::Now),
            };
            let delay = config.suspect_after.mul_f32(patiences);
            let partition = Planned { delay, trigger, fault: Fault::Partition };
            faults.insert(rng.usize(..=faults.len()), partition);
        }
    }

    pub(super) fn is_done(&self) -> bool {
        self.pending.is_empty()
    }

    /// Strikes, if `moment` is what the next fault has been waiting for.
    pub(super) fn observe(&mut self, world: &mut World, mut moment: Moment) {
        while let Some(Planned { delay, trigger, fault }) = self.pending.last_mut() {
            let waited = world.now() - self.since;
            // A rebuild may have to wait for a lease, and for a new node.
            let patience = match trigger {
                Trigger::Copies(_) => 4 * self.patience,
                Trigger::Loading(_)
                | Trigger::Unloaded
                | Trigger::Back(_)
                | Trigger::HalfLogged => REBOOT_PATIENCE,
                _ => self.patience,
            };
            let load = world.ensemble.view.as_ref().and_then(|view| view.durability.load);
            let (count, counts) = match (trigger, moment) {
                _ if waited < *delay => return,
                (Trigger::Now, _) => (&mut 1, true),
                (Trigger::Verbs(count, only), Moment::Verb(pid, _)) => {
                    (count, only.is_none_or(|only| only == pid))
                }
                (Trigger::Copies(count), Moment::Verb(pid, op)) => {
                    (count, op == Op::Write && !is_client(&world.processes[&pid]))
                }
                (Trigger::Loading(count), Moment::Verb(..)) => {
                    (count, matches!(load, Some(Load::Running(..))))
                }
                (Trigger::Unloaded, Moment::Recovery) => {
                    let has_formed =
                        world.ensemble.view.as_ref().is_some_and(|it| it.geometry.is_some());
                    (&mut 1, has_formed && matches!(load, Some(Load::Awaiting(_))))
                }
                (Trigger::Back(count), Moment::Verb(pid, op)) => {
                    (count, op == Op::Write && is_client(&world.processes[&pid]))
                }
                (Trigger::HalfLogged, Moment::Verb(pid, _)) => {
                    let is_half = !world.lagging_log_links().is_empty();
                    (&mut 1, is_half && is_client(&world.processes[&pid]))
                }
                (Trigger::Writes(count), Moment::Verb(_, op)) => (count, op.is_write()),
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

/// Faults of archives and of all else, and mostly a total loss among them. More may strike while the
/// cluster is being loaded, and when it is back.
fn durability_episodes(rng: &mut Rng, config: &Config) -> Vec<Planned> {
    let at = |trigger, fault| Planned { delay: Duration::ZERO, trigger, fault };
    let pick = |rng: &mut Rng, faults: &[Fault]| faults[rng.usize(..faults.len())];
    let losses = [Fault::PowerCut, Fault::PowerCut, Fault::LoseNodes];
    let mut faults = Vec::new();
    for _ in 0..[1, 1, 1, 2][rng.usize(..4)] {
        for _ in 0..rng.u8(..3) {
            faults.push(at(Trigger::Back(rng.u32(1..60)), pick(rng, ARCHIVE_FAULTS)));
        }
        let mid_commit = Trigger::Back(rng.u32(1..30));
        match rng.u8(..6) {
            // The archive sweeps on, and does not hear that an entry's process has been recovered.
            0 => faults.extend([
                at(mid_commit, Fault::ToArchive(&Fault::SilenceCompute)),
                at(Trigger::Back(rng.u32(1..6)), Fault::CrashCompute),
            ]),
            // An entry is on one replica for long enough to be seen, and then dies with it.
            1 => faults.extend([
                at(Trigger::HalfLogged, Fault::StrandEntry),
                Planned {
                    delay: SWEEP_OR_TWO,
                    trigger: Trigger::Now,
                    fault: Fault::LoseStrandedEntry,
                },
            ]),
            // The archive is stopped in whatever state a fault has left it, or on its way back.
            2 | 3 => faults.extend([
                at(mid_commit, pick(rng, ARCHIVE_FAULTS)),
                Planned {
                    delay: config.suspect_after.mul_f32(rng.f32() * 4.0),
                    trigger: Trigger::Now,
                    fault: Fault::StopArchive,
                },
            ]),
            // Logs move off their nodes, which go before the archive has read them.
            4 if config.replicas < 3 && rng.bool() => {
                let replicas = 0..config.replicas;
                faults.extend(replicas.clone().map(|_| at(Trigger::Now, Fault::AddNode)));
                faults.push(at(mid_commit, Fault::ToArchive(&Fault::DelayLinks)));
                faults.extend(replicas.map(|_| at(Trigger::Now, Fault::StopNode)));
            }
            _ => {}
        }
        if rng.bool() {
            let mut others = Schedule::random(rng, config, FaultSet::All);
            // A salvage has an operator of its own.
            others.retain(|it| !matches!(it.fault, Fault::LoseState | Fault::AbandonLeader));
            faults.extend(others.into_iter().take(4));
        }
        if rng.u8(..4) > 0 {
            faults.push(at(Trigger::Back(rng.u32(1..120)), pick(rng, &losses)));
            if rng.u8(..3) == 0 {
                let kinds = [&losses[..], ARCHIVE_FAULTS, CLUSTER_FAULTS, LEADER_FAULTS];
                let kind = kinds[rng.usize(..kinds.len())];
                faults.push(at(Trigger::Loading(rng.u32(1..60)), pick(rng, kind)));
            } else if rng.u8(..8) == 0 {
                faults.push(at(Trigger::Unloaded, Fault::LoseNodes));
            }
        }
    }
    faults
}

/// One to four of an operator's actions, at once or one after another, and faults among them.
fn operator_episode(rng: &mut Rng, config: &Config) -> Vec<Planned> {
    let actions = rng.usize(1..=4);
    let mut faults: Vec<Fault> = Vec::new();
    faults.extend((0..actions).filter_map(|_| rng.choice(OPERATOR_FAULTS)));
    for _ in 0..rng.u8(..4) {
        let others = [CLUSTER_FAULTS, CLUSTER_FAULTS, COMPUTE_FAULTS, LEADER_FAULTS];
        let others = others[rng.usize(..others.len())];
        faults.extend(rng.choice(others));
    }
    rng.shuffle(&mut faults);
    let plan = |fault| {
        let (patiences, trigger) = match rng.u8(..6) {
            0 | 1 => (0.0, Trigger::Now),
            2 | 3 => (0.0, Trigger::Recovery(rng.u32(1..16))),
            4 => (0.0, Trigger::Writes(rng.u32(1..12))),
            _ => (rng.f32() * 4.0, Trigger::Now),
        };
        Planned { delay: config.suspect_after.mul_f32(patiences), trigger, fault }
    };
    faults.into_iter().map(plan).collect()
}

/// Faults that, after a crash inside a commit, open the narrowest windows of the protocol. Chance
/// alone would seldom line them up.
fn sequels(rng: &mut Rng, set: FaultSet) -> Vec<(Trigger, Fault)> {
    let mid_replay = Trigger::Replay(rng.u32(2..8));
    match rng.u8(..if set == FaultSet::Compute { 2 } else { 6 }) {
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
