//! A memory node inside a program, so that only the links of its guests need a socket.

use std::io::{self, ErrorKind};
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Weak};

use pandora_control::io::{Service, admit, read_frame};
use pandora_control::{
    Actor, ClusterId, Dialer, Event, Network, Node, NodeOffer, Time, Token, Transport,
};
use pandora_rdma::{Caller, Port, ProcessId};
use pandora_soft_rdma::shm::LocalRegion;
use parking_lot::Mutex;

use crate::door::reply;
use crate::handshake::Request;
use crate::{MemoryNode, Refusal};

/// The node, as an actor for the caller to run.
pub struct LocalNode(Arc<Mutex<MemoryNode<LocalRegion>>>);

/// What opens links to a [`LocalNode`]. It does not keep the node's memory from being freed.
pub struct LocalDialer(Weak<Mutex<MemoryNode<LocalRegion>>>);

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
    pub fn dialer(&self) -> Arc<LocalDialer> {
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

impl LocalDialer {
    /// Serves the link that another process asks for on `socket`, until it ends. `announce` hears whose it is
    /// before any of its verbs runs.
    pub fn serve_guest(
        &self,
        mut socket: &UnixStream,
        announce: impl FnOnce(ProcessId),
    ) -> io::Result<()> {
        admit(&mut socket, Service::MemoryNode, None)?;
        let request: Request = read_frame(&mut socket)?;
        let Request {
            cluster, token, caller: caller @ Caller::Process(guest), scratch: None, ..
        } = request
        else {
            return reply(
                &mut socket,
                Err(io::Error::other("a program gives links only to members")),
            );
        };
        let granted = self.grant(cluster, token, caller, LocalRegion::grant_to_guest);
        let link = reply(&mut socket, granted)?;
        announce(guest);
        link.serve(socket)
    }

    fn grant<T>(
        &self,
        cluster: ClusterId,
        token: Token,
        caller: Caller,
        grant: fn(&mut LocalRegion, Caller) -> io::Result<T>,
    ) -> io::Result<T> {
        let refused = |refusal| io::Error::new(ErrorKind::ConnectionRefused, refusal);
        let local = self.0.upgrade().ok_or(Refusal::OtherRegion).map_err(refused)?;
        grant(local.lock().admit(cluster, token, caller).map_err(refused)?, caller)
    }
}

impl Dialer for LocalDialer {
    fn dial(&self, port: &mut Port, cluster: ClusterId, node: &Node, caller: Caller) {
        match self.grant(cluster, node.offer.token, caller, LocalRegion::grant) {
            Ok(link) => port.attach(node.link, link),
            Err(error) => port.fail(node.link, error),
        }
    }
}
