//! Where things are within a partition.
//!
//! ```text
//! | priority latch 64 B | catalog root | a descriptor for each slab | padding | slab | slab | ...
//! ```
//!
//! Only partition 0 uses the first two.

use std::ops::Range;

use pandora_control::{Geometry, PartitionId};

use crate::Address;
use crate::address::Class;

/// A slab, counted across all partitions.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct SlabId(pub(crate) u64);

pub(crate) struct Layout {
    pub(crate) geometry: Geometry,
    /// The largest class. Longer values are kept in chunks.
    pub(crate) largest: Class,
    /// Its class, which every root has, holds three of the longest keys.
    pub(crate) catalog_root: Address,
    slabs_per_partition: u64,
    /// How many slabs at the start of a partition the descriptors take up.
    header_slabs: u64,
}

impl Layout {
    pub(crate) const PRIORITY: Address = Address::new(0, Class(0));
    pub(crate) const DESCRIPTOR: Class = Class::of(192);

    pub(crate) fn new(geometry: Geometry) -> Layout {
        let largest = Class::of(geometry.slab_bytes as usize / 4);
        let catalog_root = Address::new(64, Class::of(4096).min(largest));
        let slabs_per_partition = geometry.partition_bytes / geometry.slab_bytes;
        let mut layout =
            Layout { geometry, largest, catalog_root, slabs_per_partition, header_slabs: 0 };
        layout.header_slabs =
            layout.descriptor_offset(slabs_per_partition).div_ceil(geometry.slab_bytes);
        layout
    }

    #[inline]
    fn descriptor_offset(&self, index: u64) -> u64 {
        64 + (self.catalog_root.class().bytes() + index as usize * Layout::DESCRIPTOR.bytes())
            as u64
    }

    /// The slabs of a partition that hold objects.
    pub(crate) fn slabs(&self, partition: PartitionId) -> Range<u64> {
        let first = u64::from(partition.0) * self.slabs_per_partition;
        first + self.header_slabs..first + self.slabs_per_partition
    }

    /// How many slabs of each partition hold objects.
    pub(crate) fn slab_count(&self) -> u64 {
        self.slabs_per_partition - self.header_slabs
    }

    /// Which of its partition's slabs this is.
    #[inline]
    pub(crate) fn rank_in_partition(&self, slab: SlabId) -> u64 {
        slab.0 & (self.slabs_per_partition - 1)
    }

    /// Descriptors lie one after another, in the order of their slabs.
    #[inline]
    pub(crate) fn descriptor(&self, slab: SlabId) -> Address {
        let index = self.rank_in_partition(slab);
        let partition_start = (slab.0 - index) * self.geometry.slab_bytes;
        Address::new(partition_start + self.descriptor_offset(index), Layout::DESCRIPTOR)
    }

    /// The slab of a descriptor.
    pub(crate) fn described_by(&self, descriptor: Address) -> SlabId {
        let within = descriptor.position() & (self.geometry.partition_bytes - 1);
        let first = (descriptor.position() - within) / self.geometry.slab_bytes;
        SlabId(first + (within - self.descriptor_offset(0)) / Layout::DESCRIPTOR.bytes() as u64)
    }

    #[inline]
    pub(crate) fn descriptor_of(&self, slot: Address) -> Address {
        self.descriptor(self.slab_of(slot))
    }

    #[inline]
    pub(crate) fn slab_of(&self, slot: Address) -> SlabId {
        SlabId(slot.position() >> self.geometry.slab_bytes.ilog2())
    }

    /// The positions of a slab's bytes.
    pub(crate) fn extent(&self, slab: SlabId) -> Range<u64> {
        slab.0 * self.geometry.slab_bytes..(slab.0 + 1) * self.geometry.slab_bytes
    }

    /// Which of its slab's slots this is.
    #[inline]
    pub(crate) fn index_of(&self, slot: Address) -> usize {
        (slot.position() & (self.geometry.slab_bytes - 1)) as usize / slot.class().bytes()
    }

    #[inline]
    pub(crate) fn slots(&self, class: Class) -> usize {
        self.geometry.slab_bytes as usize / class.bytes()
    }

    #[inline]
    pub(crate) fn slot(&self, slab: SlabId, class: Class, index: usize) -> Address {
        Address::new(slab.0 * self.geometry.slab_bytes + (index * class.bytes()) as u64, class)
    }

    /// The parts in which a value of `bytes` is stored, one to a chunk.
    pub(crate) fn parts(&self, bytes: usize) -> impl Iterator<Item = Range<usize>> + use<> {
        let most = self.largest.room() - 1;
        (0..bytes).step_by(most).map(move |start| start..bytes.min(start + most))
    }
}
