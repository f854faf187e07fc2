//! The control plane: the view of the cluster, the messages that processes exchange about it, and
//! the connections that carry them. Internal to Pandora, with no stable API.
#![forbid(unsafe_code)]

mod activity;
mod actor;
mod backoff;
mod durability;
mod extents;
mod geometry;
pub mod io;
mod message;
mod snapshots;
mod time;
mod uplink;
mod view;

pub use activity::{Activity, Counts, HotKey};
pub use actor::{Actor, Dialer, Event, Network, Peer};
pub use backoff::Backoff;
pub use durability::*;
pub use extents::Extents;
pub use geometry::Geometry;
pub use message::*;
pub use pandora_rdma::{ProcessId, Term, Transport};
pub use snapshots::*;
pub use time::Time;
pub use uplink::Uplink;
pub use view::*;

/// The advice that every refusal of a mix of releases gives.
pub const HOW_TO_UPGRADE: &str = "To upgrade, run `pandora dump` of the old release on the old \
    cluster, start a cluster of the new release with an empty --dir or a new ZooKeeper path, and \
    run `pandora restore` there. If the old cluster has an archive, stop it instead, and start the \
    new cluster's archive on the same folder";

/// The name of this machine.
pub fn host_name() -> String {
    rustix::system::uname().nodename().to_string_lossy().into()
}
