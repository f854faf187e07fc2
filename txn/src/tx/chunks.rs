//! Reading the values that are too large for one object.

use pandora_rdma::Span;

use super::{Found, RecordId, State, Transaction};
use crate::object::PREAMBLE_BYTES;
use crate::record::{Manifest, chunk_part};
use crate::{Boxed, Conflict, Error, Result};

impl Transaction {
    /// Reads the chunks of a large value, unless they have been read.
    pub(super) fn load_chunks(&mut self, id: RecordId) -> Boxed<'_, Result<()>> {
        Box::pin(async move {
            let Some(manifest) = self.accesses.unloaded(id) else { return Ok(()) };
            let found = self.accesses[id].found().expect("it has a manifest");
            let chunks = self.accesses.stored_chunks(id);
            let reads: Vec<Span> =
                chunks.iter().map(|&chunk| self.coordinator.read(chunk)).collect();
            self.coordinator.round().await?;

            let is_latched =
                |&read: &Span| self.coordinator.blocks(self.coordinator.preamble(read).0);
            let is_changing = reads.iter().any(is_latched);
            let arena = &mut self.accesses.arena;
            let start = arena.len();
            for read in reads {
                if let Some(part) = self.coordinator.payload(read).and_then(chunk_part) {
                    arena.push(part);
                }
            }
            let value = arena.since(start);
            if !Manifest(&arena[manifest]).describes(&arena[value]) {
                // A commit that ends without a removed node leaves its chunks there latched and old.
                if is_changing {
                    return Err(Conflict::Latched.into());
                }
                return Err(self.explain_bad_chunks(found).await?);
            }
            self.accesses[id].state = State::Found(Found { value: Some(value), ..found });
            self.accesses.check_size()
        })
    }

    /// Why a record's chunks do not add up to its value: a writer has reused them, or they are damaged.
    async fn explain_bad_chunks(&mut self, record: Found) -> Result<Error> {
        let address = record.address;
        let preamble = self.coordinator.read_bytes(address, PREAMBLE_BYTES);
        self.coordinator.round().await?;
        let (latch, version) = self.coordinator.preamble(preamble);
        if version != record.version || self.coordinator.blocks(latch) || self.reads.saw_latch {
            return Ok(Conflict::Changed.into());
        }
        Ok(Error::Corrupt(format!("the value of the record at {address:?} fails its checksum")))
    }
}
