//! The work that an archive leaves to other threads, and the time that its disk takes over it.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use fastrand::Rng;
use pandora_archive::disk::Simulated;
use pandora_archive::{Job, Queue, Task, Workers};
use pandora_control::Time;
use pandora_txn::{Engine, Notifier};

use super::compute::Handle;

/// The jobs that wait for the disk.
#[derive(Default)]
pub(super) struct Queues {
    jobs: [RefCell<VecDeque<Job>>; 2],
    notifiers: [Notifier; 2],
    /// The tasks that have yet to begin, and what rings for them.
    tasks: RefCell<Vec<Task>>,
    task_notifier: Notifier,
    /// No job runs before then.
    pub(super) stalled_until: Cell<Time>,
    /// How fast the disk writes, unless that takes no time. Both queues share it.
    pub(super) bytes_per_s: Cell<Option<u64>>,
    busy_until: Cell<Time>,
    /// Whether a job has run since the folder was last judged.
    pub(super) has_run: Cell<bool>,
}

pub(super) struct SimWorkers(pub(super) Rc<Queues>);

impl Workers for SimWorkers {
    fn submit(&self, queue: Queue, job: Job) {
        self.0.jobs[queue as usize].borrow_mut().push_back(job);
        self.0.notifiers[queue as usize].ring();
    }

    fn is_idle(&self, queue: Queue) -> bool {
        // The caller is about to write.
        self.0.has_run.set(true);
        self.0.jobs[queue as usize].borrow().is_empty()
    }

    fn spawn(&self, _: &Arc<Engine>, task: Task) {
        self.0.tasks.borrow_mut().push(task);
        self.0.task_notifier.ring();
    }
}

impl Queues {
    /// Runs the next job of `queue`, if there is one, and returns what announces its end.
    pub(super) fn run_next(&self, queue: Queue) -> Option<Box<dyn FnOnce()>> {
        let job = self.jobs[queue as usize].borrow_mut().pop_front()?;
        self.has_run.update(|has_run| has_run || queue == Queue::Journal);
        Some(job())
    }

    /// Forgets the tasks of a process that has gone.
    pub(super) fn forget_tasks(&self) {
        self.tasks.take();
    }

    /// Runs all tasks side by side. They die with their process.
    pub(super) async fn run_tasks(self: Rc<Queues>) {
        let mut running = Vec::new();
        poll_fn(|cx| {
            while pin!(self.task_notifier.heard()).poll(cx).is_ready() {
                running.append(&mut self.tasks.borrow_mut());
            }
            running.retain_mut(|task: &mut Task| task.as_mut().poll(cx).is_pending());
            Poll::Pending
        })
        .await
    }

    pub(super) async fn work(
        self: Rc<Queues>,
        queue: Queue,
        disk: Simulated,
        handle: Handle,
        mut rng: Rng,
    ) {
        let usual = Duration::from_micros([50, 500, 4000][rng.usize(..3)]);
        loop {
            while self.jobs[queue as usize].borrow().is_empty() {
                self.notifiers[queue as usize].heard().await;
            }
            handle
                .sleep(usual.mul_f32(rng.f32()) + (self.stalled_until.get() - handle.clock.now()))
                .await;
            let before = disk.counts().written_bytes;
            let announce = self.run_next(queue).expect("only this takes its jobs");
            if let Some(bytes_per_s) = self.bytes_per_s.get() {
                let bytes = disk.counts().written_bytes - before;
                let now = handle.clock.now();
                let cost = Duration::from_secs_f64(bytes as f64 / bytes_per_s as f64);
                self.busy_until.update(|until| until.max(now) + cost);
                handle.sleep(self.busy_until.get() - now).await;
            }
            announce();
        }
    }
}
