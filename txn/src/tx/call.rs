//! A call that its caller can cancel while it keeps the transaction.

use std::ops::{Deref, DerefMut};

use super::{Status, Transaction};
use crate::Result;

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
