//! A worse network for this process, for experiments: verbs that are delayed, and cuts.
//!
//! During a cut the process sends nothing and takes nothing in, and nobody is told. What it has been sent waits in
//! its sockets, much as TCP would send it again when the network is mended.

use std::collections::VecDeque;
use std::io;
use std::os::fd::OwnedFd;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use rustix::time::{
    Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec, timerfd_create,
    timerfd_settime,
};

use crate::{Batch, Link, LinkId, Op, Port, Queue, Readiness, Verb};

/// How often a thread that is cut off looks whether it still is.
pub const LOOK_EVERY: Duration = Duration::from_millis(1);
const INNER: LinkId = LinkId(0);

static DELAY: OnceLock<Duration> = OnceLock::new();
static IS_CUT: AtomicBool = AtomicBool::new(false);

/// Has the links that are opened from now on heed cuts, and add `delay` in each direction.
pub fn enable(delay: Duration) {
    assert!(DELAY.set(delay).is_ok(), "a process has one network");
}

/// Begins or ends a cut.
pub fn set_cut(is_cut: bool) {
    IS_CUT.store(is_cut, Relaxed);
}

/// Whether this process is to leave its sockets alone.
#[inline]
pub fn is_cut() -> bool {
    IS_CUT.load(Relaxed)
}

/// Blocks for as long as a cut lasts.
#[inline]
pub fn await_network() {
    while is_cut() {
        std::thread::sleep(LOOK_EVERY);
    }
}

/// `link` itself, unless emulation is enabled.
pub fn wrap(link: Box<dyn Link>) -> io::Result<Box<dyn Link>> {
    let Some(&delay) = DELAY.get() else { return Ok(link) };
    Ok(Box::new(Emulated::new(link, delay)?))
}

/// Holds copies of the verbs back before it gives them to the real link, and then their results.
struct Emulated {
    port: Port,
    sends_by_system_call: bool,
    delay: Duration,
    /// The batches on each way, and when each arrives.
    outward: VecDeque<(Instant, Box<Batch>)>,
    homeward: VecDeque<(Instant, Box<Batch>)>,
    #[expect(clippy::vec_box, reason = "a port takes them boxed")]
    spare: Vec<Box<Batch>>,
    timer: Arc<OwnedFd>,
}

impl Emulated {
    fn new(link: Box<dyn Link>, delay: Duration) -> io::Result<Emulated> {
        let sends_by_system_call = link.direct().is_none() && link.sends_by_system_call();
        let mut port = Port::default();
        port.attach(INNER, link);
        let timer = Arc::new(timerfd_create(TimerfdClockId::Monotonic, TimerfdFlags::CLOEXEC)?);
        let (outward, homeward, spare) = Default::default();
        Ok(Emulated { port, sends_by_system_call, delay, outward, homeward, spare, timer })
    }

    fn take_unsent(&mut self, queue: &mut Queue<'_>) {
        if queue.next_unsent().is_none() {
            return;
        }
        let mut batch = self.spare.pop().unwrap_or_default();
        batch.clear();
        while let Some((verb, bytes)) = queue.next_unsent() {
            let span = batch.reserve(bytes.len());
            batch.bytes_mut(span).copy_from_slice(bytes);
            batch.verbs.push(Verb { link: INNER, span, ..verb });
            queue.mark_sent();
        }
        self.outward.push_back((Instant::now() + self.delay, batch));
    }

    fn run_arrivals(&mut self) {
        let now = Instant::now();
        while let Some((_, batch)) = self.outward.pop_front_if(|(due, _)| *due <= now) {
            self.port.post(batch);
        }
        self.port.send();
    }

    fn take_results(&mut self) -> io::Result<()> {
        if let Some(error) = self.port.error(INNER) {
            return Err(io::Error::new(error.kind(), error.to_string()));
        }
        while let Some(batch) = self.port.completed() {
            self.homeward.push_back((Instant::now() + self.delay, batch));
        }
        Ok(())
    }

    fn retire_arrivals(&mut self, queue: &mut Queue<'_>) {
        let now = Instant::now();
        while let Some((_, batch)) = self.homeward.pop_front_if(|(due, _)| *due <= now) {
            for copy in batch.verbs() {
                let (verb, bytes) = queue.oldest().expect("each copy is of a verb in flight");
                if matches!(verb.op, Op::Read | Op::Cas) {
                    bytes.copy_from_slice(batch.bytes(copy.span));
                }
                queue.retire();
            }
            self.spare.push(batch);
        }
    }
}

impl Link for Emulated {
    fn sends_by_system_call(&self) -> bool {
        self.sends_by_system_call
    }

    fn send(&mut self, queue: &mut Queue<'_>) -> io::Result<()> {
        self.take_unsent(queue);
        if is_cut() {
            return Ok(());
        }
        self.run_arrivals();
        self.take_results()
    }

    fn receive(&mut self, queue: &mut Queue<'_>) -> io::Result<()> {
        if is_cut() {
            return Ok(());
        }
        self.port.receive();
        self.retire_arrivals(queue);
        self.send(queue)
    }

    /// While the real link has verbs it waits for that alone, which is soon over. So a delay is never too short.
    fn arm(&mut self) -> io::Result<Option<Readiness>> {
        let rest = if is_cut() {
            LOOK_EVERY
        } else if self.port.is_idle() {
            let dues = [self.outward.front(), self.homeward.front()].into_iter().flatten();
            dues.map(|(due, _)| due.saturating_duration_since(Instant::now()))
                .min()
                .unwrap_or_default()
        } else {
            let mut sources = Vec::new();
            return Ok(self.port.arm(&mut sources).then(|| sources.pop()).flatten());
        };
        if rest.is_zero() {
            return Ok(None);
        }
        let it_value = Timespec::try_from(rest).map_err(io::Error::other)?;
        // Setting it also makes it unready.
        timerfd_settime(
            &self.timer,
            TimerfdTimerFlags::empty(),
            &Itimerspec { it_interval: Timespec::default(), it_value },
        )?;
        Ok(Some(Readiness { fd: self.timer.clone(), writable: false }))
    }
}
