//! Saying whom a process is waiting for: to the monitors while it waits, and to the caller after.

use std::sync::Arc;
use std::time::Duration;

use pandora_control::{ProcessId, Stall, Time};

use super::Engine;
use crate::{Conflict, Error, Wait};

/// Has the process report a wait, until it is dropped.
pub(crate) struct StallReport {
    engine: Arc<Engine>,
    entry: (Time, ProcessId),
}

impl Engine {
    /// Reports a wait for `holder`, which has lasted `waited` so far.
    pub(crate) fn report_stall(
        self: &Arc<Self>,
        holder: ProcessId,
        waited: Duration,
    ) -> StallReport {
        let since = Time(self.shared.host.now().0.saturating_sub(waited.as_nanos() as u64));
        let entry = (since, holder);
        self.shared.status.lock().stalls.push(entry);
        StallReport { engine: self.clone(), entry }
    }

    /// The longest of the waits that are being reported.
    pub fn longest_stall(&self) -> Option<Stall> {
        let (since, holder) = *self.shared.status.lock().stalls.iter().min()?;
        Some(Stall { holder, seconds: (self.shared.host.now() - since).as_secs() })
    }

    /// The error for a call whose time ran out while `holder` had a latch.
    #[cold]
    pub(crate) fn blame(&self, holder: ProcessId, waited: Duration) -> Error {
        let membership =
            self.lane().ok().and_then(|lane| lane.with(|state| state.membership.clone()));
        match membership.as_ref().and_then(|membership| membership.view.member(holder)) {
            Some(member) => {
                let wait = Wait::new(&member.applicant.host, member.applicant.pid, waited);
                Conflict::TimedOut(wait).into()
            }
            // It has only just left.
            None => Conflict::Latched.into(),
        }
    }
}

impl Drop for StallReport {
    fn drop(&mut self) {
        if !self.engine.is_forked() {
            let stalls = &mut self.engine.shared.status.lock().stalls;
            let at = stalls.iter().position(|&entry| entry == self.entry);
            stalls.swap_remove(at.expect("only its report removes a stall"));
        }
    }
}
