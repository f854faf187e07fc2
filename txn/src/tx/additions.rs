//! Adding to a number without reading it.
//!
//! Until the commit an addition is a blind put of a placeholder. The commit latches the record as for any
//! put, and then works out the sum, afresh each time that it has had to latch it again. So the stored value
//! never joins the read set, unless the caller reads the key too.

use super::{Cursor, Deadline, Intent, RecordId, Transaction};
use crate::{Boxed, Error, Result, TableId};

/// Appends the encoding of a stored number, or of zero, plus an amount. Fails with [`Error::Overflow`] if the
/// table's type cannot hold that.
pub type Adder = fn(Option<&[u8]>, i128, &mut Vec<u8>) -> Result<()>;

#[derive(Clone, Copy)]
pub(super) struct Addition {
    pub(super) id: RecordId,
    pub(super) amount: i128,
    pub(super) adder: Adder,
    /// Set if the table's rows expire: the time of day. A sum keeps the deadline of a row that is live.
    pub(super) now_ns: Option<u64>,
}

impl Addition {
    fn sum(self, mut stored: Option<&[u8]>, out: &mut Vec<u8>) -> Result<()> {
        if let Some(now_ns) = self.now_ns {
            let live = stored.and_then(|stored| Deadline::split_if_live(stored, now_ns));
            live.map_or(Deadline::NEVER, |(deadline, _)| deadline).write(out);
            stored = live.map(|(_, value)| value);
        }
        (self.adder)(stored, self.amount, out)
    }
}

/// The additions whose sums depend on what is stored.
#[derive(Default)]
pub(super) struct Additions {
    /// In the order of their keys' ids.
    pending: Vec<Addition>,
    /// Whether any sum has overflowed, which fails the commit even if the caller goes on.
    pub(super) has_overflowed: bool,
}

impl Additions {
    #[inline]
    pub(super) fn clear(&mut self) {
        self.pending.clear();
        self.has_overflowed = false;
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.pending.is_empty()
    }

    fn rank(&self, id: RecordId) -> Result<usize, usize> {
        self.pending.binary_search_by_key(&id, |addition| addition.id)
    }

    #[inline]
    pub(super) fn get(&self, id: RecordId) -> Option<Addition> {
        if self.is_empty() { None } else { self.rank(id).ok().map(|at| self.pending[at]) }
    }

    #[inline]
    pub(super) fn remove(&mut self, id: RecordId) -> Option<Addition> {
        if self.is_empty() { None } else { self.rank(id).ok().map(|at| self.pending.remove(at)) }
    }

    /// Whether it takes a stored value to keep a key's addition from overflowing, so that its absence needs proof.
    #[inline]
    pub(super) fn needs_value(&self, id: RecordId) -> bool {
        self.get(id).is_some_and(|it| it.sum(None, &mut Vec::new()).is_err())
    }
}

impl Transaction {
    /// Buffers an addition of `amount` to the value of `key`, in a table whose rows may `expire`.
    pub fn add(
        &mut self,
        table: TableId,
        key: &[u8],
        amount: i128,
        adder: Adder,
        expire: bool,
    ) -> Result<()> {
        let id = self.touch(table, key)?;
        let nothing =
            Addition { id, amount: 0, adder, now_ns: expire.then(|| self.time_of_day_ns()) };
        let access = &self.accesses[id];
        let at = match self.additions.rank(id) {
            Ok(at) => at,
            Err(_) if access.write.is_some() || access.observed => {
                let value = self.accesses.value(id).map(Vec::from);
                return self.put_sum(Addition { amount, ..nothing }, value.as_deref());
            }
            Err(at) => {
                self.accesses.put(id, |out| nothing.sum(None, out))?;
                self.additions.pending.insert(at, nothing);
                at
            }
        };
        let total = &mut self.additions.pending[at].amount;
        *total = total.saturating_add(amount);
        Ok(())
    }

    fn put_sum(&mut self, addition: Addition, value: Option<&[u8]>) -> Result<()> {
        let result = self.accesses.put(addition.id, |out| addition.sum(value, out));
        self.additions.has_overflowed |= result == Err(Error::Overflow);
        result
    }

    /// Puts the sum for a key that has been looked up.
    fn add_to_stored(&mut self, addition: Addition) -> Result<()> {
        match self.try_add_to_stored(addition) {
            Err(Error::Encoding(why)) => {
                let table = self.engine().opened_table(self.accesses[addition.id].table);
                let name = table.map_or(String::new(), |table| table.name);
                Err(Error::Encoding(format!("cannot add to a value of table {name:?}: {why}")))
            }
            added => added,
        }
    }

    fn try_add_to_stored(&mut self, addition: Addition) -> Result<()> {
        let not_a_number =
            || Error::Encoding("the stored value is too large to be a number".into());
        let stored =
            self.accesses[addition.id].found().map(|found| found.value.ok_or_else(not_a_number));
        let stored = stored.transpose()?.map(|value| &self.accesses.arena[value]);
        let stored = stored.map(smallvec::SmallVec::<[u8; 16]>::from_slice);
        self.put_sum(addition, stored.as_deref())
    }

    /// For a commit that has latched its records.
    #[cold]
    pub(super) fn sum_up(&mut self) -> Result<()> {
        for at in 0..self.additions.pending.len() {
            let addition = self.additions.pending[at];
            // A failure rests on what is stored, as a read does.
            let result = self.add_to_stored(addition);
            self.accesses[addition.id].observed |= result.is_err();
            result?;
        }
        Ok(())
    }

    /// Turns the additions to `records`, which have been fetched for the caller, into reads and puts.
    pub(super) fn settle_additions(&mut self, records: &[RecordId]) -> Result<()> {
        for &id in records {
            if let Some(addition) = self.additions.get(id) {
                self.accesses[id].observed = true;
                if let Some(now_ns) = addition.now_ns {
                    self.note_if_expired(id, now_ns);
                }
                // If this fails, the placeholder must not pass for the sum.
                self.add_to_stored(addition)?;
                self.additions.remove(id);
            }
        }
        Ok(())
    }

    /// The same for those that a scan is about to meet.
    pub(super) fn fetch_additions<'a>(&'a mut self, cursor: &'a Cursor) -> Boxed<'a, Result<()>> {
        Box::pin(async move {
            let ids = self.additions.pending.iter().map(|addition| addition.id);
            let is_met = |&id: &RecordId| cursor.covers(self.accesses[id].table, self.key(id));
            let records = Vec::from_iter(ids.filter(is_met));
            records
                .iter()
                .for_each(|&id| self.enqueue(id, Intent::Read, super::Reach::Prove, None));
            self.fetch(&records).await
        })
    }
}
