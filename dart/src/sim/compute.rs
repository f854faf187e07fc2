//! A simulated compute process: the shipped engine and member, with an executor for its clients.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use pandora::Db;
use pandora::internal::{Member, simulated};
use pandora_control::{Actor, Applicant, Event, Role as MemberRole, Time, Token};
use pandora_rdma::Readiness;
use pandora_txn::object::Version;
use pandora_txn::{Engine, Host, Lane, Moved, Notifiers, Policy, Settings, SyncCommits};

use super::world::{Pid, Role, World};

static NO_FORKS: AtomicU64 = AtomicU64::new(0);

/// Virtual time.
#[derive(Clone, Default)]
pub(super) struct Clock(Arc<AtomicU64>);

impl Clock {
    pub(super) fn now(&self) -> Time {
        Time(self.0.load(Relaxed))
    }

    pub(super) fn set(&self, time: Time) {
        self.0.store(time.0, Relaxed);
    }
}

struct SimHost {
    clock: Clock,
    /// How far its time of day is ahead.
    skew_ns: AtomicU64,
    lane: AtomicUsize,
    /// Whether a task is running under an executor that drives its lane.
    attending: AtomicBool,
    driver_alerted: AtomicBool,
    member_alerted: AtomicBool,
}

impl Host for SimHost {
    fn now(&self) -> Time {
        self.clock.now()
    }

    fn time_of_day_ns(&self) -> u64 {
        self.clock.now().0 + self.skew_ns.load(Relaxed)
    }

    fn lane(&self) -> usize {
        self.lane.load(Relaxed)
    }

    fn attends(&self, _: &Lane) -> bool {
        self.attending.load(Relaxed)
    }

    fn alert_driver(&self) {
        self.driver_alerted.store(true, Relaxed);
    }

    fn alert_member(&self) {
        self.member_alerted.store(true, Relaxed);
    }
}

/// What a task has of its process.
#[derive(Clone)]
pub(super) struct Handle {
    pub(super) db: Db,
    pub(super) engine: Arc<Engine>,
    pub(super) clock: Clock,
    timers: Rc<RefCell<Vec<(Time, Waker)>>>,
}

impl Handle {
    pub(super) async fn sleep(&self, duration: Duration) {
        let (until, mut is_set) = (self.clock.now() + duration, false);
        poll_fn(|cx| {
            if !std::mem::replace(&mut is_set, true) {
                self.timers.borrow_mut().push((until, cx.waker().clone()));
                return Poll::Pending;
            }
            if self.clock.now() >= until { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
    }
}

struct Ready(AtomicBool);

impl Wake for Ready {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Relaxed);
    }
}

struct Task {
    future: Pin<Box<dyn Future<Output = ()>>>,
    ready: Arc<Ready>,
    lane: usize,
}

pub(super) struct Compute {
    tasks: Vec<Task>,
    pub(super) handle: Handle,
    host: Arc<SimHost>,
    lanes: Vec<Arc<Lane>>,
    attended: bool,
    member: Member,
    /// What the member sleeps on beside its connections, and until when.
    member_sources: Vec<Readiness>,
    member_due: Time,
    /// What the driver sleeps on, and until when.
    driver_sources: Vec<Readiness>,
    driver_due: Time,
    leaving: Arc<AtomicBool>,
    /// False for a rebuilder and an archive.
    pub(super) is_client: bool,
}

impl Compute {
    pub(super) fn spawn(&mut self, future: impl Future<Output = ()> + 'static) {
        let (ready, lane) =
            (Arc::new(Ready(AtomicBool::new(true))), self.tasks.len() % self.lanes.len());
        self.tasks.push(Task { future: Box::pin(future), ready, lane });
    }

    /// Makes it a process that was started on a host whose clock is `ahead`.
    pub(super) fn skew_clock(&mut self, ahead: Duration) {
        let skew_ns = ahead.as_nanos() as u64;
        self.host.skew_ns.store(skew_ns, Relaxed);
        self.handle.engine.pass_stamp(self.host.time_of_day_ns());
    }

    pub(super) fn is_idle(&self) -> bool {
        self.tasks.is_empty()
    }

    /// Whether a task has been woken, and has yet to run.
    pub(super) fn has_ready_task(&self) -> bool {
        self.tasks.iter().any(|task| task.ready.0.load(Relaxed))
    }

