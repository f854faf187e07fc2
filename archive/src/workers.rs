//! Running what blocks on the disk somewhere else, so that sweeps go on meanwhile.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{Sender, channel};
use std::thread::{self, JoinHandle};

use pandora_txn::{Chime, Engine};
use parking_lot::Mutex;

/// A piece of work that blocks.
pub type Job = Box<dyn FnOnce() + Send>;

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

/// A thread for each queue, and one for each task. Dropping this waits for the jobs.
pub struct Threads {
    queues: Vec<(Sender<Job>, JoinHandle<()>)>,
    /// For each queue, how many jobs have not ended.
    unfinished: Arc<[AtomicUsize; 2]>,
    block_on: fn(&Engine, Task),
}

impl Threads {
    /// Starts them. `block_on` runs a task on the calling thread.
    pub fn start(block_on: fn(&Engine, Task)) -> io::Result<Threads> {
        let unfinished = Arc::<[AtomicUsize; 2]>::default();
        let start = |(index, name): (usize, &str)| {
            let (sender, jobs) = channel::<Job>();
            let unfinished = unfinished.clone();
            let work = move || {
                for job in jobs {
                    job();
                    unfinished[index].fetch_sub(1, Ordering::Release);
                }
            };
            Ok((sender, thread::Builder::new().name(name.into()).spawn(work)?))
        };
        let queues = ["pandora-journal", "pandora-base"].into_iter().enumerate().map(start);
        Ok(Threads { queues: queues.collect::<io::Result<_>>()?, unfinished, block_on })
    }
}

impl Workers for Threads {
    fn submit(&self, queue: Queue, job: Job) {
        self.unfinished[queue as usize].fetch_add(1, Ordering::Relaxed);
        self.queues[queue as usize].0.send(job).expect("no job panics");
    }

    fn is_idle(&self, queue: Queue) -> bool {
        self.unfinished[queue as usize].load(Ordering::Acquire) == 0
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
        for (sender, thread) in self.queues.drain(..) {
            drop(sender);
            // A panic has been reported already, by the thread itself.
            let _ = thread.join();
        }
    }
}

/// The result of a job, once it has run.
pub(crate) struct Pending<T> {
    result: Arc<Mutex<Option<T>>>,
    chime: Arc<Chime>,
}

impl<T: Send + 'static> Pending<T> {
    /// Submits `work`, which rings `chime` when it is done.
    pub(crate) fn submit(
        workers: &dyn Workers,
        queue: Queue,
        chime: Arc<Chime>,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Pending<T> {
        let (pending, finish) = Pending::new(chime);
        workers.submit(queue, Box::new(move || finish(work())));
        pending
    }

    pub(crate) fn ready(result: T) -> Pending<T> {
        Pending { result: Arc::new(Mutex::new(Some(result))), chime: Arc::default() }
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
    fn new(chime: Arc<Chime>) -> (Pending<T>, impl FnOnce(T) + Send) {
        let pending = Pending { result: Arc::default(), chime: chime.clone() };
        let result = pending.result.clone();
        let finish = move |done| {
            *result.lock() = Some(done);
            chime.ring();
        };
        (pending, finish)
    }

    pub(crate) fn try_take(&self) -> Option<T> {
        self.result.lock().take()
    }

    /// Waits for the result. Nobody else may be listening to the chime.
    pub(crate) async fn take(self) -> T {
        loop {
            match self.try_take() {
                Some(result) => return result,
                None => self.chime.heard().await,
            }
        }
    }
}
