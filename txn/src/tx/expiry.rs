//! Rows that expire. Their values begin with a *deadline*: a time of day in nanoseconds since 1970, big-endian.
//!
//! Clocks differ, so whoever finds a row expired deletes it, and that commits even if the body then fails. A row
//! that one transaction has reported gone is thus gone for all.

use pandora_marks::planted;

use super::{RecordId, Transaction, Write};
use crate::Result;

/// When a row expires.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub struct Deadline(pub u64);

/// An attempt that has found so many rows expired, or keys of so many bytes, commits just that and runs again.
const MAX_ROWS: usize = 4096;
const MAX_KEY_BYTES: usize = 64 << 10;

impl Deadline {
    /// That of a row which stays.
    pub const NEVER: Deadline = Deadline(u64::MAX);

    /// A stored row's deadline and its value.
    pub fn split(stored: &[u8]) -> (Deadline, &[u8]) {
        let Some((deadline, value)) = stored.split_first_chunk() else {
            return (Deadline::NEVER, &[]);
        };
        (Deadline(u64::from_be_bytes(*deadline)), value)
    }

    /// The same, unless it has expired by `now_ns`.
    pub fn split_if_live(stored: &[u8], now_ns: u64) -> Option<(Deadline, &[u8])> {
        Some(Deadline::split(stored)).filter(|(deadline, _)| deadline.0 > now_ns)
    }

    /// Begins a stored row.
    pub fn write(self, out: &mut Vec<u8>) {
        out.extend(self.0.to_be_bytes());
    }
}

impl Transaction {
    /// [`Transaction::value`] for a row that expires, without its deadline.
    pub fn live_value(&mut self, record: RecordId) -> Result<Option<&[u8]>> {
        let now_ns = self.time_of_day_ns();
        let is_expired = |stored| Deadline::split_if_live(stored, now_ns).is_none();
        if self.value(record).is_some_and(is_expired) {
            return self.delete_expired(record).map(|()| None);
        }
        Ok(self.value(record).map(|stored| Deadline::split(stored).1))
    }

    /// For a record that has been read, and is about to be replaced by a sum.
    pub(super) fn note_if_expired(&mut self, record: RecordId, now_ns: u64) {
        let stored = self.accesses[record].found().and_then(|found| found.value);
        let is_expired = |at| Deadline::split_if_live(&self.accesses.arena[at], now_ns).is_none();
        if stored.is_some_and(is_expired) && self.may_delete(record) {
            self.rerun.lasting_deletes.push(record);
        }
    }

    fn may_delete(&self, record: RecordId) -> bool {
        let is_explicit_snapshot = self.past.is_some() && self.is_manual();
        let table = self.accesses[record].table;
        let is_sealed = self.trees.sealed.iter().any(|tree| tree.table == table);
        let is_refused = self.lane().with(|state| state.write_refusal.is_some());
        !(is_explicit_snapshot || is_sealed || is_refused)
    }

    fn delete_expired(&mut self, record: RecordId) -> Result<()> {
        if !self.may_delete(record) {
            return Ok(());
        }
        let is_stored = self.accesses[record].write.is_none();
        self.accesses.write(record, Write::Delete)?;
        if is_stored && !planted!("expiry-dies-with-body") {
            self.rerun.lasting_deletes.push(record);
        }
        let count = self.rerun.lasting_deletes.len();
        let is_large = count >= MAX_ROWS || count * self.key(record).len() >= MAX_KEY_BYTES;
        if is_large && self.can_run_again() {
            self.discard_writes();
            return Err(self.cut_short());
        }
        Ok(())
    }
}
