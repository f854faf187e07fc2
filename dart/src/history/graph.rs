//! Who must come before whom, and the search for a contradiction in that.

use std::collections::VecDeque;

/// From how many of a cycle's transactions to look for a shorter one. Each look takes linear time.
const SHORTENING_ATTEMPTS: usize = 16;

/// Why one transaction comes before another, with the key that shows it.
#[derive(Clone, Copy, Debug)]
pub(super) enum Dependency {
    WriteWrite(u64),
    WriteRead(u64),
    ReadWrite(u64),
    RealTime,
}

/// Its first nodes are transactions. The rest are waypoints, which let few edges stand for many: a
/// path through waypoints means what its first edge does.
pub(super) struct Graph {
    transactions: usize,
    edges: Vec<Vec<(usize, Dependency)>>,
}

impl Graph {
    pub(super) fn new(transactions: usize) -> Graph {
        Graph { transactions, edges: vec![Vec::new(); transactions] }
    }

    pub(super) fn add_waypoint(&mut self) -> usize {
        self.edges.push(Vec::new());
        self.edges.len() - 1
    }

    /// Adds an edge, unless it would lead from a node to itself.
    pub(super) fn add(&mut self, from: usize, to: usize, dependency: Dependency) {
        if from != to {
            self.edges[from].push((to, dependency));
        }
    }

    /// A cycle, if there is any: each transaction, and why it comes before the next.
    pub(super) fn short_cycle(&self) -> Option<Vec<(usize, Dependency)>> {
        let on_cycle = self.any_cycle().into_iter().filter(|&node| node < self.transactions);
        on_cycle
            .take(SHORTENING_ATTEMPTS)
            .map(|txn| self.shortest_through(txn))
            .min_by_key(Vec::len)
    }

    /// The nodes of some cycle, or none.
    fn any_cycle(&self) -> Vec<usize> {
        // Take away nodes that nothing leads to, for as long as there are any.
        let mut incoming = vec![0_usize; self.edges.len()];
        self.edges.iter().flatten().for_each(|&(to, _)| incoming[to] += 1);
        let mut free: Vec<usize> =
            (0..incoming.len()).filter(|&node| incoming[node] == 0).collect();
        while let Some(node) = free.pop() {
            for &(to, _) in &self.edges[node] {
                incoming[to] -= 1;
                free.extend((incoming[to] == 0).then_some(to));
            }
        }

        // Each node left has a predecessor left, so a long enough walk backwards ends on a cycle.
        let left: Vec<usize> = (0..incoming.len()).filter(|&node| incoming[node] > 0).collect();
        let Some(&first) = left.first() else { return left };
        let mut predecessor = vec![first; incoming.len()];
        for &node in &left {
            self.edges[node].iter().for_each(|&(to, _)| predecessor[to] = node);
        }
        let start = left.iter().fold(first, |node, _| predecessor[node]);
        let back = |&node: &usize| Some(predecessor[node]).filter(|&before| before != start);
        std::iter::successors(Some(start), back).collect()
    }

    /// The cycle through `start` that has the fewest transactions. There has to be one.
    fn shortest_through(&self, start: usize) -> Vec<(usize, Dependency)> {
        let mut reached_by = vec![None; self.edges.len()];
        let mut frontier = VecDeque::from([start]);
        while reached_by[start].is_none() {
            let node = frontier.pop_front().expect("the search starts on a cycle");
            for &(to, dependency) in &self.edges[node] {
                if reached_by[to].is_none() {
                    reached_by[to] = Some((node, dependency));
                    // Waypoints add nothing to a path's length, so they jump the queue.
                    if to < self.transactions {
                        frontier.push_back(to)
                    } else {
                        frontier.push_front(to)
                    }
                }
            }
        }
        let back = |&(node, _): &(usize, Dependency)| reached_by[node].filter(|_| node != start);
        let steps = std::iter::successors(reached_by[start], back);
        let mut cycle: Vec<_> = steps.filter(|&(node, _)| node < self.transactions).collect();
        cycle.reverse();
        cycle
    }
}
