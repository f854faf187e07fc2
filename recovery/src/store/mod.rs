//! Where the view is kept, and who may change it.

mod file;
pub(crate) mod format;
mod memory;
#[cfg(test)]
mod tests;
mod worker;
#[cfg(feature = "zookeeper")]
mod zookeeper;

use std::sync::Arc;

use pandora_control::View;
use pandora_rdma::Readiness;

pub use file::FileStore;
pub use memory::MemoryStore;
#[cfg(feature = "zookeeper")]
pub use zookeeper::{Applicant, Login, LoginScheme, TlsFiles, ZooKeeperOptions, ZooKeeperStore};

/// A register with compare-and-set, and an election among the monitors that share it. No method
/// blocks. The election is only advice: safety rests on the compare-and-set.
pub trait Store: Send {
    /// The next thing that has happened.
    fn poll(&mut self) -> Option<StoreEvent>;

    /// Begins to replace the view that this monitor last loaded or stored. It is called only while
    /// elected, and with no other write under way. [`StoreEvent::Stored`] or
    /// [`StoreEvent::Deposed`] follows. A write that was begun before the monitor heard that it was
    /// deposed gets no other answer.
    fn write(&mut self, view: Arc<View>);

    /// Lets another monitor lead, if there is one. [`StoreEvent::Deposed`] follows.
    fn resign(&mut self);

    /// What becomes ready when `poll` has an event.
    fn readiness(&self) -> Option<Readiness>;

    /// Whether `poll` has an event that no readiness announces.
    fn has_event(&self) -> bool {
        false
    }
}

/// What a store tells its monitor.
#[derive(Debug, PartialEq)]
pub enum StoreEvent {
    /// These are the addresses of the monitors now standing for election, this one included.
    Monitors(Vec<String>),
    /// This monitor leads, and this is the stored view, if there is one yet.
    Elected(Option<Arc<View>>),
    /// The write is durable.
    Stored,
    /// This monitor no longer leads, for the reason given. A write under way may or may not take
    /// effect. If the monitor is still first in line, it is elected again.
    Deposed(String),
    /// The store is out of reach, for the reason given, or with `None` is in reach again. It is in
    /// reach until this says otherwise.
    OutOfReach(Option<String>),
    /// The store cannot be used, now or later.
    Failed(String),
}
