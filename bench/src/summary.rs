//! What a run measured. Its JSON is the output of `bench --json`.

use std::time::Duration;

use pandora_control::{Delays, Status};
use serde::{Deserialize, Serialize};

use crate::Result;
use crate::error::ensure;
use crate::histogram::Histogram;
use crate::origin::Origin;

/// The version of the JSON.
const FORMAT: u32 = 1;
/// The action of a fault that the run did not cause.
pub const OBSERVED: &str = "observed";

/// The results of one run, or of several hosts' runs merged.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Summary {
    format: u32,
    /// The workload's name.
    pub workload: String,
    /// Each setting, and its value.
    pub(crate) config: Vec<(String, String)>,
    /// One for each host.
    #[serde(default)]
    pub(crate) origins: Vec<Origin>,
    /// Only if transactions were offered at a fixed rate.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) offered_per_s: Option<u64>,
    /// Every run of a series, in order, if this is its median.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) rounds: Vec<Round>,
    /// When the warm-up ended, on the wall clock.
    started_unix_ms: u64,
    duration_s: f64,
    /// How long loading took, if this run loaded.
    pub(crate) load_s: Option<f64>,
    #[serde(flatten)]
    pub(crate) total: Figures,
    /// Only for TPC-C.
    pub(crate) new_orders_per_min: Option<f64>,
    /// `None` if the data was not looked at.
    pub verified: Option<bool>,
    /// Why it is not verified.
    pub violation: Option<String>,
    pub(crate) types: Vec<Type>,
    pub(crate) faults: Vec<Fault>,
    /// Only if one archive was attached throughout.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) archive: Option<Archival>,
    /// Only if snapshots were taken.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) snapshots: Option<Snapshots>,
    #[serde(default)]
    pub(crate) committed_by_compute_node: Vec<u64>,
    /// The commits in each millisecond.
    pub(crate) series_per_ms: Vec<u64>,
}

/// One run of a series.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Round {
    pub committed_per_s: f64,
    pub latency_us: Latency,
}

/// What the snapshots beside a run cost.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Snapshots {
    pub opened: usize,
    pub open_p50_ms: f64,
    pub open_max_ms: f64,
    /// The most memory that saved images took, on one replica.
    pub most_kept_bytes: u64,
}

impl Snapshots {
    /// From the time that each took to open. There is one at least.
    pub fn of(mut openings: Vec<Duration>, most_kept_bytes: u64) -> Snapshots {
        openings.sort_unstable();
        let opened = openings.len();
        let ms = |rank: usize| openings[rank].as_micros() as f64 / 1e3;
        Snapshots {
            opened,
            open_p50_ms: ms(opened / 2),
            open_max_ms: ms(opened - 1),
            most_kept_bytes,
        }
    }
}

/// Bounds on the time from a commit's acknowledgement to the disk. `None` is more than five seconds.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Archival {
    pub p50_ms: Option<u64>,
    pub p99_ms: Option<u64>,
    pub max_ms: Option<u64>,
}

impl Archival {
    /// If the archive was replaced on the way, this is of the last one.
    pub fn between(start: &Status, end: &Status) -> Option<Archival> {
        let after = end.archives.first()?;
        let mut before = start.archives.iter().filter(|_| start.view.cluster == end.view.cluster);
        let before = before.find(|archive| archive.process == after.process);
        let delays =
            after.report.delays.since(&before.map(|it| it.report.delays).unwrap_or_default());
        let [p50_ms, p99_ms, max_ms] = [0.5, 0.99, 1.0].map(|share| delays.quantile_ms(share));
        (delays != Delays::default()).then_some(Archival { p50_ms, p99_ms, max_ms })
    }
}

/// One type of transaction.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Type {
    pub name: String,
    #[serde(flatten)]
    pub figures: Figures,
}

/// What is counted, which adds up across threads and hosts.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Counts {
    pub committed: u64,
    /// Commits that did not find the row or the funds.
    pub misses: u64,
    /// Not among the commits.
    pub rolled_back: u64,
    pub conflicts_by_cause: Causes,
    pub round_trips: u64,
    pub verbs: u64,
    #[serde(default)]
    pub bytes: u64,
    pub latency_histogram_ns: Histogram,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Causes {
    pub latched: u64,
    pub changed: u64,
    pub phantom: u64,
    pub reconfigured: u64,
}

