//! What a seed picks.

use std::time::Duration;

use fastrand::Rng;
use pandora_bench::Name;
use pandora_control::{Geometry, Transport};

use super::workload::Mix;

/// Which processes may fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FaultSet {
    /// Compute nodes and their links, and a single monitor.
    Compute,
    /// Memory nodes, several monitors and their store too, and now and then an operator.
    All,
    /// The same, with an operator at work in every run.
    Operator,
    /// Those of `All`, in a cluster with archives that fail too, and the loss of every node.
    Durability,
    /// Those of `All` or `Durability`, and cuts between any sets of processes, after which connections take
    /// time to come back. In some runs there is only one cut, and what it may cost is checked.
    Partitions,
}

/// What a memory node's verbs do when the node does not run.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Hardware {
    /// They stop with it.
    Tcp,
    /// They go on while it is paused.
    Nic,
    /// They go on even when it is dead, but stop with their poster, and revocation waits for them.
    SharedMemory,
}

#[derive(Clone, Debug)]
pub(super) struct Config {
    pub(super) monitors: usize,
    pub(super) nodes: usize,
    pub(super) replicas: u8,
    /// How many zones the memory nodes are spread over.
    pub(super) zones: u32,
    pub(super) frames: u32,
    /// Whether the cluster has been filled and emptied, so that partitions take all its frames. Its
    /// nodes are then replaced only when it cannot do without.
    pub(super) is_overgrown: bool,
    pub(super) geometry: Geometry,
    pub(super) hardware: Hardware,
    /// What the nodes say that they offer, which sets how long a verb is waited for.
    pub(super) transport: Transport,
    /// Whether, on shared memory, transactions run their verbs themselves. Queued verbs interleave more
    /// finely, but take another way through the engine.
    pub(super) direct: bool,
    pub(super) computes: usize,
    /// In each compute node.
    pub(super) clients: usize,
    pub(super) lanes: usize,
    /// Whether clients run under the library's executor, or under one that knows nothing of it.
    pub(super) attended: bool,
    pub(super) stall_on_dead_owner: bool,
    pub(super) cache_bytes: usize,
    pub(super) suspect_after: Duration,
    pub(super) link_patience: Duration,
    pub(super) timeout: Duration,
    /// If set, connections behave as TCP's do: one that is cut stalls both ways, ends after so long, and
    /// otherwise comes back only with a retransmission.
    pub(super) host_timeout: Option<Duration>,
    /// The usual time for a verb or a message to arrive.
    pub(super) latency: Duration,
    /// The chance that one takes far longer.
    pub(super) straggling: f32,
    /// The chance that a step moves only a piece of a verb.
    pub(super) tearing: f32,
    /// The longest that a client rests between transactions.
    pub(super) think: Duration,
    /// Whether the clients all end their rests together.
    pub(super) is_bursty: bool,
    /// The chance that a client which has to wait is then left unpolled for a while.
    pub(super) neglect: f32,
    pub(super) mix: Mix,
    /// How many archives there are.
    pub(super) archives: usize,
}

impl Config {
    /// A healthy network and a small cluster, for runs that bring their own faults.
    pub(super) fn calm() -> Config {
        Config {
            monitors: 1,
            nodes: 3,
            replicas: 2,
            zones: 1,
            frames: 16,
            is_overgrown: false,
            // Everything is tiny, so that a few rows split nodes, fill slabs and spill the log.
            geometry: Geometry {
                format: Geometry::FORMAT,
                seats: 16,
                log_bytes: 4 << 10,
                spill_bytes: 64 << 10,
                partition_bytes: 32 << 10,
                slab_bytes: 4 << 10,
                tree_node_bytes: 128,
            },
            hardware: Hardware::Tcp,
            transport: Transport::Tcp,
            direct: false,
            computes: 2,
            clients: 1,
            lanes: 1,
            attended: true,
            stall_on_dead_owner: false,
            cache_bytes: 64 << 10,
            suspect_after: Duration::from_millis(50),
            link_patience: Duration::from_millis(200),
            timeout: Duration::from_secs(2),
            host_timeout: None,
            latency: Duration::from_micros(20),
            straggling: 0.0,
            tearing: 0.0,
            think: Duration::ZERO,
            is_bursty: false,
            neglect: 0.0,
            mix: Mix::lists(2),
            archives: 0,
        }
    }

