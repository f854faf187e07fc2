//! A memory node's settings.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr, ToSocketAddrs, UdpSocket};

use pandora_control::io::Secret;
use pandora_control::{Geometry, Transport};
use pandora_rdma::verbs;

/// How to run a memory node.
#[derive(Clone, Debug)]
pub struct Config {
    /// The monitors' addresses.
    pub cluster: Vec<String>,
    /// Where to listen for links.
    pub listen: String,
    /// The address that others are to dial, if it is not the one listened on. For a node that
    /// listens on every interface, the default is the one that leads to the monitors.
    pub advertise: Option<String>,
    /// How verbs reach the region.
    pub transport: Transport,
    /// The size of the region.
    pub region_bytes: u64,
    /// Names the nodes that are likely to fail together with this one.
    pub zone: String,
    /// What callers and monitors must prove that they know.
    pub secret: Option<Secret>,
    /// Whether to kill a revoked process that is frozen inside a `shm` verb, instead of waiting.
    pub shm_fence_kill: bool,
    /// Which RDMA device to use.
    pub verbs: verbs::Options,
}

impl Config {
    /// A node with no secret, on a free loopback port.
    pub fn new(cluster: Vec<String>, transport: Transport, region_bytes: u64) -> Config {
        Config {
            cluster,
            listen: "127.0.0.1:0".into(),
            advertise: None,
            transport,
            region_bytes,
            zone: String::new(),
            secret: None,
            shm_fence_kill: false,
            verbs: verbs::Options::default(),
        }
    }

    pub(crate) fn check(&self) -> io::Result<()> {
        let invalid = |why: String| Err(io::Error::new(ErrorKind::InvalidInput, why));
        if self.cluster.is_empty() {
            return invalid("a memory node needs the address of a monitor; give --cluster".into());
        }
        if self.region_bytes < Geometry::MIN_REGION_BYTES {
            let bytes = self.region_bytes;
            let least_mib = Geometry::MIN_REGION_BYTES >> 20;
            return invalid(format!(
                "a region of {bytes} bytes is too small; raise --memory to {least_mib}MiB or more"
            ));
        }
        Ok(())
    }

    pub(crate) fn address_to_advertise(&self, bound: SocketAddr) -> io::Result<String> {
        if let Some(address) = &self.advertise {
            return Ok(address.clone());
        }
        if !bound.ip().is_unspecified() {
            return Ok(bound.to_string());
        }
        // Connecting a UDP socket picks a route and sends nothing.
        let route = |monitor| {
            let socket = UdpSocket::bind((bound.ip(), 0)).ok()?;
            socket.connect(monitor).and_then(|()| socket.local_addr()).ok()
        };
        let monitors = self.cluster.iter().filter_map(|m| m.to_socket_addrs().ok()).flatten();
        let ips = monitors.filter_map(route).map(|local| local.ip().to_canonical());
        let ip = ips.min_by_key(|ip| ip.is_loopback()).ok_or_else(|| {
            let why = format!(
                "cannot tell which of this host's addresses to advertise for {bound}, because no \
                 route leads to a monitor; give --listen one address"
            );
            io::Error::new(ErrorKind::AddrNotAvailable, why)
        })?;
        Ok(SocketAddr::new(ip, bound.port()).to_string())
    }
}

/// The address on which callers arrive: the one listened on, or failing that the one advertised.
pub(crate) fn local_ip(bound: SocketAddr, advertised: &str) -> Option<IpAddr> {
    let address = if bound.ip().is_unspecified() { advertised.parse().ok()? } else { bound };
    Some(address.ip())
}

#[cfg(test)]
mod tests {
    use pandora_control::io::listen;

    use super::*;

    #[test]
    fn callers_arrive_on_the_address_listened_on_or_else_the_one_advertised() {
        for (bound, advertised, expected) in [
            ("192.0.2.1:7401", "192.0.2.9:7401", Some("192.0.2.1")),
            ("0.0.0.0:7401", "192.0.2.9:7401", Some("192.0.2.9")),
            ("[::]:7401", "memory-1:7401", None),
        ] {
            let expected = expected.map(|ip| ip.parse().unwrap());
            assert_eq!(local_ip(bound.parse().unwrap(), advertised), expected);
        }
    }

    #[test]
    fn a_node_on_every_interface_advertises_the_one_that_leads_to_a_monitor() {
        let listener = listen("127.0.0.1:0", None).unwrap();
        let monitor = listener.local_addr().unwrap().to_string();
        let mut config = Config::new(vec![monitor], Transport::Tcp, 0);
        let everywhere = "0.0.0.0:7401".parse().unwrap();
        assert_eq!(config.address_to_advertise(everywhere).unwrap(), "127.0.0.1:7401");
        config.cluster = vec!["no port".into()];
        assert!(config.address_to_advertise(everywhere).is_err());
        config.advertise = Some("memory-1:7401".into());
        assert_eq!(config.address_to_advertise(everywhere).unwrap(), "memory-1:7401");
    }
}
