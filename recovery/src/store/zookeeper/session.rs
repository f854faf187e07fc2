//! A ZooKeeper session with blocking calls, none of which waits long for servers that are away.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::time::{sleep, timeout};
use zookeeper_client::{Acls, Client, Error, SessionState, StateWatcher};

use super::Trouble;

const CLOSE_TIMEOUT: Duration = Duration::from_millis(500);
/// Time enough to move to another server when one has gone.
pub(super) const RECONNECT_GRACE: Duration = Duration::from_millis(250);

/// Dropping it closes the session at once, so that the next monitor need not wait for it to expire.
pub(super) struct Session {
    client: Option<Client>,
    runtime: Handle,
    root: String,
    has_login: bool,
    watching: Arc<AtomicBool>,
}

impl Session {
    pub(super) fn new(client: Client, runtime: Handle, root: String, has_login: bool) -> Session {
        Session { client: Some(client), runtime, root, has_login, watching: Arc::default() }
    }

    pub(super) fn client(&self) -> &Client {
        self.client.as_ref().expect("the client stays until the session is dropped")
    }

    pub(super) fn root(&self) -> &str {
        &self.root
    }

    pub(super) fn path(&self, name: &str) -> String {
        format!("{}/{name}", self.root)
    }

    pub(super) fn has_login(&self) -> bool {
        self.has_login
    }

    /// Who may use a znode that this session creates.
    pub(super) fn acls(&self) -> Acls<'static> {
        if self.has_login { Acls::creator_all() } else { Acls::anyone_all() }
    }

    /// The time-out that the servers granted.
    pub(super) fn timeout(&self) -> Duration {
        self.client().session_timeout()
    }

    pub(super) fn has_ended(&self) -> bool {
        self.client().state().is_terminated()
    }

    /// Waits for a call. One that is given up may still take effect, but only before any later
    /// call of this session does.
    pub(super) fn wait<T, E: From<Error>>(
        &self,
        call: impl Future<Output = Result<T, E>>,
    ) -> Result<T, E> {
        self.runtime.block_on(async {
            tokio::select! {
                biased;
                outcome = call => outcome,
                () = stays_away(self.client().state_watcher()) => Err(Error::ConnectionLoss.into()),
                () = sleep(self.timeout() / 2) => Err(Error::Timeout.into()),
            }
        })
    }

    /// Waits for a call on a znode that need not be there.
    pub(super) fn wait_if_present<T>(
        &self,
        call: impl Future<Output = Result<T, Error>>,
    ) -> Result<Option<T>, Error> {
        match self.wait(call) {
            Err(Error::NoNode) => Ok(None),
            outcome => outcome.map(Some),
        }
    }

    /// Brings the server at hand up to date, and proves that a quorum stands behind it. Pings and
    /// `sync` prove no such thing, but even a transaction that only checks has to be voted on.
    pub(super) fn touch_quorum(&self) -> Result<(), Trouble> {
        let mut transaction = self.client().new_multi_writer();
        transaction.add_check_version(&self.root, ANY_VERSION)?;
        self.wait(transaction.commit()).map_err(Error::from)?;
        Ok(())
    }

    /// Calls `notify` whenever the connection is lost or regained, and when the session ends.
    pub(super) fn watch_state(&self, notify: impl Fn() + Send + 'static) {
        let mut state = self.client().state_watcher();
        self.runtime.spawn(async move {
            while !state.state().is_terminated() {
                state.changed().await;
                notify();
            }
        });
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

    /// The paths of a znode's children, or none if it is not there.
    pub(super) fn children(&self, path: &str) -> Result<Vec<String>, Trouble> {
        let names = self.wait_if_present(self.client().list_children(path))?;
        Ok(names.into_iter().flatten().map(|name| format!("{path}/{name}")).collect())
    }

    /// Removes a znode that has no children, if it is there.
    pub(super) fn delete(&self, path: &str) -> Result<(), Trouble> {
        self.wait_if_present(self.client().delete(path, None))?;
        Ok(())
    }
}

/// In a check, asks only that the znode be there.
pub(super) const ANY_VERSION: i32 = -1;

/// Returns when the session has had no connection for longer than a change of server takes.
async fn stays_away(mut state: StateWatcher) {
    loop {
        if state.state() != SessionState::Disconnected {
            state.changed().await;
        } else if timeout(RECONNECT_GRACE, state.changed()).await.is_err() {
            return;
        }
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        let mut state = self.client().state_watcher();
        self.client = None;
        self.runtime.block_on(async {
            let closed = async {
                while !state.state().is_terminated() {
                    state.changed().await;
                }
            };
            // If ZooKeeper is out of reach, the session is left to expire.
            let _ = timeout(CLOSE_TIMEOUT, closed).await;
        });
    }
}
