//! Whether a transaction is in a call or has failed, and why.

use std::ops::{Deref, DerefMut};

use super::RecordId;
use super::Transaction;
use crate::object::Latch;
use crate::{Address, Conflict, Error, Result};

pub(super) enum Status {
    /// Between calls.
    Idle,
    /// In a call. A later call that finds this knows that the earlier was cancelled.
    InCall,
    /// It is to commit as it is, and then run again. Every later call fails.
    CutShort,
    /// Aborted. Every later call fails in the same way.
    Failed(Error, Cause),
}

/// Why there was a conflict, which tells what to do about it. The last three are all
/// [`Conflict::Reconfigured`] to the caller.
#[derive(Clone, Copy)]
pub(super) enum Cause {
    /// Another transaction got there first. A key is *hot* if a writer that had to wait has then lost its
    /// read of it. This has its hash.
    Lost { hot_key: Option<u64> },
    /// The latch of `address` stayed held.
    Blocked { address: Address, holder: Latch },
    /// A barrier or an eviction ended it.
    Cluster,
    /// It aborted in order to have room made for it, and that was done.
    RoomMade,
    /// It ran on a snapshot unasked, and needed what that could not give.
    LeftSnapshot,
}

impl Transaction {
    #[inline]
    pub(super) fn check_alive(&mut self) -> Result<()> {
        if let Status::Idle = self.status { Ok(()) } else { Err(self.failure()) }
    }

    #[cold]
    fn failure(&mut self) -> Error {
        const CANCELLED: &str = "a call on this transaction was cancelled, which aborted it";
        match &self.status {
            Status::Failed(error, _) => error.clone(),
            Status::CutShort => Conflict::Changed.into(),
            Status::Idle | Status::InCall => self.fail(Error::Usage(CANCELLED.into())),
        }
    }

    /// Begins a call that uses the network.
    #[inline]
    pub(super) fn enter(&mut self) -> Result<()> {
        self.check_alive()?;
        self.status = Status::InCall;
        Ok(())
    }

    /// Ends such a call. If it failed, so has the transaction.
    #[inline]
    pub(super) fn leave<T>(&mut self, result: Result<T>) -> Result<T> {
        if let Status::InCall = self.status {
            self.status = Status::Idle;
        }
        result.map_err(|error| self.fail(error))
    }

    /// Aborts, unless it has already, and returns the error that it fails with.
    #[cold]
    pub(super) fn fail(&mut self, error: Error) -> Error {
        match error {
            Error::Conflict(Conflict::Reconfigured) if self.coordinator.is_rolled_back() => {
                self.fail_for(Cause::Cluster, Error::RolledBack)
            }
            Error::Conflict(Conflict::Reconfigured) => self.fail_for(Cause::Cluster, error),
            _ => self.fail_for(Cause::Lost { hot_key: None }, error),
        }
    }

    /// The same where the cause is known. It releases the latches now, and not when it is dropped.
    #[cold]
    pub(super) fn fail_for(&mut self, cause: Cause, error: Error) -> Error {
        if let Status::Failed(earlier, _) = &self.status {
            return earlier.clone();
        }
        if let Error::Conflict(conflict) = error {
            self.coordinator.stats.conflicts += 1;
            self.lane().meter.count_conflict(conflict);
        }
        self.coordinator.abort();
        self.status = Status::Failed(error.clone(), cause);
        error
    }

    /// Aborts, because its read of the key with the hash `key` no longer holds.
    #[cold]
    pub(super) fn lose(&mut self, key: u64, conflict: Conflict) -> Error {
        if let Some(id) = self.accesses.ids().find(|&id| self.accesses[id].hash == key) {
            self.count_wait(id);
        }
        // One that only reads must make no other reader wait.
        let is_hot = !self.coordinator.waited().is_zero() && !self.only_reads();
        self.fail_for(Cause::Lost { hot_key: is_hot.then_some(key) }, conflict.into())
    }

    /// Counts a key towards the hot keys that the process reports.
    pub(super) fn count_wait(&self, id: RecordId) {
        self.lane().meter.count_wait(self.accesses[id].table, self.accesses.key(id));
    }

    /// Aborts, because it may wait no longer for the latch that `owner` has on `address`.
    #[cold]
    pub(super) fn give_up_on(&mut self, address: Address, owner: Latch) -> Error {
        let holder = self.coordinator.holder(owner, address);
        self.fail_for(Cause::Blocked { address, holder }, self.coordinator.give_up_on(owner))
    }

    /// Why a transaction has ended in a conflict.
    pub(super) fn cause(&self) -> Cause {
        match self.status {
            Status::Failed(_, cause) => cause,
            _ => unreachable!("a conflict aborts its transaction"),
        }
    }

    /// Aborts, for a caller that has made only some of the writes which belong together.
    #[cold]
    pub fn abort_with(&mut self, error: Error) -> Error {
        if let Status::Idle = self.status { self.fail(error) } else { error }
    }

    /// Aborts if `error` can have come from a round that was run on the coordinator directly, after
    /// which no other round is possible.
    pub(crate) fn note_error(&mut self, error: &Error) {
        let is_fatal = matches!(error, Error::Conflict(_) | Error::Unavailable(_));
        if is_fatal && !matches!(self.status, Status::Failed(..)) {
            self.fail(error.clone());
        }
    }
}

/// A transaction in a call. If this is dropped before [`Transaction::leave`], the call was cancelled.
/// The latches then go at once, since the caller may keep the dead transaction for any time.
pub(super) struct Call<'a>(&'a mut Transaction);

impl<'a> Call<'a> {
    #[inline]
    pub(super) fn enter(tx: &'a mut Transaction) -> Result<Call<'a>> {
        tx.enter()?;
        Ok(Call(tx))
    }
}

impl Drop for Call<'_> {
    #[inline]
    fn drop(&mut self) {
        if let Status::InCall = self.0.status {
            self.0.coordinator.abort();
        }
    }
}

impl Deref for Call<'_> {
    type Target = Transaction;

    #[inline]
    fn deref(&self) -> &Transaction {
        self.0
    }
}

impl DerefMut for Call<'_> {
    #[inline]
    fn deref_mut(&mut self) -> &mut Transaction {
        self.0
    }
}
