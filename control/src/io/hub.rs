//! Several actors on one thread, whose network is a queue for each.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::task::Waker;
use std::thread::{self, ThreadId};
use std::{fmt, io};

use super::runner::Lifeline;
use super::secret::random_bytes;
use super::{Parker, Runner, spawn};
use crate::{Actor, Event, Message, Network, Peer, Time};

/// The way to add actors to a hub's thread. They reach each other, and nobody else.
#[derive(Clone)]
pub struct Hub {
    arrivals: Sender<Arrival>,
    waker: Waker,
    thread: ThreadId,
}

struct Arrival {
    /// Where the others can dial it.
    address: Option<String>,
    tenant: Tenant,
}

struct Tenant {
    actor: Box<dyn Actor + Send>,
    /// After the actor, whose end it announces.
    lifeline: Lifeline,
}

/// Names an actor. Numbers are never reused.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct TenantId(u64);

/// The connections between the actors.
#[derive(Default)]
struct Wires {
    listeners: BTreeMap<String, TenantId>,
    /// Both ends know a connection by the same number.
    connections: BTreeMap<Peer, [TenantId; 2]>,
    inboxes: BTreeMap<TenantId, VecDeque<Event>>,
    next_peer: u64,
    next_tenant: u64,
}

/// The wires as one actor sees them.
struct Outlet<'a> {
    wires: &'a mut Wires,
    id: TenantId,
}

impl Hub {
    /// Starts the thread. Dropping the runner stops it, and every actor with it.
    pub fn start(name: &str) -> io::Result<(Hub, Runner)> {
        let parker = Arc::<Parker>::default();
        let waker = Waker::from(parker.clone());
        let (arrivals, arrived) = channel();
        let (runner, lifeline) = Runner::new(waker.clone());
        let thread = spawn(name, move || run(&arrived, &parker, &lifeline))?;
        let hub = Hub { arrivals, waker, thread: thread.thread().id() };
        Ok((hub, runner.on(thread)))
    }

    /// Runs `actor` until it has finished or the runner is dropped. Others can dial it at `address`.
    pub fn add(&self, actor: impl Actor + Send + 'static, address: Option<&str>) -> Runner {
        let (runner, lifeline) = Runner::new(self.waker());
        let tenant = Tenant { actor: Box::new(actor), lifeline };
        // If the hub has stopped, this drops the actor, and the runner says that it has finished.
        let _ = self.arrivals.send(Arrival { address: address.map(String::from), tenant });
        self.waker.wake_by_ref();
        runner
    }

    /// What has every actor act.
    pub fn waker(&self) -> Waker {
        self.waker.clone()
    }

    /// Whether the caller is on the hub's thread, and so must not wait for any of its actors.
    pub fn is_current(&self) -> bool {
        thread::current().id() == self.thread
    }
}

impl fmt::Debug for Hub {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Hub").finish_non_exhaustive()
    }
}

/// Every actor acts in every turn. They are few, and one that has nothing to do is quick about it.
fn run(arrived: &Receiver<Arrival>, parker: &Parker, lifeline: &Lifeline) {
    let mut tenants = BTreeMap::new();
    let mut wires = Wires::default();
    let mut sources = Vec::new();
    while !lifeline.is_cut() {
        for Arrival { address, tenant } in arrived.try_iter() {
            tenants.insert(wires.add(address), tenant);
        }
        sources.clear();
        let mut wake = Time::NEVER;
        tenants.retain(|&id, Tenant { actor, lifeline }| {
            // Read before acting, so that the actor sees all that was done before it was stopped.
            let is_stopping = lifeline.is_cut();
            let mut outlet = Outlet { wires: &mut wires, id };
            while let Some(event) = outlet.inbox().pop_front() {
                actor.handle(&mut outlet, event);
            }
            wake = wake.min(actor.act(&mut outlet));
            if is_stopping || actor.is_finished() {
                outlet.unplug();
                return false;
            }
            if !actor.arm(&mut sources) {
                wake = Time(0);
            }
            true
        });
        if wires.inboxes.values().all(VecDeque::is_empty) {
            parker.park(&mut sources, wake);
        }
    }
}

impl Wires {
    fn add(&mut self, address: Option<String>) -> TenantId {
        self.next_tenant += 1;
        let id = TenantId(self.next_tenant);
        self.listeners.extend(address.map(|address| (address, id)));
        self.inboxes.insert(id, VecDeque::new());
        id
    }
}

impl Outlet<'_> {
    fn inbox(&mut self) -> &mut VecDeque<Event> {
        self.wires.inboxes.get_mut(&self.id).expect("an actor that runs has an inbox")
    }

    /// Puts `event` in the inbox at the other end of `peer`, unless that connection has ended.
    fn deliver(&mut self, peer: Peer, event: Event) {
        let mut ends = self.wires.connections.get(&peer).into_iter().flatten();
        if let Some(&id) = ends.find(|&&end| end != self.id) {
            Outlet { wires: self.wires, id }.inbox().push_back(event);
        }
    }

    /// Ends all that the actor has, as the end of a process would.
    fn unplug(mut self) {
        let ours = self.wires.connections.iter().filter(|(_, ends)| ends.contains(&self.id));
        Vec::from_iter(ours.map(|(&peer, _)| peer)).into_iter().for_each(|peer| self.close(peer));
        self.wires.listeners.retain(|_, listener| *listener != self.id);
        self.wires.inboxes.remove(&self.id);
    }
}

impl Network for Outlet<'_> {
    fn now(&self) -> Time {
        Time::real()
    }

    fn random(&mut self) -> u64 {
        u64::from_le_bytes(random_bytes())
    }

    fn dial(&mut self, address: &str) -> Peer {
        self.wires.next_peer += 1;
        let peer = Peer(self.wires.next_peer);
        match self.wires.listeners.get(address) {
            Some(&listener) => drop(self.wires.connections.insert(peer, [self.id, listener])),
            None => self.inbox().push_back(Event::Closed(peer, "it has stopped".into())),
        }
        peer
    }

    fn send(&mut self, peer: Peer, message: &Message) {
        self.deliver(peer, Event::Message(peer, message.clone()));
    }

    fn close(&mut self, peer: Peer) {
        self.deliver(peer, Event::Closed(peer, "it has hung up".into()));
        self.wires.connections.remove(&peer);
        self.inbox().retain(|(Event::Message(from, _) | Event::Closed(from, _))| *from != peer);
    }
}
