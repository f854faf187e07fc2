//! A memory node on the simulated network. Any thread that waits takes the simulation's next step.

use std::time::Instant;

use fastrand::Rng;
use pandora_control::{
    Actor, Event, Message, Network, NodeOffer, NodeReport, Orders, Peer, Time, Token,
};
use pandora_memory_node::MemoryNode;
use pandora_rdma::{Batch, Caller, Port};
use pandora_soft_rdma::sim::{Fabric, LinkKey, Region};
use parking_lot::Mutex;

use crate::harness::*;

/// The chance that a step moves only a piece of a verb.
const TEARING: f32 = 0.5;

pub struct Simulated {
    fabric: Fabric,
    script: Script,
    state: Mutex<State>,
}

struct State {
    node: MemoryNode<Region>,
    links: Vec<LinkKey>,
    net: Loopback,
}

/// The connection between the node and the monitor, which take turns.
struct Loopback {
    sent: Vec<Message>,
    rng: Rng,
}

impl Network for Loopback {
    fn now(&self) -> Time {
        Time(0)
    }
    fn random(&mut self) -> u64 {
        self.rng.u64(..)
    }
    fn dial(&mut self, _: &str) -> Peer {
        Peer(0)
    }
    fn send(&mut self, _: Peer, message: &Message) {
        self.sent.push(message.clone());
    }
    fn close(&mut self, _: Peer) {}
}

impl Loopback {
    fn turn(&mut self, actor: &mut dyn Actor) {
        for message in std::mem::take(&mut self.sent) {
            actor.handle(self, Event::Message(Peer(0), message));
        }
        actor.act(self);
    }
}

impl Simulated {
    pub fn start() -> Simulated {
        let fabric = Fabric::new().unwrap();
        let offer = NodeOffer {
            zone: String::new(),
            token: Token(1),
            pid: 0,
            address: "node".into(),
            transport: Transport::Tcp,
            region_bytes: REGION_BYTES,
        };
        let maker = fabric.clone();
        let new_region = move || Ok(maker.region(REGION_BYTES as usize, false));
        let node = MemoryNode::new(&["monitor".into()], offer, new_region).unwrap();
        let net = Loopback { sent: Vec::new(), rng: Rng::with_seed(1) };
        let state = Mutex::new(State { node, links: Vec::new(), net });
        let rig = Simulated { fabric, script: Script::default(), state };
        rig.await_report(|report| report.identity.is_some());
        rig
    }
}

impl Rig for Simulated {
    fn dial(&self, caller: Caller) -> Port {
        let token = self.await_report(|_| true).offer.token;
        let State { node, links, net } = &mut *self.state.lock();
        let ((key, link), mut port) = (self.fabric.link(caller), Port::default());
        match node.admit(CLUSTER, token, caller) {
            Ok(region) => region.grant(key),
            Err(_) => self.fabric.break_link(key, &mut net.rng),
        }
        links.push(key);
        port.attach(LINK, link);
        port
    }

    fn complete(&self, port: &mut Port) -> Box<Batch> {
        let began = Instant::now();
        loop {
            port.send();
            port.receive();
            if let Some(batch) = port.completed() {
                return batch;
            }
            let State { links, net, .. } = &mut *self.state.lock();
            links.retain(|&key| {
                if net.rng.bool() {
                    self.fabric.run(key, &mut net.rng, TEARING);
                }
                self.fabric.reply(key)
            });
            self.fabric.take_stirred();
            assert!(began.elapsed() < DEADLINE, "a batch did not complete");
        }
    }

    fn order(&self, change: impl FnOnce(&mut Orders)) {
        self.script.order(change);
    }

    fn await_report(&self, wanted: impl Fn(&NodeReport) -> bool) -> NodeReport {
        eventually("a report", || {
            let State { node, net, .. } = &mut *self.state.lock();
            net.turn(node);
            net.turn(&mut self.script.clone());
            self.script.report().filter(&wanted)
        })
    }
}
