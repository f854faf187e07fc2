//! What a binding for another language needs of handles, transactions and the executor.

use std::time::Duration;

use pandora_txn::{Owner, catalog};

use crate::{AsyncTx, Db, Result, runtime};

/// [`Db::block_on`] that leaves each turn between two polls to `around`, which must call it once, and hears
/// whether it may sleep. No sleep is longer than `longest`. An error from `around` cancels the future.
pub fn block_on_with<F: Future, E>(
    db: &Db,
    future: F,
    longest: Duration,
    around: impl FnMut(&mut (dyn FnMut() + Send), bool) -> Result<(), E>,
) -> Result<F::Output, E> {
    runtime::block_on_with(db.engine().any_lane(), future, longest, around)
}

/// Whether `db` was made before a fork, and so is of no use in this process.
#[inline]
pub fn is_forked(db: &Db) -> bool {
    db.engine().is_forked()
}

/// Whether `db` has been rolled back, and does not go on by itself.
pub fn is_dead(db: &Db) -> bool {
    !is_forked(db) && !db.goes_on() && db.engine().is_rolled_back()
}

/// Lets `db` use the handles of tables that were opened under an earlier host of its folder.
pub fn adopt_tables(db: &Db) -> Result<()> {
    db.block_on(catalog::inherit(db.engine()))
}

/// What [`Retries::run`](super::Retries::run) wants to know of `tx`.
#[inline]
pub fn owner(tx: &AsyncTx) -> Owner {
    tx.inner.owner()
}

/// Takes the transaction that a body has been lent. It must be assigned back before the body returns.
pub fn move_out(tx: &mut AsyncTx) -> AsyncTx {
    AsyncTx { inner: tx.inner.move_out(), db: tx.db.take(), chores: tx.chores.take() }
}
