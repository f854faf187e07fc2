//! The loss of every node, and the operator who brings the cluster back.

use std::time::Duration;

use pandora_archive::folder::{Folder, Position};
use pandora_control::{ClusterId, Event, Load, Message, Peer, Time, View};

use super::world::{Pid, World, is_node};

/// How long the operator waits for a healed cluster to roll back by itself, and then again before forcing it.
const OPERATOR_PATIENCE: Duration = Duration::from_millis(120);

#[derive(Default)]
pub(super) struct Reboot {
    /// Where nodes that are gone have been, and where new ones will be.
    pub(super) addresses: Vec<String>,
    /// Whether the monitors are told that a new cluster is to be loaded.
    pub(super) awaits_load: bool,
    /// Set from the loss of the monitors' state until a new cluster keeps clients out by itself.
    pub(super) holds_clients: bool,
    /// The clusters that have let clients in, oldest first.
    pub(super) lives: Vec<ClusterId>,
    /// When the operator will next give a command, and whether one has been given.
    command: Option<(Time, bool)>,
}

impl Reboot {
    /// How far a folder has come, unless it is empty or has only followed a cluster that was.
    pub(super) fn progress(&self, folder: &Folder) -> Option<Position> {
        let lineage = self.lives.first()?.0;
        folder.position().filter(|_| folder.identity().is_some_and(|it| it.lineage == lineage))
    }

    /// Takes note of a view that has been stored.
    pub(super) fn follow(&mut self, view: &View) {
        let load = view.durability.load;
        self.holds_clients &= !matches!(load, Some(Load::Awaiting(_)));
        if load.is_none() && !self.holds_clients && !self.lives.contains(&view.cluster) {
            self.lives.push(view.cluster);
        }
    }
}

impl World {
    /// Kills every memory node. Their successors may have the same addresses.
    pub(super) fn lose_nodes(&mut self, vanishes: bool) {
        let nodes = self.ensemble.view.iter().flat_map(|view| view.live_nodes());
        self.reboot.addresses = nodes.map(|node| node.offer.address.clone()).collect();
        self.reboot.addresses.sort_unstable();
        self.reboot.addresses.dedup();
        if self.rng.u8(..6) == 0 {
            self.reboot.addresses.clear();
        }
        for node in self.find(is_node) {
            self.account.note_crash(node, self.now());
            self.kill(node, vanishes);
        }
    }

    /// Kills every process, and loses all that was not synced. The monitors' state may go too.
    pub(super) fn cut_power(&mut self) {
        self.lose_nodes(true);
        self.find(|_| true).into_iter().for_each(|pid| self.kill(pid, true));
        self.sites.iter_mut().for_each(|site| site.crash(true, &mut self.rng));
        if self.rng.bool() && self.do_folders_lead_to_the_furthest() {
            self.note(format_args!("the monitors' state is lost too"));
            self.empty_store(None);
            self.reboot.awaits_load = self.rng.bool();
            self.reboot.holds_clients = true;
        }
    }

    /// Without the monitors' state, nobody can know of an archive that was attached only while all
    /// the others were away.
    fn do_folders_lead_to_the_furthest(&self) -> bool {
        let folders = self.sites.iter().filter_map(|site| site.after_power_cut(0).ok());
        let folders =
            Vec::from_iter(folders.filter(|folder| self.reboot.progress(folder).is_some()));
        let furthest: Option<Position> = folders.iter().filter_map(Folder::position).max();
        let names = |folder: &Folder, other: &Folder| {
            let (ours, theirs) = folder.identity().zip(other.identity()).expect("they have bases");
            ours.peers.iter().any(|peer| peer.archive == theirs.archive)
        };
        folders.iter().all(|folder| {
            let leads_on =
                |other: &Folder| other.position() > folder.position() && names(folder, other);
            folder.position() == furthest || folders.iter().any(leads_on)
        })
    }

    pub(super) fn command_rollback(&mut self, leader: Pid, is_forced: bool) {
        self.note(format_args!("the operator asks for a rollback, forced: {is_forced}"));
        let command = Event::Message(Peer(u64::MAX), Message::AskRollback(is_forced));
        let inbox = &mut self.processes.get_mut(&leader).expect("the leader runs").inbox;
        inbox.push_back(command);
        self.wake(leader, self.now());
    }

    /// The operator's next move in a healed cluster, in which every archive runs.
    pub(super) fn tend_rollback(&mut self, has_lost_data: bool) {
        let load = self.ensemble.view.as_ref().and_then(|view| view.durability.load);
        let is_stuck = has_lost_data || matches!(load, Some(Load::Awaiting(_)));
        let Some(leader) = self.leader().filter(|_| is_stuck) else {
            return self.reboot.command = None;
        };
        let next = self.now() + OPERATOR_PATIENCE;
        let (due, has_asked) = *self.reboot.command.get_or_insert((next, false));
        if self.now() >= due {
            self.reboot.command = Some((next, true));
            self.command_rollback(leader, has_asked);
        }
    }
}