/// Counts, and what follows from them. The cost of a transaction includes its retries.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Figures {
    pub committed_per_s: f64,
    /// The same without the misses.
    #[serde(default)]
    pub hits_per_s: f64,
    pub conflicts: u64,
    pub latency_us: Latency,
    pub round_trips_per_txn: f64,
    pub verbs_per_txn: f64,
    #[serde(default)]
    pub bytes_per_txn: f64,
    #[serde(flatten)]
    pub counts: Counts,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Latency {
    pub p50: f64,
    pub p99: f64,
    pub p999: f64,
    pub max: f64,
}

/// A fault and its recovery. The phases are `None` if the monitors saw no failure.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Fault {
    /// `compute`, `memory`, `monitor`, `archive` or `all`.
    pub kind: String,
    /// `kill`, `pause`, `drain`, `cut` or [`OBSERVED`].
    pub action: String,
    /// With the kind, it tells one recovery from another across the runs of several hosts.
    #[serde(default)]
    pub incident: Option<u64>,
    /// When the fault was caused, or else when the leader knew, after the warm-up.
    pub at_ms: f64,
    pub detect_us: Option<u64>,
    pub fence_us: Option<u64>,
    pub replay_us: Option<u64>,
    /// The rest of the total: storing the new view, and bringing it to the survivors.
    #[serde(default)]
    pub notify_us: Option<u64>,
    /// From the fault to the survivors' new view, or if all were killed until the data is back.
    pub total_us: Option<u64>,
    pub log_entries: Option<u32>,
    pub longest_stall_us: u64,
}

impl Fault {
    /// Hosts that have seen one recovery count it once, as its dealer saw it, with the longest stall of any.
    fn add_to(self, faults: &mut Vec<Fault>) {
        let is_same = |other: &&mut Fault| {
            self.incident.is_some() && (&other.kind, other.incident) == (&self.kind, self.incident)
        };
        let Some(known) = faults.iter_mut().find(is_same) else { return faults.push(self) };
        let longest_stall_us = known.longest_stall_us.max(self.longest_stall_us);
        if known.action == OBSERVED && self.action != OBSERVED {
            *known = self;
        }
        known.longest_stall_us = longest_stall_us;
    }
}

impl Counts {
    /// How many transactions ended, as a divisor that is never zero.
    pub fn finished(&self) -> f64 {
        (self.committed + self.rolled_back).max(1) as f64
    }

    pub fn absorb(&mut self, other: &Counts) {
        macro_rules! add {
            ($($($field:ident).+),*) => { $(self.$($field).+ += other.$($field).+;)* };
        }
        add!(committed, misses, rolled_back, round_trips, verbs, bytes);
        add!(conflicts_by_cause.latched, conflicts_by_cause.changed);
        add!(conflicts_by_cause.phantom, conflicts_by_cause.reconfigured);
        self.latency_histogram_ns.absorb(&other.latency_histogram_ns);
    }
}

impl Figures {
    fn new(counts: Counts, seconds: f64) -> Figures {
        let Causes { latched, changed, phantom, reconfigured } = counts.conflicts_by_cause;
        let finished = counts.finished();
        let quantile = |share| counts.latency_histogram_ns.quantile_us(share);
        let [p50, p99, p999, max] = [0.5, 0.99, 0.999, 1.0].map(quantile);
        Figures {
            committed_per_s: counts.committed as f64 / seconds,
            hits_per_s: counts.committed.saturating_sub(counts.misses) as f64 / seconds,
            conflicts: latched + changed + phantom + reconfigured,
            latency_us: Latency { p50, p99, p999, max },
            round_trips_per_txn: counts.round_trips as f64 / finished,
            verbs_per_txn: counts.verbs as f64 / finished,
            bytes_per_txn: counts.bytes as f64 / finished,
            counts,
        }
    }
}

impl Summary {
    /// What was counted for each type of transaction. Settings, faults and verdict are left empty.
    pub(crate) fn new(
        workload: &str,
        started_unix_ms: u64,
        counts: impl IntoIterator<Item = (String, Counts)>,
        series_per_ms: Vec<u64>,
    ) -> Summary {
        let of_type =
            |(name, counts)| Type { name, figures: Figures { counts, ..Figures::default() } };
        let summary = Summary {
            format: FORMAT,
            workload: workload.into(),
            started_unix_ms,
            types: counts.into_iter().map(of_type).collect(),
            series_per_ms,
            ..Summary::default()
        };
        summary.derive()
    }

    /// Reads the output of `bench --json`.
    pub fn parse(json: &str) -> Result<Summary> {
        let summary: Summary = serde_json::from_str(json).map_err(std::io::Error::from)?;
        let format = summary.format;
        ensure!(
            format == FORMAT,
            Failed,
            "it has format {format}, and this version reads {FORMAT}"
        );
        Ok(summary.derive())
    }

