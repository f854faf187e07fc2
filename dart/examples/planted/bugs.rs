//! How each bug is hunted. A bug breaks one rule of the protocol; search for its name to see where.

use pandora_dart::sim::FaultSet;

#[derive(Clone, Copy)]
pub enum Hunt {
    Seeds(FaultSet),
    Bystanders,
    Crowds,
    Sweep,
}

const COMPUTE: Hunt = Hunt::Seeds(FaultSet::Compute);
const ALL: Hunt = Hunt::Seeds(FaultSet::All);
const DURABILITY: Hunt = Hunt::Seeds(FaultSet::Durability);
const OPERATOR: Hunt = Hunt::Seeds(FaultSet::Operator);
const PARTITIONS: Hunt = Hunt::Seeds(FaultSet::Partitions);
const BYSTANDERS: Hunt = Hunt::Bystanders;
const CROWDS: Hunt = Hunt::Crowds;
const SWEEP: Hunt = Hunt::Sweep;

/// Each with its hunt, and the seed to begin with. A change to the protocol may spoil that seed, which only
/// makes the hunt longer.
pub const BUGS: &[(&str, Hunt, u64)] = &[
    // The six that DART found in FORD.
    ("abort-frees-others-latches", COMPUTE, 0),
    ("inserts-not-logged", COMPUTE, 2),
    ("validation-ignores-latches", COMPUTE, 22),
    ("validate-before-latching", COMPUTE, 15),
    ("log-then-abort", COMPUTE, 84),
    ("log-before-latching", COMPUTE, 84),
    // Commit.
    ("latch-ignores-change", COMPUTE, 2),
    ("unlatch-before-backups", COMPUTE, 76),
    ("stray-judged-after-read", COMPUTE, 7164),
    ("no-checksum", COMPUTE, 220),
    ("cached-value-not-validated", COMPUTE, 43),
    ("phantoms", COMPUTE, 25),
    ("write-under-read-latch", COMPUTE, 7383),
    // Clients that are slow, idle or unpolled.
    ("unpolled-commit-keeps-nodes", BYSTANDERS, 40),
    ("waiter-keeps-latches", BYSTANDERS, 3),
    ("looper-gives-no-turn", BYSTANDERS, 45),
    ("soft-barrier-aborts", BYSTANDERS, 0),
    // Passing latches.
    ("heir-logs-ahead-of-giver", CROWDS, 2),
    ("replay-copies-newest-first", CROWDS, 44),
    ("heir-does-not-validate", CROWDS, 0),
    ("heir-answers-at-once", CROWDS, 17),
    ("heir-answers-with-no-verb", CROWDS, 17),
    ("earlier-change-not-applied", CROWDS, 0),
    ("older-image-applied-last", CROWDS, 2),
    ("release-ignores-chain", CROWDS, 0),
    ("named-slot-reused", CROWDS, 2151),
    // Snapshots.
    ("image-not-saved", COMPUTE, 1),
    ("image-freed-too-early", COMPUTE, 1),
    ("image-not-replayed", COMPUTE, 136),
    ("commit-straddles-barrier", COMPUTE, 0),
    // Recovery of a compute node.
    ("replay-before-revocation", COMPUTE, 388),
    ("notify-before-replay", COMPUTE, 13),
    ("entry-not-copied", SWEEP, 5),
    ("replay-ignores-latch", COMPUTE, 203),
    ("replay-ignores-version", COMPUTE, 281),
    ("old-leader-not-fenced", ALL, 14398),
    // Loss of a memory node.
    ("replay-before-barrier", ALL, 1170),
    ("epoch-before-replay", ALL, 4),
    ("reads-without-lease", ALL, 1201),
    ("epoch-before-lease-ends", ALL, 874),
    ("copy-without-latch", ALL, 128),
    // Migrations.
    ("bulk-skips-backups", ALL, 0),
    ("bulk-load-beside-archive", DURABILITY, 0),
    ("seal-outlives-barrier", COMPUTE, 24),
    // An operator's actions.
    ("stop-with-last-copy", OPERATOR, 1),
    ("node-admitted-unreached", OPERATOR, 4),
    ("salvage-without-replay", OPERATOR, 160),
    ("salvage-of-oldest-copy", OPERATOR, 231),
    // The archive.
    ("stamp-ignores-reads", DURABILITY, 549),
    ("stamp-clock-falls-back", DURABILITY, 4508),
    ("found-on-any-replica", DURABILITY, 320),
    ("cut-ignores-new-entries", DURABILITY, 408),
    ("cut-ignores-partial-entries", DURABILITY, 11407),
    ("report-before-sync", DURABILITY, 0),
    ("unread-log-reused", DURABILITY, 286),
    ("base-counts-too-early", DURABILITY, 3),
    ("stop-abandons-first-base", DURABILITY, 16),
    ("stop-ignores-failed-write", DURABILITY, 168),
    ("close-leaves-folder-large", DURABILITY, 4),
    ("writes-are-unbounded", DURABILITY, 4),
    ("load-from-stale-archive", DURABILITY, 311),
    // Partitions.
    ("no-time-to-reconnect", PARTITIONS, 9),
    ("time-out-counts-as-hang-up", PARTITIONS, 8),
    ("probes-ignored", PARTITIONS, 7),
    ("outage-told-unprobed", PARTITIONS, 241),
    ("newcomer-blamed-unprobed", PARTITIONS, 25),
    ("archive-attaches-unreached", PARTITIONS, 4),
];
