//! A memory node inside a program, so that only the links of its guests need a socket.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Weak};

use pandora_control::io::{Service, admit, read_frame, write_frame};
use pandora_control::{
    Actor, ClusterId, Dialer, Event, Network, Node, NodeOffer, Time, Token, Transport,
};
use pandora_rdma::{Caller, Export, Link, Port, ProcessId};
use pandora_soft_rdma::shm::{self, LocalRegion};
use parking_lot::Mutex;

use crate::door::reply;
use crate::handshake::{GuestAccess, Request};
use crate::{MemoryNode, Refusal};

/// The memory of a [`LocalNode`].
pub enum OwnRegion {
    /// Threads of this process run the verbs of its guests.
    Private(LocalRegion),
    /// Its guests map it.
    Shared(shm::Region),
}

impl OwnRegion {
    fn link(&mut self, caller: Caller) -> io::Result<Box<dyn Link>> {
        match self {
            OwnRegion::Private(region) => region.grant(caller),
            OwnRegion::Shared(region) => {
                let (ours, theirs) = UnixStream::pair()?;
                region.grant(caller, ours)?;
                shm::connect(theirs)
            }
        }
    }

    fn export(&mut self) -> &mut dyn Export {
        match self {
            OwnRegion::Private(region) => region,
            OwnRegion::Shared(region) => region,
        }
    }
}

impl Export for OwnRegion {
    fn revoke(&mut self, doomed: &dyn Fn(Caller) -> bool) -> Vec<Caller> {
        self.export().revoke(doomed)
    }

    fn wipe(&mut self, range: Range<u64>) {
        self.export().wipe(range);
    }
}

/// The node, as an actor for the caller to run.
pub struct LocalNode(Arc<Mutex<MemoryNode<OwnRegion>>>);

/// What opens links to a [`LocalNode`]. It does not keep the node's memory from being freed.
pub struct LocalDialer(Weak<Mutex<MemoryNode<OwnRegion>>>);

impl LocalNode {
    /// A node that offers `monitor` a region which can grow to `region_bytes`. It calls `new_region` now,
    /// and each time that it is removed.
    pub fn new(
        monitor: &str,
        region_bytes: u64,
        new_region: impl FnMut() -> io::Result<OwnRegion> + Send + 'static,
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
    /// Serves the link that another process asks for on `socket`, until it ends with an error, or hands the
    /// socket to a shared region. `announce` hears whose the link is before any of its verbs runs.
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
        let link = self.with_region(cluster, token, caller, |region| {
            let region = reply(&mut socket, region)?;
            announce(guest);
            match region {
                OwnRegion::Private(region) => {
                    write_frame(&mut socket, &GuestAccess::Socket)?;
                    region.grant_to_guest(caller).map(Some)
                }
                OwnRegion::Shared(region) => {
                    write_frame(&mut socket, &GuestAccess::Mapping)?;
                    region.grant_to_any_user(caller, socket.try_clone()?).map(|()| None)
                }
            }
        })?;
        link.map_or(Ok(()), |link| link.serve(socket))
    }

    /// Runs `grant` on the region, or on the reason why `caller` is not admitted, under the node's lock.
    fn with_region<T>(
        &self,
        cluster: ClusterId,
        token: Token,
        caller: Caller,
        grant: impl FnOnce(io::Result<&mut OwnRegion>) -> T,
    ) -> T {
        let refused = |refusal| io::Error::new(ErrorKind::ConnectionRefused, refusal);
        match self.0.upgrade() {
            Some(node) => grant(node.lock().admit(cluster, token, caller).map_err(refused)),
            None => grant(Err(refused(Refusal::OtherRegion))),
        }
    }
}

impl Dialer for LocalDialer {
    fn dial(&self, port: &mut Port, cluster: ClusterId, node: &Node, caller: Caller) {
        match self.with_region(cluster, node.offer.token, caller, |region| region?.link(caller)) {
            Ok(link) => port.attach(node.link, link),
            Err(error) => port.fail(node.link, error),
        }
    }
}
