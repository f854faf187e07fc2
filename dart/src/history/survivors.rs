//! Judging what is left of a history after the loss of every node.

use std::collections::{BTreeMap, BTreeSet};

use super::{Outcome, Step, Transaction};

/// The lists as they were after the loss.
pub type Survivors = BTreeMap<u64, Vec<u64>>;

/// Checks that the `lists` are those of a set of whole transactions of `history`, which has all that
/// any of them depended on, all that came before it in its process, and all that `is_synced`.
///
/// `process_of` says which process a caller is in. Lists that the history does not use are ignored.
pub fn check_survivors(
    history: &[Transaction],
    lists: &Survivors,
    process_of: impl Fn(u64) -> u64,
    is_synced: impl Fn(&Transaction) -> bool,
) -> Result<(), String> {
    let keys: BTreeSet<u64> = history.iter().flat_map(|txn| &txn.steps).map(Step::key).collect();
    let list = |key: &u64| lists.get(key).map_or(&[][..], Vec::as_slice);
    let mut unclaimed: BTreeSet<(u64, u64)> =
        keys.iter().flat_map(|key| list(key).iter().map(|&value| (*key, value))).collect();
    if unclaimed.len() != keys.iter().map(|key| list(key).len()).sum::<usize>() {
        return Err("a value has survived twice".into());
    }

    // For each process, the survivor that began last. And the commits of which something is missing.
    let mut latest = BTreeMap::<u64, &Transaction>::new();
    let mut lost = Vec::new();
    for txn in history {
        let mut kept = 0_u32;
        let mut missing = 0_u32;
        let mut has_lost_reads = false;
        for step in &txn.steps {
            match step {
                &Step::Append { key, value } if unclaimed.remove(&(key, value)) => kept += 1,
                Step::Append { .. } => missing += 1,
                Step::Read { key, list: read } if txn.outcome == Outcome::Committed => {
                    has_lost_reads |= !list(key).starts_with(read);
                    if !list(key).starts_with(read) && !read.starts_with(list(key)) {
                        return Err(format!(
                            "list {key} has survived as {:?}, which does not go with {txn}",
                            list(key)
                        ));
                    }
                }
                Step::Read { .. } => {}
            }
        }
        match (kept, missing) {
            (1.., 1..) => return Err(format!("only a part has survived of {txn}")),
            (1.., _) if txn.outcome == Outcome::Aborted => {
                return Err(format!("an abort has survived: {txn}"));
            }
            (1.., _) if has_lost_reads => {
                return Err(format!("a commit has survived without what it read: {txn}"));
            }
            (1.., _) => {
                let known = latest.entry(process_of(txn.process)).or_insert(txn);
                *known = std::cmp::max_by_key(*known, txn, |txn| txn.invoked);
            }
            (0, missing)
                if txn.outcome == Outcome::Committed && (missing > 0 || has_lost_reads) =>
            {
                lost.push(txn)
            }
            (0, _) => {}
        }
    }
    if let Some((key, value)) = unclaimed.first() {
        return Err(format!("list {key} has {value}, which nobody appended"));
    }
    for txn in lost {
        if is_synced(txn) {
            return Err(format!("what was synced is lost: {txn}"));
        }
        if let Some(later) =
            latest.get(&process_of(txn.process)).filter(|later| txn.completed < later.invoked)
        {
            return Err(format!(
                "{later} has survived, but not this, which came before it in its process: {txn}"
            ));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_kind_of_bad_loss_is_named() {
        let append = |key, value| Step::Append { key, value };
        let txn = |process, invoked, outcome, steps| Transaction {
            process,
            sequence: 0,
            invoked,
            completed: invoked + 1,
            outcome,
            steps,
        };
        let history = [
            txn(1, 10, Outcome::Committed, vec![append(0, 1), append(1, 2)]),
            txn(
                2,
                20,
                Outcome::Committed,
                vec![Step::Read { key: 0, list: vec![1] }, append(2, 3)],
            ),
            txn(2, 30, Outcome::Unknown, vec![append(3, 4)]),
            txn(3, 40, Outcome::Aborted, vec![append(3, 5)]),
        ];
        let cases: [([&[u64]; 4], u64, &str); 10] = [
            ([&[], &[], &[], &[]], 0, ""),
            ([&[1], &[2], &[], &[]], 15, ""),
            ([&[1], &[2], &[3], &[4]], 50, ""),
            ([&[1], &[], &[], &[]], 0, "only a part"),
            ([&[], &[], &[3], &[]], 0, "without what it read"),
            ([&[1], &[2], &[], &[4]], 0, "came before it"),
            ([&[1], &[2], &[], &[]], 25, "was synced"),
            ([&[], &[], &[], &[5]], 0, "an abort"),
            ([&[], &[], &[9], &[]], 0, "nobody appended"),
            ([&[9], &[], &[], &[]], 0, "does not go with"),
        ];
        for (lists, synced_before, expected) in cases {
            let lists = (0..).zip(lists.map(<[u64]>::to_vec)).collect();
            let verdict = check_survivors(
                &history,
                &lists,
                |caller| caller,
                |txn| txn.completed < synced_before,
            );
            let problem = verdict.err().unwrap_or_default();
            assert!(
                problem.contains(expected) && problem.is_empty() == expected.is_empty(),
                "{lists:?}: {problem}"
            );
        }
    }
}
