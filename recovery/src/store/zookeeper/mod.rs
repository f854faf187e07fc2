//! The view in a ZooKeeper ensemble, for a cluster with several monitors.
//!
//! ```text
//! PATH/view                                  the view, or the name of its chunks
//! PATH/chunks/VERSION-RANDOM-INDEX           the parts of a view too large for one znode
//! PATH/monitors                              a fingerprint of the cluster's secret
//! PATH/monitors/SESSION@ADDRESS@SEQUENCE     ephemeral; the lowest sequence leads
//! ```

mod access;
mod admission;
mod election;
mod ensemble;
mod fingerprint;
mod layout;
mod line;
mod options;
mod reach;
mod register;
mod session;
mod tls;
mod trouble;
mod version;

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use pandora_control::io::Secret;

use super::{Store, worker};
use election::Election;
use ensemble::Ensemble;
use line::Candidate;
pub use options::{Login, LoginScheme, TlsFiles, ZooKeeperOptions};
use trouble::Trouble;

const RETRY_AFTER: Duration = Duration::from_millis(100);

/// Keeps the view in ZooKeeper, and holds the monitors' election there.
pub struct ZooKeeperStore;

/// A monitor that asks to stand for election.
#[derive(Clone, Copy, Debug)]
pub struct Applicant<'a> {
    /// Where others reach it.
    pub address: &'a str,
    /// Where it listens. It must hold that socket already.
    pub bound: SocketAddr,
    /// Its cluster's secret.
    pub secret: Option<&'a Secret>,
}

impl ZooKeeperStore {
    /// Enters a monitor in the election. It fails if the ensemble cannot be reached now, or if the
    /// monitor does not belong with the cluster that is there; later outages are waited out.
    pub fn open(options: &ZooKeeperOptions, monitor: Applicant<'_>) -> io::Result<Box<dyn Store>> {
        let ensemble = Ensemble::new(options)?;
        let candidate = Candidate::new(monitor.address, monitor.bound);
        let admitted = admission::enter(&ensemble, &candidate, monitor.secret);
        let admitted = admitted.map_err(|trouble| io::Error::other(ensemble.describe(&trouble)))?;
        ensemble.remark_on_timeout(admitted.session.timeout());
        let election = Election::new(ensemble, admitted, candidate, monitor.secret.cloned());
        Ok(Box::new(worker::spawn(|worker, to_self| election.serve(worker, &to_self))?))
    }

    /// Removes all that a cluster kept in ZooKeeper. Its monitors must have ended.
    pub fn erase(options: &ZooKeeperOptions) -> io::Result<()> {
        let ensemble = Ensemble::new(options)?;
        let erased = ensemble.connect_patiently().and_then(|session| layout::erase(&session));
        erased.map_err(|trouble| io::Error::other(ensemble.describe(&trouble)))
    }
}
