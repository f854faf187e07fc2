//! What can go wrong.

use std::time::Duration;

use pandora_control::Time;

use super::store::STORE;
use super::world::{Action, Pid, Process, Role, World, is_client, is_monitor, is_node};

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
    /// None of its verbs runs for a while.
    DelayLinks,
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
    /// Some processes are cut off from some others, one way or both.
    Partition,

    /// A memory node gets its first signal.
    StopNode,
    StopAllNodes,
    /// One that is draining gets its second.
    ForceStop,
    AddNode,
    /// It advertises a closed port.
    AddUnreachableNode,
    /// The monitors reach it, and for a while the clients do not.
    AddFirewalledNode,
    /// The monitors die, and their state with them.
    LoseState,
    /// The operator thinks so, but the leader lives on, and perhaps is only cut off.
    AbandonLeader,

    /// Every process dies, and every disk loses what was not synced.
    PowerCut,
    /// Every memory node dies, and nothing else.
    LoseNodes,
    /// The operator asks for one, which is refused unless the leader thinks that data is lost.
    Rollback,
    /// A fault of compute nodes, aimed at an archive.
    ToArchive(&'static Fault),
    /// An entry that has just reached one replica of its log does not reach the others.
    StrandEntry,
    /// That replica's node crashes.
    LoseStrandedEntry,
    /// It gets its first signal.
    StopArchive,
    StallDisk,
    /// From now on it writes few bytes a second.
    SlowDisk,
    /// A write or a sync fails soon.
    FailDisk,
}

impl World {
    fn any(&mut self, wanted: fn(&Process) -> bool) -> Option<Pid> {
        let pids = self.find(wanted);
        self.rng.choice(pids)
    }

    fn any_archive(&mut self) -> Option<Pid> {
        let running = self
            .sites
            .iter()
            .filter_map(|site| site.pid)
            .filter(|pid| self.processes.contains_key(pid));
        self.rng.choice(Vec::from_iter(running))
    }

    /// How long a pause or a partition lasts: too short to notice, or long enough for a recovery, or
    /// for a lease to end too.
    fn spell(&mut self) -> Duration {
        self.config
            .suspect_after
            .mul_f32(self.rng.f32() * [0.5, 3.0, 3.0, 7.0][self.rng.usize(..4)])
    }

    /// Until when to hold up a link, so that its poster gives up on it.
    fn end_of_stall(&self, spell: Duration) -> Time {
        self.now() + spell + 2 * self.config.link_patience.max(2 * self.config.suspect_after)
    }

