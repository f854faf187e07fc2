//! Two counters, and tasks that work on them, for runs that follow a script.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use pandora::{AsyncTx, Table};

use super::compute::Handle;
use super::run::Run;
use super::workload::{Setback, Verdict};
use super::world::Pid;

pub(super) const TABLE: &str = "counters";

pub(super) type Counters = Table<u8, u64>;

pub(super) async fn open(handle: &Handle) -> pandora::Result<Counters> {
    handle.db.table_async(TABLE).await
}

pub(super) async fn read_both(
    handle: &Handle,
    counters: &Counters,
) -> pandora::Result<[Option<u64>; 2]> {
    let read = async |tx: &mut AsyncTx| tx.get_many([counters.key(&0), counters.key(&1)]).await;
    handle.db.transact_async(read).await
}

pub(super) fn load(run: &mut Run) -> Verdict {
    run.until("the cluster to form", |world| world.is_at_rest())?;
    run.complete("loading", async |handle| {
        let counters = open(&handle).await?;
        let load = async |tx: &mut AsyncTx| (0..2).try_for_each(|key| tx.put(&counters, &key, &0));
        Ok(handle.db.transact_async(load).await?)
    })
}

/// Tasks, and the first thing to go wrong with any of them.
#[derive(Default)]
pub(super) struct Tasks {
    running: Rc<Cell<usize>>,
    problem: Rc<RefCell<Option<String>>>,
}

impl Tasks {
    pub(super) fn spawn(
        &self,
        run: &mut Run,
        pid: Pid,
        task: impl AsyncFnOnce(&Handle) -> Result<(), Setback> + 'static,
    ) {
        let compute = run.world.compute(pid).expect("it has not been killed");
        let (handle, running, problem) =
            (compute.handle.clone(), self.running.clone(), self.problem.clone());
        running.update(|count| count + 1);
        compute.spawn(async move {
            if let Err(setback) = task(&handle).await {
                problem.borrow_mut().get_or_insert(setback.to_string());
            }
            running.update(|count| count - 1);
        });
        run.world.wake(pid, run.world.now());
    }

    pub(super) fn join(&self, run: &mut Run) -> Verdict {
        run.until("the tasks to end", |_| self.running.get() == 0)?;
        self.problem.take().map_or(Ok(()), Err)
    }
}
