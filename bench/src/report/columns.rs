//! What the columns of the tables mean.

const MEANINGS: &[(&str, &str)] = &[
    ("commits/s", "Transactions that committed in a second, after the warm-up."),
    (
        "p50",
        "Half the commits took no longer than this, from the first attempt, or at a fixed rate from when they were due.",
    ),
    ("p99", "The same for 99 in 100."),
    ("p99.9", "The same for 999 in 1,000."),
    ("trips", "Round trips until a transaction's answer, with its retries."),
    ("verbs", "READs, WRITEs and CASes of a transaction, up to its last unlatch."),
    ("bytes", "What those verbs carry, there and back."),
    (
        "misses",
        "Transactions that did not find their row or their funds, or that rolled back as the workload prescribes.",
    ),
    ("latched", "Attempts that were retried because another transaction held a latch."),
    ("changed", "Attempts that were retried because a row that they had read changed."),
    (
        "phantom",
        "Attempts that were retried because a key came or went in a range that they had read.",
    ),
    ("conflicts", "Attempts that were retried, for each transaction that ended."),
    ("reconfig", "Attempts that were retried because the cluster changed."),
    (
        "at",
        "When the fault was caused, after the warm-up. For a fault that was only observed, when the leader knew.",
    ),
    ("detect", "From the fault until the leading monitor knew of the failure."),
    ("fence", "The time to make sure that the victim could no longer reach any memory."),
    ("replay", "The time to finish the commits in the victim's log."),
    ("notify", "The time to store the new view, and bring it to the survivors."),
    ("total", "From the fault to the new view: detect, fence, replay and notify together."),
    (
        "longest stall",
        "The longest time around the fault in which no surviving compute node committed.",
    ),
    ("log entries", "The entries that recovery found in the victim's log."),
    ("coordinators", "Transactions that the victim kept in flight."),
    ("thesis's replay", "What the thesis reports, from its fastest workload to its slowest."),
    ("failures", "Compute nodes that were killed in one run."),
    (
        "of no failures",
        "Commits a second, as a share of those in the same round's run without failures.",
    ),
];

pub fn meaning(column: &str) -> Option<&'static str> {
    MEANINGS.iter().find(|(name, _)| *name == column).map(|(_, meaning)| *meaning)
}
