use std::collections::HashMap;

use fastrand::Rng;

use super::AnomalyKind::*;
use super::*;

/// Transactions are parted by `;`. Each is an outcome with times (`ok`, `ok@3-4`, `no`, `??`) and
/// steps: `x+1` appends, and `x=12` reads the list `[1, 2]`. By default all overlap in time.
fn parse(text: &str) -> Vec<Transaction> {
    let step = |word: &str| {
        let key = u64::from(word.as_bytes()[0] - b'x');
        let list: Vec<u64> = word[2..].bytes().map(|digit| u64::from(digit - b'0')).collect();
        if word.contains('+') {
            Step::Append { key, value: list[0] }
        } else {
            Step::Read { key, list }
        }
    };
    let transaction = |(text, process): (&str, u64)| {
        let mut words = text.split_whitespace();
        let head = words.next().unwrap();
        let outcome = match &head[..2] {
            "ok" => Outcome::Committed,
            "no" => Outcome::Aborted,
            _ => Outcome::Unknown,
        };
        let (from, to) = head.get(3..).and_then(|span| span.split_once('-')).unwrap_or(("0", "9"));
        let (invoked, completed) = (from.parse().unwrap(), to.parse().unwrap());
        Transaction {
            process,
            sequence: 0,
            invoked,
            completed,
            outcome,
            steps: words.map(step).collect(),
        }
    };
    text.split(';').zip(0..).map(transaction).collect()
}

#[test]
fn each_anomaly_is_rejected() {
    for (text, kind, words) in [
        ("ok x+1; ok x+1", Malformed, "twice"),
        ("ok@5-4 x+1", Malformed, "ended before it began"),
        ("ok x+1 x=", Internal, "contradicts"),
        ("ok x+1; ok x= x=1", Internal, "contradicts"),
        ("ok x=1 x+1", Internal, "contradicts"),
        ("ok x+1; ok x+2; ok x=12; ok x=21", Diverged, "disagree"),
        ("ok y+1; ok x=1", Invented, "nobody appended"),
        ("?? x+1; ok x=11", Duplicated, "twice"),
        ("no x+1; ok x=1", AbortedRead, "aborted"),
        ("ok x+1 x+2; ok x=1", IntermediateRead, "not as one"),
        ("ok x+1 x+2; ok x=1; ok x=12", IntermediateRead, "not as one"),
        ("ok x+1 x+2; ok x=21", IntermediateRead, "not as one"),
        ("ok x+1 x+3; ok x+2; ok x=123", IntermediateRead, "not as one"),
        ("ok@1-2 x+1; ok@3-4 x+2; ok@5-6 x=2", Lost, "T0.0's append to key 0 is gone"),
        // A write cycle, circular information flow, read skew, write skew and a lost update.
        ("ok x+1 y+1; ok x+2 y+2; ok x=12 y=21", Cycle, "(ww)"),
        ("ok x+1 y=2; ok y+2 x=1", Cycle, "(wr)"),
        ("ok x+1 y+1; ok x=1 y=", Cycle, "(rw)"),
        ("ok x= y+1; ok y= x+1", Cycle, "(rw)"),
        ("ok x= x+1; ok x= x+2", Cycle, "(rw)"),
        // A long fork, a stale read, a read of the future, and writes against the clock.
        ("ok x+1; ok y+1; ok x=1 y=; ok x= y=1", Cycle, "each of 4"),
        ("ok@1-2 x+1; ok@3-4 x=; ok@5-6 x=1", Cycle, "(real time)"),
        ("ok@1-2 x=1; ??@3-4 x+1", Cycle, "(real time)"),
        ("ok@1-2 x+1; ok@3-4 x+2; ok x=21", Cycle, "(real time)"),
        // An unknown outcome that took effect in part, and one that was undone.
        ("?? x+1 y+1; ok@1-2 x=1; ok@3-4 y=", Cycle, "(rw)"),
        ("?? x+1; ok@1-2 x=1; ok@3-4 x=", Cycle, "(rw)"),
    ] {
        let anomaly = check(&parse(text)).expect_err(text);
        assert!(anomaly.kind == kind && anomaly.explanation.contains(words), "{text}: {anomaly}");
    }
}

