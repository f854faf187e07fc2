//! Histories in the form that Jepsen's Elle reads.

use std::collections::HashMap;
use std::io::{self, Write};

use super::{Outcome, Step, Transaction};

/// Writes one EDN map a line: an invocation and a completion for each transaction, in time order.
pub fn write_edn(history: &[Transaction], mut out: impl Write) -> io::Result<()> {
    let mut events: Vec<(u64, bool, usize)> = Vec::new();
    for (place, txn) in history.iter().enumerate() {
        events.extend([(txn.invoked, false, place), (txn.completed.max(txn.invoked), true, place)]);
    }
    // At equal times invocations come first, so that no order is claimed that was not observed.
    events.sort_unstable();

    // To Elle a process has one operation open at most, and an unknown outcome stays open for ever.
    // So a caller gets a new number whenever its last is not free.
    let (mut free, mut numbers, mut fresh) = (HashMap::new(), vec![0; history.len()], 0_u64);
    for (index, (time, is_completion, place)) in events.into_iter().enumerate() {
        let txn = &history[place];
        if !is_completion {
            numbers[place] = free.remove(&txn.process).unwrap_or(fresh);
            fresh = fresh.max(numbers[place] + 1);
        } else if txn.outcome != Outcome::Unknown {
            free.insert(txn.process, numbers[place]);
        }
        let kind = match txn.outcome {
            _ if !is_completion => "invoke",
            Outcome::Committed => "ok",
            Outcome::Aborted => "fail",
            Outcome::Unknown => "info",
        };
        let steps = spaced(txn.steps.iter().map(|step| match step {
            Step::Append { key, value } => format!("[:append {key} {value}]"),
            Step::Read { key, list } if kind == "ok" => {
                format!("[:r {key} [{}]]", spaced(list.iter().map(u64::to_string)))
            }
            Step::Read { key, .. } => format!("[:r {key} nil]"),
        }));
        let process = numbers[place];
        writeln!(
            out,
            "{{:type :{kind}, :f :txn, :value [{steps}], :time {time}, :process {process}, :index {index}}}"
        )?;
    }
    out.flush()
}

fn spaced(words: impl Iterator<Item = String>) -> String {
    words.collect::<Vec<_>>().join(" ")
}
