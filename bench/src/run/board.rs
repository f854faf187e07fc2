//! Memory that a compute node shares with its parent.
//!
//! A commit is acknowledged and counted by storing to it, which costs no system call, and is not
//! lost when the process is killed at the next instruction.
//!
//! ```text
//! board: | ready, start, end | one sheet per thread
//! sheet: | per coordinator: committed, doubtful | per kind: counters, latencies | per ms: commits, ticks
//! ```

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use pandora_control::Time;
use rustix::fs::{MemfdFlags, memfd_create};
use vm_memory::{FileOffset, MmapRegion, VolatileMemory};

use super::plan::MAX_DURATION;
use super::{Plan, wait_for};
use crate::histogram::{BUCKETS, Histogram, bucket};
use crate::summary::{Causes, Counts};
use crate::{Acknowledged, Done, Ending, Result};

const READY_THREADS: usize = 0;
const START: usize = 1;
const END: usize = 2;
/// A page, so that no two threads share a cache line.
const ALIGNMENT_WORDS: usize = 512;
const COUNTERS: usize = 10;
const KIND_WORDS: usize = COUNTERS + BUCKETS;
const SERIES_MS: usize = MAX_DURATION.as_millis() as usize;
/// A millisecond has 64 ticks, and a word has a bit for each in which something committed.
pub const TICK_NS: u64 = 1_000_000 / 64;

pub struct Board {
    map: MmapRegion,
    path: PathBuf,
    threads: usize,
    /// Where these begin within a sheet, and how long that is.
    kinds: usize,
    series: usize,
    sheet_words: usize,
}

/// The part of a board that one thread writes.
#[derive(Clone, Copy)]
pub struct Sheet<'a> {
    board: &'a Board,
    base: usize,
}

impl Board {
    /// A new board, whose pages take memory only once they are used.
    pub fn create(plan: &Plan) -> io::Result<Board> {
        Board::map(memfd_create("pandora-bench", MemfdFlags::CLOEXEC)?.into(), plan)
    }

    /// The board at another process's [`Board::path`].
    pub fn open(path: &Path, plan: &Plan) -> io::Result<Board> {
        Board::map(File::options().read(true).write(true).open(path)?, plan)
    }

    fn map(file: File, plan: &Plan) -> io::Result<Board> {
        let (threads, kinds) = (plan.threads as usize, 2 * plan.coordinators as usize);
        let series = kinds + plan.work.kinds().len() * KIND_WORDS;
        let sheet_words = (series + 2 * SERIES_MS).next_multiple_of(ALIGNMENT_WORDS);
        let bytes = 8 * (ALIGNMENT_WORDS + threads * sheet_words);
        file.set_len(bytes as u64)?;
        let path = format!("/proc/{}/fd/{}", std::process::id(), file.as_raw_fd()).into();
        let map =
            MmapRegion::from_file(FileOffset::new(file, 0), bytes).map_err(io::Error::other)?;
        Ok(Board { map, path, threads, kinds, series, sheet_words })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    #[inline]
    fn word(&self, index: usize) -> &AtomicU64 {
        self.map.get_atomic_ref(8 * index).expect("the word is on the board")
    }

    #[inline]
    fn get(&self, index: usize) -> u64 {
        self.word(index).load(Ordering::Acquire)
    }

    #[inline]
    fn set(&self, index: usize, value: u64) {
        self.word(index).store(value, Ordering::Release);
    }

    /// Whether every thread of the process is in, or past, [`Sheet::await_start`].
    pub fn is_ready(&self) -> bool {
        self.get(READY_THREADS) == self.threads as u64
    }

    /// For when the process has ended.
    pub fn forget_readiness(&self) {
        self.set(READY_THREADS, 0);
    }

    /// Lets the process run until `end`, counting from `start`.
    pub fn schedule(&self, start: Time, end: Time) {
        self.set(END, end.0);
        self.set(START, start.0);
    }

    pub fn stop(&self) {
        self.schedule(Time::NEVER, Time(0));
    }

    pub fn sheets(&self) -> impl Iterator<Item = Sheet<'_>> {
        let base = |thread| ALIGNMENT_WORDS + thread * self.sheet_words;
        (0..self.threads).map(move |thread| Sheet { board: self, base: base(thread) })
    }
}

