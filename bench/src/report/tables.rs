//! A run's summary in words and tables, for the terminal and for pages alike.

use std::fmt;

use super::{Grid, amount, time};
use crate::Summary;
use crate::summary::Snapshots;
use crate::summary::{Causes, Fault, Figures, Latency, Type};

impl Figures {
    fn cells(&self, name: &str) -> Vec<String> {
        let Figures { latency_us: Latency { p50, p99, p999, .. }, counts, .. } = self;
        let Causes { latched, changed, phantom, reconfigured } = counts.conflicts_by_cause;
        let missed = (counts.misses + counts.rolled_back) as f64;
        let mut cells = vec![name.into(), amount(self.committed_per_s)];
        cells.extend([*p50, *p99, *p999].map(time));
        cells.extend([self.round_trips_per_txn, self.verbs_per_txn].map(|n| format!("{n:.2}")));
        cells.push(format!("{:.1}%", 100.0 * missed / counts.finished()));
        cells.extend([latched, changed, phantom, reconfigured].map(|count| amount(count as f64)));
        cells
    }
}

impl Summary {
    pub(super) fn headline(&self) -> String {
        let (rate, Latency { p50, p99, .. }) = (self.total.committed_per_s, self.total.latency_us);
        let orders =
            self.new_orders_per_min.map(|rate| format!(", {} new orders/min", amount(rate)));
        let verdict = match self.verified {
            Some(true) => "verified",
            Some(false) => "VERIFICATION FAILED",
            None => "not verified",
        };
        let (rate, orders, p50, p99) =
            (amount(rate), orders.unwrap_or_default(), time(p50), time(p99));
        let on_disk =
            self.archive.and_then(|it| it.p99_ms).map(|ms| format!(", 99% on disk within {ms} ms"));
        let on_disk = on_disk.unwrap_or_default();
        let opening =
            |it: Snapshots| format!(", snapshots opened in {}", time(1e3 * it.open_p50_ms));
        let snapshots = self.snapshots.map(opening).unwrap_or_default();
        format!(
            "{}: {rate} committed/s{orders}, p50 {p50}, p99 {p99}{on_disk}{snapshots}; {verdict}",
            self.workload
        )
    }

    pub(super) fn type_grid(&self) -> Grid {
        let types = self.types.iter().map(|Type { name, figures }| figures.cells(name));
        Grid::new(
            "type|commits/s|p50|p99|p99.9|trips|verbs|misses|latched|changed|phantom|reconfig",
            types.chain([self.total.cells("all")]),
        )
    }

    pub(crate) fn fault_grid(&self) -> Grid {
        let row = |fault: &Fault| {
            let &Fault { detect_us, fence_us, replay_us, total_us, longest_stall_us, .. } = fault;
            let spans = [detect_us, fence_us, replay_us, total_us, Some(longest_stall_us)];
            let mut cells = vec![fault.label(), format!("{:.3} s", fault.at_ms / 1e3)];
            cells.extend(spans.map(|us| us.map_or("-".into(), |us| time(us as f64))));
            cells.push(fault.log_entries.map_or("-".into(), |entries| entries.to_string()));
            cells
        };
        let heading = "fault|at|detect|fence|replay|total|longest stall|log entries";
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
        f.write_str(&self.headline())
    }
}
