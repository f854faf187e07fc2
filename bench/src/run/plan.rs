//! What to run, on how many processes, for how long, and with which faults.

use std::time::Duration;

use pandora_control::{Status, Transport};
use serde::{Deserialize, Serialize};

use super::{Needs, Signal};
use crate::error::ensure;
use crate::report::size;
use crate::{Mix, Name, Profile, Result, Spec};

/// The most that the series of a run can hold.
pub const MAX_DURATION: Duration = Duration::from_secs(2 * 3600);
/// A coordinator hears that the run is over only between its rests.
const MAX_REST: Duration = Duration::from_secs(10);
/// A lease must outlast a few round trips, or no read could be answered.
const MAX_DELAY: Duration = Duration::from_millis(5);
/// A generous guess at how fast one core can make TPC-C's tables, or a log, grow.
const GROWTH_BYTES_PER_MS: u64 = 96_000;

/// What the compute nodes do.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Work {
    /// Transactions.
    Workload(Spec),
    /// Only their verbs, on so many accounts.
    Verbs(Profile, u64),
}

/// A kind of process.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Target {
    /// The compute nodes, each in turn.
    Compute,
    /// The oldest memory node.
    Memory,
    /// The leading monitor.
    Monitor,
    /// The archive.
    Archive,
    /// Every process, after which all are started again.
    All,
}

/// What is done to a process.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Action {
    /// SIGKILL.
    Kill,
    /// SIGSTOP, and later SIGCONT.
    Pause,
    /// SIGTERM, on which a memory node hands over its replicas.
    Drain,
    /// Its traffic is dropped for a while.
    Cut,
}

impl Action {
    /// The signal that begins it, or that ends a pause or a cut.
    pub(super) fn signal(self, begins: bool) -> Signal {
        match (self, begins) {
            (Action::Kill, _) => Signal::KILL,
            (Action::Drain, _) => Signal::TERM,
            (Action::Pause, true) => Signal::STOP,
            (Action::Pause, false) => Signal::CONT,
            (Action::Cut, true) => Signal::USR1,
            (Action::Cut, false) => Signal::USR2,
        }
    }
}

/// A signal to send.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Fault {
    /// Which.
    pub action: Action,
    /// To whom.
    pub target: Target,
    /// When, after the warm-up.
    pub at: Duration,
}

/// One run.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Plan {
    /// What to run.
    pub work: Work,
    /// How many processes.
    pub compute_nodes: u32,
    /// How many threads in each.
    pub threads: u32,
    /// How many transactions each thread keeps in flight.
    pub coordinators: u32,
    /// How many transactions to offer a second. Otherwise each coordinator begins one when its last has ended.
    pub rate: Option<u64>,
    /// How long each coordinator sleeps after a transaction.
    pub rest: Duration,
    /// How long to run before counting.
    pub warm_up: Duration,
    /// How long to count.
    pub duration: Duration,
    /// Decides the transactions.
    pub seed: u64,
    /// Faults at given times.
    pub faults: Vec<Fault>,
    /// Whether a process that is killed is started again.
    pub restart: bool,
    /// How long a pause lasts.
    pub pause_for: Duration,
    /// How long a cut lasts.
    pub cut_for: Duration,
    /// What is added to each verb's way, in each direction. Zero is the emulation's cost alone.
    pub delay: Option<Duration>,
    /// Kill and restart a compute node this often.
    pub mttf: Option<Duration>,
    /// Whether every second of those faults is a pause instead.
    pub mttf_pauses: bool,
    /// How to end each memory node in turn, once a new one has joined.
    pub replace_memory: Option<Action>,
    /// Whether to keep the ledger in each transaction even without compute faults.
    pub ledger: bool,
    /// See [`pandora::Options::stall_on_dead_owner`].
    pub stall_on_dead_owner: bool,
    /// See [`pandora::Options::cache_bytes`].
    pub cache_bytes: Option<u64>,
    /// Whether compute nodes may cache values.
    pub caches_values: bool,
    /// See [`pandora::Options::sync_commits`].
    pub sync_commits: bool,
    /// How often another process takes a snapshot, which it holds until the next.
    pub snapshot_every: Option<Duration>,
}

impl Work {
    pub(crate) fn name(&self) -> &'static str {
        match self {
            Work::Workload(spec) => spec.name.as_str(),
            Work::Verbs(..) => "verbs",
        }
    }

    /// The names of the types of transaction.
    pub(crate) fn kinds(&self) -> Vec<String> {
        match self {
            Work::Workload(spec) => {
                spec.name.definition().kinds.iter().map(|kind| kind.name.into()).collect()
            }
            Work::Verbs(profile, _) => profile.kinds(),
        }
    }
}

