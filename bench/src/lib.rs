//! Internal to Pandora, with no stable API: workloads, fail-over experiments and reports.
