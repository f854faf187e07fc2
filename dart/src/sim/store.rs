//! The monitors' store. Its register is sound, and its election is as bad as a real one: a deposed
//! leader hears late, and may still write meanwhile.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use pandora_control::View;
use pandora_rdma::Readiness;
use pandora_recovery::store::{Store, StoreEvent};
use parking_lot::Mutex;

use super::world::{Action, Moment, Pid, World};

/// Stands for the store's servers in partitions.
pub(super) const STORE: Pid = Pid(0);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum StoreAction {
    /// A monitor's next request arrives.
    Request(Pid),
    /// Its next event arrives.
    Event(Pid),
    /// Its session ends, if it is still dead or cut off.
    Expire(Pid),
}

#[derive(Default)]
pub(super) struct Ensemble {
    pub(super) view: Option<Arc<View>>,
    /// Those who stand for election, the leader first.
    line: Vec<Pid>,
    sessions: BTreeMap<Pid, Session>,
    /// Whether the next write's outcome is to be lost.
    pub(super) hiccup: bool,
}

struct Session {
    address: String,
    mailbox: Arc<Mutex<Mailbox>>,
    requests: VecDeque<Request>,
    events: VecDeque<StoreEvent>,
    elected: bool,
    /// How often it has been elected.
    spell: u64,
}

/// The spell in which it was made, and a view to write or `None` to resign.
type Request = (u64, Option<Arc<View>>);

#[derive(Default)]
struct Mailbox {
    /// How many of its elections the monitor has heard of.
    spell: u64,
    requests: Vec<Request>,
    events: VecDeque<StoreEvent>,
}

struct SimStore(Arc<Mutex<Mailbox>>);

impl SimStore {
    fn ask(&self, view: Option<Arc<View>>) {
        let mailbox = &mut *self.0.lock();
        mailbox.requests.push((mailbox.spell, view));
    }
}

impl Store for SimStore {
    fn poll(&mut self) -> Option<StoreEvent> {
        let mailbox = &mut *self.0.lock();
        mailbox
            .events
            .pop_front()
            .inspect(|event| mailbox.spell += u64::from(matches!(event, StoreEvent::Elected(_))))
    }

    fn write(&mut self, view: Arc<View>) {
        self.ask(Some(view));
    }

    fn resign(&mut self) {
        self.ask(None);
    }

    fn readiness(&self) -> Option<Readiness> {
        None
    }
}

impl World {
    pub(super) fn leader(&self) -> Option<Pid> {
        self.ensemble.line.first().copied().filter(|pid| self.processes.contains_key(pid))
    }

    pub(super) fn open_store(&mut self, pid: Pid, address: &str) -> Box<dyn Store> {
        let (mailbox, (requests, events)) = (Arc::<Mutex<Mailbox>>::default(), Default::default());
        let session = Session {
            address: address.into(),
            mailbox: mailbox.clone(),
            requests,
            events,
            elected: false,
            spell: 0,
        };
        self.ensemble.sessions.insert(pid, session);
        self.ensemble.line.push(pid);
        self.hold_election();
        Box::new(SimStore(mailbox))
    }

    /// Notes that a monitor has died or been cut off, which the store finds out later.
    pub(super) fn close_store(&mut self, pid: Pid) {
        let timeout = self.config.suspect_after.mul_f32(self.rng.f32());
        self.after(timeout, Action::Store(StoreAction::Expire(pid)));
    }

    /// Puts what the running monitor has asked of the store on the network.
    pub(super) fn post_store_requests(&mut self, pid: Pid) {
        let Some(session) = self.ensemble.sessions.get_mut(&pid) else { return };
        let requests = std::mem::take(&mut session.mailbox.lock().requests);
        let count = requests.len();
        session.requests.extend(requests);
        (0..count).for_each(|_| self.soon(Action::Store(StoreAction::Request(pid))));
    }

    fn tell(&mut self, pid: Pid, event: StoreEvent) {
        let session = self.ensemble.sessions.get_mut(&pid).expect("it has a session");
        match event {
            StoreEvent::Elected(_) => (session.elected, session.spell) = (true, session.spell + 1),
            StoreEvent::Deposed(_) => session.elected = false,
            _ => {}
        }
        session.events.push_back(event);
        self.soon(Action::Store(StoreAction::Event(pid)));
    }