impl Plan {
    /// A run without faults, with as many transactions in flight as suits the transport.
    pub fn new(work: Work, transport: Transport) -> Plan {
        let is_crowd = matches!(work, Work::Workload(Spec { name: Name::Crowd, .. }));
        let coordinators = match (&work, transport) {
            _ if is_crowd => 1,
            // Each returns some fifty kilobytes.
            (Work::Workload(Spec { mix: Mix::E, .. }), Transport::Tcp) => 8,
            // Nothing waits there, so more would only take turns.
            (_, Transport::Shm) => 1,
            (Work::Workload(Spec { name: Name::Tpcc | Name::Log, .. }), _) => 8,
            // All pushes meet in the last leaf.
            (Work::Workload(Spec { name: Name::Queue, .. }), _) => 2,
            (_, Transport::Tcp) => 192,
            (_, Transport::Verbs) => 16,
        };
        Plan {
            work,
            compute_nodes: if is_crowd { 25 } else { 2 },
            threads: 1,
            coordinators,
            rate: None,
            rest: Duration::from_millis(if is_crowd { 20 } else { 0 }),
            warm_up: Duration::from_secs(1),
            duration: Duration::from_secs(5),
            seed: 1,
            faults: Vec::new(),
            restart: false,
            pause_for: Duration::from_secs(1),
            cut_for: Duration::from_secs(2),
            delay: None,
            mttf: None,
            mttf_pauses: false,
            replace_memory: None,
            ledger: false,
            stall_on_dead_owner: false,
            cache_bytes: None,
            caches_values: true,
            sync_commits: false,
            snapshot_every: None,
        }
    }

    /// Refuses a plan that makes no sense.
    pub fn validate(&self) -> Result<()> {
        let Plan { duration, mttf, .. } = *self;
        let millisecond = Duration::from_millis(1);
        let fits = (millisecond..=MAX_DURATION / 2).contains(&duration);
        ensure!(fits, Usage, "--duration must be from 1ms to 1h");
        ensure!(self.warm_up <= MAX_DURATION / 2, Usage, "--warm-up must be at most 1h");
        ensure!(mttf.is_none_or(|mttf| mttf >= millisecond), Usage, "--mttf must be at least 1ms");
        ensure!(self.rest <= MAX_REST, Usage, "--rest must be at most {MAX_REST:?}");
        ensure!(self.delay <= Some(MAX_DELAY), Usage, "--delay must be at most {MAX_DELAY:?}");
        ensure!(self.cut_for >= millisecond, Usage, "--cut-for must be at least 1ms");
        for Fault { at, .. } in &self.faults {
            ensure!(
                *at < duration,
                Usage,
                "a fault at {at:?} is not within --duration {duration:?}"
            );
        }
        let kills =
            self.faults.iter().filter(|f| (f.action, f.target) == (Action::Kill, Target::Compute));
        let spared = self.restart || kills.count() <= self.compute_nodes as usize;
        let kills_all = self.faults.iter().any(|fault| fault.target == Target::All);
        ensure!(
            self.snapshot_every.is_none() || !kills_all,
            Usage,
            "no snapshot outlives --kill all"
        );
        ensure!(spared, Usage, "there are more kills than compute nodes; add --restart");
        match &self.work {
            Work::Workload(spec) => spec.validate(),
            Work::Verbs(_, accounts) => {
                let calm = !self.is_mortal() && !self.harms_servers();
                ensure!(calm, Usage, "bare verbs cannot recover from faults");
                Spec { scale: *accounts, ..Spec::new(Name::SmallBank) }.validate()
            }
        }
    }

    /// Whether compute nodes must expect to be killed.
    pub(super) fn is_mortal(&self) -> bool {
        let struck =
            self.faults.iter().any(|fault| matches!(fault.target, Target::Compute | Target::All));
        self.ledger || self.mttf.is_some() || struck || self.may_be_unavailable()
    }

    /// Whether calls may time out: behind a cut, or because they wait for a disk that has gone.
    pub(super) fn may_be_unavailable(&self) -> bool {
        self.has_cuts() || (self.sync_commits && self.needs_archive_to_kill())
    }

    fn has_cuts(&self) -> bool {
        self.faults.iter().any(|fault| fault.action == Action::Cut)
    }

    /// See [`Needs::emulation`].
    pub fn emulation(&self) -> Option<Duration> {
        self.delay.or(self.has_cuts().then_some(Duration::ZERO))
    }

