//! Executors that leave a future unpolled for a while.

use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;
use std::time::Duration;

use super::compute::Handle;

/// Runs `future`. Each time that it has to wait, leaves it alone for as long as `nap` says, however
/// soon it is woken.
pub(super) async fn neglect<T>(
    handle: &Handle,
    future: impl Future<Output = T>,
    mut nap: impl FnMut() -> Option<Duration>,
) -> T {
    let mut future = pin!(future);
    loop {
        let attend = poll_fn(|cx| match future.as_mut().poll(cx) {
            Poll::Ready(output) => Poll::Ready(Ok(output)),
            Poll::Pending => nap().map_or(Poll::Pending, |duration| Poll::Ready(Err(duration))),
        });
        match attend.await {
            Ok(output) => return output,
            Err(duration) => handle.sleep(duration).await,
        }
    }
}
