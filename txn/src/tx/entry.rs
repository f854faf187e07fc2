//! From a transaction's writes, and its plan for the index, to the images of its log entry.

use super::restructure::Move;
use super::{Accesses, State, Transaction, Write};
use crate::coordinator::{EntryWriter, WrittenEntry};
use crate::object::{Kind, Version};
use crate::record::{Manifest, Record};
use crate::{Address, TableId};

impl Transaction {
    #[inline]
    pub(super) fn write_entry(&mut self) -> WrittenEntry {
        let newest =
            if self.coordinator.is_archived() { self.newest_version() } else { Version(0) };
        let mut entry = self.coordinator.begin_entry(newest);
        let arena = &self.accesses.arena;
        for access in self.accesses.iter().filter(|access| !access.moves()) {
            if let (Some(Write::Put(value)), State::Found(found)) = (access.write, access.state) {
                assert!(found.latched, "a record is written under its latch");
                let key = &arena[access.key];
                let record =
                    Record { table: access.table, key, body: &arena[value], chunked: false };
                write_record(&mut entry, found.address, found.version, record);
            }
        }
        if self.plan.is_begun() {
            for moved in &self.plan.moves {
                write_moved(&mut entry, &self.accesses, moved);
            }
            self.edits.write_images(&mut entry);
            self.allocator.write_images(&mut entry);
            // An archive forgets the rows of a table when it is dropped.
            if entry.is_archived() && self.dropped_tree.is_none() {
                write_tombstones(&mut entry, &self.accesses);
            }
        }
        entry.finish()
    }

    /// The highest version of the records and leaves that it has found.
    #[inline]
    pub(super) fn newest_version(&self) -> Version {
        let records = self.accesses.iter().filter_map(|access| Some(access.found()?.version));
        records.chain(self.gaps.iter().map(|gap| gap.version)).max().unwrap_or_default()
    }
}

/// Names the keys that are deleted, since the image of a free slot does not.
fn write_tombstones(entry: &mut EntryWriter<'_>, accesses: &Accesses) {
    for access in accesses.iter().filter(|access| access.table != TableId::CATALOG) {
        if let (Some(Write::Delete), State::Found(_)) = (access.write, access.state) {
            let key = &accesses.arena[access.key];
            let record = Record { table: access.table, key, body: &[], chunked: false };
            entry.write_tombstone(Record::bytes(key.len(), 0), |payload| record.write(payload));
        }
    }
}

/// Adds the record of a move and its chunks, unless it is a delete.
fn write_moved(entry: &mut EntryWriter<'_>, accesses: &Accesses, moved: &Move) {
    let access = &accesses[moved.id];
    let (Some(target), Some(Write::Put(value))) = (moved.target, access.write) else { return };
    let value = &accesses.arena[value];
    for (&chunk, part) in moved.chunks.iter().zip(entry.layout().parts(value.len())) {
        entry.write_held(chunk, 1 + part.len(), |payload| {
            payload[0] = Kind::Chunk as u8;
            payload[1..].copy_from_slice(&value[part]);
        });
    }
    let chunked = !moved.chunks.is_empty();
    let manifest = chunked.then(|| Manifest::encode(value, &moved.chunks));
    let body = manifest.as_deref().unwrap_or(value);
    let old = match access.found() {
        Some(found) if found.address == target => found.version,
        _ => entry.held().version(target).expect("a slot that was claimed is held"),
    };
    let record = Record { table: access.table, key: accesses.key(moved.id), body, chunked };
    write_record(entry, target, old, record);
}

#[inline(always)]
fn write_record(entry: &mut EntryWriter<'_>, address: Address, old: Version, record: Record<'_>) {
    let bytes = Record::bytes(record.key.len(), record.body.len());
    entry.write(address, old, bytes, |payload| record.write(payload));
}
