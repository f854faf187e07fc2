//! Cutting a sleep short, between a program and an archive that share a process.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Poll, Waker};
use std::time::Duration;

use parking_lot::Mutex;

use super::Engine;
use crate::Result;

/// Ends one nap: the one that is under way, or else the next.
#[derive(Debug, Default)]
pub struct Notifier(Mutex<State>);

#[derive(Debug, Default)]
struct State {
    has_rung: bool,
    sleeper: Option<Waker>,
    /// Whether the neighbour has been at work since the last wait for that, and who waits for it.
    has_activity: bool,
    idler: Option<Waker>,
}

impl Notifier {
    /// Ends a nap.
    pub fn ring(&self) {
        let mut state = self.0.lock();
        state.has_rung = true;
        let wakers = [state.sleeper.take(), state.idler.take()];
        drop(state);
        wakers.into_iter().flatten().for_each(Waker::wake);
    }

    /// Ends a wait in [`Notifier::activity`], but no nap.
    pub(super) fn note_activity(&self) {
        let mut state = self.0.lock();
        state.has_activity = true;
        let idler = state.idler.take();
        drop(state);
        idler.into_iter().for_each(Waker::wake);
    }

    /// Waits, with no timer, until it rings or the neighbour may have logged something. A ring still ends
    /// the next nap.
    pub async fn activity(&self) {
        poll_fn(|cx| {
            let mut state = self.0.lock();
            let is_over = std::mem::take(&mut state.has_activity) || state.has_rung;
            state.idler = (!is_over).then(|| cx.waker().clone());
            if is_over { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
    }

    /// Waits until it rings, unless it has done so since the last wait.
    pub async fn heard(&self) {
        poll_fn(|cx| if self.has_rung(cx.waker()) { Poll::Ready(()) } else { Poll::Pending }).await;
    }

    fn has_rung(&self, sleeper: &Waker) -> bool {
        let mut state = self.0.lock();
        state.sleeper = (!state.has_rung).then(|| sleeper.clone());
        std::mem::take(&mut state.has_rung)
    }
}

/// The notifiers of one engine.
#[derive(Clone, Debug, Default)]
pub struct Notifiers {
    /// Ends this engine's naps.
    pub own: Arc<Notifier>,
    /// Ends its neighbour's, if it has one.
    pub neighbour: Option<Arc<Notifier>>,
}

impl Engine {
    /// Sleeps for `duration`, or until this engine's notifier rings.
    pub async fn nap(&self, duration: Duration) -> Result<()> {
        let mut sleep = pin!(self.lane()?.sleep(duration));
        let notifier = &self.shared.settings.notifiers.own;
        poll_fn(|cx| {
            if notifier.has_rung(cx.waker()) {
                Poll::Ready(Ok(()))
            } else {
                sleep.as_mut().poll(cx)
            }
        })
        .await
    }

    /// What ends this engine's naps.
    pub fn notifier(&self) -> &Arc<Notifier> {
        &self.shared.settings.notifiers.own
    }

    /// Sleeps for `duration`, whatever rings.
    pub async fn sleep(&self, duration: Duration) -> Result<()> {
        self.lane()?.sleep(duration).await
    }

    /// Tells the engine that shares this process, if there is one, to look at the logs' headers.
    pub fn ring_neighbour(&self) {
        self.shared.settings.notifiers.neighbour.iter().for_each(|notifier| notifier.ring());
    }
}
