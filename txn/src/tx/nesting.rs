//! What it takes to tell that a transaction, run inside the body of another, keeps that one from ever
//! committing.

use std::collections::BTreeMap;

use super::{Access, Transaction, Write};
use crate::object::{Latch, Version};
use crate::{Address, TableId};

/// Stands for a running transaction in the latches that it takes.
#[derive(Clone, Copy, PartialEq)]
pub struct Owner(pub(super) Latch);

/// One change that a transaction has committed.
#[derive(Clone)]
pub struct Written {
    table: TableId,
    key: Vec<u8>,
    /// What it took the place of, unless it was an insert.
    replaced: Option<(Address, Version)>,
    /// Whether it was an insert or a delete.
    changes_count: bool,
}

fn stored(access: &Access) -> Option<(Address, Version)> {
    access.found().map(|found| (found.address, found.version))
}

impl Transaction {
    /// Who it is to those that meet its latches.
    #[inline]
    pub fn owner(&self) -> Owner {
        Owner(self.coordinator.latch())
    }

    /// What a transaction that has committed has changed.
    pub(super) fn written(&self) -> Vec<Written> {
        let changes = |access: &&Access| match access.write {
            Some(Write::Put(_)) => true,
            Some(Write::Delete) => access.found().is_some(),
            None => false,
        };
        let written = |access: &Access| Written {
            table: access.table,
            key: self.accesses.arena[access.key].into(),
            replaced: stored(access),
            changes_count: access.found().is_none() || matches!(access.write, Some(Write::Delete)),
        };
        self.accesses.iter().filter(changes).map(written).collect()
    }

    /// Whether it had read what one of `writes` then changed.
    pub fn is_invalidated_by(&self, writes: &[Written]) -> bool {
        let arena = &self.accesses.arena;
        let reads = self.accesses.iter().filter(|access| access.observed);
        let reads = reads.map(|access| ((access.table, &arena[access.key]), stored(access)));
        let rows = self.reads.scanned.rows().iter();
        let rows = rows
            .map(|row| ((row.table(arena), &arena[row.key()]), Some((row.address, row.version))));
        let reads: BTreeMap<_, _> = reads.chain(rows).collect();
        writes.iter().any(|write| match reads.get(&(write.table, &write.key[..])) {
            Some(&seen) => seen == write.replaced,
            None => {
                let mut gaps = self.reads.gaps.iter();
                write.changes_count && gaps.any(|gap| gap.has(write.table, &write.key, arena))
            }
        })
    }
}
