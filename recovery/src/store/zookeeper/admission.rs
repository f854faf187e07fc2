//! How a starting monitor gets into the line, or is refused before it has changed anything.

use std::thread;
use std::time::{Duration, Instant};

use pandora_control::io::Secret;

use super::ensemble::Ensemble;
use super::layout::{Birth, Survey};
use super::line::{self, Candidate, Entry};
use super::session::Session;
use super::version::Holds;
use super::{RETRY_AFTER, Trouble, access};

/// How long a starting monitor waits for the ensemble, which may be starting too.
const START_TIMEOUT: Duration = Duration::from_secs(8);

/// A monitor that stands in the line.
pub(super) struct Admitted {
    pub(super) session: Session,
    pub(super) birth: Birth,
    /// Whether the path was not this release's to close.
    pub(super) left_open: bool,
}

/// Why a monitor is not in the line yet.
enum Setback {
    Trouble(Trouble),
    /// Another monitor is in the way, unless it has died and its session has yet to expire.
    InTheWay {
        address: String,
        session_timeout: Duration,
        refusal: Trouble,
    },
}

impl From<Trouble> for Setback {
    fn from(trouble: Trouble) -> Setback {
        Setback::Trouble(trouble)
    }
}

/// Enters `candidate` in the line. Waits a while for the ensemble, and for dead monitors to go.
pub(super) fn enter(
    ensemble: &Ensemble,
    candidate: &Candidate,
    secret: Option<&Secret>,
) -> Result<Admitted, Trouble> {
    let mut deadline = Instant::now() + START_TIMEOUT;
    let mut first_met = None;
    let mut session = None;
    loop {
        match attempt(ensemble, &mut session, candidate, secret) {
            Ok(admitted) => return Ok(admitted),
            Err(Setback::Trouble(trouble)) => {
                if !trouble.is_passing() || Instant::now() >= deadline {
                    return Err(trouble);
                }
                session = None;
            }
            Err(Setback::InTheWay { address, session_timeout, refusal }) => {
                // Sessions expire at the servers' next tick, and last two ticks or more.
                let patience = session_timeout * 3 / 2 + 5 * RETRY_AFTER;
                let since = first_met.get_or_insert_with(|| {
                    tracing::info!(
                        "waiting up to {patience:?} to see if the monitor at {address} lives"
                    );
                    Instant::now()
                });
                if since.elapsed() >= patience {
                    return Err(refusal);
                }
                deadline = Instant::now() + START_TIMEOUT;
            }
        }
        thread::sleep(RETRY_AFTER);
    }
}

/// Takes the session out of `slot` if it succeeds.
fn attempt(
    ensemble: &Ensemble,
    slot: &mut Option<Session>,
    candidate: &Candidate,
    secret: Option<&Secret>,
) -> Result<Admitted, Setback> {
    let session = match slot {
        Some(session) => session,
        None => slot.insert(ensemble.connect()?),
    };
    let survey = Survey::take(session)?;
    // A client certificate may get it this far, but the znodes that it made would be open.
    if !session.has_login() && access::needs_login(session, &session.path("view"))? {
        return Err(Trouble::Denied.into());
    }
    survey.verify(session, secret)?;
    check_line(session, &line::read(session)?, candidate, survey.holds)?;

    survey.complete(session, secret)?;
    let left_open = !survey.holds.is_ours_to_mark();
    if !left_open {
        access::close_to_others(session)?;
    }
    let birth = Birth::of_view(session)?;
    let line = candidate.stand(session)?;

    // Another monitor may have passed the same checks at the same time. The first comer stays.
    let ahead = line.split(|entry| entry.is_ours).next().unwrap_or_default();
    if let Err(setback) = check_line(session, ahead, candidate, survey.holds) {
        *slot = None;
        return Err(setback);
    }
    Ok(Admitted { session: slot.take().expect("it was filled above"), birth, left_open })
}

fn check_line(
    session: &Session,
    line: &[Entry],
    candidate: &Candidate,
    holds: Holds,
) -> Result<(), Setback> {
    for entry in line.iter().filter(|entry| !candidate.has_outlived(entry)) {
        if let Some(refusal) = objection(session, entry, candidate, holds)? {
            let details = entry.details.as_ref();
            return Err(Setback::InTheWay {
                address: entry.address.clone(),
                session_timeout: details.map_or(session.timeout(), |other| other.session_timeout),
                refusal,
            });
        }
    }
    Ok(())
}

/// Why `candidate` must not stand beside `entry`, if there is a reason.
fn objection(
    session: &Session,
    entry: &Entry,
    candidate: &Candidate,
    holds: Holds,
) -> Result<Option<Trouble>, Trouble> {
    let address = &entry.address;
    if entry.details.is_none() {
        // It can never lead a cluster of this release, and must not keep its monitors out.
        return Ok((holds != Holds::CurrentView).then(|| another_release(entry)));
    }
    if *address == candidate.address {
        return Ok(Some(Trouble::Lasting(format!(
            "already has a running monitor at {address}; \
             give each monitor an address of its own, with --listen or --advertise"
        ))));
    }
    if session.has_login() && access::is_open(session, &entry.path)? {
        return Ok(Some(Trouble::Lasting(format!(
            "is open to all, and closing it would shut out the monitor at {address}, which has no \
             login; stop every monitor, and then start each with the login"
        ))));
    }
    Ok(None)
}

/// The refusal to share a path with the monitor of another release in `entry`.
pub(super) fn another_release(entry: &Entry) -> Trouble {
    Trouble::Lasting(format!(
        "is in use by a monitor of another release of Pandora, at {}, and releases cannot be \
         mixed; to migrate, run `pandora dump` with the old release, start a cluster of the new \
         one on another path, and run `pandora restore` with the new",
        entry.address
    ))
}
