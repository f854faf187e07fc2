//! What a run comes to.

use std::fmt;
use std::ops::AddAssign;

use pandora_marks::Counts;
use serde::Serialize;

use crate::history::Transaction;

/// What happened in runs that passed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct Tally {
    /// How many runs.
    pub runs: u64,
    /// Operations of clients that succeeded.
    pub operations: u64,
    /// List-append transactions whose outcome was unknown.
    pub unknown_outcomes: u64,
    /// Faults injected.
    pub faults: u64,
    /// Members evicted.
    pub evictions: u64,
    /// Barriers passed.
    pub barriers: u64,
    /// Snapshots that were read to the end.
    pub snapshots: u64,
    /// Snapshots that expired.
    pub expired_snapshots: u64,
    /// Memory nodes that exited because they were asked to.
    pub stops: u64,
    /// Times that the monitors' state was lost and salvaged.
    pub salvages: u64,
    /// Empty partitions given back.
    pub partitions_given_back: u64,
    /// Runs in which a rebuilder moved records.
    pub runs_with_moved_records: u64,
    /// Runs in which it moved tree nodes.
    pub runs_with_moved_nodes: u64,
    /// Runs in which more memory nodes died than there are replicas. Of those, only the history is
    /// checked, and that the cluster refuses to go on.
    pub runs_with_lost_data: u64,
    /// Times that a cluster was loaded from an archive.
    pub loads: u64,
    /// Bases that archives wrote.
    pub bases: u64,
    /// Times that a folder was judged as a power cut would have left it.
    pub cuts_judged: u64,
    /// Migrations that succeeded.
    pub migrations: u64,
    /// Stops of an archive that succeeded, and were judged.
    pub archive_stops: u64,
    /// Those that reported a loss.
    pub failed_archive_stops: u64,
    /// Times that a folder was opened for a short visit.
    pub visits: u64,
    /// Writes that a failing disk refused.
    pub refused_writes: u64,
    /// Virtual time.
    pub virtual_ms: u64,
}

impl AddAssign for Tally {
    fn add_assign(&mut self, other: Tally) {
        self.runs += other.runs;
        self.operations += other.operations;
        self.unknown_outcomes += other.unknown_outcomes;
        self.faults += other.faults;
        self.evictions += other.evictions;
        self.barriers += other.barriers;
        self.snapshots += other.snapshots;
        self.expired_snapshots += other.expired_snapshots;
        self.stops += other.stops;
        self.salvages += other.salvages;
        self.partitions_given_back += other.partitions_given_back;
        self.runs_with_moved_records += other.runs_with_moved_records;
        self.runs_with_moved_nodes += other.runs_with_moved_nodes;
        self.runs_with_lost_data += other.runs_with_lost_data;
        self.loads += other.loads;
        self.bases += other.bases;
        self.cuts_judged += other.cuts_judged;
        self.migrations += other.migrations;
        self.archive_stops += other.archive_stops;
        self.failed_archive_stops += other.failed_archive_stops;
        self.visits += other.visits;
        self.refused_writes += other.refused_writes;
        self.virtual_ms += other.virtual_ms;
    }
}

/// A run that passed.
#[derive(Debug, PartialEq)]
pub struct Report {
    /// What happened in it.
    pub tally: Tally,
    /// The rare branches that it reached.
    pub marks: Counts,
    /// A hash of its whole schedule.
    pub digest: u64,
    /// Its list-append transactions.
    pub history: Vec<Transaction>,
    /// Every event, if it was traced. Those of single verbs are indented.
    pub trace: Vec<String>,
}

/// A run that did not.
#[derive(Debug)]
pub struct Failure {
    /// What was wrong.
    pub problem: String,
    /// The cluster and the workload.
    pub config: String,
    /// Every event. Those of single verbs are indented.
    pub trace: Vec<String>,
}

impl fmt::Display for Failure {
    /// The last events, without the verbs, and the problem.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const SHOWN: usize = 60;
        let events: Vec<&String> =
            self.trace.iter().filter(|line| !line.contains("ms      ")).collect();
        writeln!(f, "{}", self.config)?;
        events[events.len().saturating_sub(SHOWN)..]
            .iter()
            .try_for_each(|line| writeln!(f, "{line}"))?;
        write!(f, "{}", self.problem)
    }
}
