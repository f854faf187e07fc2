//! Which workload, and at what size.

use std::sync::OnceLock;

use serde::{Deserialize, Serialize};

use super::{
    Crowd, Definition, Log, Micro, Mix, Queue, SmallBank, Tatp, Tpcc, Workload, Writes, Ycsb,
};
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
    /// [`Ycsb`].
    Ycsb,
    /// The one that this program has [registered](Name::register).
    Own,
}

static OWN: OnceLock<Definition> = OnceLock::new();

impl Name {
    /// Every workload of ours.
    pub const ALL: [Name; 8] = [
        Name::SmallBank,
        Name::Tatp,
        Name::Tpcc,
        Name::Micro,
        Name::Queue,
        Name::Log,
        Name::Crowd,
        Name::Ycsb,
    ];
    /// Those that the thesis measures.
    pub const OF_THE_THESIS: [Name; 4] = [Name::SmallBank, Name::Tatp, Name::Tpcc, Name::Micro];

    /// Makes `W` the workload that [`Name::Own`] stands for.
    pub fn register<W: Workload>() {
        assert!(
            OWN.set(const { Definition::of::<W>() }).is_ok(),
            "a program has one workload of its own"
        );
    }

    /// Ours, and this program's own if it has one.
    pub fn available() -> impl Iterator<Item = Name> {
        OWN.get().map(|_| Name::Own).into_iter().chain(Name::ALL)
    }

    /// What it stands for.
    pub fn definition(self) -> &'static Definition {
        match self {
            Name::SmallBank => &const { Definition::of::<SmallBank>() },
            Name::Tatp => &const { Definition::of::<Tatp>() },
            Name::Tpcc => &const { Definition::of::<Tpcc>() },
            Name::Micro => &const { Definition::of::<Micro>() },
            Name::Queue => &const { Definition::of::<Queue>() },
            Name::Log => &const { Definition::of::<Log>() },
            Name::Crowd => &const { Definition::of::<Crowd>() },
            Name::Ycsb => &const { Definition::of::<Ycsb>() },
            Name::Own => OWN.get().expect("only a program that has registered one names it"),
        }
    }

    /// Its name on the command line.
    pub fn as_str(self) -> &'static str {
        self.definition().name
    }
}

/// A workload's parameters, as the flags of `bench` give them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Spec {
    /// Which workload.
    #[doc(hidden)]
    pub name: Name,
    /// `--scale`: how much to load, such as a number of rows.
    pub scale: u64,
    /// `--seed`, which decides the initial rows.
    pub seed: u64,
    /// TPC-C: divides the number of items, customers and orders. The specification has 1.
    #[doc(hidden)]
    pub shrink: u32,
    /// `--write-share`, from 0 to 1. The default is 0.5.
    pub write_share: f64,
    /// `--keys-per-txn`. The default is 2.
    pub keys_per_txn: u64,
    /// `--value-size`. The default is 48.
    pub value_bytes: u64,
    /// `--zipf`: the exponent for a [`Zipf`](super::Zipf). The default is 0, which is uniform.
    pub zipf: f64,
    /// Micro: only the first so many keys are used.
    #[doc(hidden)]
    pub hot_keys: Option<u64>,
    /// Micro: whether each key is read in a call of its own, as if it depended on the last value.
    #[serde(default)]
    #[doc(hidden)]
    pub dependent: bool,
    /// Micro: if set, a transaction writes all its keys or none, and writers draw them with this exponent.
    #[serde(default)]
    #[doc(hidden)]
    pub write_zipf: Option<f64>,
    /// Queue: how many messages a transaction pushes or pops.
    #[serde(default = "one")]
    #[doc(hidden)]
    pub batch: u64,
    /// Crowd: what each client writes.
    #[serde(default)]
    #[doc(hidden)]
    pub writes: Writes,
    /// YCSB: which of its workloads.
    #[serde(default)]
    #[doc(hidden)]
    pub mix: Mix,
}

fn one() -> u64 {
    1
}

impl Spec {
    /// The workload at its usual size.
    #[doc(hidden)]
    pub fn new(name: Name) -> Spec {
        Spec {
            name,
            scale: name.definition().scale,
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
            mix: Mix::default(),
        }
    }

    /// The workload with at most a few thousand rows, for tests and the simulator.
    #[doc(hidden)]
    pub fn tiny(name: Name) -> Spec {
        Spec { scale: name.definition().simulated_scale, shrink: 1000, ..Spec::new(name) }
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
            Name::Tatp | Name::Ycsb => (1.0, 1e9),
            Name::Tpcc => (1.0, 1e4),
            Name::Micro | Name::Own => (1.0, 1e12),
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

    /// Whether a run adds data all the time.
    pub(crate) fn grows(&self) -> bool {
        self.name.definition().grows || self.writes == Writes::New || self.mix.inserts()
    }

    /// The full name of one of the workload's tables. Loading drops all tables that have such a name.
    pub fn table(&self, table: &str) -> String {
        format!("bench.{}.{table}", self.name.as_str())
    }
}
