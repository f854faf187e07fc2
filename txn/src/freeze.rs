//! Pausing every writer.
//!
//! This is the last resort of a dump or a check, on a cluster that has no room for saved images. The
//! leader opens an epoch in which no member logs, so a snapshot taken then needs none.

use std::sync::Arc;

use pandora_control::ProcessId;

use crate::engine::{Membership, Session};
use crate::{Engine, Error, Result, Tx};

/// Keeps every member from writing until it is dropped, or its process is evicted. A process can have
/// one at a time.
pub struct Freeze {
    engine: Arc<Engine>,
    /// The id that it has begun under.
    process: Option<ProcessId>,
}

impl Freeze {
    /// Waits until all writes have stopped.
    pub async fn new(engine: &Arc<Engine>) -> Result<Freeze> {
        let is_ours = |session: &Session, membership: &Membership| {
            membership.view.frozen_by == Some(session.author.process)
        };
        let thawed = |s: &Session, membership: &Membership| (!is_ours(s, membership)).then_some(());
        engine.wait_until("the last pause to end", thawed).await?;
        let mut freeze = Freeze { engine: engine.clone(), process: None };
        engine.request(|requests| requests.freeze = true);
        let frozen = |s: &Session, membership: &Membership| {
            is_ours(s, membership).then_some(s.author.process)
        };
        freeze.process = Some(engine.wait_until("a monitor to pause writers", frozen).await?);
        Ok(freeze)
    }

    /// Fails unless nobody has written since it began. An eviction ends it, and makes verbs fail first.
    pub async fn confirm(&self) -> Result<()> {
        let mut tx = Tx::begin(&self.engine).await?;
        tx.probe().await?;
        if Some(tx.coordinator().session().author.process) != self.process {
            return Err(Error::Unavailable(
                "this process was evicted, which ended the pause".into(),
            ));
        }
        Ok(())
    }
}

impl Drop for Freeze {
    fn drop(&mut self) {
        self.engine.request(|requests| requests.freeze = false);
    }
}
