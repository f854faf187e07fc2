//! The control plane: the view of the cluster, the messages that processes exchange about it, and
//! the connections that carry them. Internal to Pandora, with no stable API.
#![forbid(unsafe_code)]

mod actor;
mod geometry;
pub mod io;
mod message;
mod time;
mod uplink;
mod view;

pub use actor::{Actor, Dialer, Event, Network, Peer};
pub use geometry::Geometry;
pub use message::*;
pub use pandora_rdma::{ProcessId, Term, Transport};
pub use time::Time;
pub use uplink::Uplink;
pub use view::*;
