//! The servers, and how a session with them is opened.

use std::time::{Duration, Instant};
use std::{io, thread};

use tokio::runtime::{self, Runtime};
use zookeeper_client::{Client, Connector, Error, SaslOptions};

use super::session::Session;
use super::tls::Tls;
use super::{Login, LoginScheme, RETRY_AFTER, Trouble, ZooKeeperOptions};

const DEFAULT_PATH: &str = "pandora";

/// Where a cluster's znodes are.
pub(super) struct Ensemble {
    options: ZooKeeperOptions,
    hosts: String,
    root: String,
    /// Runs the client's pings and watches. The client ends every call when its session ends.
    runtime: Runtime,
}

impl Ensemble {
    pub(super) fn new(options: &ZooKeeperOptions) -> io::Result<Ensemble> {
        if let Some(files) = &options.tls {
            Tls::load(files).map_err(io::Error::other)?;
        }
        let (hosts, path) = options.location.split_once('/').unwrap_or((&options.location, ""));
        let path = Some(path.trim_end_matches('/')).filter(|path| !path.is_empty());
        let mut builder = runtime::Builder::new_multi_thread();
        builder.worker_threads(1).thread_name("pandora-zookeeper").enable_time();
        Ok(Ensemble {
            options: options.clone(),
            hosts: hosts.into(),
            root: format!("/{}", path.unwrap_or(DEFAULT_PATH)),
            runtime: builder.build()?,
        })
    }

    /// Tries each server once.
    pub(super) fn connect(&self) -> Result<Session, Trouble> {
        // The files were good at the start, so a fault now may be a renewal that is half done.
        let tls = self.options.tls.as_ref().map(Tls::load).transpose().map_err(Trouble::Passing)?;
        let connector = self.connector();
        let connected = self.runtime.block_on(async {
            match &tls {
                Some(tls) => connector.with_tls(tls.options()).secure_connect(&self.hosts).await,
                None => connector.connect(&self.hosts).await,
            }
        });
        let client = connected.map_err(|error| self.explain(error, tls.as_ref()))?;
        let has_login = self.options.login.is_some();
        Ok(Session::new(client, self.runtime.handle().clone(), self.root.clone(), has_login))
    }

    /// Tries the servers again and again, for as long as a session would outlive them.
    pub(super) fn connect_patiently(&self) -> Result<Session, Trouble> {
        let deadline = Instant::now() + self.options.session_timeout;
        loop {
            match self.connect() {
                Err(Trouble::Passing(_)) if Instant::now() < deadline => thread::sleep(RETRY_AFTER),
                outcome => return outcome,
            }
        }
    }

    fn connector(&self) -> Connector {
        let connector = Client::connector()
            .with_session_timeout(self.options.session_timeout)
            .with_fail_eagerly();
        let Some(Login { scheme, user, password }) = self.options.login.clone() else {
            return connector;
        };
        match scheme {
            LoginScheme::Digest => {
                connector.with_auth("digest", format!("{user}:{password}").as_bytes())
            }
            LoginScheme::Sasl => connector.with_sasl(SaslOptions::digest_md5(user, password)),
        }
    }

    fn explain(&self, error: Error, tls: Option<&Tls>) -> Trouble {
        if matches!(error, Error::BadArguments(_) | Error::AuthFailed) {
            return error.into();
        }
        if let Some(trouble) = tls.and_then(|tls| tls.diagnose(&self.hosts)) {
            return trouble;
        }
        let ports = match tls {
            Some(_) => "that their ports speak TLS",
            None => "that their ports need no TLS (--zookeeper-ca)",
        };
        Trouble::Passing(format!(
            "cannot connect ({error}); check the addresses, {ports}, \
             and that most of the servers are up"
        ))
    }

    /// Says so if the servers' limits overrode the time-out that was asked for.
    pub(super) fn remark_on_timeout(&self, granted: Duration) {
        let asked = self.options.session_timeout;
        if granted.as_millis() != asked.as_millis() {
            tracing::info!(
                "ZooKeeper grants sessions of {granted:?}, not {asked:?}; \
                 its minSessionTimeout and maxSessionTimeout set the limits"
            );
        }
    }

    pub(super) fn describe(&self, trouble: &Trouble) -> String {
        let place = format!("ZooKeeper at {}{}", self.hosts, self.root);
        trouble.describe(&place, self.options.login.as_ref())
    }
}
