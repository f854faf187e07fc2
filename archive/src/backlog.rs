//! From what sweeps have found to cuts.
//!
//! A sweep reads the logs one after another, so it can find a commit and miss an earlier one that this
//! depends on. The next sweep finds the earlier one, and that has a lower stamp. So after each sweep, the
//! *limit* is the lowest stamp that it was the first to find or saw on only some replicas, and the cut
//! is all that earlier sweeps found below the limit.

use std::ops::Range;

use pandora_control::Time;
use pandora_marks::{mark, planted};
use pandora_txn::catalog::Change;
use pandora_txn::catalog::StoredTable;
use pandora_txn::log::Entry;
use pandora_txn::object::Version;

use crate::folder::{Cut, Table};

/// Findings that have grown beyond this are not kept for another sweep.
const KEPT_BYTES: usize = 8 << 20;

/// One sweep, which saw every entry that was whole when it began.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Mark {
    pub(crate) sweep: u64,
    pub(crate) began: Time,
}

/// What one sweep has found.
pub(crate) struct Findings {
    changes: Cut,
    /// The commits that are not in a cut yet: their stamps, and where their changes are.
    commits: Vec<(Version, Range<usize>)>,
    /// The last sweep that saw nothing of them.
    unseen_by: Mark,
    /// The lowest stamp that was new, or on only some replicas.
    limit: Version,
    pub(crate) highest: Version,
    /// How much memory its commits have freed.
    pub(crate) freed_bytes: u64,
    /// The last sweep that saw nothing of the entries that are on only some replicas, if there are any.
    partial_unseen_by: Option<Mark>,
}

impl Findings {
    /// Adds an entry that has been found whole on all its replicas.
    #[inline]
    pub(crate) fn add(&mut self, entry: Entry<'_>, unseen_by: Mark) {
        let stamp = entry.stamp();
        let limit = if planted!("cut-ignores-new-entries") { Version(u64::MAX - 1) } else { stamp };
        self.limit = self.limit.min(limit);
        self.highest = self.highest.max(stamp);
        self.unseen_by = self.unseen_by.min(unseen_by);
        let start = self.changes.bytes();
        entry.changes(|change| match change {
            Change::Put(table, key, value) => self.changes.put(table, key, value),
            Change::Delete(table, key) => self.changes.delete(table, key),
            Change::Table(table) => self.changes.set_table(&describe(table)),
            Change::Drop(table) => self.changes.drop_table(table),
            Change::Free(bytes) => self.freed_bytes += bytes as u64,
        });
        if self.changes.bytes() > start {
            self.commits.push((stamp, start..self.changes.bytes()));
        }
    }

    /// Notes an entry that is whole on only some of its replicas. It may have been acknowledged, if
    /// the others have been removed and the archive has yet to hear of that.
    pub(crate) fn add_partial(&mut self, entry: Entry<'_>, unseen_by: Mark) {
        mark!("sweep-finds-partial-entry");
        if !planted!("cut-ignores-partial-entries") {
            self.limit = self.limit.min(entry.stamp());
        }
        self.partial_unseen_by =
            Some(self.partial_unseen_by.map_or(unseen_by, |it| it.min(unseen_by)));
    }

    pub(crate) fn commits(&self) -> u32 {
        self.commits.len() as u32
    }

    /// Whether the sweep has seen anything that is not in earlier findings.
    pub(crate) fn has_news(&self) -> bool {
        self.limit < Version(u64::MAX)
    }
}

/// A table as a folder keeps it.
pub(crate) fn describe(table: StoredTable) -> Table {
    let StoredTable { id, birth, info, is_named } = table;
    Table {
        id: id.0,
        birth,
        name: info.name,
        key_type: info.key_type,
        value_type: info.value_type,
        is_named,
    }
}

/// Cuts that have yet to go to the disk, one after another.
#[derive(Default)]
pub(crate) struct Cuts {
    pub(crate) changes: Cut,
    pub(crate) highest: Version,
    /// How many commits were acknowledged no sooner than when.
    pub(crate) arrivals: Vec<(Time, u64)>,
}

impl Cuts {
    pub(crate) fn commits(&self) -> u64 {
        self.arrivals.iter().map(|&(_, commits)| commits).sum()
    }
}

/// What has been found, and is not in a cut yet.
#[derive(Default)]
pub(crate) struct Backlog {
    sweeps: Vec<Findings>,
    spare: Vec<Findings>,
    /// The commits of the cut under way, and their findings.
    order: Vec<(Version, usize, Range<usize>)>,
}

impl Backlog {
    /// Empty findings for the sweep after `previous`.
    pub(crate) fn new_findings(&mut self, previous: Mark) -> Findings {
        let (mut changes, commits) =
            self.spare.pop().map(|it| (it.changes, it.commits)).unwrap_or_default();
        changes.clear();
        Findings {
            changes,
            commits,
            unseen_by: previous,
            limit: Version(u64::MAX),
            highest: Version(0),
            freed_bytes: 0,
            partial_unseen_by: None,
        }
    }

    /// Takes in the `findings` of the sweep `mark`, and adds the cut that this allows to `cuts`. Returns the
    /// latest sweep of which all that it saw is in a cut.
    pub(crate) fn cut(&mut self, findings: Findings, mark: Mark, cuts: &mut Cuts) -> Mark {
        let limit = findings.limit;
        for (index, earlier) in self.sweeps.iter_mut().enumerate() {
            let before = self.order.len();
            let below = earlier.commits.extract_if(.., |(stamp, _)| *stamp < limit);
            self.order.extend(below.map(|(stamp, bytes)| (stamp, index, bytes)));
            if self.order.len() > before {
                cuts.arrivals.push((earlier.unseen_by.began, (self.order.len() - before) as u64));
            }
        }
        // Each log is nearly in order already, which this sort makes use of.
        self.order.sort_by_key(|&(stamp, ..)| stamp);
        for (stamp, index, bytes) in self.order.drain(..) {
            cuts.changes.copy_from(&self.sweeps[index].changes, bytes);
            cuts.highest = cuts.highest.max(stamp);
        }

        let partial_unseen_by = findings.partial_unseen_by;
        self.sweeps.push(findings);
        let emptied = self.sweeps.extract_if(.., |findings| findings.commits.is_empty());
        self.spare.extend(emptied.filter(|findings| findings.changes.bytes() <= KEPT_BYTES));
        self.spare.truncate(2);
        self.sweeps
            .iter()
            .map(|findings| findings.unseen_by)
            .chain(partial_unseen_by)
            .fold(mark, Mark::min)
    }

    pub(crate) fn bytes(&self) -> usize {
        self.sweeps.iter().map(|findings| findings.changes.bytes()).sum()
    }
}
