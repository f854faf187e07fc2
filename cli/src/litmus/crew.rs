//! Keeps workers running while they sabotage themselves: replaces the dead, resumes the stopped,
//! and counts only the faults that the kernel confirms.

use std::collections::BTreeMap;
use std::io::BufRead;
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use fastrand::Rng;
use pandora_dart::litmus::Tally;
use rustix::process::{Pid, WaitId, WaitIdOptions, waitid};
use serde::Serialize;

use super::worker::Progress;
use crate::child::{Child, Signal};

const TICK: Duration = Duration::from_millis(2);
const SHORT_PAUSE: Duration = Duration::from_millis(20);
/// Beyond the longest pause, how long the whole crew may go without a commit.
const STALL_TIMEOUT: Duration = Duration::from_secs(60);

/// What has happened in a run.
#[derive(Default, Serialize)]
pub struct Totals {
    pub kills: u64,
    pub pauses: u64,
    pub steals: u64,
    pub rejoins: u64,
    pub tests: BTreeMap<String, Tally>,
    pub violations: Vec<String>,
}

struct Worker {
    child: Child,
    /// Forwards its output, and ends after the last line.
    reader: thread::JoinHandle<()>,
    resume_at: Option<Instant>,
}

pub struct Crew<'a> {
    /// The arguments that all workers share.
    args: Vec<String>,
    directory: &'a Path,
    /// A pause longer than this gets a worker evicted.
    suspect_after: Duration,
    rng: Rng,
    workers: Vec<Worker>,
    lines: (SyncSender<String>, Receiver<String>),
    last_commit: Instant,
    pub journals: Vec<PathBuf>,
    pub totals: Totals,
}

impl Crew<'_> {
    pub fn new(
        args: Vec<String>,
        directory: &Path,
        suspect_after: Duration,
        seed: u64,
    ) -> Crew<'_> {
        Crew {
            args,
            directory,
            suspect_after,
            rng: Rng::with_seed(seed),
            workers: Vec::new(),
            lines: sync_channel(1024),
            last_commit: Instant::now(),
            journals: Vec::new(),
            totals: Totals::default(),
        }
    }

    /// Keeps `size` workers at it until `is_done` or a violation, and then until all have ended.
    pub fn run(&mut self, size: usize, mut is_done: impl FnMut(&Totals) -> bool) -> Result<()> {
        while self.totals.violations.is_empty() && !is_done(&self.totals) {
            self.keep(size)?;
        }
        self.workers.iter_mut().try_for_each(|worker| worker.child.signal(Signal::TERM))?;
        while !self.workers.is_empty() {
            self.tick()?;
        }
        self.read_lines()
    }

    /// Keeps `size` workers at it for a moment.
    pub fn keep(&mut self, size: usize) -> Result<()> {
        while self.workers.len() < size {
            self.hire()?;
        }
        self.tick()
    }

    /// Kills them all, wherever they are.
    pub fn kill_all(&mut self) -> Result<()> {
        self.workers.iter_mut().for_each(|worker| worker.child.kill());
        while self.workers.iter().any(|worker| !worker.reader.is_finished()) {
            self.read_lines()?;
            thread::sleep(TICK);
        }
        self.workers.clear();
        self.last_commit = Instant::now();
        self.read_lines()
    }

    fn hire(&mut self) -> Result<()> {
        let id = self.journals.len() + 1;
        let journal = self.directory.join(format!("{id}.jsonl"));
        // A worker that ends before it makes its journal has done nothing.
        std::fs::write(&journal, "").with_context(|| format!("cannot write {journal:?}"))?;
        let own = [format!("--id={id}"), format!("--journal={}", journal.display())];
        self.journals.push(journal);
        let mut child = Child::spawn(self.args.iter().chain(&own))?;
        let (stdout, lines) = (child.stdout.take().expect("it is new"), self.lines.0.clone());
        let reader = thread::spawn(move || {
            // Sending fails only if the run has been given up.
            let _ = stdout.lines().map_while(Result::ok).try_for_each(|line| lines.send(line));
        });
        self.workers.push(Worker { child, reader, resume_at: None });
        Ok(())
    }

    fn tick(&mut self) -> Result<()> {
        thread::sleep(TICK);
        for mut worker in std::mem::take(&mut self.workers) {
            match worker.reader.is_finished().then(|| worker.child.exit_status()).flatten() {
                None => {
                    self.mind_pause(&mut worker)?;
                    self.workers.push(worker);
                }
                Some(status) if status.signal() == Some(Signal::KILL.as_raw()) => {
                    self.totals.kills += 1
                }
                Some(status)
                    if status.signal() == Some(Signal::TERM.as_raw()) || status.success() => {}
                Some(status) => {
                    self.read_lines()?;
                    if self.totals.violations.is_empty() {
                        bail!("a worker ended with {status}");
                    }
                }
            }
        }
        self.read_lines()?;
        let stalled = self.last_commit.elapsed();
        if stalled > STALL_TIMEOUT + 3 * self.suspect_after {
            self.totals.violations.push(format!("nothing has committed for {stalled:.0?}"));
            self.workers.clear();
        }
        Ok(())
    }

    /// Half of all pauses are long enough for the worker to be evicted and to wake up as a ghost.
    fn mind_pause(&mut self, worker: &mut Worker) -> Result<()> {
        let pid = Pid::from_raw(worker.child.pid() as i32).expect("a child has an id");
        let stop = waitid(WaitId::Pid(pid), WaitIdOptions::STOPPED | WaitIdOptions::NOHANG);
        if matches!(stop, Ok(Some(_))) {
            self.totals.pauses += 1;
            let (least, spread) = match self.rng.bool() {
                true => (self.suspect_after, self.suspect_after),
                false => (Duration::ZERO, SHORT_PAUSE),
            };
            worker.resume_at = Some(Instant::now() + least + spread.mul_f64(self.rng.f64()));
        }
        match worker.resume_at.take_if(|time| *time <= Instant::now()) {
            Some(_) => worker.child.signal(Signal::CONT),
            None => Ok(()),
        }
    }

    fn read_lines(&mut self) -> Result<()> {
        for line in self.lines.1.try_iter() {
            let Progress { test, tally, steals, rejoins, violation } = serde_json::from_str(&line)
                .with_context(|| format!("a worker printed {line:?}"))?;
            if tally.commits > 0 {
                self.last_commit = Instant::now();
            }
            *self.totals.tests.entry(test).or_default() += tally;
            self.totals.steals += steals;
            self.totals.rejoins += rejoins;
            self.totals.violations.extend(violation);
        }
        Ok(())
    }
}
