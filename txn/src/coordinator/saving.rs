//! Where one transaction saves the old images that snapshots can see.

use pandora_marks::mark;
use parking_lot::Mutex;

use super::{Coordinator, WrittenEntry};
use crate::Address;
use crate::address::Class;
use crate::image_room::ImageRoom;
use crate::object::HEADER_BYTES;

/// What a transaction does with an old image for which its process has no room.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Policy {
    /// It leaves the entry unfinished, to be written again when there is room.
    #[default]
    Insist,
    /// It marks the image as lost.
    MakeDo,
    /// It marks every image as lost, and looks for no room.
    LoseAll,
}

#[derive(Default)]
pub(super) struct Saving {
    pub(super) policy: Policy,
    /// The room that it has taken for each image, in order, with its size. An entry that is written
    /// again finds it here.
    slots: Vec<Option<(Address, usize)>>,
    /// How many images the latest entry has had to save.
    count: usize,
    /// What it has found no room for.
    shortfall: Shortfall,
}

/// The saved images that an entry has no room for.
#[derive(Clone, Copy, Default)]
pub(crate) struct Shortfall {
    pub(crate) total_bytes: u64,
    pub(crate) largest_bytes: u64,
}

impl Saving {
    #[inline]
    pub(super) fn clear(&mut self) {
        self.policy = Policy::Insist;
        self.slots.clear();
    }

    #[inline]
    pub(super) fn begin_entry(&mut self) {
        self.count = 0;
        self.shortfall = Shortfall::default();
    }

    /// Where the entry's next saved image goes, which has `payload_bytes`.
    pub(super) fn place(
        &mut self,
        room: &Mutex<ImageRoom>,
        payload_bytes: usize,
    ) -> Option<Address> {
        if self.policy == Policy::LoseAll {
            return None;
        }
        let bytes = HEADER_BYTES + payload_bytes;
        if self.count == self.slots.len() {
            self.slots.push(None);
        }
        let slot = &mut self.slots[self.count];
        self.count += 1;
        if slot.is_none_or(|(_, room_bytes)| room_bytes < bytes) {
            *slot = room.lock().take(bytes).map(|address| (address, bytes));
        }
        if slot.is_none() && self.policy == Policy::Insist {
            let bytes = Class::of(bytes).bytes() as u64;
            self.shortfall.total_bytes += bytes;
            self.shortfall.largest_bytes = self.shortfall.largest_bytes.max(bytes);
        }
        slot.map(|(address, _)| address)
    }
}

impl Coordinator {
    /// Whether the entry that has just been written has had old images to save.
    #[inline]
    pub(crate) fn is_saving(&self) -> bool {
        self.saving.count > 0
    }

    /// Whether that entry can be logged as far as its saved images go, with no further look.
    #[inline]
    pub(crate) fn has_settled_images(&self, entry: &WrittenEntry) -> bool {
        !self.is_saving() || (self.shortfall().is_none() && !self.spills(entry))
    }

    /// What that entry has found no room for. It must not be logged unless this is `None`.
    #[inline]
    pub(crate) fn shortfall(&self) -> Option<Shortfall> {
        Some(self.saving.shortfall).filter(|shortfall| shortfall.total_bytes > 0)
    }

    /// From now on, marks as lost the old images for which there is no room.
    pub(crate) fn make_do(&mut self) {
        mark!("no-room-for-saved-image");
        self.saving.policy = Policy::MakeDo;
    }

    /// Undoes [`Coordinator::lose_images`].
    pub(crate) fn keep_images(&mut self) {
        self.saving.policy = Policy::Insist;
    }

    /// From now on, marks all old images as lost.
    pub(crate) fn lose_images(&mut self) {
        self.saving.policy = Policy::LoseAll;
    }
}
