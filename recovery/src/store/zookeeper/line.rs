//! The line in which monitors stand for election.
//!
//! An entry's name holds the monitor's address. Its data is `VERSION SESSION_TIMEOUT_MS SOCKET`.
//! Monitors that write version 1 of the view leave the data empty.

use std::fs;
use std::net::SocketAddr;
use std::time::Duration;

use zookeeper_client::CreateMode;

use super::Trouble;
use super::session::Session;
use super::version;

/// A monitor in the line.
pub(super) struct Entry {
    pub(super) path: String,
    pub(super) address: String,
    sequence: i64,
    /// Whether this very session made it.
    pub(super) is_ours: bool,
    /// `None` for a monitor of another release.
    pub(super) details: Option<Details>,
}

/// What a monitor of this release says of itself.
pub(super) struct Details {
    pub(super) session_timeout: Duration,
    socket: String,
}

impl Details {
    fn encode(&self) -> String {
        format!("{} {} {}", version::current(), self.session_timeout.as_millis(), self.socket)
    }

    fn decode(data: &[u8]) -> Option<Details> {
        let mut words = str::from_utf8(data).ok()?.splitn(3, ' ');
        if words.next()?.parse() != Ok(version::current()) {
            return None;
        }
        let session_timeout = Duration::from_millis(words.next()?.parse::<u32>().ok()?.into());
        Some(Details { session_timeout, socket: words.next()?.into() })
    }
}

/// This monitor, as it appears in the line.
pub(super) struct Candidate {
    pub(super) address: String,
    /// Names the socket that it listens on, among those of all hosts. Empty if that is unknown.
    socket: String,
}

impl Candidate {
    pub(super) fn new(address: &str, bound: SocketAddr) -> Candidate {
        Candidate { address: address.into(), socket: name_socket(bound).unwrap_or_default() }
    }

    /// Whether an entry is left from a session that nobody uses. This process has the socket now,
    /// so whoever had it before is dead, or is this process.
    pub(super) fn has_outlived(&self, entry: &Entry) -> bool {
        let same_socket = entry.details.as_ref().is_some_and(|other| other.socket == self.socket);
        same_socket && !self.socket.is_empty() && !entry.is_ours
    }

    /// Joins the line unless this session is in it. Returns the line, the first comer first.
    pub(super) fn stand(&self, session: &Session) -> Result<Vec<Entry>, Trouble> {
        let line = read(session)?;
        if line.iter().any(|entry| entry.is_ours) {
            return Ok(line);
        }
        for ghost in line.iter().filter(|entry| self.has_outlived(entry)) {
            session.delete(&ghost.path)?;
        }
        let client = session.client();
        let prefix = session.path(&format!("monitors/{}@{}@", client.session_id(), self.address));
        let details = Details { session_timeout: session.timeout(), socket: self.socket.clone() };
        let options = CreateMode::EphemeralSequential.with_acls(session.acls());
        session.wait(client.create(&prefix, details.encode().as_bytes(), &options))?;
        read(session)
    }
}

/// The monitors of all releases that stand in the line, the first comer first.
pub(super) fn read(session: &Session) -> Result<Vec<Entry>, Trouble> {
    let mut line = Vec::new();
    for path in session.children(&session.path("monitors"))? {
        let Some(mut entry) = parse(session, path) else { continue };
        if let Some((data, _)) = session.wait_if_present(session.client().get_data(&entry.path))? {
            entry.details = Details::decode(&data);
            line.push(entry);
        }
    }
    line.sort_by_key(|entry| entry.sequence);
    Ok(line)
}

fn parse(session: &Session, path: String) -> Option<Entry> {
    let (_, name) = path.rsplit_once('/')?;
    let (owner, rest) = name.split_once('@')?;
    let (address, sequence) = rest.rsplit_once('@')?;
    Some(Entry {
        address: address.into(),
        sequence: sequence.parse().ok()?,
        is_ours: owner == session.client().session_id().to_string(),
        details: None,
        path,
    })
}

/// An address alone will not do: every host and container has a 0.0.0.0:7400.
fn name_socket(bound: SocketAddr) -> Option<String> {
    let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?;
    let namespace = fs::read_link("/proc/self/ns/net").ok()?;
    Some(format!("{}/{}/{bound}", boot.trim(), namespace.display()))
}
