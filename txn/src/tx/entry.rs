//! From a transaction's writes, and its plan for the index, to the images of its log entry.

use pandora_rdma::Batch;

use super::{State, Transaction, Write};
use crate::object::{Kind, Version};
use crate::record::{Manifest, Record};
use crate::{Address, Placement, log};

impl Transaction {
    /// Puts the entry in the batch, and returns how many WRITEs will apply it.
    #[inline]
    pub(super) fn write_entry(&mut self) -> usize {
        let Transaction { net, accesses, arena, work, .. } = self;
        let (session, batch) =
            (&*net.session, net.batch.as_deref_mut().expect("it is between rounds"));
        log::begin(batch);
        let mut entry = EntryWriter { batch, placement: &session.placement, writes: 0 };
        for access in accesses.iter().filter(|access| !access.moves()) {
            if let (Some(Write::Put(value)), State::Found(found)) = (access.write, access.state) {
                debug_assert!(found.latched);
                let record = Record {
                    table: access.table,
                    key: &arena[access.key],
                    body: &arena[value],
                    chunked: false,
                };
                entry.record(found.address, found.version, record);
            }
        }
        if !work.used {
            return entry.writes;
        }

        let version = |address| work.version(address).expect("what is written is held");
        for plan in &work.moves {
            let access = &accesses[plan.access];
            let (Some(target), Some(Write::Put(value))) = (plan.target, access.write) else {
                continue;
            };
            let value = &arena[value];
            for (&chunk, part) in plan.chunks.iter().zip(session.layout.parts(value.len())) {
                entry.image(chunk, version(chunk), 1 + part.len(), |payload| {
                    payload[0] = Kind::Chunk as u8;
                    payload[1..].copy_from_slice(&value[part]);
                });
            }
            let manifest = (!plan.chunks.is_empty()).then(|| Manifest::encode(value, &plan.chunks));
            let (body, chunked) = (manifest.as_deref().unwrap_or(value), manifest.is_some());
            let in_place = access.found().filter(|found| found.address == target);
            let old = in_place.map_or_else(|| version(target), |found| found.version);
            entry.record(
                target,
                old,
                Record { table: access.table, key: &arena[access.key], body, chunked },
            );
        }
        for (&address, draft) in &work.drafts {
            entry.image(address, version(address), draft.bytes(), |out| {
                draft.encode(&work.bytes, out)
            });
        }
        for &(address, old) in &work.freed {
            entry.image(address, old, 0, |_| ());
        }
        for (&id, slab) in &work.slabs {
            let address = session.layout.descriptor(id);
            entry.image(address, version(address), slab.bytes(), |out| slab.encode(out));
        }
        entry.writes
    }
}

struct EntryWriter<'a> {
    batch: &'a mut Batch,
    placement: &'a Placement,
    writes: usize,
}

impl EntryWriter<'_> {
    #[inline]
    fn image(
        &mut self,
        address: Address,
        old: Version,
        bytes: usize,
        fill: impl FnOnce(&mut [u8]),
    ) {
        log::append(self.batch, address, old, bytes, fill);
        self.writes += self.placement.replicas(address).len();
    }

    #[inline(always)]
    fn record(&mut self, address: Address, old: Version, record: Record<'_>) {
        self.image(address, old, Record::bytes(record.key.len(), record.body.len()), |out| {
            record.write(out)
        });
    }
}
