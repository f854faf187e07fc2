//! Counters.

use std::ops::AddAssign;

use pandora_rdma::{Batch, VERB_BYTES, WORD};

use crate::Conflict;

macro_rules! counters {
    ($(#[$doc:meta])* $name:ident { $($(#[$field_doc:meta])* $field:ident: $kind:ty,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        #[non_exhaustive]
        pub struct $name {
            $($(#[$field_doc])* pub $field: $kind,)*
        }

        impl AddAssign for $name {
            #[inline]
            fn add_assign(&mut self, other: $name) {
                $(self.$field += other.$field;)*
            }
        }
    };
}

counters! {
    /// What a process has done since it connected, the library's own transactions included.
    Stats {
        /// Transactions committed.
        commits: u64,
        /// Attempts aborted by a conflict.
        conflicts: u64,
        /// Latches taken over from dead processes.
        steals: u64,
        /// READs, WRITEs and CASes, counted to each transaction's last unlatch.
        verbs: u64,
        /// The bytes that those carried, there and back, with 9 for each one's header.
        bytes: u64,
        /// Round trips, counted to each transaction's answer.
        round_trips: u64,
        /// Keys whose address was cached.
        cache_hits: u64,
        /// Keys whose address was not.
        cache_misses: u64,
        /// Times that the process was evicted and joined again.
        rejoins: u64,
    }
}

counters! {
    /// What some transactions cost, over all their attempts.
    Cost {
        /// Times that a transaction was begun.
        attempts: u64,
        /// Round trips, counted to the answer.
        round_trips: u64,
        /// READs, WRITEs and CASes, counted to the last unlatch.
        verbs: u64,
        /// The bytes that those carried, there and back, with 9 for each one's header.
        bytes: u64,
        /// Why attempts were aborted.
        conflicts: Conflicts,
    }
}

counters! {
    /// Aborted attempts, by [`Conflict`].
    Conflicts {
        /// [`Conflict::Latched`] and [`Conflict::TimedOut`].
        latched: u64,
        /// [`Conflict::Changed`].
        changed: u64,
        /// [`Conflict::Phantom`].
        phantom: u64,
        /// [`Conflict::Reconfigured`].
        reconfigured: u64,
    }
}

/// Some verbs, and the bytes that they carry.
#[derive(Clone, Copy, Default)]
pub(crate) struct Traffic {
    pub(crate) verbs: u64,
    pub(crate) bytes: u64,
}

impl Traffic {
    #[inline]
    pub(crate) fn of(batch: &Batch) -> Traffic {
        Traffic { verbs: batch.verbs().len() as u64, bytes: batch.wire_bytes() }
    }

    #[inline]
    pub(crate) fn of_unlatches(count: usize) -> Traffic {
        Traffic { verbs: count as u64, bytes: (count * (VERB_BYTES + WORD)) as u64 }
    }
}

macro_rules! count_traffic {
    ($($name:ident)*) => {$(
        impl $name {
            #[inline]
            pub(crate) fn count(&mut self, traffic: Traffic) {
                self.verbs += traffic.verbs;
                self.bytes += traffic.bytes;
            }
        }
    )*};
}

count_traffic!(Traffic Stats Cost);

impl Stats {
    #[inline]
    pub(crate) fn traffic(&self) -> Traffic {
        Traffic { verbs: self.verbs, bytes: self.bytes }
    }
}

impl Conflicts {
    /// All of them.
    pub fn total(&self) -> u64 {
        self.latched + self.changed + self.phantom + self.reconfigured
    }

    pub(crate) fn count(&mut self, conflict: Conflict) {
        *match conflict {
            Conflict::Latched | Conflict::TimedOut(_) => &mut self.latched,
            Conflict::Changed => &mut self.changed,
            Conflict::Phantom => &mut self.phantom,
            Conflict::Reconfigured => &mut self.reconfigured,
        } += 1;
    }
}
