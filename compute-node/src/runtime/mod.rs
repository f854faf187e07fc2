//! What an engine needs of a real process: a clock, threads, and somebody to drive it.
//!
//! A `Db` has two threads. One talks to the monitors, so that heartbeats never wait behind
//! transactions. The other, the driver, finishes what no executor is seeing to. Both sleep when idle.
//! In an embedded cluster the first is the thread of the cluster itself.

mod executor;
mod host;
mod route;

use std::io;
use std::net::Shutdown;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::{Duration, SystemTime};

pub(crate) use executor::{block_on, block_on_with, run_all};
use host::RealHost;
use pandora_control::io::{Runner, spawn};
use pandora_control::{Applicant, Time, Token, host_name};
use pandora_txn::object::Version;
use pandora_txn::{Engine, Host, Policy, Settings, SyncCommits};
use route::Route;

use crate::Options;
use crate::embedded::Embedded;
use crate::member::Member;
use crate::shared::Guest;

/// How long a process that leaves waits for its last commits to be applied, and then for the
/// leader's answer. If it waits in vain, it is recovered as if it had crashed.
const FAREWELL: Duration = Duration::from_secs(1);

/// The threads of one `Db`. Dropping this leaves the cluster.
pub(crate) struct Runtime {
    engine: Arc<Engine>,
    host: Arc<RealHost>,
    leaving: Arc<AtomicBool>,
    member: Option<Runner>,
    driver: Option<JoinHandle<()>>,
    pub(crate) embedded: Option<Embedded>,
    /// How it joined, for whoever is to take its place.
    pub(crate) origin: (Options, Vec<String>),
}

impl Runtime {
    pub(crate) fn start(
        options: &Options,
        monitors: &[String],
        mut embedded: Option<Embedded>,
    ) -> io::Result<(Arc<Engine>, Runtime)> {
        let sync_commits = match (options.sync_commits, &embedded) {
            (Some(true), Some(_)) => SyncCommits::Alone,
            (Some(true), None) => SyncCommits::Yes,
            _ => SyncCommits::No,
        };
        // Clocks that begin alike keep cuts close behind commits.
        let since_1970 = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let route = Route::of(options, monitors)?;
        let host = Arc::new(RealHost::new(route.waker()));
        let settings = Settings {
            lanes: host.lanes,
            timeout: options.timeout,
            link_patience: Duration::from_millis(500),
            cache_bytes: options.cache_bytes_or_default(),
            caches_values: options.caches_values,
            stall_on_dead_owner: options.stall_on_dead_owner,
            policy: Policy::default(),
            sync_commits,
            notifiers: options.notifiers.clone(),
            first_stamp: Version((since_1970.as_nanos() as u64).min(u64::MAX / 4)),
            advise_table: pandora_soft_rdma::prefer_huge_pages,
            forks: pandora_soft_rdma::forks(),
            seed: random()?,
        };
        let engine = Engine::new(host.clone(), route.dialer()?, settings);
        embedded.iter_mut().for_each(|embedded| embedded.serve(&engine));
        let leaving = Arc::new(AtomicBool::new(false));
        let applicant = Applicant {
            token: Token(random()?),
            pid: std::process::id(),
            host: host_name(),
            role: options.role,
        };
        let member = Member::new(engine.clone(), monitors, applicant, leaving.clone())
            .of_program(program_name());

        let origin = (options.clone(), monitors.to_vec());
        let mut runtime = Runtime {
            engine: engine.clone(),
            host,
            leaving,
            member: None,
            driver: None,
            embedded,
            origin,
        };
        let driven = engine.clone();
        let host = runtime.host.clone();
        let stop = runtime.leaving.clone();
        runtime.driver = Some(spawn("pandora-driver", move || drive(&driven, &host, &stop))?);
        runtime.member = Some(match options.visit.as_ref().and_then(|visit| visit.host.clone()) {
            Some(host) => route.run(Guest::new(member, engine.clone(), host)?)?,
            None => route.run(member)?,
        });
        Ok((engine, runtime))
    }

    /// Whether nobody at all can write the data.
    pub(crate) fn is_unchanging(&self) -> bool {
        self.embedded.is_some() && self.origin.0.read_only
    }

    /// Like dropping it, but says whether its own archive, if it has one, has put all on disk.
    pub(crate) fn close(mut self) -> crate::Result<()> {
        let embedded = self.embedded.take();
        drop(self);
        embedded.map_or(Ok(()), Embedded::close)
    }

    /// Lets the last commits be applied, shuts the engine, and leaves the cluster. A second call does no
    /// harm. In a forked child it does nothing, since the membership is the parent's.
    pub(crate) fn leave(&self) {
        if self.engine.is_forked() || self.leaving.load(Ordering::Acquire) {
            return;
        }
        let began = Time::real();
        while !self.engine.is_settled() && Time::real() - began < FAREWELL {
            thread::sleep(Duration::from_micros(50) + (Time::real() - began) / 2);
        }
        self.engine.shut("this process has left the cluster");
        self.engine.abandon();
        self.leaving.store(true, Ordering::Release);
        self.host.alert_member();
        self.host.alert_driver();
        if let Some(member) = self.member.as_ref().filter(|_| !self.is_on_cluster_thread()) {
            member.wait(FAREWELL);
        }
    }

    /// That thread wakes tasks, and so drops the last handle if only a waker kept its task alive.
    fn is_on_cluster_thread(&self) -> bool {
        self.origin.0.local.as_ref().is_some_and(|network| network.hub.is_current())
    }
}

fn program_name() -> String {
    let first = std::path::PathBuf::from(std::env::args_os().next().unwrap_or_default());
    first.file_name().unwrap_or_default().to_string_lossy().into()
}

pub(crate) fn random() -> io::Result<u64> {
    getrandom::u64().map_err(|error| io::Error::other(error.to_string()))
}

fn drive(engine: &Engine, host: &RealHost, stop: &AtomicBool) {
    let mut sources = Vec::new();
    while !stop.load(Ordering::Acquire) {
        sources.clear();
        let until = engine.tend(&mut sources);
        host.driver.park(&mut sources, until);
    }
}

impl Drop for Runtime {
    fn drop(&mut self) {
        if self.engine.is_forked() {
            // The threads are not in this process, and the links and the cluster are the parent's.
            let Runtime { engine, member, driver, embedded, .. } = self;
            return std::mem::forget((
                engine.clone(),
                member.take(),
                driver.take(),
                embedded.take(),
            ));
        }
        self.leave();
        self.member = None;
        if let Some(host) = self.origin.0.visit.as_ref().and_then(|visit| visit.host.as_ref()) {
            // Closing is not enough while a forked child has a copy of the descriptor.
            let _ = host.shutdown(Shutdown::Both);
        }
        // The driver, too, may be dropping the last handle.
        if let Some(driver) =
            self.driver.take().filter(|d| d.thread().id() != thread::current().id())
        {
            // A panic has been reported already, by the thread itself.
            let _ = driver.join();
        }
        if self.is_on_cluster_thread() {
            // The archive cannot finish while this thread waits for it.
            let embedded = self.embedded.take();
            let _ = spawn("pandora-close", move || drop(embedded));
        }
    }
}
