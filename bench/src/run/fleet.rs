//! The compute nodes of a run, seen from their parent.

use std::hash::{BuildHasher, RandomState};
use std::os::unix::process::ExitStatusExt;
use std::time::Duration;

use fastrand::Rng;
use pandora_control::Time;

use super::board::{Board, Sheet};
use super::worker::Job;
use super::{Action, Cluster, Plan, Process, Signal, wait_for};
use crate::error::ensure;
use crate::summary::Counts;
use crate::{Acknowledged, ClientId, Result};

/// How long a compute node may take to join, and to finish. Emulated machines are slow.
const PATIENCE: Duration = Duration::from_secs(120);

/// A place for one process at a time. Its board's counts run on across restarts.
struct Post {
    board: Board,
    process: Option<Box<dyn Process>>,
    writer: u64,
    paused: bool,
    /// With `--shm-fence kill`, a memory node may kill a process that we paused.
    was_paused: bool,
}

pub struct Fleet<'a> {
    plan: &'a Plan,
    posts: Vec<Post>,
    seeds: Rng,
    /// What the clients of processes that have ended acknowledged.
    clients: Vec<(ClientId, Acknowledged)>,
}

impl<'a> Fleet<'a> {
    /// Starts the compute nodes, and waits until all have joined.
    pub fn start(cluster: &dyn Cluster, plan: &'a Plan) -> Result<Fleet<'a>> {
        let seeds = Rng::with_seed(plan.seed);
        let mut fleet = Fleet { plan, posts: Vec::new(), seeds, clients: Vec::new() };
        for post in 0..plan.compute_nodes as usize {
            let board = Board::create(plan)?;
            fleet.posts.push(Post {
                board,
                process: None,
                writer: 0,
                paused: false,
                was_paused: false,
            });
            fleet.fill(cluster, post)?;
        }
        wait_for("the compute nodes did not join", PATIENCE, || {
            fleet.check()?;
            Ok(fleet.posts.iter().all(|post| post.board.is_ready()).then_some(()))
        })?;
        Ok(fleet)
    }

    /// Starts a process at a post, if that has none.
    pub fn fill(&mut self, cluster: &dyn Cluster, post: usize) -> Result<()> {
        let post = &mut self.posts[post];
        if post.process.is_none() {
            // Not from the seed, because other runs and other hosts share the ledger.
            post.writer = RandomState::new().hash_one(());
            let (plan, board) = (self.plan.clone(), post.board.path().into());
            let job = Job { plan, board, writer: post.writer, seed: self.seeds.u64(..) };
            let job = serde_json::to_string(&job).map_err(std::io::Error::from)?;
            post.process = Some(cluster.spawn_worker(&job, self.plan.emulation())?);
        }
        Ok(())
    }

    pub fn schedule(&self, start: Time, end: Time) {
        self.posts.iter().for_each(|post| post.board.schedule(start, end));
    }

    /// The process id at a post, if that process is running transactions.
    pub fn running(&self, post: usize) -> Option<u32> {
        let Post { board, process, paused, .. } = &self.posts[post];
        process.as_ref().filter(|_| board.is_ready() && !paused).map(|process| process.pid())
    }

    pub fn is_empty(&self) -> bool {
        self.posts.iter().all(|post| post.process.is_none())
    }

    /// Pauses or cuts off the process at a post, or ends that.
    pub fn set_paused(&mut self, post: usize, action: Action, paused: bool) -> Result<()> {
        let post = &mut self.posts[post];
        (post.paused, post.was_paused) = (paused, true);
        let signal = action.signal(paused);
        post.process.as_mut().map_or(Ok(()), |process| process.signal(signal))
    }

    pub fn kill(&mut self, post: usize) {
        self.vacate(post, true);
    }

    /// Kills every process, after the servers. Unless commits wait for the disk, any may be lost.
    pub fn kill_all(&mut self) {
        (0..self.posts.len()).for_each(|post| self.vacate(post, true));
        for (_, acknowledged) in self.clients.iter_mut().filter(|_| !self.plan.sync_commits) {
            acknowledged.doubtful += std::mem::take(&mut acknowledged.committed);
        }
    }

    /// Ends a post's process, and keeps what its clients acknowledged.
    fn vacate(&mut self, post: usize, killed: bool) {
        let post = &mut self.posts[post];
        (post.process, post.paused, post.was_paused) = (None, false, false);
        post.board.forget_readiness();
        let coordinators = |sheet| (0..self.plan.coordinators).map(move |index| (sheet, index));
        for (index, (sheet, coordinator)) in (0..).zip(post.board.sheets().flat_map(coordinators)) {
            let mut acknowledged = Sheet::acknowledged(&sheet, coordinator);
            acknowledged.doubtful += u64::from(killed);
            self.clients.push(((post.writer, index), acknowledged));
            sheet.acknowledge(coordinator, Acknowledged::default());
        }
    }

    /// Takes note of the processes that have ended, and fails if one should not have.
    pub fn check(&mut self) -> Result<()> {
        for post in 0..self.posts.len() {
            let Post { process: Some(process), was_paused, .. } = &mut self.posts[post] else {
                continue;
            };
            let (pid, Some(status)) = (process.pid(), process.exit_status()) else { continue };
            let fenced = *was_paused && status.signal() == Some(Signal::KILL.as_raw());
            ensure!(status.success() || fenced, Failed, "compute node {pid} ended with {status}");
            self.vacate(post, fenced);
        }
        Ok(())
    }

    /// Waits for every process to end, and returns what every client acknowledged.
    pub fn finish(&mut self) -> Result<Vec<(ClientId, Acknowledged)>> {
        wait_for("the compute nodes did not finish", PATIENCE, || {
            self.check()?;
            Ok(self.is_empty().then_some(()))
        })?;
        Ok(std::mem::take(&mut self.clients))
    }

    fn sheets(&self, except: Option<usize>) -> impl Iterator<Item = Sheet<'_>> {
        let posts = self.posts.iter().enumerate().filter(move |&(index, _)| Some(index) != except);
        posts.flat_map(|(_, post)| post.board.sheets())
    }

    pub fn counts(&self, kind: usize) -> Counts {
        let mut counts = Counts::default();
        self.sheets(None).for_each(|sheet| counts.absorb(&sheet.counts(kind)));
        counts
    }

    /// How many transactions each compute node has committed, with those that it took the place of.
    pub fn committed_by_post(&self) -> Vec<u64> {
        let kinds = self.plan.work.kinds().len();
        let of_sheet =
            |sheet: Sheet<'_>| (0..kinds).map(|kind| sheet.counts(kind).committed).sum::<u64>();
        self.posts.iter().map(|post| post.board.sheets().map(of_sheet).sum()).collect()
    }

    /// How many transactions committed in one millisecond.
    pub fn committed(&self, ms: usize) -> u64 {
        self.sheets(None).map(|sheet| sheet.millisecond(ms).0).sum()
    }

    /// The ticks of one millisecond in which some post other than `victim` committed.
    pub fn ticks(&self, ms: usize, victim: Option<usize>) -> u64 {
        let victim = victim.filter(|_| self.posts.len() > 1);
        self.sheets(victim).fold(0, |ticks, sheet| ticks | sheet.millisecond(ms).1)
    }
}