    /// Whether it has a fault that makes sense only with an archive.
    pub fn needs_archive_to_kill(&self) -> bool {
        self.faults.iter().any(|fault| matches!(fault.target, Target::Archive | Target::All))
    }

    /// Whether monitors or memory nodes are signalled.
    pub fn harms_servers(&self) -> bool {
        self.replace_memory.is_some() || self.faults.iter().any(|f| f.target != Target::Compute)
    }

    /// What a local cluster must offer.
    pub fn needs(&self) -> Needs {
        let loaded_bytes = match &self.work {
            // They stay clear of the half of each node that the cluster uses.
            Work::Verbs(_, accounts) => accounts * 2 * 64 * 3,
            Work::Workload(spec) => (spec.name.definition().loaded_bytes)(spec),
        };
        let grows = matches!(&self.work, Work::Workload(spec) if spec.grows());
        let cores = std::thread::available_parallelism().map_or(1, |cores| cores.get() as u32);
        let core_time =
            (self.warm_up + self.duration) * cores.min(self.compute_nodes * self.threads);
        // The images of one snapshot may not have been freed when the next has saved its own.
        let image_bytes = self.snapshot_every.map_or(0, |_| 2 * loaded_bytes);
        let growth_bytes =
            u64::from(grows) * GROWTH_BYTES_PER_MS * core_time.as_millis() as u64 + image_bytes;
        let spare_node = self.faults.iter().any(|fault| fault.target == Target::Memory);
        Needs {
            loaded_bytes,
            growth_bytes,
            spare_node,
            emulation: self.emulation(),
            ..Needs::default()
        }
    }

    /// The settings that a reader needs to repeat the run.
    pub(super) fn describe(&self, Status { view, monitors, .. }: &Status) -> Vec<(String, String)> {
        let mut settings = Vec::new();
        let mut note =
            |name: &str, value: &dyn ToString| settings.push((name.into(), value.to_string()));
        match &self.work {
            Work::Verbs(profile, accounts) => {
                note("profile", &profile.workload());
                note("scale", accounts);
            }
            Work::Workload(Spec { name: Name::Crowd, writes, .. }) => {
                note("writes", &format!("{writes:?}").to_lowercase());
                note("rest", &format!("{:?}", self.rest));
            }
            Work::Workload(spec) => {
                note("scale", &spec.scale);
                if spec.name == Name::Tpcc && spec.shrink > 1 {
                    note("shrink", &spec.shrink);
                }
                if spec.name == Name::Queue {
                    note("batch", &spec.batch);
                }
                if spec.name == Name::Ycsb {
                    note("mix", &format!("{:?}", spec.mix));
                }
                if matches!(spec.name, Name::Micro | Name::Own) {
                    note("write share", &spec.write_share);
                    note("keys per transaction", &spec.keys_per_txn);
                    note("value size", &spec.value_bytes);
                    note("zipf", &spec.zipf);
                    note("hot keys", &spec.hot_keys.unwrap_or(spec.scale));
                    if spec.dependent {
                        note("reads", &"one after another");
                    }
                    if let Some(exponent) = spec.write_zipf {
                        note("writers' zipf", &exponent);
                    }
                }
            }
        }
        if let Some(node) = view.live_nodes().next() {
            note("transport", &node.offer.transport);
            let nodes = view.live_nodes().count();
            note("memory nodes", &format!("{nodes} x {}", size(node.offer.region_bytes)));
        }
        if let Some(delay) = self.emulation() {
            note("network", &format!("emulated, with {delay:?} more each way"));
        }
        if !self.caches_values {
            note("cache of values", &"off");
        }
        note("replicas", &view.replicas);
        note("monitors", &monitors.len());
        if !view.durability.attached.is_empty() {
            note("archives", &view.durability.attached.len());
            note("commits wait for", &if self.sync_commits { "the disk" } else { "the replicas" });
        }
        if let Some(every) = self.snapshot_every {
            note("a snapshot every", &format!("{every:?}"));
        }
        note("compute nodes", &self.compute_nodes);
        note("threads", &self.threads);
        note("coordinators", &self.coordinators);
        if let Some(rate) = self.rate {
            note("offered a second", &rate);
        }
        note("warm-up", &format!("{:?}", self.warm_up));
        note("duration", &format!("{:?}", self.duration));
        note("seed", &self.seed);
        note("ledger", &if self.is_mortal() { "in each transaction" } else { "at the end" });
        note("on a dead owner", &if self.stall_on_dead_owner { "stall" } else { "retry" });
        settings
    }
}