    fn hold_election(&mut self) {
        let line = self.ensemble.line.clone();
        let addresses: Vec<String> =
            line.iter().map(|pid| self.ensemble.sessions[pid].address.clone()).collect();
        line.iter().for_each(|&pid| self.tell(pid, StoreEvent::Monitors(addresses.clone())));
        if let Some(&first) = line.first().filter(|first| !self.ensemble.sessions[first].elected) {
            let address = self.ensemble.sessions[&first].address.clone();
            self.note(format_args!("{address} is elected"));
            self.tell(first, StoreEvent::Elected(self.ensemble.view.clone()));
        }
    }

    pub(super) fn run_store(&mut self, action: StoreAction) -> Moment {
        let (StoreAction::Request(pid) | StoreAction::Event(pid) | StoreAction::Expire(pid)) =
            action;
        let is_cut = self.is_cut(pid, STORE) || self.is_cut(STORE, pid);
        let (is_alive, is_paused) = (self.processes.contains_key(&pid), self.is_paused(pid));
        let Some(session) = self.ensemble.sessions.get_mut(&pid) else { return Moment::Other };
        match action {
            StoreAction::Expire(_) if !is_alive || is_cut || is_paused => {
                self.ensemble.line.retain(|&other| other != pid);
                if is_alive {
                    self.tell(pid, StoreEvent::Deposed("its session expired".into()));
                }
                self.hold_election();
            }
            StoreAction::Expire(_) => {}
            _ if is_cut || is_paused => self.hold(Action::Store(action)),
            StoreAction::Event(_) => {
                session.mailbox.lock().events.extend(session.events.pop_front());
                self.wake(pid, self.now());
                if is_alive && !self.ensemble.line.contains(&pid) {
                    self.ensemble.line.push(pid);
                    self.hold_election();
                }
            }
            StoreAction::Request(_) => {
                let (spell, request) = session.requests.pop_front().expect("a request was posted");
                // What it sent before it heard of an earlier defeat has been answered by that.
                let is_answered = !session.elected || spell != session.spell;
                self.serve(pid, request, is_answered);
                return Moment::Recovery;
            }
        }
        Moment::Other
    }

    fn serve(&mut self, pid: Pid, request: Option<Arc<View>>, is_answered: bool) {
        let (serial, hiccup) = (
            self.ensemble.view.as_ref().map_or(0, |view| view.serial.0),
            std::mem::take(&mut self.ensemble.hiccup),
        );
        let is_resignation = request.is_none();
        let lands = !hiccup || self.rng.bool();
        let stored = request
            .filter(|view| view.serial.0 == serial + 1 && lands)
            .inspect(|view| self.store(pid, view));
        if is_answered {
            return;
        }
        if stored.is_some() && !hiccup {
            return self.tell(pid, StoreEvent::Stored);
        }
        if is_resignation {
            self.ensemble.line.retain(|&other| other != pid);
        }
        self.tell(pid, StoreEvent::Deposed("it resigned, or its write failed".into()));
        self.hold_election();
    }

    fn store(&mut self, pid: Pid, view: &Arc<View>) {
        for (id, partition) in view.partitions.iter().enumerate() {
            assert!(
                partition.whole_on().any(|node| view.node(node).is_some()),
                "partition {id} has lost its last whole replica"
            );
        }
        if self.trace.is_some() {
            let members: Vec<_> = view
                .members
                .iter()
                .map(|m| format!("{}=compute-{}", m.id.0, m.applicant.pid))
                .collect();
            let nodes: Vec<_> =
                view.nodes.iter().map(|n| format!("{} {:?}", n.offer.address, n.state)).collect();
            let (who, closing) = (self.name(pid), if view.closing { " closing" } else { "" });
            self.note(format_args!(
                "{who} stores view {}: term {}, epoch {}{closing}, members [{}], [{}], {} partitions, {} filling",
                view.serial.0,
                view.term.0,
                view.epoch.0,
                members.join(" "),
                nodes.join(", "),
                view.partitions.len(),
                view.filling().count(),
            ));
        }
        self.ensemble.view = Some(view.clone());
    }
}
