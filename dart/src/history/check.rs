//! Infers each list's order from its reads, and from that the order that transactions must have.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fmt;

use super::graph::{Dependency, Graph};
use super::{Outcome, Step, Transaction};

/// A way in which a history can be wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AnomalyKind {
    /// The tester is at fault: it appended a value twice, or its clock went back.
    Malformed,
    /// A transaction's reads disagree with its own steps.
    Internal,
    /// Of two reads of one list, neither begins with the other.
    Diverged,
    /// A list holds a value that nobody appended to it.
    Invented,
    /// A list holds a value twice.
    Duplicated,
    /// A list holds a value of a transaction that aborted.
    AbortedRead,
    /// A read shows a transaction's appends to a list in part, apart or out of order.
    IntermediateRead,
    /// A committed append is in no read, although one began later.
    Lost,
    /// Each of some transactions has to come before the next, and the last before the first.
    Cycle,
}

/// Proof that a history is not strictly serializable.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub struct Anomaly {
    /// What sort it is.
    pub kind: AnomalyKind,
    /// What is wrong, in words.
    pub explanation: String,
    /// The transactions that show it.
    pub witnesses: Vec<Transaction>,
}

impl fmt::Display for Anomaly {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}: {}", self.kind, self.explanation)?;
        self.witnesses.iter().try_for_each(|witness| write!(f, "\n  {witness}"))
    }
}

/// Returns an anomaly if no serial order of the transactions explains their reads and agrees with
/// real time. It takes O(n log n) time for a history of n values, read or appended.
///
/// An append that no read shows cannot be judged, so a history should end by reading every key.
pub fn check(history: &[Transaction]) -> Result<(), Anomaly> {
    let committed = history.iter().map(|txn| txn.outcome == Outcome::Committed).collect();
    let mut checker = Checker { history, took_effect: committed, graph: Graph::new(history.len()) };

    let mut lists = BTreeMap::new();
    for txn in 0..history.len() {
        checker.gather(txn, &mut lists)?;
    }
    // Only when all lists are ordered is it known which of the unknown outcomes were commits.
    let orders: Vec<Order> =
        lists.values().map(|list| checker.order(list)).collect::<Result<_, _>>()?;
    for (list, order) in lists.values().zip(&orders) {
        checker.add_dependencies(list, order)?;
    }
    checker.add_real_time();
    checker.graph.short_cycle().map_or(Ok(()), |cycle| Err(checker.explain(&cycle)))
}

/// All that was done to one key. Transactions are places in the history.
#[derive(Default)]
struct List<'a> {
    key: u64,
    writer_of: HashMap<u64, usize>,
    appends_of: BTreeMap<usize, Vec<u64>>,
    /// What each committed reader found there, its own appends aside.
    reads: Vec<(usize, &'a [u64])>,
}

/// The writers that a list's longest read shows, in order, and the list's length after each.
#[derive(Default)]
struct Order {
    writers: Vec<usize>,
    lengths: Vec<usize>,
}

struct Checker<'a> {
    history: &'a [Transaction],
    took_effect: Vec<bool>,
    graph: Graph,
}

impl<'a> Checker<'a> {
    fn name(&self, txn: usize) -> String {
        self.history[txn].name()
    }

    fn anomaly(&self, kind: AnomalyKind, witnesses: &[usize], explanation: String) -> Anomaly {
        let witnesses = witnesses.iter().map(|&txn| self.history[txn].clone()).collect();
        Anomaly { kind, explanation, witnesses }
    }