    pub(super) fn pause(&mut self, pid: Pid, spell: Duration) {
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

    /// Drops all that `senders` send to `receivers`, and unless it `is_one_way` all that comes back.
    pub(super) fn partition(
        &mut self,
        senders: &[Pid],
        receivers: &[Pid],
        is_one_way: bool,
        spell: Duration,
    ) {
        let names = |side: &[Pid]| Vec::from_iter(side.iter().map(|&pid| self.name(pid)));
        let (from, to) = (names(senders), names(receivers));
        self.note(format_args!("CUT from {from:?} to {to:?} for {spell:?}, one way: {is_one_way}"));
        for &sender in senders {
            for &receiver in receivers {
                self.cut(sender, receiver, spell);
                if !is_one_way {
                    self.cut(receiver, sender, spell);
                }
            }
        }
        for monitor in self.find(is_monitor) {
            if self.is_cut(monitor, STORE) || self.is_cut(STORE, monitor) {
                self.close_store(monitor);
            }
        }
    }

    /// Whether the stored view has a whole replica of everything on running nodes other than `victim`.
    pub(super) fn survives_without(&self, victim: Option<Pid>) -> bool {
        let Some(view) = self.latest_view() else { return true };
        let survives = |id| {
            view.node(id).is_some_and(|node| {
                let pid = Pid(node.offer.pid);
                let role = self.processes.get(&pid).map(|process| &process.role);
                Some(pid) != victim && matches!(role, Some(Role::Node(actor)) if actor.id().is_none_or(|own| own == id))
            })
        };
        view.placed().all(|(_, p)| p.whole_on().any(survives))
            && view.members.iter().all(|member| member.log_nodes.iter().any(|&id| survives(id)))
    }

    /// Returns `None` if there was nothing to strike. `suspect` is the compute node that just acted.
    pub(super) fn strike(&mut self, fault: Fault, suspect: Option<Pid>) -> Option<()> {
        let (spell, vanishes) = (self.spell(), !self.single_step && self.rng.u8(..4) == 0);
        let everybody = self.find(|_| true);
        let victim = match fault {
            Fault::CrashLeader
            | Fault::PauseLeader
            | Fault::IsolateLeader
            | Fault::LoseStoreReply => self.leader()?,
            Fault::ToArchive(fault) => {
                let archive = self.any_archive()?;
                return self.strike(*fault, Some(archive));
            }
            Fault::StopArchive | Fault::StallDisk | Fault::SlowDisk | Fault::FailDisk => {
                self.any_archive()?
            }
            Fault::LoseStrandedEntry => {
                let node = self.stranded_on.take()?;
                let rank = self.find(is_node).iter().position(|&pid| pid == node)?;
                return self.strike(Fault::CrashNode(Some(rank)), None);
            }
            Fault::Rollback => self.leader()?,
            Fault::PowerCut | Fault::LoseNodes => self.any(is_node)?,
            Fault::AbandonLeader if self.config.monitors == 1 => return None,
            Fault::AbandonLeader => self.leader().filter(|&leader| self.is_elected(leader))?,
            Fault::CrashMonitor | Fault::LoseState => self.any(is_monitor)?,
            Fault::ForceStop => self.rng.choice(self.draining_nodes())?,
            Fault::CrashNode(Some(rank)) => *self.find(is_node).get(rank)?,
            Fault::CrashNode(None)
            | Fault::PauseNode
            | Fault::StopNode
            | Fault::StopAllNodes
            | Fault::AddNode
            | Fault::AddUnreachableNode
            | Fault::AddFirewalledNode => self.any(is_node)?,
            _ => suspect.or_else(|| self.any(is_client))?,
        };
        // Now and then more fails than the cluster can survive, and it must then wait.
        let is_fatal = matches!(fault, Fault::CrashNode(_) | Fault::ForceStop)
            && !self.survives_without(Some(victim));
        if is_fatal && (self.single_step || self.rng.u8(..20) > 0) {
            return None;
        }
        let (name, how) = (self.name(victim), if vanishes { "silently" } else { "noticeably" });
        self.note(format_args!(
            "FAULT {fault:?} strikes {name} ({how} if a crash, else for {spell:?})"
        ));
        match fault {
            Fault::CrashCompute | Fault::CrashLeader | Fault::CrashMonitor => {
                self.kill(victim, vanishes)
            }
            Fault::CrashNode(_) | Fault::ForceStop => {
                self.account.note_crash(victim, self.now());
                self.kill(victim, vanishes);
            }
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
            Fault::StrandEntry => {
                self.stranded_on = Some(self.routes[&self.logged_on?].node);
                for key in self.lagging_log_links() {
                    let until = self.end_of_stall(spell);
                    self.routes.get_mut(&key).expect("it was found").stalled_until = until;
                }
            }
            Fault::StallLink => {
                let until = self.end_of_stall(spell);
                let routes = self
                    .routes
                    .iter_mut()
                    .filter(|(key, route)| route.owner == victim && self.fabric.backlog(**key) > 0);
                self.rng.choice(routes.collect::<Vec<_>>())?.1.stalled_until = until;
            }
            Fault::DelayLinks => {
                let until = self.now() + spell;
                let routes = self.routes.values_mut().filter(|route| route.owner == victim);
                routes.for_each(|route| route.stalled_until = until);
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
            Fault::Partition => {
                let mut sides = [(); 3].map(|()| Vec::new());
                // In half of the cuts nobody is left who hears both sides.
                let count = self.rng.usize(2..=3);
                for pid in everybody.into_iter().chain([STORE]) {
                    sides[self.rng.usize(..count)].push(pid);
                }
                let is_one_way = self.rng.u8(..3) == 0;
                self.partition(&sides[0], &sides[1], is_one_way, 2 * spell);
            }
            Fault::StopNode => self.stop_node(victim),
            Fault::StopAllNodes => self.find(is_node).into_iter().for_each(|n| self.stop_node(n)),
            Fault::AddNode => self.start_node(),
            Fault::AddUnreachableNode => _ = self.start_node_with(false),
            Fault::AddFirewalledNode => {
                let node = self.start_node_with(true);
                self.separate(&[node], &self.find(is_client), 3 * spell);
            }
            Fault::LoseState => self.lose_state(None, vanishes)?,
            Fault::PowerCut => self.cut_power(),
            Fault::LoseNodes => self.lose_nodes(vanishes),
            Fault::Rollback => self.command_rollback(victim, false),
            Fault::ToArchive(_) | Fault::LoseStrandedEntry => unreachable!("it has been aimed"),
            Fault::StopArchive => {
                self.stop_archive(self.sites.iter().position(|site| site.pid == Some(victim))?);
            }
            Fault::StallDisk | Fault::SlowDisk | Fault::FailDisk => {
                let now = self.now();
                let site = self.sites.iter_mut().find(|site| site.pid == Some(victim))?;
                match fault {
                    Fault::SlowDisk => {
                        site.queues.bytes_per_s.set(Some(self.rng.u64(200_000..2_000_000)))
                    }
                    // It may be for long enough to get the archive evicted.
                    Fault::StallDisk => {
                        site.queues.stalled_until.set(now + spell * self.rng.u32(1..5))
                    }
                    _ if self.rng.bool() => site.disk.fail_write(self.rng.u64(..4)),
                    _ => site.disk.fail_sync(self.rng.u64(..4)),
                }
                site.is_failing |= fault == Fault::FailDisk;
            }
            Fault::AbandonLeader => {
                self.lose_state(Some(victim), vanishes)?;
                if self.rng.u8(..4) > 0 {
                    // Some memory nodes and clients may be on its side.
                    let others = everybody.into_iter().filter(|_| self.rng.u8(..4) > 0);
                    let others: Vec<Pid> = others.collect();
                    self.separate(&[victim], &others, 4 * spell + pandora_txn::LEASE);
                    self.drop_connections(victim);
                }
            }
        }
        Some(())
    }

    /// Ends every pause and partition.
    pub(super) fn heal(&mut self) {
        self.note(format_args!("all faults end"));
        self.is_healed = true;
        self.cuts.clear();
        self.ensemble.hiccup = false;
        // A disk that has yet to fail is mended by a restart.
        for index in 0..self.sites.len() {
            if self.sites[index].is_failing {
                self.stop_archive(index);
            }
        }
        self.find(|process| process.paused)
            .into_iter()
            .for_each(|pid| self.after(Duration::ZERO, Action::Resume(pid)));
        self.release_held();
    }
}
