//! Ending the use of a database, and hearing whether all of it was kept.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use pandora_control::io::spawn;
use pandora_txn::Notifier;
use parking_lot::Mutex;

use crate::runtime::Runtime;
use crate::{Db, Error, Result};

impl Db {
    /// Closes this handle and its clones, whose later calls fail. It succeeds only if every commit that was
    /// acknowledged is on disk, and otherwise says what is not. Dropping the last handle of [`Db::open`] does
    /// the same work, but can only log a failure.
    ///
    /// It waits for as long as the disk gets further, however slowly. After [`Db::connect`] it is a last
    /// [`Db::sync`]. A database that has never had a disk has nothing to wait for.
    ///
    /// ```
    /// # fn main() -> pandora::Result<()> {
    /// # let folder = tempfile::tempdir().unwrap();
    /// # let path = folder.path().join("shop.pandora");
    /// let db = pandora::Options::new().sync_commits(false).open(&path)?;
    /// let stock = db.table::<str, u64>("stock")?;
    /// db.transact(|tx| tx.put(&stock, "apple", &10))?;
    /// db.close()?;
    /// # Ok(()) }
    /// ```
    pub fn close(self) -> Result<()> {
        let (ended, runtime) = self.block_on(self.end_calls())?;
        runtime.map_or(Ok(()), Runtime::close).and(ended)
    }

    /// [`Db::close`] for async code.
    pub async fn close_async(self) -> Result<()> {
        let (ended, runtime) = self.end_calls().await?;
        let Some(runtime) = runtime else { return ended };
        on_a_thread(|| runtime.close()).await.and(ended)
    }

    /// Returns whether what was written is safe as far as the cluster goes, and what is left to stop.
    async fn end_calls(&self) -> Result<(Result<()>, Option<Runtime>)> {
        let closed = Error::Usage("the database has been closed".into());
        let engine = self.engine();
        engine.lane()?;
        if self.0.is_closed.swap(true, Ordering::AcqRel) {
            return Err(closed);
        }
        let ended = engine.finish_writing(&closed).await;
        engine.shut_with(&closed);
        Ok((ended, self.0.runtime.lock().take()))
    }
}

/// Runs `work`, which blocks, without holding up the executor, unless there is no thread to be had.
async fn on_a_thread(work: impl FnOnce() -> Result<()> + Send + 'static) -> Result<()> {
    let shared = Arc::new((Mutex::new(Some(work)), Mutex::new(None), Notifier::default()));
    let theirs = shared.clone();
    let run = move || {
        let (work, outcome, done) = &*theirs;
        let work = work.lock().take().expect("it runs once");
        *outcome.lock() = Some(work());
        done.ring();
    };
    if spawn("pandora-close", run.clone()).is_err() {
        run();
    }
    let (_, outcome, done) = &*shared;
    done.heard().await;
    outcome.lock().take().expect("it has rung")
}
