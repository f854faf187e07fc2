//! A region on whichever back end was chosen.

use std::io;
use std::net::IpAddr;
use std::ops::Range;
use std::os::fd::OwnedFd;

use pandora_rdma::{Caller, Export, Transport, verbs};
use pandora_soft_rdma::{shm, tcp};

use crate::Config;

pub(crate) enum Region {
    Shm(shm::Region),
    Tcp(tcp::Region),
    Verbs(verbs::Region),
}

impl Region {
    /// `local_ip` is the address by which callers reach the node, if that is known.
    pub(crate) fn new(config: &Config, local_ip: Option<IpAddr>) -> io::Result<Region> {
        let bytes = config.region_bytes;
        match config.transport {
            Transport::Shm => shm::Region::new(bytes, config.shm_fence_kill).map(Region::Shm),
            Transport::Tcp => tcp::Region::new(bytes).map(Region::Tcp),
            Transport::Verbs => {
                verbs::Region::near(&config.verbs, bytes, local_ip).map(Region::Verbs)
            }
        }
    }

    /// `socket` is a Unix socket for `shm`, and a TCP socket otherwise.
    pub(crate) fn grant(&mut self, caller: Caller, socket: OwnedFd) -> io::Result<()> {
        match self {
            Region::Shm(region) => region.grant(caller, socket.into()),
            Region::Tcp(region) => region.grant(caller, socket.into()),
            Region::Verbs(region) => region.grant(caller, socket.into()),
        }
    }

    fn export(&mut self) -> &mut dyn Export {
        match self {
            Region::Shm(region) => region,
            Region::Tcp(region) => region,
            Region::Verbs(region) => region,
        }
    }
}

impl Export for Region {
    fn revoke(&mut self, doomed: &dyn Fn(Caller) -> bool) -> Vec<Caller> {
        self.export().revoke(doomed)
    }

    fn wipe(&mut self, range: Range<u64>) {
        self.export().wipe(range);
    }
}