    /// Leaves the cluster at once, with whatever is still in flight.
    pub(super) fn leave(&mut self) {
        self.tasks.clear();
        self.handle.engine.shut("it is leaving");
        self.leaving.store(true, Relaxed);
        self.host.alert_member();
    }

    pub(super) fn is_leaving(&self) -> bool {
        self.leaving.load(Relaxed)
    }

    /// One step of each of the process's threads. Returns when to run again, and whether it has ended.
    pub(super) fn run(&mut self, world: &mut World, inbox: &mut VecDeque<Event>) -> (Time, bool) {
        if self.handle.engine.is_shut() && !self.leaving.load(Relaxed) {
            // It could not connect.
            self.leave();
        }
        let (now, host, mut finished) = (world.now(), &*self.host, false);
        let has_news = !inbox.is_empty() || !self.member_sources.is_empty();
        if host.member_alerted.swap(false, Relaxed) || has_news || now >= self.member_due {
            (self.member_due, finished) = world.run_actor(&mut self.member, inbox);
            self.member_sources.clear();
            self.member.arm(&mut self.member_sources);
        }
        let executor_lanes = if self.attended { &self.lanes[..] } else { &[] };
        for lane in executor_lanes {
            lane.collect();
        }
        if !self.attended {
            self.handle.engine.tend(&mut Vec::new());
        }
        let mut timers = self.handle.timers.take();
        timers.extract_if(.., |timer| timer.0 <= now).for_each(|timer| timer.1.wake());
        self.handle.timers.replace(timers);

        host.attending.store(self.attended, Relaxed);
        self.tasks.retain_mut(|Task { future, ready, lane }| {
            host.lane.store(*lane, Relaxed);
            !ready.0.swap(false, Relaxed)
                || future
                    .as_mut()
                    .poll(&mut Context::from_waker(&ready.clone().into()))
                    .is_pending()
        });
        host.attending.store(false, Relaxed);

        let mut wake = self
            .handle
            .timers
            .borrow()
            .iter()
            .map(|timer| timer.0)
            .fold(self.member_due, Time::min);
        for lane in executor_lanes {
            lane.flush();
            wake = wake.min(lane.arm(&mut Vec::new()));
        }
        if host.driver_alerted.swap(false, Relaxed)
            || !self.attended
            || now >= self.driver_due
            || !self.driver_sources.is_empty()
        {
            self.driver_sources.clear();
            self.driver_due = self.handle.engine.tend(&mut self.driver_sources);
        }
        wake = wake.min(self.driver_due);
        let is_alerted = host.driver_alerted.load(Relaxed) || host.member_alerted.load(Relaxed);
        (if self.has_ready_task() || is_alerted { now } else { wake }, finished)
    }
}

impl Drop for Compute {
    fn drop(&mut self) {
        if std::thread::panicking() {
            return std::mem::forget(std::mem::take(&mut self.tasks));
        }
        // Its links are broken by now, so whatever this posts goes nowhere.
        self.handle.engine.shut("it has died");
    }
}

impl World {
    pub(super) fn start_compute(&mut self) -> (Pid, &mut Compute) {
        self.start_member(MemberRole::Client, SyncCommits::No)
    }

    pub(super) fn start_member(
        &mut self,
        role: MemberRole,
        sync_commits: SyncCommits,
    ) -> (Pid, &mut Compute) {
        self.start_neighbour(role, sync_commits, Notifiers::default())
    }

