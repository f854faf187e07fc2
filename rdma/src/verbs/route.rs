//! Choosing the device, port and GID through which to reach a peer.

use std::cmp::Reverse;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::{Arc, Mutex, PoisonError};
use std::{fmt, io};

use serde::{Deserialize, Serialize};

use super::device::Device;
use super::options::{DEVICE_VARIABLE, GID_INDEX_VARIABLE, PORT_VARIABLE};
use super::{Options, Service, sys, unsupported};

/// How a GID's packets travel, from the least to the most preferred.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Fabric {
    RoceV1,
    RoceV2,
    InfiniBand,
}

/// One GID of one port: an address that a queue pair can have.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Address {
    pub device: String,
    pub port: u8,
    pub gid_index: u32,
    pub gid: Ipv6Addr,
    pub fabric: Fabric,
    pub lid: u16,
    /// Whether its packets need a global route header even within a subnet, as a virtual function's do.
    pub needs_grh: bool,
    /// In libibverbs' encoding, which rises with the size.
    pub mtu: u32,
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Address { device, port, gid_index, gid, fabric, lid, .. } = self;
        write!(f, "{device} port {port} GID {gid_index} ")?;
        match fabric {
            Fabric::RoceV1 => write!(f, "(RoCE v1, {})", gid.to_canonical()),
            Fabric::RoceV2 => write!(f, "(RoCE v2, {})", gid.to_canonical()),
            Fabric::InfiniBand => write!(f, "(InfiniBand, LID {lid})"),
        }
    }
}

/// What a port offers.
struct PortSurvey {
    device: String,
    number: u8,
    has_atomics: bool,
    is_active: bool,
    addresses: Vec<Address>,
}

/// The address chosen for this end of a link.
pub struct Route {
    pub device: Arc<Device>,
    pub address: Address,
    pub service: Service,
}

/// Some of this host's devices, and what their ports offer.
#[derive(Default)]
struct Survey {
    devices: Vec<Arc<Device>>,
    ports: Vec<PortSurvey>,
    /// The devices that could not be opened or asked.
    troubles: Vec<(String, io::Error)>,
}

impl Route {
    /// Chooses within `options`. `local_ip` is known to reach the peer, so its GID is preferred.
    ///
    /// Opening a device takes a real NIC's firmware milliseconds. So all are compared only for the first
    /// link, and again when the one chosen has no address left.
    pub fn choose(options: &Options, local_ip: Option<IpAddr>) -> io::Result<Route> {
        type Choice = (Options, Option<IpAddr>, String);
        static CHOICES: Mutex<Vec<Choice>> = Mutex::new(Vec::new());
        let mut choices = CHOICES.lock().unwrap_or_else(PoisonError::into_inner);
        let is_same = |choice: &Choice| choice.0 == *options && choice.1 == local_ip;
        let earlier = choices.iter().find(|choice| is_same(choice)).map(|choice| &choice.2);
        if let Some(known) = options.device.as_ref().or(earlier)
            && let Ok(route) = Survey::of(|name| name == known)?.best(options, local_ip)
        {
            return Ok(route);
        }
        let route = Survey::of(|_| true)?.best(options, local_ip)?;
        choices.retain(|choice| !is_same(choice));
        choices.push((options.clone(), local_ip, route.device.name.clone()));
        Ok(route)
    }

    /// Explains that no packet gets from here to `peer`.
    pub fn unreachable(&self, peer: &Address, cause: &dyn fmt::Display) -> io::Error {
        let ports = Survey::of(|_| true).unwrap_or_default().ports;
        let advice = how_to_choose(&candidates(&ports));
        let message = format!("{} cannot reach {peer}: {cause}; {advice}", self.address);
        io::Error::new(io::ErrorKind::HostUnreachable, message)
    }
}

impl Survey {
    fn of(wanted: impl Fn(&str) -> bool) -> io::Result<Survey> {
        let mut all = Survey::default();
        for (name, device) in Device::open(wanted)? {
            match device.and_then(|device| Ok((survey(&device)?, device))) {
                Ok((ports, device)) => {
                    all.ports.extend(ports);
                    all.devices.push(device);
                }
                Err(error) => all.troubles.push((name, error)),
            }
        }
        Ok(all)
    }