impl Sheet<'_> {
    /// Only one thread writes a sheet, so this need not be atomic as a whole.
    #[inline]
    fn update(&self, index: usize, change: impl FnOnce(u64) -> u64) {
        let word = self.board.word(self.base + index);
        word.store(change(word.load(Ordering::Relaxed)), Ordering::Release);
    }

    fn get(&self, index: usize) -> u64 {
        self.board.get(self.base + index)
    }

    /// Says that this thread is ready, and waits until the run has begun.
    pub fn await_start(&self) -> Result<()> {
        self.board.word(READY_THREADS).fetch_add(1, Ordering::AcqRel);
        let scheduled = || Ok((self.board.get(START) != 0).then_some(()));
        wait_for("the run did not begin", Duration::from_secs(600), scheduled)
    }

    #[inline]
    pub fn is_over(&self, now: Time) -> bool {
        now.0 >= self.board.get(END)
    }

    #[inline]
    pub fn acknowledge(&self, coordinator: u32, acknowledged: Acknowledged) {
        self.update(2 * coordinator as usize, |_| acknowledged.committed);
        self.update(2 * coordinator as usize + 1, |_| acknowledged.doubtful);
    }

    pub fn acknowledged(&self, coordinator: u32) -> Acknowledged {
        let at = 2 * coordinator as usize;
        Acknowledged { committed: self.get(at), doubtful: self.get(at + 1) }
    }

    /// Counts a transaction, unless it ended in the warm-up or after the end.
    #[inline]
    pub fn record(&self, Done { kind, ending, cost }: &Done, began: Time, now: Time) {
        let Some(ns) = now.0.checked_sub(self.board.get(START)).filter(|_| !self.is_over(now))
        else {
            return;
        };
        let at = self.board.kinds + kind * KIND_WORDS;
        let add = |index, amount| self.update(at + index, |count| count + amount);
        add(*ending as usize, 1);
        add(3, cost.round_trips);
        add(4, cost.verbs);
        add(5, cost.bytes);
        if cost.attempts > 1 {
            add(6, cost.conflicts.latched);
            add(7, cost.conflicts.changed);
            add(8, cost.conflicts.phantom);
            add(9, cost.conflicts.reconfigured);
        }
        if *ending != Ending::RolledBack {
            add(COUNTERS + bucket(now.0.saturating_sub(began.0)), 1);
            let tick = (ns / TICK_NS) as usize;
            self.update(self.board.series + tick / 64 * 2, |commits| commits + 1);
            self.update(self.board.series + tick / 64 * 2 + 1, |ticks| ticks | 1 << (tick % 64));
        }
    }

    pub fn counts(&self, kind: usize) -> Counts {
        let get = |index| self.get(self.board.kinds + kind * KIND_WORDS + index);
        let [
            hits,
            misses,
            rolled_back,
            round_trips,
            verbs,
            bytes,
            latched,
            changed,
            phantom,
            reconfigured,
        ] = std::array::from_fn(get);
        Counts {
            committed: hits + misses,
            misses,
            rolled_back,
            conflicts_by_cause: Causes { latched, changed, phantom, reconfigured },
            round_trips,
            verbs,
            bytes,
            latency_histogram_ns: Histogram::of((COUNTERS..KIND_WORDS).map(get)),
        }
    }

    /// How many transactions committed in one millisecond, and in which of its ticks.
    pub fn millisecond(&self, ms: usize) -> (u64, u64) {
        let at = self.board.series + 2 * ms;
        if ms < SERIES_MS { (self.get(at), self.get(at + 1)) } else { (0, 0) }
    }
}
