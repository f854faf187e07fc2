//! Counters.

use std::ops::AddAssign;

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
