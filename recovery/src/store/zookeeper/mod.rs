//! The view in a ZooKeeper ensemble, for a cluster with several monitors.
//!
//! ```text
//! PATH/view                                  the view, or the name of its chunks
//! PATH/chunks/VERSION-RANDOM-INDEX           the parts of a view too large for one znode
//! PATH/monitors/SESSION@ADDRESS@SEQUENCE     ephemeral; the lowest sequence leads
//! ```

mod register;
mod session;

use std::io;
use std::sync::Arc;
use std::sync::mpsc::{RecvTimeoutError, Sender};
use std::time::{Duration, Instant};

use pandora_control::View;
use zookeeper_client::Error;

use super::worker::{self, Request, Worker};
use super::{Store, StoreEvent};
use register::Register;
use session::{Ensemble, Session};

/// How long a starting monitor waits for the ensemble, which may be starting too.
const START_TIMEOUT: Duration = Duration::from_secs(8);
const RETRY_AFTER: Duration = Duration::from_millis(100);

/// Keeps the view in ZooKeeper, and holds the monitors' election there.
pub struct ZooKeeperStore {
    /// Before `ensemble`, whose runtime it needs in order to close.
    session: Option<Session>,
    ensemble: Ensemble,
    address: String,
    monitors: Vec<String>,
    /// Set while this monitor leads.
    register: Option<Register>,
    /// Whether there has been a view. If so, to find none is not a new cluster.
    had_view: bool,
}

/// Why a step failed.
enum Trouble {
    /// It may work later, perhaps in another session.
    Passing(String),
    Lasting(String),
}

impl From<Error> for Trouble {
    fn from(error: Error) -> Trouble {
        match error {
            Error::BadArguments(_) | Error::NoAuth | Error::InvalidAcl | Error::Unimplemented => {
                Trouble::Lasting(format!("cannot be used: {error}"))
            }
            Error::NoNode => Trouble::Lasting("has lost this cluster's znodes".into()),
            Error::BadVersion => Trouble::Passing("another monitor has changed the view".into()),
            error => Trouble::Passing(error.to_string()),
        }
    }
}

impl ZooKeeperStore {
    /// Enters the monitor at `address` in the election at `location`, which is
    /// `HOST:PORT[,HOST:PORT...][/PATH]`. It fails if the ensemble cannot be reached now; later
    /// outages are waited out.
    pub fn open(location: &str, address: &str) -> io::Result<Box<dyn Store>> {
        let ensemble = Ensemble::new(location)?;
        let deadline = Instant::now() + START_TIMEOUT;
        let session = loop {
            match ensemble.connect().and_then(|session| session.enter(address)) {
                Ok(session) => break session,
                Err(Trouble::Passing(_)) if Instant::now() < deadline => {
                    std::thread::sleep(RETRY_AFTER);
                }
                Err(trouble) => return Err(io::Error::other(ensemble.describe(trouble))),
            }
        };
        let store = ZooKeeperStore {
            session: Some(session),
            ensemble,
            address: address.into(),
            monitors: Vec::new(),
            register: None,
            had_view: false,
        };
        Ok(Box::new(worker::spawn(|worker, to_self| store.serve(worker, &to_self))?))
    }

    /// Removes all that a cluster kept at `location`. Its monitors must have ended.
    pub fn erase(location: &str) -> io::Result<()> {
        let ensemble = Ensemble::new(location)?;
        let erased = ensemble.connect().and_then(|session| session.erase());
        erased.map_err(|trouble| io::Error::other(ensemble.describe(trouble)))
    }

    fn serve(mut self, worker: &mut Worker, to_self: &Sender<Request>) -> Result<(), String> {
        let mut outcome = self.look(worker, to_self);
        loop {
            let patience = match outcome {
                Ok(()) => Duration::MAX,
                Err(trouble @ Trouble::Lasting(_)) => return Err(self.ensemble.describe(trouble)),
                Err(trouble) => {
                    let why = self.ensemble.describe(trouble);
                    tracing::warn!("{why}");
                    if self.session.take_if(|session| session.has_ended()).is_some() {
                        self.step_down(worker, &why);
                    }
                    RETRY_AFTER
                }
            };
            let settled = patience == Duration::MAX;
            outcome = match worker.requests.recv_timeout(patience) {
                Ok(Request::Stop) | Err(RecvTimeoutError::Disconnected) => return Ok(()),
                Ok(Request::Write(spell, view)) if worker.is_current(spell) => {
                    let written = self.write(worker, &view);
                    written.and_then(|()| if settled { Ok(()) } else { self.look(worker, to_self) })
                }
                Ok(Request::Resign(spell)) if worker.is_current(spell) => {
                    self.step_down(worker, "it resigned");
                    // Its place in line ends with the session, whether or not ZooKeeper hears of it.
                    self.session = None;
                    self.look(worker, to_self)
                }
                _ => self.look(worker, to_self),
            };
        }
    }

    /// Makes sure that this monitor is in line, and acts on its place.
    fn look(&mut self, worker: &mut Worker, to_self: &Sender<Request>) -> Result<(), Trouble> {
        let session = match &self.session {
            Some(session) => session,
            None => self.session.insert(self.ensemble.connect()?),
        };

        let to_self = to_self.clone();
        session.watch_line(move || drop(to_self.send(Request::Look)))?;

        let line = session.stand(&self.address)?;
        let mut monitors = Vec::from_iter(line.iter().map(|candidate| candidate.address.clone()));
        monitors.sort();
        monitors.dedup();
        if monitors != self.monitors {
            self.monitors = monitors.clone();
            worker.tell(StoreEvent::Monitors(monitors));
        }
        if !line.first().is_some_and(|first| first.is_ours) {
            self.step_down(worker, "another monitor is first in line");
        } else if self.register.is_none() {
            let (register, view) = Register::load(session)?;
            if self.had_view && view.is_none() {
                return Err(Trouble::Lasting("has lost the view that it held".into()));
            }
            self.had_view = view.is_some();
            self.register = Some(register);
            worker.elect(view.map(Arc::new));
        }
        Ok(())
    }

    fn write(&mut self, worker: &mut Worker, view: &View) -> Result<(), Trouble> {
        let (Some(session), Some(register)) = (&self.session, &mut self.register) else {
            unreachable!("a leader has a session and a register");
        };
        if let Err(trouble) = register.replace(session, view) {
            // The write may have happened, or may yet. Only loading the view again can tell.
            let (Trouble::Passing(why) | Trouble::Lasting(why)) = &trouble;
            self.step_down(worker, &format!("a write to ZooKeeper failed: {why}"));
            return Err(trouble);
        }
        self.had_view = true;
        worker.tell(StoreEvent::Stored);
        register.sweep(session)
    }

    fn step_down(&mut self, worker: &mut Worker, why: &str) {
        self.register = None;
        worker.depose(why);
    }
}
