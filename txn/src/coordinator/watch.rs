//! The stretch of a commit in which it holds more than records, and so must not be left unpolled.
//!
//! ```text
//! loop {
//!     let watch = coordinator.watch()?;
//!     if let Some(output) = watch.run(pin!(work(coordinator))).await {
//!         break output;
//!     }
//!     coordinator.recover_from_revocation().await?;
//! }
//! ```
//!
//! Only the time between polls counts, so work that takes long, or whose thread is descheduled, loses
//! nothing. Each loss doubles the grace, so work whose executor is merely slow finishes in the end.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use super::Coordinator;
use crate::Result;
use crate::engine::{Lane, LaneState};

/// Lets the lane take back the latches that a coordinator wins from now on.
pub(crate) struct Watch {
    lane: Arc<Lane>,
    slot: usize,
    kept: usize,
    grace: Duration,
}

impl Watch {
    /// Runs `work`, which must keep the coordinator's slot and its earlier latches. Returns `None`,
    /// with the work left where it stood, if the lane has taken the later ones back.
    pub(crate) fn run<T>(
        self,
        mut work: Pin<&mut impl Future<Output = T>>,
    ) -> impl Future<Output = Option<T>> {
        let Watch { lane, slot, kept, grace } = self;
        let mut is_suspended = false;
        poll_fn(move |cx| {
            if is_suspended && lane.check_fork().is_ok() && lane.with(|state| state.resume(slot)) {
                return Poll::Ready(None);
            }
            let poll = work.as_mut().poll(cx);
            is_suspended = poll.is_pending() && lane.check_fork().is_ok();
            if is_suspended {
                lane.with(|state| state.suspend(slot, kept, grace));
            }
            poll.map(Some)
        })
    }
}

impl Coordinator {
    /// Begins a watch over all that it latches next. Watches do not nest.
    pub(crate) fn watch(&self) -> Result<Watch> {
        assert!(self.releasing.is_empty(), "the latches that it keeps are known");
        let slot = self.slot()?;
        Ok(Watch { lane: self.lane.clone(), slot, kept: self.latch_count, grace: self.grace })
    }

    /// After a watch has returned `None`: forgets every held object that is not pinned, and waits
    /// until their latches have gone.
    pub(crate) async fn recover_from_revocation(&mut self) -> Result<()> {
        self.release_held();
        self.releasing.clear();
        self.grace = self.grace.saturating_mul(2);
        let slot = self.slot()?;
        let take = |state: &mut LaneState| state.take_reply(slot, &mut self.batch);
        self.latch_count = self.lane.reply(slot, take).await?;
        Ok(())
    }
}