    /// Files a transaction's steps by key, and checks them against each other.
    fn gather(&self, txn: usize, lists: &mut BTreeMap<u64, List<'a>>) -> Result<(), Anomaly> {
        let Transaction { invoked, completed, outcome, steps, .. } = &self.history[txn];
        if *outcome == Outcome::Committed && completed < invoked {
            let why = format!("{} ended before it began", self.name(txn));
            return Err(self.anomaly(AnomalyKind::Malformed, &[txn], why));
        }
        for step in steps {
            let key = step.key();
            let list = lists.entry(key).or_insert_with(|| List { key, ..List::default() });
            match step {
                Step::Append { value, .. } => {
                    if let Some(other) = list.writer_of.insert(*value, txn) {
                        let why = format!("{value} is appended to key {key} twice");
                        return Err(self.anomaly(AnomalyKind::Malformed, &[other, txn], why));
                    }
                    list.appends_of.entry(txn).or_default().push(*value);
                }
                Step::Read { list: values, .. } if *outcome == Outcome::Committed => {
                    let own = list.appends_of.get(&txn).map_or(&[][..], Vec::as_slice);
                    let earlier = list.reads.last().filter(|(reader, _)| *reader == txn);
                    match (values.strip_suffix(own), earlier) {
                        (Some(found), None) => list.reads.push((txn, found)),
                        (Some(found), Some((_, earlier))) if found == *earlier => {}
                        _ => return Err(self.internal(txn, key)),
                    }
                }
                Step::Read { .. } => {}
            }
        }
        Ok(())
    }

    fn internal(&self, txn: usize, key: u64) -> Anomaly {
        let why = format!("{}'s read of key {key} contradicts its other steps", self.name(txn));
        self.anomaly(AnomalyKind::Internal, &[txn], why)
    }

    /// Accounts for every value of the longest read, with which all others must agree.
    fn order(&mut self, list: &List<'_>) -> Result<Order, Anomaly> {
        let (key, mut order) = (list.key, Order::default());
        let Some(&(reader, longest)) = list.reads.iter().max_by_key(|(_, found)| found.len())
        else {
            return Ok(order);
        };
        if let Some(&(other, _)) = list.reads.iter().find(|(_, found)| !longest.starts_with(found))
        {
            let why = format!("two reads of key {key} disagree on what it begins with");
            return Err(self.anomaly(AnomalyKind::Diverged, &[other, reader], why));
        }
        let mut seen = HashSet::new();
        for value in longest {
            let (kind, witnesses, how) = match list.writer_of.get(value) {
                None => (AnomalyKind::Invented, vec![reader], "which nobody appended to it"),
                Some(&writer) if !seen.insert(value) => {
                    (AnomalyKind::Duplicated, vec![writer, reader], "twice")
                }
                Some(&writer) if self.history[writer].outcome == Outcome::Aborted => {
                    (AnomalyKind::AbortedRead, vec![writer, reader], "whose writer aborted")
                }
                Some(_) => continue,
            };
            return Err(self.anomaly(kind, &witnesses, format!("key {key} holds {value}, {how}")));
        }

        let mut rest = longest;
        while let Some(value) = rest.first() {
            let writer = list.writer_of[value];
            rest = rest
                .strip_prefix(list.appends_of[&writer].as_slice())
                .ok_or_else(|| self.intermediate(writer, reader, key))?;
            self.took_effect[writer] = true;
            order.writers.push(writer);
            order.lengths.push(longest.len() - rest.len());
        }
        Ok(order)
    }

    fn intermediate(&self, writer: usize, reader: usize, key: u64) -> Anomaly {
        let (reader_name, writer_name) = (self.name(reader), self.name(writer));
        let why = format!("{reader_name} saw {writer_name}'s appends to key {key}, but not as one");
        self.anomaly(AnomalyKind::IntermediateRead, &[writer, reader], why)
    }