    /// Works out all that follows from the counts of each type and the length of the series.
    fn derive(mut self) -> Summary {
        self.duration_s = self.series_per_ms.len().max(1) as f64 / 1e3;
        let mut total = Counts::default();
        for Type { name, figures } in &mut self.types {
            total.absorb(&figures.counts);
            *figures = Figures::new(std::mem::take(&mut figures.counts), self.duration_s);
            if name == "NewOrder" {
                self.new_orders_per_min = Some(figures.committed_per_s * 60.0);
            }
        }
        Summary { total: Figures::new(total, self.duration_s), ..self }
    }

    /// The run with the median rate, or the slower of the middle two. There is one at least.
    pub(crate) fn median_of(mut runs: Vec<Summary>) -> Summary {
        let round = |Summary { total, .. }: &Summary| Round {
            committed_per_s: total.committed_per_s,
            latency_us: total.latency_us,
        };
        let rounds = runs.iter().map(round).collect();
        runs.sort_by(|a, b| a.total.committed_per_s.total_cmp(&b.total.committed_per_s));
        Summary { rounds, ..runs.swap_remove((runs.len() - 1) / 2) }
    }

    /// Adds another host's run. Rates are over the time from the first start to the last end, so
    /// runs that overlap badly understate the cluster and never flatter it.
    pub fn merge(self, other: Summary) -> Result<Summary> {
        let (mut first, second) = if self.started_unix_ms <= other.started_unix_ms {
            (self, other)
        } else {
            (other, self)
        };
        ensure!(first.workload == second.workload, Failed, "the runs are of different workloads");
        let lag_ms = (second.started_unix_ms - first.started_unix_ms) as usize;
        let series = &mut first.series_per_ms;
        ensure!(lag_ms < series.len(), Failed, "the runs did not overlap; are the clocks in step?");
        series.resize(series.len().max(lag_ms + second.series_per_ms.len()), 0);
        series[lag_ms..].iter_mut().zip(second.series_per_ms).for_each(|(sum, more)| *sum += more);
        for (sum, more) in first.types.iter_mut().zip(&second.types) {
            sum.figures.counts.absorb(&more.figures.counts);
        }
        for ((name, value), (_, more)) in first.config.iter_mut().zip(second.config) {
            if *value != more || name == "compute nodes" {
                *value = format!("{value} + {more}");
            }
        }
        let later = |fault: Fault| Fault { at_ms: fault.at_ms + lag_ms as f64, ..fault };
        second.faults.into_iter().map(later).for_each(|fault| fault.add_to(&mut first.faults));
        first.origins.extend(second.origins);
        first.committed_by_compute_node.extend(second.committed_by_compute_node);
        first.offered_per_s =
            first.offered_per_s.zip(second.offered_per_s).map(|(a, b)| a.saturating_add(b));
        first.rounds.clear();
        first.verified = first.verified.zip(second.verified).map(|(a, b)| a && b);
        first.violation = first.violation.or(second.violation);
        Ok(first.derive())
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;

    /// A run of one second in which each of `per_ms` transactions a millisecond takes 1 µs.
    pub fn steady(started_unix_ms: u64, per_ms: u64) -> Summary {
        let latency_histogram_ns = vec![(1000, per_ms * 1000)].into();
        let counts = Counts { committed: per_ms * 1000, latency_histogram_ns, ..Counts::default() };
        let (types, series) = ([("NewOrder".into(), counts)], vec![per_ms; 1000]);
        let mut summary = Summary::new("tpcc", started_unix_ms, types, series);
        summary.faults.push(Fault { at_ms: 100.0, total_us: Some(900), ..Fault::default() });
        summary
    }

    #[test]
    fn merged_runs_are_aligned_by_the_clock_and_rated_over_their_union() {
        let late = Summary::parse(&serde_json::to_string(&steady(5250, 3)).unwrap()).unwrap();
        let merged = late.merge(steady(5000, 2)).unwrap();
        assert_eq!([249, 250, 999, 1000].map(|ms| merged.series_per_ms[ms]), [2, 5, 5, 3]);
        assert_eq!((merged.total.committed_per_s, merged.total.latency_us.p99), (4000.0, 1.0));
        assert_eq!((merged.new_orders_per_min, merged.faults[1].at_ms), (Some(240_000.0), 350.0));
        assert!(steady(5000, 1).merge(steady(6000, 1)).is_err());
    }
}
