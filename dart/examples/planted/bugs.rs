//! How each bug is hunted. A bug breaks one rule of the protocol; search for its name to see where.

use pandora_dart::sim::FaultSet;

#[derive(Clone, Copy)]
pub enum Hunt {
    Seeds(FaultSet),
    Bystanders,
    Crowds,
    Applications,
    Sweep,
}

const COMPUTE: Hunt = Hunt::Seeds(FaultSet::Compute);
const ALL: Hunt = Hunt::Seeds(FaultSet::All);
const DURABILITY: Hunt = Hunt::Seeds(FaultSet::Durability);
const OPERATOR: Hunt = Hunt::Seeds(FaultSet::Operator);
const PARTITIONS: Hunt = Hunt::Seeds(FaultSet::Partitions);
const BYSTANDERS: Hunt = Hunt::Bystanders;
const CROWDS: Hunt = Hunt::Crowds;
const APPLICATIONS: Hunt = Hunt::Applications;
const SWEEP: Hunt = Hunt::Sweep;

/// Each with its hunt, and the seed to begin with. A change to the protocol may spoil that seed, which only
/// makes the hunt longer.
pub const BUGS: &[(&str, Hunt, u64)] = &[
    // The six that DART found in FORD.
    ("abort-frees-others-latches", COMPUTE, 0),
    ("inserts-not-logged", COMPUTE, 7),
    ("validation-ignores-latches", COMPUTE, 48),
    ("validate-before-latching", COMPUTE, 91),
    ("log-then-abort", COMPUTE, 89),
    ("log-before-latching", COMPUTE, 85),
    // Commit.
    ("latch-ignores-change", COMPUTE, 12),
    ("unlatch-before-backups", COMPUTE, 79),
    ("stray-judged-after-read", COMPUTE, 7296),
    ("no-checksum", COMPUTE, 507),
    ("cached-value-not-validated", COMPUTE, 50),
    ("phantoms", COMPUTE, 25),
    ("write-under-read-latch", COMPUTE, 9074),
    // Clients that are slow, idle or unpolled.
    ("unpolled-commit-keeps-nodes", BYSTANDERS, 53),
    ("waiter-keeps-latches", BYSTANDERS, 3),
    ("looper-gives-no-turn", BYSTANDERS, 45),
    ("soft-barrier-aborts", BYSTANDERS, 0),
    // Passing latches.
    ("heir-logs-ahead-of-giver", CROWDS, 2),
    ("replay-copies-newest-first", CROWDS, 177),
    ("heir-does-not-validate", CROWDS, 0),
    ("heir-answers-at-once", CROWDS, 17),
    ("heir-answers-with-no-verb", CROWDS, 17),
    ("earlier-change-not-applied", CROWDS, 78),
    ("older-image-applied-last", CROWDS, 2),
    ("release-ignores-chain", CROWDS, 0),
    ("named-slot-reused", CROWDS, 3259),
    // Snapshots.
    ("image-not-saved", COMPUTE, 1),
    ("image-freed-too-early", COMPUTE, 1),
    ("image-not-replayed", COMPUTE, 268),
    ("commit-straddles-barrier", COMPUTE, 0),
    // Recovery of a compute node.
    ("replay-before-revocation", COMPUTE, 658),
    ("notify-before-replay", COMPUTE, 13),
    ("entry-not-copied", SWEEP, 5),
    ("replay-ignores-latch", COMPUTE, 378),
    ("replay-ignores-version", COMPUTE, 397),
    ("old-leader-not-fenced", ALL, 22_098),
    // Loss of a memory node.
    ("replay-before-barrier", ALL, 3030),
    ("epoch-before-replay", ALL, 6),
    ("reads-without-lease", ALL, 1201),
    ("epoch-before-lease-ends", ALL, 891),
    ("copy-without-latch", ALL, 277),
    // Migrations.
    ("bulk-skips-backups", ALL, 0),
    ("bulk-load-beside-archive", DURABILITY, 102),
    ("seal-outlives-barrier", COMPUTE, 138),
    // An operator's actions.
    ("stop-with-last-copy", OPERATOR, 1),
    ("node-admitted-unreached", OPERATOR, 4),
    ("salvage-without-replay", OPERATOR, 316),
    ("salvage-of-oldest-copy", OPERATOR, 496),
    // The archive.
    ("stamp-ignores-reads", DURABILITY, 29),
    ("stamp-clock-falls-back", DURABILITY, 550),
    ("found-on-any-replica", DURABILITY, 568),
    ("cut-ignores-new-entries", DURABILITY, 517),
    ("cut-ignores-partial-entries", DURABILITY, 29),
    ("report-before-sync", DURABILITY, 4),
    ("unread-log-reused", DURABILITY, 506),
    ("base-counts-too-early", DURABILITY, 3),
    ("stop-abandons-first-base", DURABILITY, 16),
    ("stop-ignores-failed-write", DURABILITY, 614),
    ("close-leaves-folder-large", DURABILITY, 4),
    ("writes-are-unbounded", DURABILITY, 5),
    ("alone-beside-guest", DURABILITY, 49),
    ("past-begins-too-early", DURABILITY, 4),
    ("load-from-stale-archive", DURABILITY, 761),
    // What is built on transactions.
    ("expiry-dies-with-body", APPLICATIONS, 1),
    ("count-is-not-validated", APPLICATIONS, 3),
    ("push-ignores-last-message", APPLICATIONS, 2),
    ("push-trusts-its-last-stamp", APPLICATIONS, 500_001_828),
    ("death-goes-unnoticed", APPLICATIONS, 0),
    ("guess-erases-death", APPLICATIONS, 260_021_155),
    ("move-erases-death", APPLICATIONS, 500_000_104),
    ("commit-erases-death", APPLICATIONS, 931_788_460),
    // Partitions.
    ("no-time-to-reconnect", PARTITIONS, 9),
    ("time-out-counts-as-hang-up", PARTITIONS, 8),
    ("probes-ignored", PARTITIONS, 7),
    ("outage-told-unprobed", PARTITIONS, 302),
    ("newcomer-blamed-unprobed", PARTITIONS, 25),
    ("archive-attaches-unreached", PARTITIONS, 5),
];
