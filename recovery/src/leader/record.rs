//! The record of recoveries, and of when each of their phases ended.

use std::collections::VecDeque;

use pandora_control::{Incident, Serial, Subject, Time};

use super::{Context, Leader};

const MAX_INCIDENTS: usize = 256;

/// The recoveries that this monitor has led.
#[derive(Default)]
pub(crate) struct Record {
    pub(super) incidents: VecDeque<Incident>,
    pub(super) evictions: u64,
    pub(super) removals: u64,
}

impl Record {
    pub(crate) fn tracked(&self) -> usize {
        self.incidents.len()
    }

    pub(super) fn add(&mut self, incidents: Vec<Incident>, serial: Serial) {
        for incident in incidents {
            self.evictions += u64::from(matches!(incident.subject, Subject::Compute(_)));
            self.removals += u64::from(matches!(incident.subject, Subject::Memory(_)));
            if self.incidents.len() == MAX_INCIDENTS {
                self.incidents.pop_front();
            }
            self.incidents.push_back(Incident { serial, ..incident });
        }
    }
}

/// A recovery that has just begun.
pub(super) fn incident(subject: Subject, pid: u32, detected: Time) -> Incident {
    let fenced = detected;
    let replayed = detected;
    Incident {
        subject,
        pid,
        detected,
        fenced,
        replayed,
        serial: Serial(0),
        notified: None,
        entries: 0,
    }
}

impl Leader {
    /// Notes the phases of recovery that end with a report rather than with a stored view.
    pub(super) fn keep_record(&mut self, cx: &mut Context<'_>) {
        if !self.open_incidents.is_empty() && self.fenced_nodes(cx.detector).is_some() {
            let takeover =
                self.open_incidents.extract_if(.., |i| matches!(i.subject, Subject::Monitor(_)));
            let ended =
                takeover.map(|incident| Incident { fenced: cx.now, replayed: cx.now, ..incident });
            cx.record.add(ended.collect(), self.view.serial);
        }
        let survivors =
            self.reports(cx).filter(|(member, _)| !self.evictions.contains_key(&member.id));
        let seen_by_all =
            survivors.map(|(_, report)| report.seen).min().unwrap_or(self.view.serial);
        for incident in
            cx.record.incidents.iter_mut().rev().take_while(|incident| incident.notified.is_none())
        {
            incident.notified = (incident.serial <= seen_by_all).then_some(cx.now);
        }
    }
}
