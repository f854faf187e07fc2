//! Running what blocks on the disk somewhere else, so that sweeps go on meanwhile.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use pandora_txn::{Engine, Notifier};
use parking_lot::{Condvar, Mutex, MutexGuard};

/// A thread that has had no job for this long ends.
const LINGER: Duration = Duration::from_millis(200);

/// A piece of work that blocks. It returns what announces its end, which a simulated disk can delay.
pub type Job = Box<dyn FnOnce() -> Box<dyn FnOnce()> + Send>;

/// A piece of work that runs transactions.
pub type Task = Pin<Box<dyn Future<Output = ()> + Send>>;

/// The jobs of one queue run in order. Those of the other must not have to wait for them.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Queue {
    /// All that changes which files count, and the cuts.
    Journal,
    /// The rows of a base.
    Base,
}

/// Who runs an archive's jobs.
pub trait Workers {
    /// Has `job` run, whatever becomes of the caller.
    fn submit(&self, queue: Queue, job: Job);
    /// Whether every job of `queue` has ended, so that the caller can run the next itself.
    fn is_idle(&self, queue: Queue) -> bool;
    /// Has `task` run beside the caller, for as long as `engine` lasts.
    fn spawn(&self, engine: &Arc<Engine>, task: Task);
}

/// A thread for each queue that has jobs, and one for each task. If there is none to be had, the caller
/// does the work. Dropping this waits for the jobs.
pub struct Threads {
    queues: [Arc<JobQueue>; 2],
    block_on: fn(&Engine, Task),
}

#[derive(Default)]
struct JobQueue {
    state: Mutex<QueueState>,
    changed: Condvar,
}

#[derive(Default)]
struct QueueState {
    jobs: VecDeque<Job>,
    /// How many jobs have not ended.
    unfinished: usize,
    has_worker: bool,
    is_closed: bool,
}

impl JobQueue {
    /// Runs jobs until there has been none for `linger`.
    fn work(&self, linger: Duration) {
        let mut state = self.state.lock();
        loop {
            let is_waiting = |state: &mut QueueState| state.jobs.is_empty() && !state.is_closed;
            self.changed.wait_while_for(&mut state, is_waiting, linger);
            let Some(job) = state.jobs.pop_front() else { break };
            let announce = MutexGuard::unlocked(&mut state, job);
            state.unfinished -= 1;
            MutexGuard::unlocked(&mut state, announce);
        }
        state.has_worker = false;
        self.changed.notify_all();
    }
}

impl Threads {
    /// `block_on` runs a task on the calling thread.
    pub fn new(block_on: fn(&Engine, Task)) -> Threads {
        Threads { queues: Default::default(), block_on }
    }
}

impl Workers for Threads {
    fn submit(&self, queue: Queue, job: Job) {
        let name = ["pandora-journal", "pandora-base"][queue as usize];
        let queue = &self.queues[queue as usize];
        let mut state = queue.state.lock();
        state.jobs.push_back(job);
        state.unfinished += 1;
        let has_worker = std::mem::replace(&mut state.has_worker, true);
        drop(state);
        if has_worker {
            queue.changed.notify_all();
            return;
        }
        let shared = queue.clone();
        if thread::Builder::new().name(name.into()).spawn(move || shared.work(LINGER)).is_err() {
            queue.work(Duration::ZERO);
        }
    }

    fn is_idle(&self, queue: Queue) -> bool {
        self.queues[queue as usize].state.lock().unfinished == 0
    }

    fn spawn(&self, engine: &Arc<Engine>, task: Task) {
        let work = Arc::new(Mutex::new(Some((engine.clone(), task))));
        let block_on = self.block_on;
        let run = move || {
            let (engine, task) = work.lock().take().expect("it runs once");
            block_on(&engine, task);
        };
        if thread::Builder::new().name("pandora-loader".into()).spawn(run.clone()).is_err() {
            run();
        }
    }
}

impl Drop for Threads {
    fn drop(&mut self) {
        for queue in &self.queues {
            let mut state = queue.state.lock();
            state.is_closed = true;
            queue.changed.notify_all();
            queue.changed.wait_while(&mut state, |state| state.has_worker);
        }
    }
}

/// The result of a job, once it has run.
pub(crate) struct Pending<T> {
    result: Arc<Mutex<Option<T>>>,
    notifier: Arc<Notifier>,
}

impl<T: Send + 'static> Pending<T> {
    /// Submits `work`. When it has ended, `conclude` makes the result of what it returned, and `notifier` rings.
    pub(crate) fn submit<W: 'static>(
        workers: &dyn Workers,
        queue: Queue,
        notifier: Arc<Notifier>,
        work: impl FnOnce() -> W + Send + 'static,
        conclude: impl FnOnce(W) -> T + Send + 'static,
    ) -> Pending<T> {
        let (pending, finish) = Pending::new(notifier);
        let job = move || -> Box<dyn FnOnce()> {
            let done = work();
            Box::new(move || finish(conclude(done)))
        };
        workers.submit(queue, Box::new(job));
        pending
    }

    pub(crate) fn ready(result: T) -> Pending<T> {
        Pending { result: Arc::new(Mutex::new(Some(result))), notifier: Arc::default() }
    }

    pub(crate) fn spawn(
        workers: &dyn Workers,
        engine: &Arc<Engine>,
        task: impl Future<Output = T> + Send + 'static,
    ) -> Pending<T> {
        let (pending, finish) = Pending::new(Arc::default());
        workers.spawn(engine, Box::pin(async move { finish(task.await) }));
        pending
    }

    /// Also returns what hands in the result.
    fn new(notifier: Arc<Notifier>) -> (Pending<T>, impl FnOnce(T) + Send + 'static) {
        let pending = Pending { result: Arc::default(), notifier: notifier.clone() };
        let result = pending.result.clone();
        let finish = move |done| {
            *result.lock() = Some(done);
            notifier.ring();
        };
        (pending, finish)
    }

    pub(crate) fn try_take(&self) -> Option<T> {
        self.result.lock().take()
    }

    /// Waits for the result. Nobody else may be listening to the notifier.
    pub(crate) async fn take(self) -> T {
        loop {
            match self.try_take() {
                Some(result) => return result,
                None => self.notifier.heard().await,
            }
        }
    }
}
