//! A simulated network, as weak as the one-sided interface allows.
//!
//! Nothing happens by itself. The simulator decides when each link runs a piece of a verb
//! ([`Fabric::run`]) and when its poster hears of it ([`Fabric::reply`]). What was sent before a
//! crash or a broken link may still run afterwards, until its caller is revoked.

mod flight;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::ops::Range;
use std::sync::Arc;

use fastrand::Rng;
use flight::Flight;
use pandora_rdma::{Bell, Caller, Direct, Export, Link, Op, Queue, Readiness, Verb};
use parking_lot::Mutex;

/// How many unfinished verbs of a link are candidates to run next.
const REORDER_WINDOW: usize = 8;

/// One link of a fabric.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct LinkKey(u64);

/// All the regions and links of one simulation.
#[derive(Clone)]
pub struct Fabric {
    state: Arc<Mutex<State>>,
    /// Links must name something to sleep on, though nobody here does.
    never: Readiness,
}

#[derive(Default)]
struct State {
    next_key: u64,
    memories: BTreeMap<u64, Arc<Mutex<Vec<u8>>>>,
    wires: BTreeMap<LinkKey, Wire>,
    stirred: Vec<LinkKey>,
    is_direct: bool,
    direct_verbs: Vec<(LinkKey, Verb)>,
}

struct Wire {
    caller: Caller,
    /// The region, once the link is granted.
    target: Option<(u64, Arc<Mutex<Vec<u8>>>)>,
    flights: VecDeque<Flight>,
    /// How many of the flights have run, and how many of those the poster can see.
    finished: usize,
    visible: usize,
    /// Nothing more can be sent.
    broken: bool,
    /// The poster can see that.
    failed: bool,
    /// The poster is gone.
    orphaned: bool,
}

impl Wire {
    fn has_work(&self) -> bool {
        self.finished < self.flights.len()
    }

    /// Breaks the link. Only the first `surviving` of the unfinished verbs will run.
    fn cut(&mut self, surviving: usize) {
        self.broken = true;
        self.flights.truncate(self.finished + surviving);
    }

    /// A verb that may run now. None passes a WRITE, and no READ passes a CAS.
    fn choose(&self, rng: &mut Rng) -> usize {
        let (mut chosen, mut candidates, mut after_cas) = (self.finished, 0, false);
        let unfinished =
            (self.finished..self.flights.len()).filter(|&at| !self.flights[at].is_done());
        for at in unfinished.take(REORDER_WINDOW) {
            let op = self.flights[at].verb.op;
            if !(after_cas && op == Op::Read) {
                candidates += 1;
                chosen = if rng.usize(..candidates) == 0 { at } else { chosen };
            }
            after_cas |= op == Op::Cas;
            if op.is_write() {
                break;
            }
        }
        chosen
    }
}

impl Fabric {
    /// An empty fabric.
    pub fn new() -> io::Result<Fabric> {
        Ok(Fabric { state: Arc::default(), never: Bell::new()?.readiness() })
    }

    /// Lets posters run verbs themselves, whole and at once, on the links that have been granted.
    pub fn make_direct(&self) {
        self.state.lock().is_direct = true;
    }

    /// The verbs that posters have run themselves since the last call.
    pub fn take_direct_verbs(&self) -> Vec<(LinkKey, Verb)> {
        std::mem::take(&mut self.state.lock().direct_verbs)
    }

    /// A region of zeros. If it is `gated`, revocation waits for the verbs that have been sent, as
    /// on shared memory. Links that were granted outlive it, unless they are revoked or broken.
    pub fn region(&self, bytes: usize, gated: bool) -> Region {
        let state = &mut *self.state.lock();
        state.next_key += 1;
        state.memories.insert(state.next_key, Arc::new(Mutex::new(vec![0; bytes])));
        Region { fabric: self.clone(), key: state.next_key, gated }
    }

    /// A link that waits to be granted.
    pub fn link(&self, caller: Caller) -> (LinkKey, Box<dyn Link>) {
        let state = &mut *self.state.lock();
        state.next_key += 1;
        let (key, flights) = (LinkKey(state.next_key), VecDeque::new());
        let wire = Wire {
            caller,
            target: None,
            flights,
            finished: 0,
            visible: 0,
            broken: false,
            failed: false,
            orphaned: false,
        };
        state.wires.insert(key, wire);
        (key, Box::new(SimLink { fabric: self.clone(), key }))
    }

    /// The links on which something has been sent, or that have been revoked or dropped, since the
    /// last call.
    pub fn take_stirred(&self) -> Vec<LinkKey> {
        std::mem::take(&mut self.state.lock().stirred)
    }

    /// How many verbs of a link have yet to finish.
    pub fn backlog(&self, key: LinkKey) -> usize {
        self.state.lock().wires.get(&key).map_or(0, |wire| wire.flights.len() - wire.finished)
    }

    /// Runs one verb of a granted link, or with probability `tearing` only a piece. Returns the verb,
    /// and whether it has finished.
    pub fn run(&self, key: LinkKey, rng: &mut Rng, tearing: f32) -> Option<(Verb, bool)> {
        let state = &mut *self.state.lock();
        let wire = state.wires.get_mut(&key).filter(|wire| wire.has_work())?;
        let at = wire.choose(rng);
        let mut memory = wire.target.as_ref()?.1.lock();
        let flight = &mut wire.flights[at];
        let in_bounds = flight.run(&mut memory, rng, tearing);
        let ran = (flight.verb, flight.is_done());
        drop(memory);
        if !in_bounds {
            wire.cut(0);
        }
        while wire.flights.get(wire.finished).is_some_and(Flight::is_done) {
            wire.finished += 1;
        }
        Some(ran)
    }

