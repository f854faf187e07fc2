//! Histories as JSON Lines, written so that a process can be killed at any instant.
//!
//! A caller records each transaction twice: with an unknown outcome before it begins, and again
//! when it has ended.

use std::collections::BTreeMap;
use std::io::{self, BufRead, Write};

use super::{Outcome, Transaction};

const HEADER: &str = "{\"pandora_history\":1}\n";

/// Where a process records its transactions.
pub struct Journal<W>(W);

impl<W: Write> Journal<W> {
    /// Begins a journal.
    pub fn new(mut out: W) -> io::Result<Journal<W>> {
        out.write_all(HEADER.as_bytes())?;
        Ok(Journal(out))
    }

    /// Adds a line, and returns when it would survive this process.
    pub fn record(&mut self, txn: &Transaction) -> io::Result<()> {
        let mut line = serde_json::to_vec(txn)?;
        line.push(b'\n');
        self.0.write_all(&line)?;
        self.0.flush()
    }
}

/// The records of a journal, for [`merge`]. A last line that was cut short is left out.
pub fn read_journal(mut input: impl BufRead) -> io::Result<Vec<Transaction>> {
    let invalid = |message| io::Error::new(io::ErrorKind::InvalidData, message);
    let (mut records, mut line) = (Vec::new(), String::new());
    if input.read_line(&mut line).map(|_| !HEADER.starts_with(&line))? {
        return Err(invalid(format!("line 1 is not {}", HEADER.trim_end())));
    }
    loop {
        line.clear();
        input.read_line(&mut line)?;
        if !line.ends_with('\n') {
            return Ok(records);
        }
        let record = serde_json::from_str(&line);
        records
            .push(record.map_err(|error| invalid(format!("line {}: {error}", records.len() + 2)))?);
    }
}

/// Makes one history of the records of any number of callers, keeping the last word on each
/// transaction.
pub fn merge(records: impl IntoIterator<Item = Transaction>) -> Vec<Transaction> {
    let mut history = BTreeMap::<_, Transaction>::new();
    for record in records {
        let identity = (record.invoked, record.process, record.sequence);
        if history.get(&identity).is_none_or(|known| known.outcome == Outcome::Unknown) {
            history.insert(identity, record);
        }
    }
    history.into_values().collect()
}
