//! What a transaction leaves to be done after it has ended. Most leave nothing.

use std::pin::Pin;

use crate::expiring::Sweep;
use crate::queue::Move;
use crate::{AsyncTx, Db, Error};

/// Each takes transactions of its own. One that fails is left to a later caller.
#[derive(Default)]
pub(crate) struct Chores {
    pub(crate) moves: Vec<Move>,
    pub(crate) sweeps: Vec<Sweep>,
}

impl AsyncTx {
    pub(crate) fn chores(&mut self) -> &mut Chores {
        self.chores.get_or_insert_default()
    }
}

impl Chores {
    /// The transaction may have ended with an `error`. This is boxed because its own transactions end through it.
    pub(crate) fn run<'a>(
        self,
        db: &'a Db,
        error: Option<&Error>,
    ) -> Pin<Box<dyn Future<Output = ()> + Send + 'a>> {
        // After any other they would most likely wait only to fail too.
        let may_work = matches!(error, None | Some(Error::Full));
        Box::pin(async move {
            for chore in self.moves.iter().filter(|_| may_work) {
                chore.run_or_leave(db).await;
            }
            for sweep in self.sweeps.iter().filter(|_| may_work) {
                if let Err(error) = sweep.run(db).await {
                    tracing::debug!(%error, "expired rows are left for a later sweep");
                }
            }
        })
    }
}