    /// Lets the poster see what has finished, or that the link is broken. Returns false once the link
    /// is gone.
    pub fn reply(&self, key: LinkKey) -> bool {
        let state = &mut *self.state.lock();
        let Some(wire) = state.wires.get_mut(&key) else { return false };
        (wire.visible, wire.failed) = (wire.finished, wire.broken);
        let is_gone = wire.orphaned && !wire.has_work();
        !(is_gone && state.wires.remove(&key).is_some())
    }

    /// Breaks a link. Some of what was sent may still run, the last of it in part.
    pub fn break_link(&self, key: LinkKey, rng: &mut Rng) {
        let state = &mut *self.state.lock();
        if let Some(wire) = state.wires.get_mut(&key).filter(|wire| !wire.broken) {
            let unfinished =
                if wire.target.is_some() { wire.flights.len() - wire.finished } else { 0 };
            wire.cut(if rng.bool() { 0 } else { rng.usize(..=unfinished) });
            if let Some(last) =
                wire.flights.range_mut(wire.finished..).last().filter(|_| rng.bool())
            {
                last.lose_pieces(rng);
            }
            state.stirred.push(key);
        }
    }
}

/// The memory of one simulated node.
pub struct Region {
    fabric: Fabric,
    key: u64,
    gated: bool,
}

impl Region {
    /// Lets a link's verbs run here.
    pub fn grant(&mut self, link: LinkKey) {
        let state = &mut *self.fabric.state.lock();
        if let Some(wire) = state.wires.get_mut(&link) {
            wire.target = Some((self.key, state.memories[&self.key].clone()));
        }
    }
}

impl Export for Region {
    fn revoke(&mut self, doomed: &dyn Fn(Caller) -> bool) -> Vec<Caller> {
        let State { wires, stirred, .. } = &mut *self.fabric.state.lock();
        let mut waiting = Vec::new();
        for (&key, wire) in wires {
            if wire.target.as_ref().is_some_and(|target| target.0 == self.key)
                && doomed(wire.caller)
            {
                stirred.extend((!wire.broken).then_some(key));
                wire.cut(if self.gated { wire.flights.len() - wire.finished } else { 0 });
                waiting.extend(wire.has_work().then_some(wire.caller));
            }
        }
        waiting
    }

    fn wipe(&mut self, range: Range<u64>) {
        self.fabric.state.lock().memories[&self.key].lock()
            [range.start as usize..range.end as usize]
            .fill(0);
    }
}

impl Drop for Region {
    fn drop(&mut self) {
        self.fabric.state.lock().memories.remove(&self.key);
    }
}

struct SimLink {
    fabric: Fabric,
    key: LinkKey,
}

impl State {
    fn wire(&mut self, key: LinkKey) -> io::Result<&mut Wire> {
        let wire = self.wires.get_mut(&key).expect("a link's wire outlives it");
        if wire.failed { Err(io::ErrorKind::ConnectionReset.into()) } else { Ok(wire) }
    }
}

struct SimDirect {
    fabric: Fabric,
    key: LinkKey,
}

impl Direct for SimDirect {
    fn base(&self) -> usize {
        0
    }

    fn run(&self, verb: &Verb, bytes: &mut [u8]) -> io::Result<()> {
        let state = &mut *self.fabric.state.lock();
        let wire = state.wire(self.key)?;
        let mut flight = Flight::new(*verb, bytes);
        let mut run =
            |memory: &Mutex<Vec<u8>>| flight.run(&mut memory.lock(), &mut Rng::with_seed(0), 0.0);
        if wire.broken || !wire.target.as_ref().is_some_and(|(_, memory)| run(memory)) {
            return Err(io::ErrorKind::ConnectionReset.into());
        }
        flight.deliver(bytes);
        state.direct_verbs.push((self.key, *verb));
        Ok(())
    }
}

impl Link for SimLink {
    fn direct(&self) -> Option<Box<dyn Direct>> {
        let state = self.fabric.state.lock();
        let is_direct = state.is_direct && state.wires[&self.key].target.is_some();
        is_direct.then(|| Box::new(SimDirect { fabric: self.fabric.clone(), key: self.key }) as _)
    }

    fn send(&mut self, queue: &mut Queue<'_>) -> io::Result<()> {
        let state = &mut *self.fabric.state.lock();
        let (wire, mut sent) = (state.wire(self.key)?, false);
        while let Some((verb, bytes)) = queue.next_unsent() {
            if !wire.broken {
                wire.flights.push_back(Flight::new(verb, bytes));
            }
            queue.mark_sent();
            sent = true;
        }
        state.stirred.extend(sent.then_some(self.key));
        Ok(())
    }

    fn receive(&mut self, queue: &mut Queue<'_>) -> io::Result<()> {
        let state = &mut *self.fabric.state.lock();
        let wire = state.wire(self.key)?;
        wire.finished -= wire.visible;
        for flight in wire.flights.drain(..std::mem::take(&mut wire.visible)) {
            flight.deliver(queue.oldest().expect("a flight has its verb").1);
            queue.retire();
        }
        Ok(())
    }

    fn arm(&mut self) -> io::Result<Option<Readiness>> {
        let has_news = self.fabric.state.lock().wire(self.key)?.visible > 0;
        Ok((!has_news).then(|| self.fabric.never.clone()))
    }
}

impl Drop for SimLink {
    fn drop(&mut self) {
        let state = &mut *self.fabric.state.lock();
        let wire = state.wires.get_mut(&self.key).expect("a link's wire outlives it");
        wire.orphaned = true;
        state.stirred.push(self.key);
    }
}
