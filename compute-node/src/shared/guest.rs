//! A member whose whole cluster is inside another process, and ends with it.

use std::io::{self, ErrorKind, Read};
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use pandora_control::{Actor, Event, Network, Time};
use pandora_rdma::Readiness;
use pandora_txn::Engine;

use crate::Error;
use crate::member::Member;

pub(crate) struct Guest {
    member: Member,
    engine: Arc<Engine>,
    /// Nothing is sent on it. Unlike the connection to the monitor, it lasts while this process is frozen.
    host: Arc<UnixStream>,
    has_host_gone: bool,
}

impl Guest {
    pub(crate) fn new(
        member: Member,
        engine: Arc<Engine>,
        host: Arc<UnixStream>,
    ) -> io::Result<Guest> {
        host.set_nonblocking(true)?;
        Ok(Guest { member, engine, host, has_host_gone: false })
    }
}

impl Actor for Guest {
    fn handle(&mut self, net: &mut dyn Network, event: Event) {
        self.member.handle(net, event);
    }

    fn act(&mut self, net: &mut dyn Network) -> Time {
        let heard = (&*self.host).read(&mut [0]);
        if heard.is_err_and(|error| error.kind() == ErrorKind::WouldBlock) {
            return self.member.act(net);
        }
        self.has_host_gone = true;
        self.engine.shut_with(&Error::RolledBack);
        Time::NEVER
    }

    fn arm(&mut self, sources: &mut Vec<Readiness>) -> bool {
        sources.push(Readiness { fd: self.host.clone(), writable: false });
        self.member.arm(sources)
    }

    fn is_finished(&self) -> bool {
        self.has_host_gone || self.member.is_finished()
    }
}
