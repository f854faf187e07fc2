//! From a transaction's writes, and its plan for the index, to the images of its log entry.

use pandora_marks::planted;

use super::restructure::Move;
use super::{Access, Accesses, Found, State, Transaction, Write};
use crate::alloc::find_image_room;
use crate::arena::Arena;
use crate::coordinator::{Backoff, EntryWriter, Old, WrittenEntry};
use crate::object::{Kind, Version};
use crate::record::{Manifest, Record};
use crate::setback::Setback;
use crate::{Boxed, Result, TableId};

impl Transaction {
    /// For an entry that has saved old images: writes it again until each has room, or is marked as lost.
    pub(super) fn settle_images(
        &mut self,
        mut entry: WrittenEntry,
    ) -> Boxed<'_, Result<WrittenEntry, Setback>> {
        Box::pin(async move {
            let mut backoff = Backoff::default();
            loop {
                if let Some(shortfall) = self.coordinator.shortfall() {
                    if self.coordinator.has_log_for(shortfall.total_bytes) {
                        find_image_room(&mut self.coordinator, shortfall, &mut backoff).await?;
                    } else {
                        self.coordinator.lose_images();
                    }
                } else if self.coordinator.is_saving() && !self.coordinator.has_log_for(0) {
                    self.coordinator.lose_images();
                } else {
                    return Ok(entry);
                }
                entry = self.write_entry();
            }
        })
    }

    /// Call [`Transaction::settle_images`] after this, if the coordinator has any to settle.
    #[inline]
    pub(super) fn write_entry(&mut self) -> WrittenEntry {
        let newest =
            if self.coordinator.is_archived() { self.newest_version() } else { Version(0) };
        let mut entry = self.coordinator.begin_entry(newest);
        let arena = &self.accesses.arena;
        for access in self.accesses.iter().filter(|access| !access.moves()) {
            if let (Some(Write::Put(value)), State::Found(found)) = (access.write, access.state) {
                let may_write = found.latched || planted!("log-before-latching");
                assert!(may_write, "a record is written under its latch");
                let key = &arena[access.key];
                let body = &self.accesses.written[value];
                let record = Record { table: access.table, key, body, chunked: false };
                rewrite(&mut entry, arena, access, found, Some(record));
            }
        }
        if self.plan.is_begun() {
            for moved in &self.plan.moves {
                write_moved(&mut entry, &self.accesses, moved);
            }
            self.edits.write_images(&mut entry);
            self.allocator.write_images(&mut entry);
            // An archive forgets the rows of a table when it is dropped.
            if entry.is_archived() && self.trees.dropped.is_none() {
                write_tombstones(&mut entry, &self.accesses);
            }
        }
        entry.finish()
    }

    /// The highest version of the records and leaves that it has found.
    #[inline]
    pub(super) fn newest_version(&self) -> Version {
        let counts = |access: &&Access| access.write.is_some() || !planted!("stamp-ignores-reads");
        let accesses = self.accesses.iter().filter(counts);
        let records = accesses.filter_map(|access| Some(access.found()?.version));
        let rows = self.reads.scanned.rows().iter().map(|row| row.version);
        records
            .chain(rows)
            .chain(self.reads.gaps.iter().map(|gap| gap.version))
            .max()
            .unwrap_or_default()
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

/// Adds the record of a move and its chunks, unless it is a delete, and frees the record that it leaves.
fn write_moved(entry: &mut EntryWriter<'_>, accesses: &Accesses, moved: &Move) {
    let access = &accesses[moved.id];
    if let Some(found) = access.found().filter(|found| Some(found.address) != moved.target) {
        rewrite(entry, &accesses.arena, access, found, None);
    }
    let (Some(target), Some(Write::Put(value))) = (moved.target, access.write) else { return };
    let value = &accesses.written[value];
    for (&chunk, part) in moved.chunks.iter().zip(entry.layout().parts(value.len())) {
        entry.write_held(chunk, 1 + part.len(), |payload| {
            payload[0] = Kind::Chunk as u8;
            payload[1..].copy_from_slice(&value[part]);
        });
    }
    let chunked = !moved.chunks.is_empty();
    let manifest = chunked.then(|| Manifest::encode(value, &moved.chunks));
    let body = manifest.as_deref().unwrap_or(value);
    let record = Record { table: access.table, key: accesses.key(moved.id), body, chunked };
    match access.found() {
        Some(found) if found.address == target => {
            rewrite(entry, &accesses.arena, access, found, Some(record));
        }
        _ => entry.write_held(target, record.size(), |payload| record.write(payload)),
    }
}

/// Adds the next image of a record that was `found`, which is `new` or else free.
#[inline(always)]
fn rewrite(
    entry: &mut EntryWriter<'_>,
    arena: &Arena,
    access: &Access,
    found: Found,
    new: Option<Record<'_>>,
) {
    let body = found.manifest.or(found.value).expect("a record that was found has a body");
    let old_bytes = Record::bytes(access.key.len as usize, body.len as usize);
    let fill_old = |payload: &mut [u8]| {
        let chunked = found.manifest.is_some();
        Record { table: access.table, key: &arena[access.key], body: &arena[body], chunked }
            .write(payload);
    };
    let fill = |payload: &mut [u8]| new.iter().for_each(|record| record.write(payload));
    let old = Old { version: found.version, lineage: found.lineage };
    entry.write(found.address, old, (old_bytes, fill_old), (new.map_or(0, |it| it.size()), fill));
}
