//! Transactions on objects alone.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use pandora_marks::mark;

use super::{ARCHIVE_PATIENCE, Backoff, Coordinator, EntryWriter, Logged};
use crate::engine::{LaneState, Nesting};
use crate::object::Version;
use crate::setback::Setback;
use crate::{Engine, Result};

/// A system transaction: a coordinator with no keys above it, which is what lets the allocator commit
/// without calling upwards. It has no read set, so it may rely only on what it holds. Dropping it
/// aborts it, unless it has begun to log.
pub(crate) struct SystemTx {
    coordinator: Coordinator,
    nesting: Nesting,
}

impl SystemTx {
    pub(crate) async fn begin(engine: &Arc<Engine>) -> Result<SystemTx> {
        engine.lane()?.yield_if_due().await;
        SystemTx::attach(engine, Nesting::Outer).await
    }

    /// Begins one that another transaction waits for.
    pub(crate) async fn begin_nested(engine: &Arc<Engine>) -> Result<SystemTx> {
        SystemTx::attach(engine, Nesting::Nested).await
    }

    async fn attach(engine: &Arc<Engine>, nesting: Nesting) -> Result<SystemTx> {
        let lane = engine.lane()?;
        let attach = |state: &mut LaneState| {
            let attachment = state.attach(nesting)?;
            let mut coordinator = Coordinator::new(engine, lane, state);
            coordinator.begin(state, attachment);
            Some(SystemTx { coordinator, nesting })
        };
        lane.wait_until("the cluster to admit a transaction", attach).await
    }

    /// Commits the images that `write` adds, of which there must be one at least. No snapshot may need
    /// what they replace. A nested one does not wait for the archives, since the outer one has records latched.
    pub(crate) async fn commit(
        &mut self,
        write: impl Fn(&mut EntryWriter<'_>),
    ) -> Result<(), Setback> {
        let mut backoff = Backoff::default();
        loop {
            if self.is_frozen() {
                self.await_thaw().await?;
            }
            let mut writer = self.begin_entry(Version(0));
            write(&mut writer);
            let entry = writer.finish();
            let Logged::NoRoom(destination) = self.log(entry, ARCHIVE_PATIENCE).await? else {
                return Ok(());
            };
            self.next_batch().clear();
            if self.nesting == Nesting::Nested {
                mark!("slab-waits-for-archive");
                return Err(Setback::LogFull(destination));
            }
            // It keeps its latches, since nobody who could commit needs them.
            self.await_log_room(destination, &mut backoff).await?;
        }
    }
}

impl Drop for SystemTx {
    fn drop(&mut self) {
        let lane = self.lane.clone();
        if lane.check_fork().is_ok() {
            lane.with_progress(|state| self.end(state));
        }
    }
}

impl Deref for SystemTx {
    type Target = Coordinator;

    fn deref(&self) -> &Coordinator {
        &self.coordinator
    }
}

impl DerefMut for SystemTx {
    fn deref_mut(&mut self) -> &mut Coordinator {
        &mut self.coordinator
    }
}