    fn best(self, options: &Options, local_ip: Option<IpAddr>) -> io::Result<Route> {
        let is_allowed =
            |name: &String| options.device.as_ref().is_none_or(|wanted| wanted == name);
        let trouble = self.troubles.into_iter().find(|(name, _)| is_allowed(name));
        let address = best(&self.ports, options, local_ip)
            .map_err(|reason| trouble.map_or_else(|| unsupported(reason), |(_, error)| error))?;
        let device = self.devices.into_iter().find(|device| device.name == address.device);
        let device = device.expect("each surveyed port has its device");
        Ok(Route { device, address: address.clone(), service: options.service })
    }
}

fn survey(device: &Device) -> io::Result<Vec<PortSurvey>> {
    let gids = device.gids()?;
    let survey_port = |number| {
        let port = device.port(number)?;
        let address = |entry: &sys::GidEntry| Address {
            device: device.name.clone(),
            port: number,
            gid_index: entry.gid_index,
            gid: entry.gid.raw.into(),
            fabric: match entry.gid_type {
                sys::GID_TYPE_IB => Fabric::InfiniBand,
                sys::GID_TYPE_ROCE_V1 => Fabric::RoceV1,
                _ => Fabric::RoceV2,
            },
            lid: port.lid,
            needs_grh: port.flags & sys::QPF_GRH_REQUIRED != 0,
            mtu: port.active_mtu,
        };
        let own_gids = gids.iter().filter(|entry| entry.port_num == u32::from(number));
        Ok(PortSurvey {
            device: device.name.clone(),
            number,
            has_atomics: device.limits.atomic_cap != sys::ATOMIC_NONE,
            is_active: port.state == sys::PORT_ACTIVE,
            addresses: own_gids.map(address).collect(),
        })
    };
    (1..=device.limits.phys_port_cnt).map(survey_port).collect()
}

/// The best address that `options` allow, or the reason that there is none.
fn best<'a>(
    ports: &'a [PortSurvey],
    options: &Options,
    local_ip: Option<IpAddr>,
) -> Result<&'a Address, String> {
    if ports.is_empty() {
        return Err("this host has no RDMA device; load its driver, add soft-RoCE (rdma link add \
                    rxe0 type rxe netdev eth0), or use the tcp transport"
            .into());
    }
    let no_match = || {
        format!(
            "no RDMA address matches {}; {}",
            describe_choice(options),
            how_to_choose(&candidates(ports))
        )
    };

    let mut left: Vec<&PortSurvey> = ports.iter().collect();
    left.retain(|port| options.device.as_ref().is_none_or(|name| *name == port.device));
    left.retain(|port| options.port.is_none_or(|number| number == port.number));
    let first = *left.first().ok_or_else(no_match)?;

    left.retain(|port| port.has_atomics);
    let first = *left.first().ok_or_else(|| {
        format!(
            "the RDMA device {} has no atomic operations, which latches need; use another device, \
             or the tcp transport",
            first.device
        )
    })?;

    left.retain(|port| port.is_active);
    if left.is_empty() {
        return Err(format!(
            "port {} of the RDMA device {} is down; check its cable, and its network interface \
             (RoCE) or subnet manager (InfiniBand)",
            first.number, first.device
        ));
    }

    let merit = |address: &&Address| {
        let ip = address.gid.to_canonical();
        let is_local_ip = local_ip.is_some_and(|local| local.to_canonical() == ip);
        let is_routable = !address.gid.is_unicast_link_local();
        Reverse((is_local_ip, address.fabric, ip.is_ipv4(), is_routable))
    };
    left.iter()
        .flat_map(|port| &port.addresses)
        .filter(|address| options.gid_index.is_none_or(|index| index == address.gid_index))
        .min_by_key(merit)
        .ok_or_else(no_match)
}

fn describe_choice(Options { device, port, gid_index, .. }: &Options) -> String {
    let device = device.as_ref().map_or("any device".into(), |name| format!("device {name:?}"));
    let port = port.map(|number| format!(", port {number}")).unwrap_or_default();
    let gid = gid_index.map(|index| format!(", GID {index}")).unwrap_or_default();
    device + &port + &gid
}

