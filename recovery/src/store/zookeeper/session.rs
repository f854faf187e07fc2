//! A ZooKeeper session with blocking calls, and the line in which monitors stand.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use tokio::runtime::{self, Handle, Runtime};
use zookeeper_client::{Acls, Client, CreateMode, CreateOptions, Error};

use super::Trouble;

/// Shorter sessions expire whenever the ensemble changes its own leader. Servers may raise it.
const SESSION_TIMEOUT: Duration = Duration::from_secs(2);
const CLOSE_TIMEOUT: Duration = Duration::from_millis(500);
const DEFAULT_PATH: &str = "pandora";

pub(super) const PERSISTENT: CreateOptions<'static> =
    CreateMode::Persistent.with_acls(Acls::anyone_all());

/// Where a cluster's znodes are.
pub(super) struct Ensemble {
    hosts: String,
    root: String,
    /// Runs the client's pings and watches. The client ends every call when its session ends.
    runtime: Runtime,
}

impl Ensemble {
    pub(super) fn new(location: &str) -> io::Result<Ensemble> {
        let (hosts, path) = location.split_once('/').unwrap_or((location, ""));
        let path = Some(path.trim_end_matches('/')).filter(|path| !path.is_empty());
        let mut builder = runtime::Builder::new_multi_thread();
        let runtime = builder.worker_threads(1).thread_name("pandora-zookeeper").enable_time();
        let root = format!("/{}", path.unwrap_or(DEFAULT_PATH));
        Ok(Ensemble { hosts: hosts.into(), root, runtime: runtime.build()? })
    }

    pub(super) fn connect(&self) -> Result<Session, Trouble> {
        let connector = Client::connector().with_session_timeout(SESSION_TIMEOUT);
        let client =
            self.runtime.block_on(connector.connect(&self.hosts)).map_err(|e| match e {
                Error::BadArguments(_) => Trouble::from(e),
                _ => Trouble::Passing(format!(
                    "cannot connect ({e}); check the addresses, and that most of the servers are up"
                )),
            })?;
        let runtime = self.runtime.handle().clone();
        Ok(Session {
            client: Some(client),
            runtime,
            root: self.root.clone(),
            watching: Arc::default(),
        })
    }

    pub(super) fn describe(&self, trouble: Trouble) -> String {
        match trouble {
            Trouble::Passing(why) => format!("ZooKeeper at {}{}: {why}", self.hosts, self.root),
            Trouble::Lasting(why) => format!("ZooKeeper at {}{} {why}", self.hosts, self.root),
        }
    }
}

/// Dropping it closes the session at once, so that the next monitor need not wait for it to expire.
pub(super) struct Session {
    client: Option<Client>,
    runtime: Handle,
    root: String,
    watching: Arc<AtomicBool>,
}

/// A monitor in the line.
pub(super) struct Candidate {
    name: String,
    sequence: i64,
    pub(super) address: String,
    pub(super) is_ours: bool,
}

impl Session {
    pub(super) fn client(&self) -> &Client {
        self.client.as_ref().expect("the client stays until the session is dropped")
    }

    pub(super) fn wait<T>(&self, call: impl Future<Output = T>) -> T {
        self.runtime.block_on(call)
    }

    pub(super) fn path(&self, name: &str) -> String {
        format!("{}/{name}", self.root)
    }

    pub(super) fn has_ended(&self) -> bool {
        self.client().state().is_terminated()
    }

    /// Makes the cluster's znodes if they are missing, and joins the line for the first time.
    pub(super) fn enter(self, address: &str) -> Result<Session, Trouble> {
        for name in ["view", "chunks", "monitors"] {
            self.wait(self.client().mkdir(&self.path(name), &PERSISTENT))?;
        }
        // This monitor has the port now, so another at its address is dead, and need not be waited for.
        for ghost in self.stand(address)?.iter().filter(|c| c.address == address && !c.is_ours) {
            self.delete(&self.path(&format!("monitors/{}", ghost.name)))?;
        }
        Ok(self)
    }

    /// Joins the line unless this session is in it, and returns the line, the leader first.
    pub(super) fn stand(&self, address: &str) -> Result<Vec<Candidate>, Trouble> {
        let line = self.line()?;
        if line.iter().any(|candidate| candidate.is_ours) {
            return Ok(line);
        }
        let prefix = self.path(&format!("monitors/{}@{address}@", self.client().session_id()));
        let options = CreateMode::EphemeralSequential.with_acls(Acls::anyone_all());
        self.wait(self.client().create(&prefix, &[], &options))?;
        self.line()
    }

    fn line(&self) -> Result<Vec<Candidate>, Trouble> {
        let ours = self.client().session_id().to_string();
        let parse = |name: String| {
            let (session, rest) = name.split_once('@')?;
            let (address, sequence) = rest.rsplit_once('@')?;
            let (sequence, address) = (sequence.parse().ok()?, address.into());
            Some(Candidate { sequence, address, is_ours: session == ours, name })
        };
        let names = self.wait(self.client().list_children(&self.path("monitors")))?;
        let mut line = Vec::from_iter(names.into_iter().filter_map(parse));
        line.sort_by_key(|candidate| candidate.sequence);
        Ok(line)
    }

    /// Calls `notify` once, when the line changes or the session ends, unless a call is due already.
    pub(super) fn watch_line(&self, notify: impl FnOnce() + Send + 'static) -> Result<(), Trouble> {
        if self.watching.load(Ordering::Acquire) {
            return Ok(());
        }
        let path = self.path("monitors");
        let (_, watcher) = self.wait(self.client().list_and_watch_children(&path))?;
        let watching = self.watching.clone();
        watching.store(true, Ordering::Release);
        self.runtime.spawn(async move {
            watcher.changed().await;
            watching.store(false, Ordering::Release);
            notify();
        });
        Ok(())
    }

    /// Removes a znode that has no children, if it is there.
    pub(super) fn delete(&self, path: &str) -> Result<(), Trouble> {
        match self.wait(self.client().delete(path, None)) {
            Ok(()) | Err(Error::NoNode) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }

    pub(super) fn erase(&self) -> Result<(), Trouble> {
        for path in ["view", "chunks", "monitors"].map(|name| self.path(name)) {
            for child in self.wait(self.client().list_children(&path)).unwrap_or_default() {
                self.delete(&format!("{path}/{child}"))?;
            }
            self.delete(&path)?;
        }
        self.delete(&self.root)
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        let mut state = self.client().state_watcher();
        self.client = None;
        self.wait(async {
            let closed = async {
                while !state.state().is_terminated() {
                    state.changed().await;
                }
            };
            // If ZooKeeper is out of reach, the session is left to expire.
            let _ = tokio::time::timeout(CLOSE_TIMEOUT, closed).await;
        });
    }
}
