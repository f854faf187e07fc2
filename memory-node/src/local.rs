//! A memory node that only its own process uses, so that a link needs no socket.

use std::io::{self, ErrorKind};
use std::sync::{Arc, Weak};

use pandora_control::{
    Actor, ClusterId, Dialer, Event, Network, Node, NodeOffer, Time, Token, Transport,
};
use pandora_rdma::{Caller, Port};
use pandora_soft_rdma::shm::LocalRegion;
use parking_lot::Mutex;

use crate::{MemoryNode, Refusal};

/// The node, as an actor for the caller to run.
pub struct LocalNode(Arc<Mutex<MemoryNode<LocalRegion>>>);

/// It does not keep the node's memory from being freed.
struct LocalDialer(Weak<Mutex<MemoryNode<LocalRegion>>>);

impl LocalNode {
    /// A node that offers `monitor` a region which can grow to `region_bytes`. It calls `new_region` now,
    /// and each time that it is removed.
    pub fn new(
        monitor: &str,
        region_bytes: u64,
        new_region: impl FnMut() -> io::Result<LocalRegion> + Send + 'static,
    ) -> io::Result<LocalNode> {
        let offer = NodeOffer {
            token: Token(1),
            pid: std::process::id(),
            address: monitor.into(),
            transport: Transport::Shm,
            region_bytes,
            zone: String::new(),
        };
        let node = MemoryNode::new(&[monitor.into()], offer, new_region)?;
        Ok(LocalNode(Arc::new(Mutex::new(node))))
    }

    /// What opens links to it.
    pub fn dialer(&self) -> Arc<dyn Dialer> {
        Arc::new(LocalDialer(Arc::downgrade(&self.0)))
    }
}

impl Actor for LocalNode {
    fn handle(&mut self, net: &mut dyn Network, event: Event) {
        self.0.lock().handle(net, event);
    }

    fn act(&mut self, net: &mut dyn Network) -> Time {
        self.0.lock().act(net)
    }

    fn is_finished(&self) -> bool {
        self.0.lock().is_finished()
    }
}

impl Dialer for LocalDialer {
    fn dial(&self, port: &mut Port, cluster: ClusterId, node: &Node, caller: Caller) {
        let refused = |refusal| io::Error::new(ErrorKind::ConnectionRefused, refusal);
        let link = || {
            let local = self.0.upgrade().ok_or(Refusal::OtherRegion).map_err(refused)?;
            local.lock().admit(cluster, node.offer.token, caller).map_err(refused)?.grant(caller)
        };
        match link() {
            Ok(link) => port.attach(node.link, link),
            Err(error) => port.fail(node.link, error),
        }
    }
}
