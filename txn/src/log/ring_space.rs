//! Handing out the positions of a process's ring to its lanes, without a lock.

use std::collections::VecDeque;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

use pandora_control::{Attachment, MAX_ARCHIVES};
use pandora_marks::planted;
use parking_lot::Mutex;

use super::{Receipt, Ring};
use crate::object::Version;

const NONE: u64 = u64::MAX;

/// Which part of a ring may be written.
///
/// An entry may begin only where the largest would fit, so small entries never keep out a large one.
pub(crate) struct RingSpace {
    pub(crate) ring: Ring,
    /// The position of the next entry.
    next: Padded,
    /// Entries may begin below this as far as the archives go. It is zero until each has given leave.
    credit_end: AtomicU64,
    /// The same as far as entries that are not yet applied go, when that was last worked out.
    window_end: AtomicU64,
    /// For each lane, no more than the position of its oldest entry that is not applied, or [`NONE`].
    oldest: Box<[Padded]>,
    /// The latest receipt from each desk.
    receipts: Mutex<[Option<Receipt>; MAX_ARCHIVES]>,
}

/// What some receipts have shown.
#[derive(Default)]
pub(crate) struct News {
    /// The highest stamp in them.
    pub(crate) stamp: Version,
    /// Whether one is new only in its stamp, which is how an archive says that its disk has got further.
    pub(crate) has_disk_moved: bool,
}

#[repr(align(128))]
struct Padded(AtomicU64);

/// One lane's side of a [`RingSpace`].
#[derive(Default)]
pub(crate) struct RingLane {
    /// The positions of its entries that are not applied, ascending.
    unapplied: VecDeque<u64>,
    /// The tail that it last wrote.
    pub(crate) tail: u64,
}

impl RingLane {
    /// The position of its oldest entry that is not applied.
    #[inline]
    pub(crate) fn oldest(&self) -> Option<u64> {
        self.unapplied.front().copied()
    }
}

impl RingSpace {
    pub(crate) fn new(ring: Ring, lanes: usize) -> RingSpace {
        RingSpace {
            next: Padded(AtomicU64::new(0)),
            credit_end: AtomicU64::new(0),
            window_end: AtomicU64::new(0),
            oldest: (0..lanes).map(|_| Padded(AtomicU64::new(NONE))).collect(),
            receipts: Mutex::default(),
            ring,
        }
    }

    /// Takes in the `receipts` of the `attached` archives.
    pub(crate) fn hear(&self, receipts: &[u8], attached: &[Attachment]) -> News {
        let mut credit_end = u64::MAX;
        let mut news = News::default();
        for archive in attached {
            let Some(receipt) = self.ring.receipt(receipts, archive) else { return news };
            let last_start = receipt.read_to + self.ring.bytes() - self.ring.largest_entry();
            credit_end = credit_end.min(last_start + 1);
            news.stamp = news.stamp.max(receipt.stamp);
            let last = self.receipts.lock()[usize::from(archive.desk)].replace(receipt);
            news.has_disk_moved |= last.is_some_and(|last| {
                last.stamp < receipt.stamp && Receipt { stamp: receipt.stamp, ..last } == receipt
            });
        }
        if planted!("unread-log-reused") {
            credit_end = u64::MAX;
        }
        self.credit_end.fetch_max(credit_end, Relaxed);
        news
    }

    /// Whether every archive sweeps this log.
    pub(crate) fn has_leave(&self) -> bool {
        self.credit_end.load(Relaxed) > 0
    }

    /// Whether the archives have read enough to make room for another entry.
    pub(crate) fn has_credit(&self) -> bool {
        self.next.0.load(Relaxed) < self.credit_end.load(Relaxed)
    }

    /// Takes room for an entry of the lane at `index`, if there is any now.
    #[inline]
    pub(crate) fn take(&self, index: usize, lane: &mut RingLane, entry_bytes: u64) -> Option<u64> {
        assert!(entry_bytes <= self.ring.largest_entry(), "a larger entry is spilled");
        let mut position = self.next.0.load(Acquire);
        // Whoever sees that the position is taken also sees this.
        self.oldest[index].0.store(lane.oldest().unwrap_or(position), Relaxed);
        while position < self.credit_end.load(Relaxed) && self.is_in_window(position) {
            match self.next.0.compare_exchange(position, position + entry_bytes, AcqRel, Acquire) {
                Ok(_) => {
                    lane.unapplied.push_back(position);
                    return Some(position);
                }
                Err(now) => position = now,
            }
        }
        self.publish(index, lane);
        None
    }

    #[inline]
    fn is_in_window(&self, position: u64) -> bool {
        position < self.window_end.load(Acquire) || position < self.move_window()
    }

    #[cold]
    fn move_window(&self) -> u64 {
        let next = self.next.0.load(Acquire);
        let oldest = self.oldest.iter().map(|lane| lane.0.load(Acquire)).fold(next, u64::min);
        let end = oldest + self.ring.window() + 1;
        self.window_end.fetch_max(end, AcqRel).max(end)
    }

    /// Notes that the entry at `position` has been applied everywhere.
    #[inline]
    pub(crate) fn give_back(&self, index: usize, lane: &mut RingLane, position: u64) {
        let at = lane.unapplied.iter().position(|&taken| taken == position);
        lane.unapplied.remove(at.expect("a position is given back once"));
        self.publish(index, lane);
    }

    #[inline]
    fn publish(&self, index: usize, lane: &RingLane) {
        self.oldest[index].0.store(lane.oldest().unwrap_or(NONE), Release);
    }
}
