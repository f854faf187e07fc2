//! Which release a stored view belongs to.

use std::cmp::Ordering;
use std::sync::LazyLock;

use pandora_control::{ClusterId, View};

use crate::store::format;

/// What the `view` znode holds.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Holds {
    Nothing,
    /// An earlier release's view. The path is that release's until this one replaces the view.
    OlderView,
    CurrentView,
    /// A later release's view, or damage. Loading it will say which.
    Unreadable,
}

impl Holds {
    /// Judges by the first bytes of a stored view.
    pub(super) fn judge(bytes: &[u8]) -> Holds {
        match in_header(bytes).map(|version| version.cmp(&current())) {
            Some(Ordering::Less) => Holds::OlderView,
            Some(Ordering::Equal) => Holds::CurrentView,
            Some(Ordering::Greater) | None => Holds::Unreadable,
        }
    }

    /// Whether this release may mark the path with its secret, and close it to others.
    pub(super) fn is_ours_to_mark(self) -> bool {
        matches!(self, Holds::Nothing | Holds::CurrentView)
    }
}

/// The version of the views that this release writes.
pub(super) fn current() -> u32 {
    static CURRENT: LazyLock<Option<u32>> =
        LazyLock::new(|| in_header(&format::encode(&View::new(ClusterId(0), 1))));
    CURRENT.expect("an encoded view has a header")
}

fn in_header(bytes: &[u8]) -> Option<u32> {
    Some(u32::from_le_bytes(*bytes.strip_prefix(b"PANDVIEW")?.first_chunk()?))
}
