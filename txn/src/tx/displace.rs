//! Rewriting records as they are, in order to get them out of slabs that are being emptied.

use super::{RecordId, Transaction, Write};
use crate::layout::SlabId;
use crate::{Address, Result};

impl Transaction {
    /// Makes this a transaction that empties the ascending `slabs`.
    pub(crate) fn vacate(&mut self, slabs: &[SlabId]) {
        self.plan.begin();
        self.plan.is_compaction = true;
        self.plan.is_short_of_room = true;
        self.allocator.shun(slabs);
    }

    pub(super) fn is_in_the_way(&self, object: Address) -> bool {
        self.allocator.shuns(self.coordinator.layout().slab_of(object))
    }

    /// Whether a record that has been found, or a chunk of it, is in one of those slabs.
    pub(crate) fn must_move(&self, record: RecordId) -> bool {
        let address = self.accesses[record].found().map(|found| found.address);
        let mut objects = address.into_iter().chain(self.accesses.stored_chunks(record));
        objects.any(|object| self.is_in_the_way(object))
    }

    /// Has the commit move what [`Transaction::must_move`] of a record that has been fetched.
    pub(crate) fn displace(&mut self, record: RecordId) -> Result<()> {
        assert!(self.plan.is_compaction && self.accesses[record].write.is_none());
        let access = &mut self.accesses[record];
        let value = access.found().and_then(|found| found.value).expect("it has been fetched");
        access.observed = true;
        access.is_displaced = true;
        self.accesses.write(record, Write::Put(value))
    }
}