#[test]
fn what_is_allowed_is_accepted() {
    for text in [
        "ok x= x+1 x=1 x+2 x=12",
        "ok x= x+1; ok x+2; ok x=",
        "ok@1-2 x+1; ok@2-3 x=",
        "no@1-2 x+1 y=7; ok@3-4 x=",
        "??@1-2 x+1 y=7; ok@3-4 x=",
        "??@1-2 x+1; ok@3-4 x=; ok@5-6 x=1",
    ] {
        assert_eq!(check(&parse(text)), Ok(()), "{text}");
    }
}

#[test]
fn a_cycle_is_explained_by_its_fewest_transactions() {
    let anomaly = check(&parse("ok@1-2 x+1; ok@3-4 y+1; ok@5-6 y=1; ok@7-8 x= y=1; ok x=1"));
    let mut lines: Vec<_> = anomaly.unwrap_err().to_string().lines().map(str::to_owned).collect();
    lines.sort();
    let expected = [
        "  T0.0 ended before T3.0 began (real time)",
        "  T0.0, invoked at 1, committed by 2: append(0, 1)",
        "  T3.0 read key 0 without T0.0's append (rw)",
        "  T3.0, invoked at 7, committed by 8: read(0) = [] read(1) = [1]",
        "Cycle: each of 2 transactions must come before the next",
    ];
    assert_eq!(lines, expected);
}

/// Runs `txn` on `lists`, and returns it with what it read.
fn apply(txn: &Transaction, lists: &mut HashMap<u64, Vec<u64>>) -> Transaction {
    let mut txn = txn.clone();
    for step in &mut txn.steps {
        match step {
            Step::Append { key, value } => lists.entry(*key).or_default().push(*value),
            Step::Read { key, list } => *list = lists.get(key).cloned().unwrap_or_default(),
        }
    }
    txn
}

/// Transactions that overlap in time but took effect one by one, on keys that slowly change.
fn serial_history(rng: &mut Rng, len: u64) -> Vec<Transaction> {
    let (mut lists, mut history) = (HashMap::new(), Vec::new());
    for process in 0..len {
        let steps = (0..rng.u64(1..5)).map(|index| match process / 16 + rng.u64(0..3) {
            key if rng.bool() => Step::Append { key, value: process * 4 + index },
            key => Step::Read { key, list: Vec::new() },
        });
        let (steps, instant) = (steps.collect(), 100 + process * 10);
        let (invoked, completed) = (instant - rng.u64(0..40), instant + rng.u64(0..40));
        let (outcome, takes_effect) = match rng.u8(0..8) {
            0 => (Outcome::Aborted, false),
            1 => (Outcome::Unknown, rng.bool()),
            _ => (Outcome::Committed, true),
        };
        let txn = Transaction { process, sequence: 0, invoked, completed, outcome, steps };
        history.push(if takes_effect { apply(&txn, &mut lists) } else { txn });
    }
    rng.shuffle(&mut history);
    history
}

#[test]
fn serial_histories_are_accepted_even_when_long() {
    for (seed, len) in (0..300).map(|seed| (seed, 100)).chain([(300, 100_000)]) {
        assert_eq!(check(&serial_history(&mut Rng::with_seed(seed), len)), Ok(()), "seed {seed}");
    }
}

