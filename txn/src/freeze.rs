//! Pausing every writer.
//!
//! This is the last resort of a dump or a check, on a cluster that has no room for saved images. The
//! leader opens an epoch in which no member logs, so a snapshot taken then needs none.

use std::sync::Arc;

use crate::engine::{Membership, Session};
use crate::{Engine, Result};

/// Keeps every member from writing until it is dropped, or its process is evicted. A process can have
/// one at a time.
pub struct Freeze {
    engine: Arc<Engine>,
}

impl Freeze {
    /// Waits until all writes have stopped.
    pub async fn new(engine: &Arc<Engine>) -> Result<Freeze> {
        let is_ours = |session: &Session, membership: &Membership| {
            membership.view.frozen_by == Some(session.author.process)
        };
        let thawed = |s: &Session, membership: &Membership| (!is_ours(s, membership)).then_some(());
        engine.wait_until("the last pause to end", thawed).await?;
        let freeze = Freeze { engine: engine.clone() };
        engine.request(|requests| requests.freeze = true);
        let frozen = |s: &Session, membership: &Membership| is_ours(s, membership).then_some(());
        engine.wait_until("a monitor to pause writers", frozen).await?;
        Ok(freeze)
    }
}

impl Drop for Freeze {
    fn drop(&mut self) {
        self.engine.request(|requests| requests.freeze = false);
    }
}
