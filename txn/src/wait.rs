//! Whom a call waited for in vain.

use std::collections::BTreeSet;
use std::fmt;
use std::time::Duration;

use parking_lot::Mutex;

/// A wait for another transaction's latch that used up the time-out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Wait {
    host: &'static str,
    pid: u32,
    waited_ms: u32,
}

impl Wait {
    pub(crate) fn new(host: &str, pid: u32, waited: Duration) -> Wait {
        let waited_ms = waited.as_millis().try_into().unwrap_or(u32::MAX);
        Wait { host: intern(host), pid, waited_ms }
    }

    /// The machine of the process that held the latch in the end.
    pub fn host(&self) -> &str {
        self.host
    }

    /// That machine's id for the process.
    pub fn pid(&self) -> u32 {
        self.pid
    }

    /// For how long the call waited, over all its attempts.
    pub fn duration(&self) -> Duration {
        Duration::from_millis(self.waited_ms.into())
    }
}

impl fmt::Display for Wait {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Wait { host, pid, .. } = self;
        write!(
            f,
            "waited {:.1?} for a latch that a transaction of pid {pid} on {host} holds; end that \
             transaction, or raise the time-out",
            self.duration()
        )
    }
}

/// A conflict is `Copy`, so it can own no string. Each name is kept once, for good.
fn intern(host: &str) -> &'static str {
    static HOSTS: Mutex<BTreeSet<&'static str>> = Mutex::new(BTreeSet::new());
    let mut hosts = HOSTS.lock();
    let kept = hosts.get(host).copied().unwrap_or_else(|| String::from(host).leak());
    hosts.insert(kept);
    kept
}
