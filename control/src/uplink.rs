//! A process's connections to the monitors: finding them, redialling, and heartbeats.

use std::time::Duration;

use crate::{Event, Message, Network, Peer, Time};

/// Heartbeats in each `suspect_after`.
const BEATS: u32 = 5;
const REDIAL_AFTER: Duration = Duration::from_millis(50);

/// Keeps a connection to every monitor, and repeats the latest report on each.
pub struct Uplink {
    monitors: Vec<Monitor>,
    suspect_after: Option<Duration>,
    report: Option<Message>,
    next_beat: Time,
}

struct Monitor {
    address: String,
    /// Whether the user named it. Others are forgotten once the cluster no longer lists them.
    named: bool,
    peer: Option<Peer>,
    dial_at: Time,
    /// What it has said on its present connection.
    suspect_after: Option<Duration>,
    /// Why the last connection ended, until another succeeds.
    error: Option<String>,
}

impl Monitor {
    fn new(address: String, named: bool) -> Monitor {
        Monitor { address, named, peer: None, dial_at: Time(0), suspect_after: None, error: None }
    }
}

impl Uplink {
    /// An uplink that begins with these monitors, and learns of the others from them.
    pub fn new(addresses: &[String]) -> Uplink {
        let monitors = addresses.iter().map(|a| Monitor::new(a.clone(), true)).collect();
        Uplink { monitors, suspect_after: None, report: None, next_beat: Time(0) }
    }

    /// Deals with an event, and passes on any message that is not the uplink's own business.
    pub fn handle(&mut self, net: &mut dyn Network, event: Event) -> Option<Message> {
        match event {
            Event::Closed(peer, reason) => {
                let monitor = self.monitors.iter_mut().find(|m| m.peer == Some(peer))?;
                monitor.peer = None;
                monitor.suspect_after = None;
                monitor.dial_at = net.now() + REDIAL_AFTER;
                monitor.error = Some(reason);
                None
            }
            Event::Message(peer, Message::Welcome { monitors, suspect_after }) => {
                let monitor = self.monitors.iter_mut().find(|m| m.peer == Some(peer))?;
                monitor.error = None;
                monitor.suspect_after = Some(suspect_after);
                // Otherwise one lenient monitor would slow the heartbeats that the others need.
                let strictest = self.monitors.iter().filter_map(|m| m.suspect_after).min();
                if std::mem::replace(&mut self.suspect_after, strictest) != strictest {
                    self.next_beat = net.now();
                }
                self.learn(net, &monitors);
                None
            }
            Event::Message(_, message) => Some(message),
        }
    }

    /// Makes `addresses` the monitors to talk to, beside those that the user named.
    pub fn learn(&mut self, net: &mut dyn Network, addresses: &[String]) {
        // One that still answers stays: hanging up on it would look like this process's death.
        let gone =
            |m: &mut Monitor| !m.named && m.error.is_some() && !addresses.contains(&m.address);
        for peer in self.monitors.extract_if(.., gone).filter_map(|monitor| monitor.peer) {
            net.close(peer);
        }
        for address in addresses {
            if self.monitors.iter().all(|monitor| monitor.address != *address) {
                self.monitors.push(Monitor::new(address.clone(), false));
            }
        }
    }

    /// Sends `report` to every monitor if it has changed or a heartbeat is due. Returns when to call
    /// again.
    pub fn report(&mut self, net: &mut dyn Network, report: Message) -> Time {
        let now = net.now();
        let due = self.is_heartbeat_due(now) || self.report.as_ref() != Some(&report);
        if due {
            self.next_beat = now + self.suspect_after() / BEATS;
        }
        let mut wake = self.next_beat;
        for monitor in &mut self.monitors {
            match monitor.peer {
                Some(peer) if due => net.send(peer, &report),
                Some(_) => {}
                None if now >= monitor.dial_at => {
                    let peer = net.dial(&monitor.address);
                    net.send(peer, &report);
                    monitor.peer = Some(peer);
                }
                None => wake = wake.min(monitor.dial_at),
            }
        }
        self.report = Some(report);
        wake
    }

    /// Whether the next report will be sent even if it has not changed.
    pub fn is_heartbeat_due(&self, now: Time) -> bool {
        now >= self.next_beat
    }

    /// The address of the monitor at the other end of `peer`, while that connection lasts.
    pub fn address(&self, peer: Peer) -> Option<&str> {
        Some(&self.monitors.iter().find(|monitor| monitor.peer == Some(peer))?.address)
    }

    /// How long a silence the monitors take for a failure.
    pub fn suspect_after(&self) -> Duration {
        self.suspect_after.unwrap_or(Duration::from_millis(500))
    }

    /// If the last attempt to reach each monitor has failed, why.
    pub fn unreachable(&self) -> Option<String> {
        let reasons = self.monitors.iter().map(|monitor| {
            Some(format!(
                "cannot reach a monitor at {}: {}",
                monitor.address,
                monitor.error.as_ref()?
            ))
        });
        Some(reasons.collect::<Option<Vec<_>>>()?.join("; "))
    }
}
