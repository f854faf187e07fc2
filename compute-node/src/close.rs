//! Ending the use of a database, and hearing whether all of it was kept.

use std::sync::atomic::Ordering;

use crate::errand::Errand;
use crate::runtime::Runtime;
use crate::{Db, Error, Result};

impl Db {
    /// Closes this handle and its clones, whose later calls fail. It succeeds only if every commit that was
    /// acknowledged is on disk, and otherwise says what is not. Dropping the last handle of [`Db::open`] does
    /// the same work, but can only log a failure.
    ///
    /// It waits for as long as the disk gets further, however slowly. After [`Db::connect`] or
    /// [`Db::open_shared`] it is a last [`Db::sync`]. A database that has never had a disk has nothing to wait for.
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
        Errand::start(|| runtime.close()).outcome().await.and(ended)
    }

    /// Returns whether what was written is safe as far as the cluster goes, and what is left to stop.
    async fn end_calls(&self) -> Result<(Result<()>, Option<Runtime>)> {
        self.engine().lane()?;
        if self.0.is_closed.swap(true, Ordering::SeqCst) {
            return Err(closed());
        }
        let db = self.current();
        let ended = db.engine().finish_writing(&closed()).await;
        let ended = ended.or_else(|error| if self.outlasts(&error) { Ok(()) } else { Err(error) });
        db.engine().shut_with(&closed());
        Ok((ended, db.0.runtime.lock().take()))
    }
}

pub(crate) fn closed() -> Error {
    Error::Usage("the database has been closed".into())
}
