//! Why a step failed, and what the operator is told.

use zookeeper_client::Error;

use super::Login;

const SALVAGE: &str = "if its memory nodes still run, leave them running and start one monitor \
                       with `pandora monitor --salvage` to take them over";

/// Why a step failed.
pub(super) enum Trouble {
    /// It may work later, perhaps in another session.
    Passing(String),
    /// Worded to follow the name of the ensemble and the path.
    Lasting(String),
    /// The servers do not accept the login, or want one. This lasts.
    LoginRefused,
    /// A znode is closed to this session. This lasts.
    Denied,
}

impl Trouble {
    pub(super) fn lost(what: &str) -> Trouble {
        Trouble::Lasting(format!("has lost {what}; {SALVAGE}"))
    }

    pub(super) fn is_passing(&self) -> bool {
        matches!(self, Trouble::Passing(_))
    }

    /// A sentence about `place`, which was approached with `login`.
    pub(super) fn describe(&self, place: &str, login: Option<&Login>) -> String {
        let login = login.map(|login| format!("the {} login of {:?}", login.scheme, login.user));
        match (self, login) {
            (Trouble::Passing(why), _) => format!("{place}: {why}"),
            (Trouble::Lasting(why), _) => format!("{place} {why}"),
            (Trouble::LoginRefused, Some(login)) => format!(
                "{place} refused {login}; check the user and the password, \
                 and that --zookeeper-auth names a scheme that the servers are set up for"
            ),
            (Trouble::LoginRefused, None) => format!(
                "{place} requires a login; give one with --zookeeper-login-file, \
                 and its scheme with --zookeeper-auth"
            ),
            (Trouble::Denied, Some(login)) => format!(
                "{place} is closed to {login}; use the user, password and --zookeeper-auth of the \
                 cluster's other monitors, or for a new cluster a path that this login may create"
            ),
            (Trouble::Denied, None) => format!(
                "{place} is closed to those who do not log in; \
                 give the cluster's login with --zookeeper-login-file"
            ),
        }
    }
}

impl From<Error> for Trouble {
    fn from(error: Error) -> Trouble {
        match error {
            // "Whoever made it" is no valid ACL for a session that the server knows as nobody.
            Error::AuthFailed | Error::InvalidAcl => Trouble::LoginRefused,
            Error::NoAuth => Trouble::Denied,
            Error::BadArguments(_) | Error::Unimplemented => {
                Trouble::Lasting(format!("cannot be used: {error}"))
            }
            Error::NoNode => Trouble::lost("this cluster's znodes"),
            Error::BadVersion => Trouble::Passing("another monitor has changed the view".into()),
            Error::ConnectionLoss => Trouble::Passing(
                "the connection is lost; check that most of the servers are up".into(),
            ),
            Error::Timeout => Trouble::Passing(
                "no answer came in time; check that most of the servers are up".into(),
            ),
            Error::Custom(why) => {
                Trouble::Passing(format!("{why}; check that most of the servers are up"))
            }
            error => Trouble::Passing(error.to_string()),
        }
    }
}
