//! What an engine tells the monitors about archives.

use std::time::Duration;

use pandora_control::{ArchiveReport, ArchiveRequest, Delays, FolderName, ProcessId, Time};

use super::Engine;
use crate::object::Version;

/// How an archive is getting on. Its times become ages when they are reported.
#[derive(Clone, Copy)]
pub struct Pulse {
    /// When it last got on with both its sweeps and its disk.
    pub moved_at: Time,
    /// All that was acknowledged before this is on its disk.
    pub durable_as_of: Time,
    /// How long commits have taken to get there.
    pub delays: Delays,
}

impl Pulse {
    pub(super) fn fill_in(self, report: &mut ArchiveReport, now: Time) {
        report.stuck_ms = (now - self.moved_at).as_millis() as u64;
        report.lag_ms = (now - self.durable_as_of).as_millis() as u64;
        report.delays = self.delays;
    }
}

impl Engine {
    /// The host's time.
    pub fn now(&self) -> Time {
        self.shared.host.now()
    }

    /// Sets the clock for stamps forward, as one that runs fast would be.
    pub fn skew_stamps(&self, by: Duration) {
        let now = self.shared.stamp(Version(0));
        self.shared.stamp(Version(now.0 + by.as_nanos() as u64));
    }

    /// Tells the leader that this process is the archive of `folder`, and what it asks for.
    pub fn report_as_archive(
        &self,
        folder: &FolderName,
        request: Option<(ProcessId, ArchiveRequest)>,
    ) {
        let folder = folder.clone();
        let report =
            ArchiveReport { folder, request, lag_ms: 0, stuck_ms: 0, delays: Delays::default() };
        self.request(|requests| requests.archive = Some(report.into()));
    }

    /// Notes an archive's pulse for the next heartbeat. It has none while it is not attached.
    pub fn note_pulse(&self, pulse: Option<Pulse>) {
        self.shared.status.lock().pulse = pulse;
    }

    /// Asks the leader for a larger ring, unless it has done so before.
    pub(crate) fn ask_for_loan(&self) {
        if !self.shared.status.lock().requests.loan {
            self.request(|requests| requests.loan = true);
        }
    }
}
