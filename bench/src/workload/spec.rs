//! Which workload, and at what size.

use serde::{Deserialize, Serialize};

use super::Writes;
use crate::Result;
use crate::error::ensure;

/// One of the workloads.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Name {
    /// [`SmallBank`](super::SmallBank).
    SmallBank,
    /// [`Tatp`](super::Tatp).
    Tatp,
    /// [`Tpcc`](super::Tpcc).
    Tpcc,
    /// [`Micro`](super::Micro).
    Micro,
    /// [`Queue`](super::Queue).
    Queue,
    /// [`Log`](super::Log).
    Log,
    /// [`Crowd`](super::Crowd).
    Crowd,
}

impl Name {
    /// Every workload.
    pub const ALL: [Name; 7] =
        [Name::SmallBank, Name::Tatp, Name::Tpcc, Name::Micro, Name::Queue, Name::Log, Name::Crowd];
    /// Those that the thesis measures.
    pub const OF_THE_THESIS: [Name; 4] = [Name::SmallBank, Name::Tatp, Name::Tpcc, Name::Micro];

    /// Its name on the command line.
    pub fn as_str(self) -> &'static str {
        ["smallbank", "tatp", "tpcc", "micro", "queue", "log", "crowd"][self as usize]
    }
}

/// A workload and its parameters.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Spec {
    /// Which workload.
    pub name: Name,
    /// How many accounts, subscribers, warehouses, keys, messages or colours.
    pub scale: u64,
    /// Decides the initial rows.
    pub seed: u64,
    /// TPC-C: divides the number of items, customers and orders. The specification has 1.
    pub shrink: u32,
    /// Micro: the chance that a key is written and not only read.
    pub write_share: f64,
    /// Micro: how many keys a transaction uses.
    pub keys_per_txn: u64,
    /// Micro: the size of a value.
    pub value_bytes: u64,
    /// Micro: the exponent of the Zipf distribution. 0 is uniform.
    pub zipf: f64,
    /// Micro: only the first so many keys are used.
    pub hot_keys: Option<u64>,
    /// Micro: whether each key is read in a call of its own, as if it depended on the last value.
    #[serde(default)]
    pub dependent: bool,
    /// Micro: if set, a transaction writes all its keys or none, and writers draw them with this exponent.
    #[serde(default)]
    pub write_zipf: Option<f64>,
    /// Queue: how many messages a transaction pushes or pops.
    #[serde(default = "one")]
    pub batch: u64,
    /// Crowd: what each client writes.
    #[serde(default)]
    pub writes: Writes,
}

fn one() -> u64 {
    1
}

impl Spec {
    /// The workload at its usual size.
    pub fn new(name: Name) -> Spec {
        Spec {
            name,
            scale: [100_000, 100_000, 4, 1_000_000, 10_000, 256, 1][name as usize],
            seed: 1,
            shrink: 1,
            write_share: 0.5,
            keys_per_txn: 2,
            value_bytes: 48,
            zipf: 0.0,
            hot_keys: None,
            dependent: false,
            write_zipf: None,
            batch: 1,
            writes: Writes::default(),
        }
    }

    /// The workload with at most a few thousand rows, for tests and the simulator.
    pub fn tiny(name: Name) -> Spec {
        Spec { scale: [50, 30, 2, 50, 5, 4, 1][name as usize], shrink: 1000, ..Spec::new(name) }
    }

    /// Refuses parameters that the workload cannot run with.
    pub(crate) fn validate(&self) -> Result<()> {
        let within = |flag: &str, value: f64, least: f64, most: f64| {
            let message = format!("--{flag} must be from {least} to {most}, not {value}");
            ensure!((least..=most).contains(&value), Usage, "{message}");
            Ok(())
        };
        let (least, most) = match self.name {
            Name::SmallBank => (2.0, 1e12),
            Name::Tatp => (1.0, 1e9),
            Name::Tpcc => (1.0, 1e4),
            Name::Micro => (1.0, 1e12),
            Name::Queue => (1.0, 1e7),
            Name::Log => (2.0, 1e4),
            Name::Crowd => (1.0, 1.0),
        };
        within("batch", self.batch as f64, 1.0, 1e4)?;
        within("scale", self.scale as f64, least, most)?;
        within("shrink", self.shrink.into(), 1.0, 1000.0)?;
        within("write-share", self.write_share, 0.0, 1.0)?;
        within("zipf", self.zipf, 0.0, 10.0)?;
        within("write-zipf", self.write_zipf.unwrap_or(0.0), 0.0, 10.0)?;
        within("value-size", self.value_bytes as f64, 8.0, 65536.0)?;
        let keys = self.hot_keys.unwrap_or(self.scale) as f64;
        within("hot-keys", keys, 1.0, self.scale as f64)?;
        if self.name == Name::Micro {
            within("keys-per-txn", self.keys_per_txn as f64, 1.0, keys.min(64.0))?;
        }
        Ok(())
    }

    /// The name of one of the workload's tables.
    pub(crate) fn table(&self, table: &str) -> String {
        format!("bench.{}.{table}", self.name.as_str())
    }
}
