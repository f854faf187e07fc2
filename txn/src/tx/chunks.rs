//! Reading the values that are too large for one object.

use pandora_rdma::Span;

use super::{Found, RecordId, State, Transaction};
use crate::record::{Manifest, chunk_part};
use crate::{Boxed, Conflict, Error, Result, object};

impl Transaction {
    /// The manifest of a large value that the caller is about to ask for.
    #[inline]
    pub(super) fn unloaded(&self, record: RecordId) -> Option<Span> {
        match (self.accesses[record.0].write, self.accesses[record.0].state) {
            (None, State::Found(Found { value: None, manifest, .. })) => manifest,
            _ => None,
        }
    }

    /// Reads the chunks of a large value.
    pub(super) fn load(&mut self, record: RecordId) -> Boxed<'_, Result<()>> {
        Box::pin(async move {
            let Some(manifest) = self.unloaded(record) else { return Ok(()) };
            let chunks = Manifest(&self.arena[manifest]).chunks();
            let reads: Vec<Span> = chunks.iter().map(|&chunk| self.net.read(chunk)).collect();
            self.net.round().await?;
            let start = self.arena.0.len();
            for part in reads.into_iter().filter_map(|read| chunk_part(self.net.payload(read)?)) {
                self.arena.push(part);
            }
            let value = Span::of(start..self.arena.0.len());
            let State::Found(found) = &mut self.accesses[record.0].state else {
                unreachable!("it has a manifest")
            };
            if Manifest(&self.arena[manifest]).describes(&self.arena[value]) {
                found.value = Some(value);
                return self.check_arena();
            }
            let found = *found;
            let stamp = self.net.read_part(found.address, object::STAMP_BYTES);
            self.net.round().await?;
            let (latch, version) = object::stamp(self.net.batch().bytes(stamp));
            if version != found.version || self.net.blocks(latch) || self.saw_latch {
                return Err(Conflict::Changed.into());
            }
            Err(Error::Corrupt(format!(
                "the value of the record at {:?} fails its checksum",
                found.address
            )))
        })
    }
}
