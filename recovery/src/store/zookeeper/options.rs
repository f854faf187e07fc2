//! How to reach an ensemble, and who to be there.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

/// Where a cluster's znodes are, and how to get at them.
#[derive(Clone, Debug)]
pub struct ZooKeeperOptions {
    /// `HOST:PORT[,HOST:PORT...][/PATH]`.
    pub location: String,
    /// What to ask for. The servers grant the nearest that their settings allow.
    pub session_timeout: Duration,
    /// With a login, the cluster's znodes are closed to everybody else.
    pub login: Option<Login>,
    /// With these, every connection uses TLS.
    pub tls: Option<TlsFiles>,
}

impl ZooKeeperOptions {
    /// Shorter sessions expire whenever the ensemble changes its own leader.
    pub const DEFAULT_SESSION_TIMEOUT: Duration = Duration::from_secs(2);

    /// No login and no TLS.
    pub fn new(location: impl Into<String>) -> ZooKeeperOptions {
        ZooKeeperOptions {
            location: location.into(),
            session_timeout: Self::DEFAULT_SESSION_TIMEOUT,
            login: None,
            tls: None,
        }
    }
}

/// A user of ZooKeeper.
#[derive(Clone)]
pub struct Login {
    /// How the password is presented.
    pub scheme: LoginScheme,
    /// The user's name, which has no colon.
    pub user: String,
    /// Never part of an error or a log.
    pub password: String,
}

impl fmt::Debug for Login {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Login { scheme, user, .. } = self;
        f.debug_struct("Login").field("scheme", scheme).field("user", user).finish_non_exhaustive()
    }
}

/// How ZooKeeper learns who a client is.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum LoginScheme {
    /// The servers take any password, and make an identity of it and the name.
    Digest,
    /// The servers check the password, by DIGEST-MD5.
    Sasl,
}

/// ZooKeeper's own name for it.
impl fmt::Display for LoginScheme {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            LoginScheme::Digest => "digest",
            LoginScheme::Sasl => "sasl",
        })
    }
}

/// PEM files. They are read for each new session, so that they can be renewed in place.
#[derive(Clone, Debug)]
pub struct TlsFiles {
    /// The authorities that may sign a server's certificate.
    pub ca: PathBuf,
    /// This client's certificate chain and its private key, if the servers ask for one.
    pub identity: Option<(PathBuf, PathBuf)>,
}