fn candidates(ports: &[PortSurvey]) -> String {
    let active = ports.iter().filter(|port| port.is_active).flat_map(|port| &port.addresses);
    let names: Vec<String> = active.map(Address::to_string).collect();
    if names.is_empty() { "none".into() } else { names.join(", ") }
}

fn how_to_choose(candidates: &str) -> String {
    format!(
        "choose with {DEVICE_VARIABLE}, {PORT_VARIABLE} and {GID_INDEX_VARIABLE} among this host's \
         addresses: {candidates}"
    )
}

#[cfg(test)]
mod tests {
    use super::Fabric::{InfiniBand, RoceV1, RoceV2};
    use super::*;

    fn port(device: &str, number: u8, gids: &[(Fabric, &str)]) -> PortSurvey {
        let address = |(&(fabric, gid), gid_index): (&(Fabric, &str), u32)| {
            let (device, gid) = (device.to_owned(), gid.parse().unwrap());
            Address {
                device,
                port: number,
                gid_index,
                gid,
                fabric,
                lid: 7,
                needs_grh: false,
                mtu: 3,
            }
        };
        let addresses = gids.iter().zip(0..).map(address).collect();
        PortSurvey { device: device.into(), number, has_atomics: true, is_active: true, addresses }
    }

    fn host() -> Vec<PortSurvey> {
        let (link_local, ipv4) = ("fe80::1", "::ffff:192.0.2.1");
        let gids = [(RoceV1, link_local), (RoceV2, link_local), (RoceV1, ipv4), (RoceV2, ipv4)];
        vec![
            PortSurvey { has_atomics: false, ..port("plain", 1, &gids) },
            PortSurvey { is_active: false, ..port("a", 1, &gids) },
            port("a", 2, &gids),
            port("b", 1, &[(RoceV2, link_local), (RoceV2, "2001:db8::1")]),
        ]
    }

    fn options(device: &str, port: Option<u8>, gid_index: Option<u32>) -> Options {
        Options { device: Some(device.into()), port, gid_index, ..Options::default() }
    }

    #[test]
    fn the_most_routable_address_is_chosen_unless_overridden() {
        for (options, local_ip, expected) in [
            (Options::default(), None, "a port 2 GID 3 (RoCE v2, 192.0.2.1)"),
            (Options::default(), Some("127.0.0.1"), "a port 2 GID 3 (RoCE v2, 192.0.2.1)"),
            (Options::default(), Some("2001:db8::1"), "b port 1 GID 1 (RoCE v2, 2001:db8::1)"),
            (options("b", None, None), Some("192.0.2.1"), "b port 1 GID 1 (RoCE v2, 2001:db8::1)"),
            (options("a", None, Some(0)), None, "a port 2 GID 0 (RoCE v1, fe80::1)"),
        ] {
            let local_ip = local_ip.map(|ip| ip.parse().unwrap());
            assert_eq!(best(&host(), &options, local_ip).unwrap().to_string(), expected);
        }
    }

    #[test]
    fn infiniband_is_preferred_to_roce() {
        let mut ports = host();
        ports.push(port("ib", 1, &[(InfiniBand, "fe80::2")]));
        let chosen = best(&ports, &Options::default(), None).unwrap();
        assert_eq!(chosen.to_string(), "ib port 1 GID 0 (InfiniBand, LID 7)");
    }

    #[test]
    fn each_obstacle_is_named() {
        assert!(best(&[], &Options::default(), None).unwrap_err().contains("no RDMA device"));
        for (options, expected) in [
            (options("plain", None, None), "device plain has no atomic operations"),
            (options("a", Some(1), None), "port 1 of the RDMA device a is down"),
            (options("c", None, None), "no RDMA address matches device \"c\""),
            (options("a", Some(3), None), "matches device \"a\", port 3"),
            (options("b", None, Some(9)), "b port 1 GID 1 (RoCE v2, 2001:db8::1)"),
        ] {
            let reason = best(&host(), &options, None).unwrap_err();
            assert!(reason.contains(expected), "{reason}");
        }
    }
}
