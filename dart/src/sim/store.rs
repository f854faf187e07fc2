//! The monitors' store. Its register is sound, and its election is as bad as a real one: a deposed
//! leader hears late, and may still write meanwhile.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use pandora_control::{Serial, View};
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
    /// A leader that has outlived the store. It has one of its own, which takes every write.
    pub(super) orphan: Option<Pid>,
    pub(super) salvages: u64,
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

struct Request {
    /// The spell in which it was made.
    spell: u64,
    /// The view that it expects to replace.
    base: Option<Serial>,
    /// The view to write, or `None` to resign.
    view: Option<Arc<View>>,
}

#[derive(Default)]
struct Mailbox {
    /// How many of its elections the monitor has heard of.
    spell: u64,
    /// The view that the monitor last loaded or wrote.
    base: Option<Serial>,
    requests: Vec<Request>,
    events: VecDeque<StoreEvent>,
}

struct SimStore(Arc<Mutex<Mailbox>>);

impl SimStore {
    fn ask(&self, view: Option<Arc<View>>) {
        let mailbox = &mut *self.0.lock();
        let base = std::mem::replace(&mut mailbox.base, view.as_ref().map(|view| view.serial));
        mailbox.requests.push(Request { spell: mailbox.spell, base, view });
    }
}

impl Store for SimStore {
    fn poll(&mut self) -> Option<StoreEvent> {
        let mailbox = &mut *self.0.lock();
        let event = mailbox.events.pop_front()?;
        if let StoreEvent::Elected(view) = &event {
            mailbox.spell += 1;
            mailbox.base = view.as_ref().map(|view| view.serial);
        }
        Some(event)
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

    /// Loses the view and every session, but that of the `orphan`.
    pub(super) fn empty_store(&mut self, orphan: Option<Pid>) {
        self.ensemble.view = None;
        self.ensemble.line.clear();
        self.ensemble.sessions.retain(|&pid, _| Some(pid) == orphan);
        self.ensemble.orphan = orphan;
        if let Some(pid) = orphan {
            self.tell(pid, StoreEvent::Monitors(vec![self.name(pid)]));
        }
    }

    /// Whether `pid` has been elected, as far as the store knows.
    pub(super) fn is_elected(&self, pid: Pid) -> bool {
        self.ensemble.sessions.get(&pid).is_some_and(|session| session.elected)
    }

    /// Notes that a monitor has died or been cut off, which the store finds out later.
    pub(super) fn close_store(&mut self, pid: Pid) {
        if self.ensemble.orphan.take_if(|pid| !self.processes.contains_key(pid)) == Some(pid) {
            self.ensemble.sessions.remove(&pid);
        }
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
        let is_orphan = self.ensemble.orphan == Some(pid);
        match action {
            StoreAction::Expire(_) if is_orphan => {}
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
                if is_alive && !is_orphan && !self.ensemble.line.contains(&pid) {
                    self.ensemble.line.push(pid);
                    self.hold_election();
                }
            }
            StoreAction::Request(_) => {
                let request = session.requests.pop_front().expect("a request was posted");
                // What it sent before it heard of an earlier defeat has been answered by that.
                let is_answered = !session.elected || request.spell != session.spell;
                if !is_orphan {
                    self.serve(pid, request, is_answered);
                } else if !is_answered {
                    self.serve_orphan(pid, request);
                }
                return Moment::Recovery;
            }
        }
        Moment::Other
    }

    fn serve_orphan(&mut self, pid: Pid, request: Request) {
        let Some(view) = request.view else { return };
        self.note(format_args!("{} stores view {} by itself", self.name(pid), view.serial.0));
        if let Some(rescue) = &mut self.rescue {
            self.account.follow(Some(&rescue.view), &view);
            rescue.view = view;
        }
        self.tell(pid, StoreEvent::Stored);
    }

    fn serve(&mut self, pid: Pid, request: Request, is_answered: bool) {
        let is_current = request.base == self.ensemble.view.as_ref().map(|view| view.serial);
        let hiccup = std::mem::take(&mut self.ensemble.hiccup);
        let is_resignation = request.view.is_none();
        let lands = is_current && (!hiccup || self.rng.bool());
        let stored = request.view.filter(|_| lands).inspect(|view| self.store(pid, view));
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
        for (id, partition) in view.placed() {
            assert!(
                partition.whole_on().any(|node| view.node(node).is_some()),
                "{id:?} has lost its last whole replica"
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
                "{who} stores view {}: term {}, epoch {}{closing}, members [{}], [{}], {} partitions, {} filling{}",
                view.serial.0,
                view.term.0,
                view.epoch.0,
                members.join(" "),
                nodes.join(", "),
                view.placed().count(),
                view.filling().count(),
                super::archives::describe(&view.durability),
            ));
        }
        self.account.follow(self.ensemble.view.as_deref(), view);
        self.reboot.follow(view);
        self.ensemble.view = Some(view.clone());
        if self.rescue.take_if(|_| view.geometry.is_some()).is_some() {
            self.ensemble.salvages += 1;
        }
    }
}