    pub(super) fn random(rng: &mut Rng, faults: FaultSet) -> Config {
        Config::random_with(rng, faults, None)
    }

    /// The same with this `workload` alone, if there is one.
    pub(super) fn random_with(rng: &mut Rng, faults: FaultSet, workload: Option<Name>) -> Config {
        fn one_of<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
            choices[rng.usize(..choices.len())]
        }
        let calm = Config::calm();
        let replicas = one_of(rng, &[1, 2, 2, 2, 2, 2, 3]);
        let is_durable = faults == FaultSet::Durability;
        let mix = if is_durable { Mix::random(rng).for_archives() } else { Mix::random(rng) };
        let mix = workload.into_iter().fold(mix, Mix::with_only);
        // The end of the spill slot holds the headers of the logs.
        let spill_bytes = calm.geometry.spill_bytes << u32::from(is_durable);
        let roomy = if mix.needs_room() { 4 } else { 1 };
        let hardware =
            one_of(rng, &[Hardware::Tcp, Hardware::Nic, Hardware::Nic, Hardware::SharedMemory]);
        let direct = hardware == Hardware::SharedMemory && rng.bool();
        // Direct verbs take no time, so only rests keep the lists within what a log entry can hold.
        let think_us = if direct { [3000, 3000, 8000] } else { [500, 3000, 8000] };
        Config {
            monitors: if faults == FaultSet::Compute { 1 } else { one_of(rng, &[1, 3]) },
            nodes: usize::from(replicas) + one_of(rng, &[0, 1, 1, 2]),
            replicas,
            zones: one_of(rng, &[1, 1, 2, 3]),
            frames: one_of(rng, &[8, 12, 16]) * roomy,
            is_overgrown: faults == FaultSet::Operator && roomy == 1 && rng.u8(..6) == 0,
            geometry: Geometry {
                tree_node_bytes: one_of(rng, &[128, 256]),
                spill_bytes,
                // A ring has to go round while its archive is slow.
                log_bytes: if is_durable {
                    one_of(rng, &[1 << 10, 2 << 10, 4 << 10])
                } else {
                    4 << 10
                },
                ..calm.geometry
            },
            hardware,
            transport: calm.transport,
            direct,
            computes: rng.usize(2..=3),
            clients: rng.usize(1..=3),
            lanes: rng.usize(1..=2),
            attended: rng.bool(),
            stall_on_dead_owner: rng.bool(),
            cache_bytes: one_of(rng, &[0, 4 << 10, 64 << 10, 64 << 10]),
            suspect_after: Duration::from_millis(rng.u64(15..=40)),
            link_patience: Duration::from_millis(one_of(rng, &[20, 150])),
            timeout: Duration::from_millis(one_of(rng, &[60, 2000, 2000])),
            host_timeout: None,
            latency: Duration::from_micros(one_of(rng, &[40, 100, 200])),
            straggling: one_of(rng, &[0.0, 0.005, 0.03]),
            tearing: one_of(rng, &[0.0, 0.3, 0.7]),
            think: Duration::from_micros(one_of(rng, &think_us)),
            is_bursty: false,
            neglect: one_of(rng, &[0.0, 0.0, 0.0, 0.02]),
            mix,
            archives: if is_durable { one_of(rng, &[1, 1, 2]) } else { 0 },
        }
    }

    /// The same with connections that behave as TCP's do.
    pub(super) fn with_tcp(self) -> Config {
        Config { host_timeout: Some(4 * self.suspect_after), ..self }
    }

    /// The longest that a connection takes to come back. After a time-out it has to be dialled again.
    pub(super) fn reconnect_within(&self) -> Duration {
        2 * self.host_timeout.unwrap_or(self.suspect_after)
    }

    pub(super) fn region_bytes(&self) -> u64 {
        self.geometry.frame(pandora_control::Frame(self.frames)).start
    }
}
