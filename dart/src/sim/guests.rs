//! A guest of a program that takes itself for the only writer of its folder.
//!
//! Whatever the program has read must be on disk, though the guest does not wait for that, and may die.

use std::cell::RefCell;
use std::rc::Rc;

use pandora::{AsyncTx, Error};
use pandora_control::Role;
use pandora_txn::SyncCommits;

use super::compute::Handle;
use super::run::Run;
use super::workload::{Verdict, Visitor, rows_of};
use super::world::Pid;

const TABLE: &str = "guests";

impl Run {
    pub(super) fn receive_guest(&mut self, host: Pid, visitor: &mut Visitor) -> Verdict {
        let table = self.call(host, async |host| host.db.table_async::<u8, [u8]>(TABLE).await)?;
        visitor.states.push(rows_of(&self.world.sites[0].after_power_cut(0)?)?);

        let (guest, _) = self.world.start_member(Role::Tool, SyncCommits::No);
        let (id, _) = self.call(guest, async |guest| guest.engine.membership().await)?;
        self.world.compute(host).expect("it runs").handle.engine.expect_guest(id);
        let value = self.world.rng.u8(..);
        let theirs = table.clone();
        self.call(guest, async move |guest| {
            guest
                .db
                .transact_async(async |tx: &mut AsyncTx| tx.put(&theirs, &0, &[value][..]))
                .await
        })?;
        let mut state = visitor.states.last().expect("one was just added").clone();
        state.insert(TABLE.into(), vec![(vec![0], vec![value])]);
        visitor.states.push(state);
        visitor.saved = visitor.states.len() - 1;

        for _ in 0..2 {
            match self.world.rng.u8(..3) {
                _ if self.world.compute(guest).is_none() => {}
                0 => self.world.kill(guest, false),
                1 => self.world.leave(guest),
                _ => {}
            }
            let table = table.clone();
            let read = self.call(host, async move |host| {
                host.db.transact_async(async |tx: &mut AsyncTx| tx.get(&table, &0).await).await
            })?;
            let stored = rows_of(&self.world.sites[0].after_power_cut(0)?)?;
            if read != Some(vec![value]) || Some(&stored) != visitor.states.last() {
                return Err("a program has read a guest's commit that is not on disk".into());
            }
        }
        Ok(())
    }

    /// Runs `call` in the process `pid`.
    fn call<T: 'static>(
        &mut self,
        pid: Pid,
        call: impl AsyncFnOnce(Handle) -> Result<T, Error> + 'static,
    ) -> Result<T, String> {
        let outcome = Rc::new(RefCell::new(None));
        let compute = self.world.compute(pid).expect("it runs");
        let (handle, result) = (compute.handle.clone(), outcome.clone());
        compute.spawn(async move {
            let ended = call(handle).await;
            result.replace(Some(ended));
        });
        self.wait("a call", |_| Ok(outcome.borrow().is_some()))?;
        outcome.take().expect("it has ended").map_err(|error| format!("beside a guest: {error}"))
    }
}
