//! A run's summary in words and tables, for the terminal and for pages alike.

use std::fmt;

use super::{Grid, amount, time};
use crate::Summary;
use crate::histogram::{median, range};
use crate::summary::{Causes, Fault, Figures, Latency, Round, Snapshots, Type};

/// A run that commits less than this share of what it offers has fallen behind.
const KEEPS_UP: f64 = 0.97;

impl Figures {
    fn cells(&self, name: &str) -> Vec<String> {
        let Figures { latency_us: Latency { p50, p99, p999, .. }, counts, .. } = self;
        let Causes { latched, changed, phantom, reconfigured } = counts.conflicts_by_cause;
        let missed = (counts.misses + counts.rolled_back) as f64;
        let mut cells = vec![name.into(), amount(self.committed_per_s)];
        cells.extend([*p50, *p99, *p999].map(time));
        cells.extend([self.round_trips_per_txn, self.verbs_per_txn].map(|n| format!("{n:.2}")));
        cells.push(amount(self.bytes_per_txn));
        cells.push(format!("{:.1}%", 100.0 * missed / counts.finished()));
        cells.extend([latched, changed, phantom, reconfigured].map(|count| amount(count as f64)));
        cells
    }
}

impl Summary {
    pub(super) fn headline(&self) -> String {
        let Figures { committed_per_s, hits_per_s, latency_us: Latency { p50, p99, .. }, .. } =
            self.total;
        let mut parts = vec![format!("{} committed/s", amount(committed_per_s))];
        if !self.rounds.is_empty() {
            let (least, most) = range(self.rounds.iter().map(|round| round.committed_per_s));
            parts[0] += &format!(
                " (the median of {} runs, from {} to {})",
                self.rounds.len(),
                amount(least),
                amount(most)
            );
        }
        if let Some(offered) = self.offered_per_s {
            let has_kept_up = self.total.counts.finished()
                >= KEEPS_UP * offered as f64 * self.series_per_ms.len() as f64 / 1e3;
            parts[0] += &format!(
                " of {} offered{}",
                amount(offered as f64),
                if has_kept_up { "" } else { ", so it FELL BEHIND" }
            );
        }
        // TATP's specification counts only the transactions that find their rows.
        parts.extend((self.workload == "tatp").then(|| format!("{} hits/s", amount(hits_per_s))));
        parts
            .extend(self.new_orders_per_min.map(|rate| format!("{} new orders/min", amount(rate))));
        parts.push(format!("p50 {}, p99 {}", time(p50), time(p99)));
        parts.extend(
            self.archive.and_then(|it| it.p99_ms).map(|ms| format!("99% on disk within {ms} ms")),
        );
        let opening = |it: Snapshots| format!("snapshots opened in {}", time(1e3 * it.open_p50_ms));
        parts.extend(self.snapshots.map(opening));
        let verdict = match self.verified {
            Some(true) => "verified",
            Some(false) => "VERIFICATION FAILED",
            None if self.workload == "verbs" => "no data to verify",
            None => "not verified",
        };
        format!("{}: {}; {verdict}", self.workload, parts.join(", "))
    }

    /// Each run of a series, and under them the least, the median and the most of each column.
    pub(super) fn round_grid(&self) -> Grid {
        let figures = |round: &Round| {
            let Latency { p50, p99, p999, .. } = round.latency_us;
            [round.committed_per_s, p50, p99, p999]
        };
        let row = |name: String, [rate, p50, p99, p999]: [f64; 4]| {
            vec![name, amount(rate), time(p50), time(p99), time(p999)]
        };
        let column = |index: usize| self.rounds.iter().map(move |round| figures(round)[index]);
        let rounds = self
            .rounds
            .iter()
            .zip(1..)
            .map(|(round, number)| row(format!("{number}"), figures(round)));
        let spread = [
            row("least".into(), std::array::from_fn(|index| range(column(index)).0)),
            row("median".into(), std::array::from_fn(|index| median(column(index)))),
            row("most".into(), std::array::from_fn(|index| range(column(index)).1)),
        ];
        Grid::new("round|commits/s|p50|p99|p99.9", rounds.chain(spread))
    }

    pub(super) fn type_grid(&self) -> Grid {
        // YCSB's mixes each use only some of its types.
        let has_run = |kind: &&Type| self.workload != "ycsb" || kind.figures.counts.committed > 0;
        let types =
            self.types.iter().filter(has_run).map(|Type { name, figures }| figures.cells(name));
        Grid::new(
            "type|commits/s|p50|p99|p99.9|trips|verbs|bytes|misses|latched|changed|phantom|reconfig",
            types.chain([self.total.cells("all")]),
        )
    }

    pub(crate) fn fault_grid(&self) -> Grid {
        let row = |fault: &Fault| {
            let &Fault { detect_us, fence_us, replay_us, notify_us, total_us, .. } = fault;
            let spans =
                [detect_us, fence_us, replay_us, notify_us, total_us, Some(fault.longest_stall_us)];
            let mut cells = vec![fault.label(), format!("{:.3} s", fault.at_ms / 1e3)];
            cells.extend(spans.map(|us| us.map_or("-".into(), |us| time(us as f64))));
            cells.push(fault.log_entries.map_or("-".into(), |entries| entries.to_string()));
            cells
        };
        let heading = "fault|at|detect|fence|replay|notify|total|longest stall|log entries";
        Grid::new(heading, self.faults.iter().map(row))
    }
}

impl Fault {
    pub(super) fn label(&self) -> String {
        format!("{} {}", self.action, self.kind)
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let settings = self.config.iter().map(|(name, value)| format!("{name} {value}"));
        writeln!(f, "{}\n\n{}", Vec::from_iter(settings).join(", "), self.type_grid())?;
        if !self.faults.is_empty() {
            writeln!(f, "{}", self.fault_grid())?;
        }
        if !self.rounds.is_empty() {
            writeln!(f, "{}", self.round_grid())?;
        }
        f.write_str(&self.headline())
    }
}
