//! Asking the leader for a snapshot, and telling it which are still read.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use pandora_control::{ClusterId, Epoch, OpenSnapshot, ProcessId, SnapshotRequests};

use super::{Engine, LaneState};
use crate::log::Author;
use crate::{Address, Error, Result};

/// What one caller needs of the leader, under one process id.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Need {
    /// Any snapshot from after this epoch.
    After(ProcessId, Epoch),
    Held(ProcessId, Epoch),
}

/// How many callers have each need.
#[derive(Default)]
pub(super) struct Ledger(BTreeMap<Need, usize>);

impl Ledger {
    pub(super) fn fill_in(&self, requests: &mut SnapshotRequests, author: Author) {
        requests.as_of = author.epoch;
        for &need in self.0.keys() {
            match need {
                Need::After(id, epoch) if id == author.process => requests.awaited.push(epoch),
                Need::Held(id, epoch) if id == author.process => requests.held.push(epoch),
                Need::After(..) | Need::Held(..) => {}
            }
        }
    }
}

/// One caller's entry in the ledger, until it is dropped.
struct Ticket {
    engine: Arc<Engine>,
    need: Need,
}

impl Ticket {
    fn new(engine: &Arc<Engine>, need: Need) -> Ticket {
        *engine.shared.status.lock().snapshots.0.entry(need).or_default() += 1;
        engine.shared.host.alert_member();
        Ticket { engine: engine.clone(), need }
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        if self.engine.is_forked() {
            return;
        }
        let mut status = self.engine.shared.status.lock();
        let callers = status.snapshots.0.get_mut(&self.need).expect("a ticket is counted");
        *callers -= 1;
        if *callers == 0 {
            status.snapshots.0.remove(&self.need);
            drop(status);
            self.engine.shared.host.alert_member();
        }
    }
}

/// Keeps a snapshot open until it is dropped, unless the process is evicted or the snapshot expires.
pub(crate) struct Hold {
    pub(crate) snapshot: OpenSnapshot,
    pub(crate) cluster: ClusterId,
    pub(crate) catalog_root: Address,
    _ticket: Ticket,
}

impl Engine {
    /// Opens a snapshot that has every commit which was acknowledged before the call. With less
    /// `patience` than the time-out, it also gives up at once if no monitor is of use.
    pub(crate) async fn open_snapshot(self: &Arc<Engine>, patience: Duration) -> Result<Hold> {
        const WAITING_FOR: &str = "a snapshot, which needs a monitor and every member";
        let lane = self.lane()?;
        let began = lane.with(|state| state.clock.busy_time());
        let is_hurried = patience < self.shared.settings.timeout;
        let mut asked: Option<Ticket> = None;
        let test = |state: &mut LaneState| {
            let has_no_monitor = is_hurried && self.shared.status.lock().monitor_trouble.is_some();
            if has_no_monitor || (is_hurried && state.clock.busy_time() - began > patience) {
                return Some(Err(Error::Unavailable(self.shared.explain(None, WAITING_FOR))));
            }
            let (session, membership) = state.open_epoch()?;
            let Author { cluster, process, epoch } = session.author;
            match asked.as_ref().map(|ticket| ticket.need) {
                Some(Need::After(id, after)) if id == process => {
                    let snapshot = membership.view.snapshots.first_after(after, process)?;
                    let ticket = Ticket::new(self, Need::Held(process, snapshot.epoch));
                    let catalog_root = session.layout.catalog_root;
                    Some(Ok(Hold { snapshot, cluster, catalog_root, _ticket: ticket }))
                }
                // This lane has not passed the next barrier, so nothing has committed after that.
                _ => {
                    asked = Some(Ticket::new(self, Need::After(process, epoch)));
                    None
                }
            }
        };
        lane.wait_until(WAITING_FOR, test).await?
    }

    /// Has the leader close the snapshots that were open in `epoch`, unless that has ended.
    pub(crate) async fn expire_snapshots(&self, epoch: Epoch) -> Result<()> {
        self.request(|requests| {
            requests.snapshots.expire_in = requests.snapshots.expire_in.max(Some(epoch));
            requests.end_epoch = requests.end_epoch.max(Some(epoch));
        });
        self.pass_barrier(epoch).await
    }
}
