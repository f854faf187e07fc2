//! Internal to Pandora, with no stable API: litmus tests, the history checker and the simulator.

#![forbid(unsafe_code)]

pub mod history;
pub mod litmus;
pub mod sim;

use std::future::poll_fn;
use std::task::Poll;

use pandora::Error;

/// Whether a crash or a partition is reason enough for `error`.
fn is_excusable(error: &Error) -> bool {
    matches!(error, Error::Conflict(_) | Error::Unavailable(_) | Error::UnknownOutcome(_))
}

/// Lets the thread's other callers run. On shared memory no statement waits, so without this their
/// transactions would never interleave.
async fn give_way() {
    let mut has_yielded = false;
    poll_fn(|cx| {
        if std::mem::replace(&mut has_yielded, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await
}
