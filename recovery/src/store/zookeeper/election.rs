//! The store's thread: it keeps a monitor in the line, and writes the view while that one is first.

use std::sync::Arc;
use std::sync::mpsc::{RecvTimeoutError, Sender};
use std::time::{Duration, Instant};

use pandora_control::View;
use pandora_control::io::Secret;

use super::admission::{self, Admitted};
use super::ensemble::Ensemble;
use super::layout::Birth;
use super::line::{Candidate, Entry};
use super::reach::Reach;
use super::register::{self, Register};
use super::session::Session;
use super::version::Holds;
use super::{RETRY_AFTER, Trouble, access, fingerprint};
use crate::store::StoreEvent;
use crate::store::worker::{Request, Worker};

/// No watch announces a lost quorum, so an idle monitor looks at least this often.
const LONGEST_IDLE: Duration = Duration::from_secs(1);
/// Spares servers that are struggling back.
const RETRY_IN_OUTAGE_AFTER: Duration = Duration::from_millis(300);

pub(super) struct Election {
    /// Before `ensemble`, whose runtime it needs in order to close.
    session: Option<Session>,
    ensemble: Ensemble,
    candidate: Candidate,
    secret: Option<Secret>,
    /// The last that it has accepted.
    fingerprint: Option<Vec<u8>>,
    /// Of the `view` znode that this monitor started with. Any other is not its cluster's.
    birth: Birth,
    /// What that znode held when last seen.
    holds: Holds,
    /// Whether the path was an earlier release's, and has not been closed to others since.
    left_open: bool,
    /// As the monitor was last told.
    monitors: Vec<String>,
    /// The addresses of other releases' monitors that have been warned of.
    strangers: Vec<String>,
    /// Set while this monitor leads.
    register: Option<Register>,
    reach: Reach,
}

impl Election {
    pub(super) fn new(
        ensemble: Ensemble,
        admitted: Admitted,
        candidate: Candidate,
        secret: Option<Secret>,
    ) -> Election {
        Election {
            session: Some(admitted.session),
            ensemble,
            candidate,
            secret,
            fingerprint: None,
            birth: admitted.birth,
            holds: Holds::Nothing,
            left_open: admitted.left_open,
            monitors: Vec::new(),
            strangers: Vec::new(),
            register: None,
            reach: Reach::default(),
        }
    }

    pub(super) fn serve(
        mut self,
        worker: &mut Worker,
        to_self: &Sender<Request>,
    ) -> Result<(), String> {
        self.session().watch_state(look_again(to_self));
        let mut request = Request::Look;
        let mut is_settled = false;
        loop {
            let began = Instant::now();
            let outcome = match request {
                Request::Stop => return Ok(()),
                Request::Write(spell, view) if worker.is_current(spell) => {
                    match self.write(worker, &view) {
                        Ok(()) if !is_settled || self.left_open => self.look(worker, to_self),
                        written => written,
                    }
                }
                Request::Resign(spell) if worker.is_current(spell) => {
                    self.step_down(worker, "it resigned");
                    // Its place in line ends with the session, whether or not ZooKeeper hears of it.
                    self.session = None;
                    self.look(worker, to_self)
                }
                _ => self.look(worker, to_self),
            };
            is_settled = outcome.is_ok();
            let patience = self.take_stock(worker, began, outcome)?;
            request = match worker.requests.recv_timeout(patience) {
                Ok(request) => request,
                Err(RecvTimeoutError::Timeout) => Request::Look,
                Err(RecvTimeoutError::Disconnected) => Request::Stop,
            };
        }
    }

    /// Acts on how a step went. Returns how long to wait before looking again.
    fn take_stock(
        &mut self,
        worker: &mut Worker,
        began: Instant,
        outcome: Result<(), Trouble>,
    ) -> Result<Duration, String> {
        let Err(trouble) = outcome else {
            if let Some(event) = self.reach.succeed() {
                worker.tell(event);
            }
            // A call waits for half the time-out, so an outage shows within the whole of it.
            return Ok(LONGEST_IDLE.min(self.session().timeout() / 3));
        };
        let why = self.ensemble.describe(&trouble);
        if !trouble.is_passing() {
            return Err(why);
        }
        tracing::debug!("{why}");
        if self.session.is_none() {
            self.reach.warn_of_no_session(&why);
        }
        if let Some(event) = self.reach.fail(began, &why) {
            worker.tell(event);
        }
        if self.session.take_if(|session| session.has_ended()).is_some() {
            self.step_down(worker, &why);
        }
        Ok(if self.reach.is_lost() { RETRY_IN_OUTAGE_AFTER } else { RETRY_AFTER })
    }

    fn session(&self) -> &Session {
        self.session.as_ref().expect("a step has a session once it has connected")
    }

