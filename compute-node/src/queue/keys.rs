//! The rows of a queue, which is one table. This is a stored format.
//!
//! ```text
//! | 0 | stamp 8 | random 8 |       ->  | failures 1 | message |     a message that waits
//! | 0 | 255 | due 8 | random 8 |   ->  | failures 1 | message |     one that is delayed or claimed until then
//! | 1 | stamp 8 | random 8 |       ->  | failures 1 | message |     one that has been set aside
//! | 2 | producer's name |          ->  | sequence 8 |               the last that a producer has pushed
//! ```
//!
//! No stamp begins with 255. So the messages that wait and those that are due make one range, which ends before
//! the first that is not due.

use std::ops::Bound;

use pandora_txn::{Bounds, Transaction};
use smallvec::{SmallVec, smallvec};

use crate::dynamic::KeySpan;

const DELAYED: u8 = u8::MAX;

pub(super) type MessageKey = SmallVec<[u8; 24]>;

/// The first byte of a key.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Section {
    Waiting = 0,
    Failed = 1,
    Producers = 2,
}

impl Section {
    pub(crate) fn span(self) -> KeySpan {
        (Bound::Included(vec![self as u8]), Bound::Excluded(vec![self as u8 + 1]))
    }

    /// Its messages that have never been delayed.
    pub(super) fn prompt(self) -> Bounds {
        Bounds { low: vec![self as u8], high: Some(vec![self as u8, DELAYED]) }
    }

    /// Those that have been, and are due by `now_ns`.
    pub(super) fn due(self, now_ns: u64) -> Bounds {
        Bounds { low: vec![self as u8, DELAYED], ..self.ready(now_ns) }
    }

    /// Both.
    pub(super) fn ready(self, now_ns: u64) -> Bounds {
        let end = [&[self as u8, DELAYED][..], &now_ns.saturating_add(1).to_be_bytes()].concat();
        Bounds { low: vec![self as u8], high: Some(end) }
    }

    pub(super) fn key_due_at(self, due_ns: u64, tx: &mut Transaction) -> MessageKey {
        finish(smallvec![self as u8, DELAYED], due_ns, tx)
    }

    /// The key here of a message that has `key` in another section. It keeps its place, if it has one.
    pub(super) fn key_from(self, key: &[u8], tx: &mut Transaction) -> MessageKey {
        match key {
            [_, DELAYED, ..] => finish(smallvec![self as u8], tx.engine().next_stamp(), tx),
            _ => std::iter::once(self as u8).chain(key.iter().copied().skip(1)).collect(),
        }
    }
}

fn finish(mut key: MessageKey, time: u64, tx: &mut Transaction) -> MessageKey {
    key.extend_from_slice(&time.to_be_bytes());
    key.extend_from_slice(&tx.random().to_be_bytes());
    key
}

pub(super) fn producer_key(producer: &str) -> Vec<u8> {
    [&[Section::Producers as u8], producer.as_bytes()].concat()
}

pub(super) fn failures(row: &[u8]) -> u8 {
    row.first().copied().unwrap_or(0)
}

pub(super) fn message(row: &[u8]) -> &[u8] {
    row.get(1..).unwrap_or_default()
}

/// A row with one more failure, which is no larger.
pub(super) fn with_failure(row: &[u8]) -> Vec<u8> {
    [&[failures(row).saturating_add(1)], message(row)].concat()
}