/// The definition itself: whether some order of `left` explains every committed read.
fn has_serial_order(left: &[&Transaction], lists: &HashMap<u64, Vec<u64>>) -> bool {
    let committed = || left.iter().filter(|txn| txn.outcome == Outcome::Committed);
    let can_be_next = |index: usize| {
        let (mut rest, mut lists) = (left.to_vec(), lists.clone());
        let txn = rest.remove(index);
        let reads_agree = apply(txn, &mut lists) == *txn;
        (txn.outcome == Outcome::Unknown || txn.outcome == Outcome::Committed && reads_agree)
            && committed().all(|other| other.completed >= txn.invoked)
            && has_serial_order(&rest, &lists)
    };
    committed().count() == 0 || (0..left.len()).any(can_be_next)
}

#[test]
fn verdicts_on_damaged_histories_match_a_search_of_all_orders() {
    let mut rejected = 0;
    for seed in 0..20_000 {
        let rng = &mut Rng::with_seed(seed);
        let mut history = serial_history(rng, 6);
        for _ in 0..2 {
            let txn = rng.choice(&mut history).unwrap();
            match (rng.u8(0..5), rng.choice(&mut txn.steps).unwrap()) {
                (0, Step::Read { list, .. }) => list.truncate(rng.usize(..=list.len())),
                (1, Step::Read { list, .. }) => rng.shuffle(list),
                (2, Step::Read { list, .. }) => list.push(rng.u64(0..24)),
                (3, _) => txn.outcome = rng.choice([Outcome::Committed, Outcome::Unknown]).unwrap(),
                _ => (txn.invoked, txn.completed) = [rng.u64(80..180); 2].into(),
            }
        }
        let (verdict, all) = (check(&history), history.iter().collect::<Vec<_>>());
        assert_eq!(
            verdict.is_ok(),
            has_serial_order(&all, &HashMap::new()),
            "seed {seed}: {verdict:?}"
        );
        rejected += u32::from(verdict.is_err());
    }
    assert!((4_000..16_000).contains(&rejected), "{rejected} rejected");
}

#[test]
fn a_journal_cut_anywhere_gives_what_was_recorded_before() {
    let done = parse("ok@1-2 x+1 x=1").remove(0);
    let begun = Transaction { outcome: Outcome::Unknown, ..done.clone() };
    let mut bytes = Vec::new();
    let mut journal = Journal::new(&mut bytes).unwrap();
    [&begun, &done].into_iter().for_each(|txn| journal.record(txn).unwrap());

    let mut stages: Vec<_> =
        (0..=bytes.len()).map(|len| merge(read_journal(&bytes[..len]).unwrap())).collect();
    stages.dedup();
    assert_eq!(stages, [vec![], vec![begun], vec![done]]);

    bytes.extend(b"nonsense\n");
    assert!(read_journal(&bytes[..]).unwrap_err().to_string().starts_with("line 4"));
    assert!(read_journal(&b"{\"pandora_history\":2}\n"[..]).is_err());
}

#[test]
fn edn_pairs_invocations_and_retires_a_process_after_an_unknown_outcome() {
    let mut history = parse("ok@1-2 x+1 x+2 x=12; ??@3-4 y+1 x=; no@5-6 y+2");
    history.iter_mut().for_each(|txn| txn.process = 7);
    let mut edn = Vec::new();
    write_edn(&history, &mut edn).unwrap();
    let expected = "\
{:type :invoke, :f :txn, :value [[:append 0 1] [:append 0 2] [:r 0 nil]], :time 1, :process 0, :index 0}
{:type :ok, :f :txn, :value [[:append 0 1] [:append 0 2] [:r 0 [1 2]]], :time 2, :process 0, :index 1}
{:type :invoke, :f :txn, :value [[:append 1 1] [:r 0 nil]], :time 3, :process 0, :index 2}
{:type :info, :f :txn, :value [[:append 1 1] [:r 0 nil]], :time 4, :process 0, :index 3}
{:type :invoke, :f :txn, :value [[:append 1 2]], :time 5, :process 1, :index 4}
{:type :fail, :f :txn, :value [[:append 1 2]], :time 6, :process 1, :index 5}
";
    assert_eq!(String::from_utf8(edn).unwrap(), expected);
}
