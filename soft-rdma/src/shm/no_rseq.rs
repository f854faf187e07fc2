//! Takes the place of `rseq.rs` on the targets for which no sequences have been written.

use std::sync::atomic::AtomicU64;

use pandora_rdma::WORD;

use crate::gate::Gate;

/// No thread here can run a sequence.
#[derive(Clone, Copy)]
pub(super) enum Thread {}

impl Thread {
    #[inline]
    pub(super) fn current() -> Option<Thread> {
        None
    }

    pub(super) fn write(self, _: &Gate, _: &[AtomicU64], _: &[[u8; WORD]]) -> usize {
        match self {}
    }

    pub(super) fn cas(self, _: &Gate, _: &AtomicU64, _: u64, _: u64) -> Option<u64> {
        match self {}
    }
}
