//! The znodes that outlive monitors: reading how they stand, making them, and removing them.

use pandora_control::io::Secret;
use zookeeper_client::{Acls, CreateMode, Error, Stat};

use super::session::Session;
use super::version::Holds;
use super::{Trouble, fingerprint, register};

/// Tells a znode from a later one of the same name, even in an ensemble that was made anew.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Birth {
    zxid: i64,
    time_ms: i64,
}

impl Birth {
    pub(super) fn of_view(session: &Session) -> Result<Birth, Trouble> {
        let stat = stat(session, &session.path("view"))?.ok_or(Error::NoNode)?;
        Ok(Birth { zxid: stat.czxid, time_ms: stat.ctime })
    }
}

/// How a path stands. Taking it changes nothing.
pub(super) struct Survey {
    pub(super) holds: Holds,
    /// The znodes to make, parents first.
    missing: Vec<String>,
    /// The data and the version of the `monitors` znode, if it is there.
    fingerprint: Option<(Vec<u8>, i32)>,
}

impl Survey {
    pub(super) fn take(session: &Session) -> Result<Survey, Trouble> {
        let client = session.client();
        // The server at hand may lag behind the ensemble.
        session.wait(client.sync(session.root()))?;
        let mut missing = Vec::new();
        let children = ["view", "chunks"].map(|name| session.path(name));
        for path in [session.root().to_owned()].into_iter().chain(children) {
            if stat(session, &path)?.is_none() {
                missing.push(path);
            }
        }
        let holds = register::peek(session)?;
        let monitors = session.wait_if_present(client.get_data(&session.path("monitors")))?;
        let fingerprint = monitors.map(|(data, stat)| (data, stat.version));
        Ok(Survey { holds, missing, fingerprint })
    }

    /// Fails if the path belongs to a cluster with another secret.
    pub(super) fn verify(&self, session: &Session, secret: Option<&Secret>) -> Result<(), Trouble> {
        match &self.fingerprint {
            // Beside an earlier release's view, a fingerprint is not that cluster's.
            Some((stored, _)) if self.holds != Holds::OlderView => {
                fingerprint::verify(stored, secret, &session.path("monitors"))
            }
            _ => Ok(()),
        }
    }

    /// Makes what is missing, the fingerprint included, in one transaction. So of two monitors that
    /// start at once, one makes it all, and the other has to take a new survey.
    pub(super) fn complete(
        &self,
        session: &Session,
        secret: Option<&Secret>,
    ) -> Result<(), Trouble> {
        let may_mark = self.holds.is_ours_to_mark();
        let acls = if may_mark { session.acls() } else { Acls::anyone_all() };
        let options = CreateMode::Persistent.with_acls(acls);
        let mark = if may_mark { fingerprint::make(secret) } else { Vec::new() };

        let client = session.client();
        let mut transaction = client.new_multi_writer();
        for path in &self.missing {
            transaction.add_create(path, &[], &options)?;
        }
        let monitors = session.path("monitors");
        match &self.fingerprint {
            None => transaction.add_create(&monitors, &mark, &options)?,
            Some((stored, version)) if stored.is_empty() && may_mark => {
                transaction.add_set_data(&monitors, &mark, Some(*version))?;
            }
            Some(_) => {}
        }
        let root = session.root().to_owned();
        let (parent, _) = root.rsplit_once('/').expect("a path begins with a slash");
        match session.wait(transaction.commit()).map_err(Error::from) {
            Ok(_) => Ok(()),
            // Asking whether the parent exists would need the right to read it, since ZooKeeper 3.8.4.
            Err(Error::NoNode) if !parent.is_empty() && self.missing.first() == Some(&root) => {
                session.wait(client.mkdir(parent, &options))?;
                Err(Trouble::Passing("the path's parent had to be made first".into()))
            }
            Err(Error::NodeExists | Error::BadVersion | Error::NoNode) => {
                Err(Trouble::Passing("somebody else is changing the cluster's znodes".into()))
            }
            Err(error) => Err(error.into()),
        }
    }
}

/// Removes the cluster's znodes.
pub(super) fn erase(session: &Session) -> Result<(), Trouble> {
    for path in ["view", "chunks", "monitors"].map(|name| session.path(name)) {
        for child in session.children(&path)? {
            session.delete(&child)?;
        }
        session.delete(&path)?;
    }
    session.delete(session.root())
}

fn stat(session: &Session, path: &str) -> Result<Option<Stat>, Trouble> {
    Ok(session.wait(session.client().check_stat(path))?)
}
