//! Asking a cluster for its status, from outside it.

use std::io;
use std::sync::mpsc::{SyncSender, sync_channel};
use std::time::Duration;

use pandora_control::io::{Hub, Runner, Secret};
use pandora_control::{Actor, Event, Message, Network, Status, Time, Uplink};
use pandora_rdma::Bell;

/// How long a leader has to answer once a monitor has said that there is none.
const LEADER_PATIENCE: Duration = Duration::from_secs(1);

/// Finds the leader, starting from the monitors at `addresses`, and returns its answer. It waits up
/// to `timeout` for an election, but fails at once if no monitor can be reached. If the store is
/// out of reach, the answer may be that of the monitor which led last.
pub fn ask_status(
    addresses: &[String],
    secret: Option<&Secret>,
    timeout: Duration,
) -> io::Result<Status> {
    ask(Message::AskStatus, addresses, secret, timeout)
}

/// The same of the monitor at `address` on `hub`.
pub fn ask_status_on(hub: &Hub, address: &str) -> io::Result<Status> {
    let (answer, answers) = sync_channel(1);
    let uplink = Uplink::new(&[address.into()]);
    let _runner =
        hub.add(Inquiry { question: Message::AskStatus, uplink, answer, fallback: None }, None);
    answers.recv().map_err(io::Error::other)?
}

/// Asks as [`ask_status`] does, and is answered once the leader has begun to roll the cluster back. If it will not, the error says why.
pub fn ask_rollback(
    is_forced: bool,
    addresses: &[String],
    secret: Option<&Secret>,
    timeout: Duration,
) -> io::Result<Status> {
    ask(Message::AskRollback(is_forced), addresses, secret, timeout)
}

fn ask(
    question: Message,
    addresses: &[String],
    secret: Option<&Secret>,
    timeout: Duration,
) -> io::Result<Status> {
    let (answer, answers) = sync_channel(1);
    let inquiry = Inquiry { question, uplink: Uplink::new(addresses), answer, fallback: None };
    let _runner = Runner::spawn("pandora-status", inquiry, None, secret.cloned(), Bell::new()?)?;
    answers.recv_timeout(timeout).unwrap_or_else(|_| {
        let why = format!(
            "no leading monitor answered at {} within {timeout:?}; see the monitors' logs, \
             and whether ZooKeeper is up if they use it",
            addresses.join(",")
        );
        Err(io::Error::new(io::ErrorKind::TimedOut, why))
    })
}

struct Inquiry {
    question: Message,
    uplink: Uplink,
    /// Has room for the first answer only.
    answer: SyncSender<io::Result<Status>>,
    /// The answer of a monitor that does not lead, and when to settle for it.
    fallback: Option<(Status, Time)>,
}

impl Actor for Inquiry {
    fn handle(&mut self, net: &mut dyn Network, event: Event) {
        let status = match self.uplink.handle(net, event) {
            Some(Message::Status(status)) => status,
            Some(Message::Refused(why)) => {
                return drop(self.answer.try_send(Err(io::Error::other(why))));
            }
            _ => return,
        };
        if status.monitors.iter().any(|monitor| monitor.leader) {
            let _ = self.answer.try_send(Ok(*status));
        } else {
            self.fallback.get_or_insert((*status, net.now() + LEADER_PATIENCE));
        }
    }

    fn act(&mut self, net: &mut dyn Network) -> Time {
        if let Some(why) = self.uplink.unreachable() {
            let _ = self.answer.try_send(Err(io::Error::new(io::ErrorKind::NotConnected, why)));
        }
        if let Some((status, _)) = self.fallback.take_if(|(_, due)| net.now() >= *due) {
            let _ = self.answer.try_send(Ok(status));
        }
        let due = self.fallback.as_ref().map_or(Time::NEVER, |(_, due)| *due);
        due.min(self.uplink.report(net, self.question.clone()))
    }
}
