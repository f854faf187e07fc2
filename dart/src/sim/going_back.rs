//! What a folder must give for a time in the past.

use std::time::Duration;

use pandora_archive::Error;
use pandora_archive::folder::moment_at;
use pandora_control::Time;
use pandora_marks::mark;

use super::archives::Site;
use super::workload::{Tables, Verdict, rows_of_contents};

/// What a folder has held.
#[derive(Default)]
pub(super) struct Past {
    /// How far back it must go.
    pub(super) keep: Duration,
    visits: Vec<Visit>,
}

struct Visit {
    began: Time,
    ended: Time,
    /// Every state that the data had, and the one that the folder was left with.
    states: Vec<Tables>,
    stored: Tables,
}

impl Past {
    pub(super) fn add(&mut self, began: Time, ended: Time, states: Vec<Tables>, stored: Tables) {
        self.visits.push(Visit { began, ended, states, stored });
    }

    /// The end of a visit gives what it left, and a moment in it gives a whole state.
    pub(super) fn judge(&self, site: &Site, now: Time, rng: &mut fastrand::Rng) -> Verdict {
        // A folder that has never had a table starts afresh with each cluster.
        let mut visits = self.visits.iter().skip_while(|visit| visit.stored.is_empty()).peekable();
        let Some(first) = visits.peek().map(|visit| visit.ended) else { return Ok(()) };
        for visit in visits {
            for time in [visit.ended, Time(rng.u64(visit.began.0..=visit.ended.0))] {
                let moment = moment_at(Box::new(site.disk.clone()), time.0);
                if matches!(moment, Err(Error::TooEarly { .. }))
                    && (now - time > self.keep || time < first)
                {
                    continue;
                }
                mark!("folder-goes-back" if time < now);
                let found = rows_of_contents(moment.map(|it| it.map(|moment| moment.contents)))?;
                let is_right = if time == visit.ended {
                    found == visit.stored
                } else {
                    visit.states.contains(&found)
                };
                if !is_right {
                    return Err(format!("going back to {time:?} gives what the data was not then"));
                }
            }
        }
        Ok(())
    }
}
