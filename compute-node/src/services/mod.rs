//! The members that work for the cluster and not for a program, each on a thread of its own.

pub(crate) mod archivist;
mod door;
mod keeper;
mod rebuilder;

pub use archivist::{Archivist, open_folder};
pub use door::{Door, Host};
pub(crate) use keeper::Keeper;
pub use rebuilder::Rebuilder;
