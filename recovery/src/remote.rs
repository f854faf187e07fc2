//! The leader's links to the memory nodes, as something to await.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;

use pandora_rdma::{Batch, Port};
use parking_lot::{Mutex, MutexGuard};

/// A verb failed. It may still run later, so nothing may be concluded until its link is fenced.
#[derive(Debug)]
pub(crate) struct LinkFailed;

/// A port that one future at a time uses. Nothing wakes that future: the leader polls it whenever
/// the port is ready.
#[derive(Clone, Default)]
pub(crate) struct Remote(Arc<Mutex<Port>>);

impl Remote {
    pub(crate) fn port(&self) -> MutexGuard<'_, Port> {
        self.0.lock()
    }

    /// Runs the verbs of `batch`, once those of any abandoned future have ended.
    pub(crate) async fn run(&self, batch: Batch) -> Result<Box<Batch>, LinkFailed> {
        self.next_completion().await?;
        self.port().post(Box::new(batch));
        let batch = self.next_completion().await?;
        batch.filter(|batch| batch.failed().is_empty()).ok_or(LinkFailed)
    }

    /// Waits until nothing is in flight, and returns the batch that was.
    async fn next_completion(&self) -> Result<Option<Box<Batch>>, LinkFailed> {
        poll_fn(|_| {
            let mut port = self.port();
            port.receive();
            port.send();
            let batch = port.completed();
            match port.is_idle() {
                _ if !port.broken().is_empty() => Poll::Ready(Err(LinkFailed)),
                true => Poll::Ready(Ok(batch)),
                false => Poll::Pending,
            }
        })
        .await
    }
}