    /// The same for a program or an archive that share a process, and so ring each other's `notifiers`.
    pub(super) fn start_neighbour(
        &mut self,
        role: MemberRole,
        sync_commits: SyncCommits,
        notifiers: Notifiers,
    ) -> (Pid, &mut Compute) {
        let pid = self.next_pid();
        // Clocks are alike, or milliseconds apart, or days.
        let first_stamp = match self.config.archives {
            0 => 0,
            _ => self.rng.u64(..1 << 48) >> [48, 24, 24, 0][self.rng.usize(..4)],
        };
        let (lane, attending, driver_alerted, member_alerted) = Default::default();
        let host = Arc::new(SimHost {
            clock: self.clock.clone(),
            skew_ns: AtomicU64::new(0),
            lane,
            attending,
            driver_alerted,
            member_alerted,
        });
        let super::config::Config {
            lanes,
            timeout,
            link_patience,
            cache_bytes,
            stall_on_dead_owner,
            ..
        } = self.config;
        let settings = Settings {
            lanes,
            timeout,
            link_patience,
            cache_bytes,
            caches_values: true,
            stall_on_dead_owner,
            policy: random_policy(&mut self.rng.clone().fork()),
            sync_commits,
            notifiers,
            first_stamp: Version(first_stamp),
            forks: &NO_FORKS,
            advise_table: |_| (),
            seed: self.rng.u64(..),
        };
        let engine = Engine::new(host.clone(), self.dialer(pid), settings);
        let lane = |index| {
            host.lane.store(index, Relaxed);
            engine.any_lane().clone()
        };
        let (applicant, leaving) = (
            Applicant {
                token: Token(self.rng.u64(..)),
                pid: pid.0,
                host: format!("host-{}", pid.0),
                role,
            },
            Arc::default(),
        );
        let compute = Compute {
            tasks: Vec::new(),
            lanes: (0..lanes).map(lane).collect(),
            attended: self.config.attended,
            member: Member::new(
                engine.clone(),
                &self.monitor_addresses(),
                applicant,
                Arc::clone(&leaving),
            ),
            member_sources: Vec::new(),
            member_due: Time(0),
            driver_sources: Vec::new(),
            driver_due: Time(0),
            handle: Handle {
                db: simulated(engine.clone()),
                engine,
                clock: self.clock.clone(),
                timers: Rc::default(),
            },
            is_client: role == MemberRole::Client,
            leaving,
            host,
        };
        let kind = if role == MemberRole::Archive { "archive" } else { "compute" };
        self.add(pid, format!("{kind}-{}", pid.0), Role::Compute(Box::new(compute)));
        (pid, self.compute(pid).expect("it was just added"))
    }

    pub(super) fn compute(&mut self, pid: Pid) -> Option<&mut Compute> {
        match &mut self.processes.get_mut(&pid)?.role {
            Role::Compute(compute) => Some(compute),
            _ => None,
        }
    }

    pub(super) fn leave(&mut self, pid: Pid) {
        self.compute(pid).map(Compute::leave);
        self.stir();
        self.wake(pid, self.now());
    }

    /// Runs a rebuilder beside a monitor for as long as it wants one.
    pub(super) fn keep_rebuilder(
        &mut self,
        monitor: Pid,
        wanted: bool,
        rebuilder: &mut Option<Pid>,
    ) {
        self.post_store_requests(monitor);
        let has_given_up =
            rebuilder.is_some_and(|pid| self.compute(pid).is_none_or(|compute| compute.is_idle()));
        if let Some(pid) = rebuilder.take_if(|_| !wanted || has_given_up) {
            self.leave(pid);
        }
        if wanted && rebuilder.is_none() {
            let total = self.account.moved.clone();
            let (pid, compute) = self.start_member(MemberRole::Rebuilder, SyncCommits::No);
            let handle = compute.handle.clone();
            compute.spawn(async move {
                let mut result = Ok(());
                while result.inspect_err(expect_excusable).is_ok() {
                    let mut moved = Moved::default();
                    result = pandora_txn::rebuild(&handle.engine, &mut moved).await;
                    total.update(|total| Moved {
                        records: total.records + moved.records,
                        nodes: total.nodes + moved.nodes,
                    });
                }
                handle.sleep(Duration::from_millis(5)).await;
            });
            self.processes.get_mut(&pid).expect("it was just added").host = monitor;
            *rebuilder = Some(pid);
        }
    }
}

fn expect_excusable(error: &pandora::Error) {
    assert!(crate::is_excusable(error), "the rebuilder failed: {error}");
}

/// Each constant is between a quarter of its default and twice that default.
fn random_policy(rng: &mut fastrand::Rng) -> Policy {
    let mut vary = |usual: std::time::Duration| usual * (1 << rng.u32(..4)) / 4;
    let usual = Policy::default();
    Policy {
        tenure: vary(usual.tenure),
        patience: vary(usual.patience),
        grace: vary(usual.grace),
        least_pause: vary(usual.least_pause),
        crowd_step: vary(usual.crowd_step),
        wasted_turns: rng.u32(..=2 * usual.wasted_turns),
        pause_divisor: usual.pause_divisor * (1 << rng.u32(..4)) / 4,
    }
}
