//! What a user can choose: this host's address, and the service that links ask of the fabric.

use std::io;

use serde::{Deserialize, Serialize};

pub(super) const DEVICE_VARIABLE: &str = "PANDORA_RDMA_DEVICE";
pub(super) const PORT_VARIABLE: &str = "PANDORA_RDMA_PORT";
pub(super) const GID_INDEX_VARIABLE: &str = "PANDORA_RDMA_GID_INDEX";

/// Which of this host's RDMA addresses to use, and how. What is `None` is chosen automatically.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Options {
    /// The device's name, such as `mlx5_0`.
    pub device: Option<String>,
    /// The device's port, counted from 1.
    pub port: Option<u8>,
    /// The place of the source address in the port's GID table.
    pub gid_index: Option<u32>,
    /// What links ask of the fabric.
    pub service: Service,
}

/// What a link asks of the fabric. What one end leaves open, it takes from the other.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Service {
    /// On RoCE v2, the IP header's: four times the DSCP, plus the ECN bits. The default is 0.
    pub traffic_class: Option<u8>,
    /// InfiniBand's, or on RoCE the VLAN priority. The default is 0.
    pub level: Option<u8>,
    /// InfiniBand's P_Key. The default is the first in the port's table.
    pub partition_key: Option<u16>,
}

impl Options {
    /// Reads the variables whose names begin with `PANDORA_RDMA_`.
    pub fn from_env() -> io::Result<Options> {
        Ok(Options {
            device: text(DEVICE_VARIABLE),
            port: number(PORT_VARIABLE, u8::MAX)?,
            gid_index: number(GID_INDEX_VARIABLE, u32::MAX)?,
            service: Service {
                traffic_class: number("PANDORA_RDMA_TRAFFIC_CLASS", u8::MAX)?,
                level: number("PANDORA_RDMA_SERVICE_LEVEL", Service::MAX_LEVEL)?,
                partition_key: number("PANDORA_RDMA_PKEY", u16::MAX)?,
            },
        })
    }
}

impl Service {
    /// The highest service level.
    pub const MAX_LEVEL: u8 = 15;
    /// The bit of a partition key that says whether the port is a full member of the partition.
    pub(super) const FULL_MEMBER: u16 = 0x8000;

    /// This, with what it leaves open taken from `other`.
    pub fn or(self, other: Service) -> Service {
        Service {
            traffic_class: self.traffic_class.or(other.traffic_class),
            level: self.level.or(other.level),
            partition_key: self.partition_key.or(other.partition_key),
        }
    }
}

/// Parses a number of at most `most`, in decimal or after `0x` in hexadecimal.
pub fn parse_number<T: TryFrom<u32> + Into<u32>>(text: &str, most: T) -> Result<T, String> {
    let most: u32 = most.into();
    let (digits, radix) = text.strip_prefix("0x").map_or((text, 10), |digits| (digits, 16));
    let number = u32::from_str_radix(digits, radix).ok().filter(|&number| number <= most);
    number
        .and_then(|it| it.try_into().ok())
        .ok_or_else(|| format!("expected a number from 0 to {most}"))
}

fn text(name: &str) -> Option<String> {
    std::env::var_os(name).filter(|text| !text.is_empty()).map(|text| text.to_string_lossy().into())
}

fn number<T: TryFrom<u32> + Into<u32>>(name: &str, most: T) -> io::Result<Option<T>> {
    let Some(text) = text(name) else { return Ok(None) };
    parse_number(&text, most).map(Some).map_err(|why| {
        io::Error::new(io::ErrorKind::InvalidInput, format!("{name} is {text:?}: {why}"))
    })
}

#[test]
fn numbers_are_decimal_or_hexadecimal_and_bounded() {
    assert_eq!(parse_number("106", u8::MAX), Ok(106));
    assert_eq!(parse_number("0x8001", u16::MAX), Ok(0x8001));
    for text in ["16", "-1", "0x", "", "three"] {
        assert_eq!(parse_number(text, 15u8), Err("expected a number from 0 to 15".into()));
    }
}