    fn add_dependencies(&mut self, list: &List<'_>, order: &Order) -> Result<(), Anomaly> {
        let (key, Order { writers, lengths }) = (list.key, order);
        for pair in writers.windows(2) {
            self.graph.add(pair[0], pair[1], Dependency::WriteWrite(key));
        }
        let place: HashMap<usize, usize> = writers.iter().copied().zip(0..).collect();
        let mut last_readers = Vec::new();
        for &(reader, found) in &list.reads {
            let writers_seen = lengths.partition_point(|&length| length <= found.len());
            if found.len() > lengths[..writers_seen].last().map_or(0, |&length| length) {
                return Err(self.intermediate(writers[writers_seen], reader, key));
            }
            if place.get(&reader).is_some_and(|&place| place < writers_seen) {
                return Err(self.internal(reader, key));
            }
            if let Some(&writer) = writers[..writers_seen].last() {
                self.graph.add(writer, reader, Dependency::WriteRead(key));
            }
            match writers.get(writers_seen) {
                Some(&next) => self.graph.add(reader, next, Dependency::ReadWrite(key)),
                None => last_readers.push(reader),
            }
        }

        let is_unseen = |txn: &usize| self.took_effect[*txn] && !place.contains_key(txn);
        let unseen: Vec<usize> = list.appends_of.keys().copied().filter(is_unseen).collect();
        self.find_lost(list, &unseen)?;
        // The appends that no read shows come after all that any does, in an unknown order. One hub
        // spares an edge for each pair. A reader that is also such a writer has to be the first of
        // them, and then it is the hub.
        let first =
            last_readers.iter().copied().find(|reader| unseen.binary_search(reader).is_ok());
        let hub = first.unwrap_or_else(|| self.graph.add_waypoint());
        if let Some(&last) = writers.last() {
            self.graph.add(last, hub, Dependency::WriteWrite(key));
        }
        for reader in last_readers {
            self.graph.add(reader, hub, Dependency::ReadWrite(key));
        }
        for writer in unseen {
            self.graph.add(hub, writer, Dependency::ReadWrite(key));
        }
        Ok(())
    }

    /// A lost append is also a cycle, but deserves its own name.
    fn find_lost(&self, list: &List<'_>, unseen: &[usize]) -> Result<(), Anomaly> {
        let readers = list.reads.iter().map(|&(reader, _)| reader);
        let Some(reader) = readers.max_by_key(|&reader| self.history[reader].invoked) else {
            return Ok(());
        };
        let is_lost = |writer: &&usize| {
            let Transaction { outcome, completed, .. } = self.history[**writer];
            outcome == Outcome::Committed && completed < self.history[reader].invoked
        };
        unseen.iter().find(is_lost).map_or(Ok(()), |&writer| {
            let why = format!("{}'s append to key {} is gone", self.name(writer), list.key);
            Err(self.anomaly(AnomalyKind::Lost, &[writer, reader], why))
        })
    }

    /// Strings the commits on one line of waypoints, which each later transaction hangs from.
    fn add_real_time(&mut self) {
        let history = self.history;
        let mut commits: Vec<usize> =
            (0..history.len()).filter(|&txn| history[txn].outcome == Outcome::Committed).collect();
        commits.sort_by_key(|&txn| history[txn].completed);
        let line: Vec<usize> = commits.iter().map(|_| self.graph.add_waypoint()).collect();
        for (&txn, &waypoint) in commits.iter().zip(&line) {
            self.graph.add(txn, waypoint, Dependency::RealTime);
        }
        for pair in line.windows(2) {
            self.graph.add(pair[0], pair[1], Dependency::RealTime);
        }
        for txn in (0..history.len()).filter(|&txn| self.took_effect[txn]) {
            let before =
                commits.partition_point(|&other| history[other].completed < history[txn].invoked);
            if let Some(&waypoint) = line[..before].last() {
                self.graph.add(waypoint, txn, Dependency::RealTime);
            }
        }
    }

    fn explain(&self, cycle: &[(usize, Dependency)]) -> Anomaly {
        let mut why = format!("each of {} transactions must come before the next", cycle.len());
        for (index, &(txn, dependency)) in cycle.iter().enumerate() {
            let (this, next) = (self.name(txn), self.name(cycle[(index + 1) % cycle.len()].0));
            why += &match dependency {
                Dependency::WriteWrite(key) => {
                    format!("\n  {this} appended to key {key} before {next} did (ww)")
                }
                Dependency::WriteRead(key) => {
                    format!("\n  {this} appended to key {key}, and {next} saw it (wr)")
                }
                Dependency::ReadWrite(key) => {
                    format!("\n  {this} read key {key} without {next}'s append (rw)")
                }
                Dependency::RealTime => format!("\n  {this} ended before {next} began (real time)"),
            };
        }
        let witnesses: Vec<usize> = cycle.iter().map(|&(txn, _)| txn).collect();
        self.anomaly(AnomalyKind::Cycle, &witnesses, why)
    }
}