    /// Makes sure that this monitor is in its own cluster's line, and acts on its place.
    fn look(&mut self, worker: &mut Worker, to_self: &Sender<Request>) -> Result<(), Trouble> {
        if self.session.is_none() {
            self.session.insert(self.ensemble.connect()?).watch_state(look_again(to_self));
        }
        self.session().touch_quorum()?;
        self.check_path()?;
        self.session().watch_line(look_again(to_self))?;

        let line = self.candidate.stand(self.session())?;
        let (line, strangers): (Vec<_>, Vec<_>) =
            line.into_iter().partition(|entry| entry.details.is_some());
        self.meet_strangers(&strangers)?;
        let monitors = addresses(&line);
        if monitors != self.monitors {
            self.monitors = monitors.clone();
            worker.tell(StoreEvent::Monitors(monitors));
        }
        match line.first().filter(|first| first.is_ours) {
            None => self.step_down(worker, "another monitor is first in line"),
            Some(ours) if !self.register.as_ref().is_some_and(|held| held.rests_on(ours)) => {
                self.step_down(worker, "its entry in the line was removed");
                let (register, view) = Register::load(self.session(), ours)?;
                self.register = Some(register);
                worker.elect(view.map(Arc::new));
            }
            Some(_) => {}
        }
        Ok(())
    }

    /// Fails if the path has been emptied, or has become another cluster's. Closes it to others if
    /// it has become this release's.
    fn check_path(&mut self) -> Result<(), Trouble> {
        if Birth::of_view(self.session())? != self.birth {
            return Err(Trouble::lost("the view that it held"));
        }
        // No release replaces a view by one of an earlier version.
        if self.holds != Holds::CurrentView {
            self.holds = register::peek(self.session())?;
        }
        if self.holds == Holds::OlderView {
            return Ok(());
        }
        let session = self.session();
        let path = session.path("monitors");
        let (stored, _) = session.wait(session.client().get_data(&path))?;
        // It has vouched for these bytes before, and its secret may have changed since.
        if self.fingerprint.as_ref() != Some(&stored) {
            fingerprint::verify(&stored, self.secret.as_ref(), &path)?;
        }
        // The leader keeps it in step with the secret, or no monitor could start after a rotation.
        let is_outdated = |secret| !fingerprint::is_of_first_key(&stored, secret);
        let leads = self.register.is_some() && self.holds == Holds::CurrentView;
        if leads && self.secret.as_ref().is_some_and(is_outdated) {
            let fresh = fingerprint::make(self.secret.as_ref());
            session.wait(session.client().set_data(&path, &fresh, None))?;
        }
        if self.left_open && self.holds == Holds::CurrentView {
            access::close_to_others(session)?;
            self.left_open = false;
        }
        self.fingerprint = Some(stored);
        Ok(())
    }

    /// Gives way to the monitors of another release if the cluster is theirs.
    fn meet_strangers(&mut self, strangers: &[Entry]) -> Result<(), Trouble> {
        if let Some(stranger) = strangers.first().filter(|_| self.holds == Holds::OlderView) {
            return Err(admission::another_release(stranger));
        }
        let strangers = addresses(strangers);
        for address in strangers.iter().filter(|address| !self.strangers.contains(address)) {
            tracing::warn!(
                "the monitor at {address} is of another release, and is ignored; stop it"
            );
        }
        self.strangers = strangers;
        Ok(())
    }

    fn write(&mut self, worker: &mut Worker, view: &View) -> Result<(), Trouble> {
        let (Some(session), Some(register)) = (&self.session, &mut self.register) else {
            unreachable!("a leader has a session and a register");
        };
        // An earlier release's path becomes this one's with the first write, and not before.
        let takes_over = register.holds_older_view();
        let mark = takes_over.then(|| fingerprint::make(self.secret.as_ref()));
        if let Err(trouble) = register.replace(session, view, mark.as_deref()) {
            // The write may have happened, or may yet. Only loading the view again can tell.
            let why = self.ensemble.describe(&trouble);
            self.step_down(worker, &format!("a write failed: {why}"));
            return Err(trouble);
        }
        self.holds = Holds::CurrentView;
        worker.tell(StoreEvent::Stored);
        register.sweep(session)
    }

    fn step_down(&mut self, worker: &mut Worker, why: &str) {
        self.register = None;
        worker.depose(why);
    }
}

fn look_again(to_self: &Sender<Request>) -> impl Fn() + Send + 'static {
    let to_self = to_self.clone();
    move || drop(to_self.send(Request::Look))
}

fn addresses(line: &[Entry]) -> Vec<String> {
    let mut addresses = Vec::from_iter(line.iter().map(|entry| entry.address.clone()));
    addresses.sort();
    addresses.dedup();
    addresses
}
