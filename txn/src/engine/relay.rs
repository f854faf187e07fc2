//! Threads that wait in one lane at the same time, where each send is a system call.
//!
//! One of them, the *sender*, sends all that has been posted and sleeps on the links. The others only post,
//! and sleep until their answers have come. When the sender leaves, one of them is woken to take its place.
//! So they share their packets as the tasks of one thread do.

use std::task::Waker;

use super::Lane;
use super::progress::Executor;

/// If anybody waits and there is no sender, the last who came has been woken.
#[derive(Default)]
pub(super) struct Relay {
    has_sender: bool,
    waiting: Vec<Waker>,
}

impl Relay {
    /// Whether some thread is bound to flush the lane, or to hand it over.
    #[inline]
    pub(super) fn is_running(&self) -> bool {
        self.has_sender || self.has_waiters()
    }

    #[inline]
    pub(super) fn has_waiters(&self) -> bool {
        !self.waiting.is_empty()
    }
}

/// What a thread is to do while its futures wait.
#[derive(Clone, Copy, PartialEq)]
pub enum Duty {
    /// It has flushed the lane, and nobody relies on it.
    Alone {
        /// Whether anything is still in flight.
        in_flight: bool,
    },
    /// It has flushed the lane, and others rely on it until [`Lane::end_duty`].
    Send,
    /// Sleep, until a future or the `relief` is woken. Then ask again, or call [`Lane::end_duty`].
    Sleep,
}

impl Lane {
    /// [`Lane::flush`] for a thread that may share the lane with others.
    #[inline]
    pub fn take_duty(&self, relief: &Waker) -> Duty {
        self.with(|state| {
            state.relay.waiting.retain(|other| other.data() != relief.data());
            if state.relay.has_sender {
                state.relay.waiting.push(relief.clone());
                return Duty::Sleep;
            }
            state.note_executor(Executor::Busy);
            state.flush();
            let in_flight = !state.is_settled();
            state.relay.has_sender = state.links.port.awaits_system_calls();
            if state.relay.has_sender {
                return Duty::Send;
            }
            state.woken.extend(state.relay.waiting.last().cloned());
            Duty::Alone { in_flight }
        })
    }

    /// For a thread that goes back to its futures.
    pub fn end_duty(&self, duty: Duty, relief: &Waker) {
        self.with(|state| {
            state.relay.has_sender &= duty != Duty::Send;
            state.relay.waiting.retain(|other| other.data() != relief.data());
            if !state.relay.has_sender {
                state.woken.extend(state.relay.waiting.last().cloned());
            }
        });
    }
}
