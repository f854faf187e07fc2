//! Kills or stops this very process, at places that no outside signal could aim for.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use fastrand::Rng;
use rustix::process::{Signal, getpid, kill_process};

use super::Point;

/// The time between faults, beside that of waiting for work to be done.
const CALM_US: std::ops::Range<u64> = 0..60_000;
/// All but one in this many faults wait until work has been done since the last, so that a slow host
/// is tested too. The rest can strike a process that is still joining.
const HASTY_ONE_IN: u8 = 8;
/// A fault that waits for a point strikes anyway after this long. The process may be joining, or stuck.
const AMBUSH: Duration = Duration::from_millis(40);
/// The fault comes after up to this many statements, so that each is as likely as any other.
const MAX_STATEMENTS: u64 = 64;
/// The delay into a commit is up to 2 to this power nanoseconds, with each power as likely. That
/// spans a commit on shared memory and one on a slow network.
const DELAY_EXPONENTS: std::ops::Range<u32> = 10..20;

/// The faults that one process inflicts on itself.
#[derive(Default)]
pub struct Saboteur {
    /// If not zero, how many more statements run before the fault.
    statements_left: AtomicU64,
    kills: AtomicBool,
    commit_begun: AtomicBool,
    has_worked: AtomicBool,
}

impl Saboteur {
    /// Starts to cause faults, half of them kills. The parent has to end the pauses.
    pub fn unleash(self: Arc<Saboteur>, mut rng: Rng) {
        thread::spawn(move || {
            loop {
                self.has_worked.store(rng.u8(..HASTY_ONE_IN) == 0, Relaxed);
                while !self.has_worked.load(Relaxed) {
                    thread::sleep(Duration::from_millis(2));
                }
                thread::sleep(Duration::from_micros(rng.u64(CALM_US)));
                self.kills.store(rng.bool(), Relaxed);
                if rng.bool() {
                    self.after_a_statement(&mut rng)
                } else {
                    self.within_a_commit(&mut rng)
                }
            }
        });
    }

    /// For the working thread to call when it has been through a slot.
    pub fn note_work(&self) {
        self.has_worked.store(true, Relaxed);
    }

    /// For the working thread to call at every point.
    pub fn probe(&self, point: Point) {
        let count_down = |left: u64| left.checked_sub(1);
        match point {
            Point::Commit => self.commit_begun.store(true, Relaxed),
            Point::Statement => {
                if self.statements_left.fetch_update(Relaxed, Relaxed, count_down) == Ok(1) {
                    self.strike();
                }
            }
        }
    }

    fn after_a_statement(&self, rng: &mut Rng) {
        self.statements_left.store(rng.u64(1..=MAX_STATEMENTS), Relaxed);
        thread::sleep(AMBUSH);
        if self.statements_left.swap(0, Relaxed) != 0 {
            self.strike();
        }
    }

    /// It spins, because a commit can be over sooner than a thread can be woken.
    fn within_a_commit(&self, rng: &mut Rng) {
        let spin = |limit: Duration, until: &dyn Fn() -> bool| {
            let start = Instant::now();
            while !until() && start.elapsed() < limit {
                std::hint::spin_loop();
            }
        };
        let exponent = rng.u32(DELAY_EXPONENTS);
        self.commit_begun.store(false, Relaxed);
        spin(AMBUSH, &|| self.commit_begun.load(Relaxed));
        spin(Duration::from_nanos(rng.u64(..1 << exponent)), &|| false);
        self.strike();
    }

    fn strike(&self) {
        let signal = if self.kills.load(Relaxed) { Signal::KILL } else { Signal::STOP };
        kill_process(getpid(), signal).expect("a process may signal itself");
    }
}
