//! A handle that goes on when its folder's host has gone, because all that it has acknowledged is on disk.
//!
//! It stands in front of a line of ordinary handles, one for each host, of which all but the last are rolled back.
//! A call picks one and stays with it. Otherwise it could commit in one cluster, and take the sync of the next
//! for proof.

use std::sync::OnceLock;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::Mutex;

use crate::close::closed;
use crate::errand::Errand;
use crate::{Db, Error, Result};

pub(crate) struct Succession {
    first: Tenure,
    /// The latest search for a host. There is one at a time, which all callers share.
    search: Mutex<Option<Errand<Result<()>>>>,
}

struct Tenure {
    db: Db,
    next: OnceLock<Box<Tenure>>,
}

impl Succession {
    /// The handle in front of `first`.
    pub(super) fn begin(first: Db) -> Db {
        let engine = first.engine().clone();
        let first = Tenure { db: first, next: OnceLock::new() };
        Db::of_parts(engine, None, Some(Box::new(Succession { first, search: Mutex::default() })))
    }

    #[inline]
    fn last(&self) -> &Tenure {
        let mut tenure = &self.first;
        while let Some(next) = tenure.next.get() {
            tenure = next;
        }
        tenure
    }
}

impl Db {
    /// Whether it outlasts a rollback.
    pub(crate) fn goes_on(&self) -> bool {
        self.0.succession.is_some()
    }

    /// The ordinary handle that it stands for now, or itself.
    #[inline]
    pub(crate) fn current(&self) -> &Db {
        self.0.succession.as_ref().map_or(self, |succession| &succession.last().db)
    }

    /// The same, after replacing one that has been rolled back.
    pub(crate) async fn live(&self) -> Result<&Db> {
        if let Some(succession) = &self.0.succession
            && self.engine().lane().is_ok()
            && self.engine().is_rolled_back()
        {
            let search = {
                let mut latest = succession.search.lock();
                latest.take_if(|search| search.has_ended());
                let front = self.clone();
                latest.get_or_insert_with(|| Errand::start(move || front.find_next_host())).clone()
            };
            search.outcome().await?;
        }
        Ok(self.current())
    }

    fn find_next_host(&self) -> Result<()> {
        let last = self.0.succession.as_ref().expect("it goes on").last();
        if !self.0.is_closed.load(SeqCst) && last.db.engine().is_rolled_back() {
            let next = Tenure { db: last.db.resume()?, next: OnceLock::new() };
            assert!(last.next.set(Box::new(next)).is_ok(), "only one search runs at a time");
            drop(last.db.0.runtime.lock().take());
        }
        if self.0.is_closed.load(SeqCst) {
            // A close that has come meanwhile may have missed the new handle.
            let _ = self.current().clone().close();
            return Err(closed());
        }
        Ok(())
    }

    /// Whether a call that has failed with `error` is to run again on the next host.
    pub(crate) fn outlasts(&self, error: &Error) -> bool {
        self.goes_on() && matches!(error, Error::RolledBack)
    }
}

/// Evaluates `$call`, which can safely be repeated, on one live handle after another until it has a lasting outcome.
/// It is a macro because a future that calls an async closure cannot be shown to be `Send`.
macro_rules! on_live {
    ($front:expr, |$db:ident| $call:expr) => {
        loop {
            let $db = $front.live().await?;
            let outcome: $crate::Result<_> = async { $call }.await;
            if !outcome.as_ref().is_err_and(|error| $front.outlasts(error)) {
                break outcome;
            }
        }
    };
}
pub(crate) use on_live;
