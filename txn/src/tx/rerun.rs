//! Committing something other than what the body has written.
//!
//! A layer above may find something to be put right before its caller can go on. It discards the caller's writes,
//! makes its own, and *cuts the attempt short*: that commits whatever the body does, and the body then runs again.

use super::{RecordId, Status, Transaction, Write};
use crate::{Conflict, Error};

#[derive(Default)]
pub(super) struct Rerun {
    /// The deletes that commit even if the body fails.
    pub(super) lasting_deletes: Vec<RecordId>,
    pub(super) time_of_day_ns: Option<u64>,
}

impl Rerun {
    #[inline]
    pub(super) fn clear(&mut self) {
        self.lasting_deletes.clear();
        self.time_of_day_ns = None;
    }
}

impl Transaction {
    /// The time of day in nanoseconds since 1970. It stays what it was at the first call, also over attempts
    /// that are cut short, so that those come to an end.
    pub fn time_of_day_ns(&mut self) -> u64 {
        *self.rerun.time_of_day_ns.get_or_insert_with(|| self.coordinator.engine().time_of_day_ns())
    }

    /// Makes that `time_ns`.
    pub fn set_time_of_day(&mut self, time_ns: u64) {
        self.rerun.time_of_day_ns = Some(time_ns);
    }

    /// Whether it can be [cut short](Transaction::cut_short).
    pub fn can_run_again(&self) -> bool {
        !self.is_manual()
    }

    /// Whether it has neither failed nor been cut short, and has no call under way.
    pub fn can_go_on(&self) -> bool {
        matches!(self.status, Status::Idle)
    }

    /// Forgets all its writes but the deletes of rows that have expired.
    pub fn discard_writes(&mut self) {
        self.accesses.forget_writes();
        self.additions.clear();
        for &id in &self.rerun.lasting_deletes {
            self.accesses.write(id, Write::Delete).expect("they have fitted before");
        }
    }

    /// Ends the attempt with the writes that it has. Returns the error for the body, as every later call will.
    pub fn cut_short(&mut self) -> Error {
        assert!(self.can_run_again(), "nobody would run it again");
        if let Status::Idle = self.status {
            self.status = Status::CutShort;
        }
        Conflict::Changed.into()
    }

    /// For the end of an attempt: whether it was cut short. If so it can now commit.
    pub(super) fn take_up_if_cut_short(&mut self) -> bool {
        let is_cut_short = matches!(self.status, Status::CutShort);
        if is_cut_short {
            self.status = Status::Idle;
        }
        is_cut_short
    }

    /// For a body that has failed: leaves only what must commit all the same. Says whether there is any.
    pub(super) fn keep_only_lasting_writes(&mut self) -> bool {
        let has_some = self.can_go_on() && !self.rerun.lasting_deletes.is_empty();
        if has_some {
            self.discard_writes();
        }
        has_some
    }
}
