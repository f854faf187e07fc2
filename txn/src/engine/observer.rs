//! Running verbs outside any transaction, as an archive does when it sweeps the logs.

use std::sync::Arc;

use pandora_control::{ProcessId, View};
use pandora_rdma::Batch;

use super::{Engine, Lane, LaneState};
use crate::{Conflict, Result};

/// A slot that holds no latch, and so neither waits for a barrier nor holds one up.
pub struct Observer {
    lane: Arc<Lane>,
    slot: usize,
    batch: Option<Box<Batch>>,
    process: ProcessId,
    view: Arc<View>,
}

impl Engine {
    /// The latest view, and this process's id in it, once it is a member.
    pub async fn membership(&self) -> Result<(ProcessId, Arc<View>)> {
        self.await_view(|process, view| Some((process, view.clone()))).await
    }

    /// Waits until `test` accepts this process's id and the latest view, whether or not that is open.
    pub async fn await_view<T>(
        &self,
        mut test: impl FnMut(ProcessId, &Arc<View>) -> Option<T>,
    ) -> Result<T> {
        let test = |state: &mut LaneState| {
            test(state.session.as_ref()?.author.process, &state.membership.as_ref()?.view)
        };
        self.lane()?.wait_until("a monitor", test).await
    }
}

impl Observer {
    /// Begins to observe under the latest view, once every link works.
    pub async fn begin(engine: &Engine) -> Result<Observer> {
        let lane = engine.lane()?;
        let attach = |state: &mut LaneState| {
            let process =
                state.session.as_ref().filter(|_| state.links.are_sound())?.author.process;
            let view = state.membership.as_ref()?.view.clone();
            state.links.dial_all(&view, process, &*state.shared.dialer);
            let attachment = state.take_slot();
            state.slots[attachment.slot].is_observer = true;
            let batch = Some(attachment.batch);
            Some(Observer { lane: lane.clone(), slot: attachment.slot, batch, process, view })
        };
        lane.wait_until("the memory nodes", attach).await
    }

    /// The id under which it runs.
    pub fn process(&self) -> ProcessId {
        self.process
    }

    /// The view whose links it uses.
    pub fn view(&self) -> &Arc<View> {
        &self.view
    }

    /// Runs the verbs of `batch`, which then has their results. This fails with a conflict if one of
    /// the view's nodes has failed or has been removed, and the observer is then of no more use.
    pub async fn round(&mut self, batch: &mut Batch) -> Result<()> {
        if batch.verbs().is_empty() {
            return Ok(());
        }
        std::mem::swap(&mut **self.batch.as_mut().ok_or(Conflict::Reconfigured)?, batch);
        let is_over = self.lane.with(|state| {
            // A removed node's link may by now lead to another.
            let latest = &state.membership.as_ref().expect("it has had a view").view;
            if self.view.live_nodes().any(|node| latest.node(node.id).is_none()) {
                return Err(Conflict::Reconfigured.into());
            }
            state.post_round(self.slot, &mut self.batch, &mut Vec::new()).map(|over| over.is_some())
        })?;
        if !is_over {
            let slot = self.slot;
            self.lane.reply(slot, |state| state.take_reply(slot, &mut self.batch)).await?;
        }
        std::mem::swap(&mut **self.batch.as_mut().expect("the round is over"), batch);
        Ok(())
    }
}

impl Drop for Observer {
    fn drop(&mut self) {
        if self.lane.check_fork().is_ok() {
            self.lane.with_progress(|state| state.detach(self.slot, self.batch.take()));
        }
    }
}
