//! A message comes after every one whose push had ended before its own began.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};

use pandora::{AsyncTx, Queue};

use super::{Application, Client};
use crate::sim::compute::Handle;
use crate::sim::workload::{Setback, ensure};

const MOST_MESSAGES: u32 = 150;

#[derive(Default)]
pub(super) struct Order {
    next: Cell<u32>,
    ended: RefCell<BTreeSet<u32>>,
    /// For each message, those that must come before it.
    earlier: RefCell<BTreeMap<u32, BTreeSet<u32>>>,
}

async fn open(handle: &Handle) -> pandora::Result<Queue<u32>> {
    handle.db.queue_async("queue").await
}

impl Application for Order {
    async fn operate(&self, client: &mut Client) -> Result<(), Setback> {
        // So pushes of one process never overlap.
        if client.index > 0 {
            return Ok(());
        }
        let queue = &open(&client.handle).await?;
        let first = self.next.get();
        if first >= MOST_MESSAGES {
            return Ok(());
        }
        let messages = first..first + client.rng.u32(1..4);
        self.next.set(messages.end);
        for message in messages.clone() {
            let earlier = self.ended.borrow().iter().copied().chain(first..message).collect();
            self.earlier.borrow_mut().insert(message, earlier);
        }
        let push = async |tx: &mut AsyncTx| messages.clone().try_for_each(|it| tx.push(queue, &it));
        client.handle.db.transact_async(push).await?;
        self.ended.borrow_mut().extend(messages);
        Ok(())
    }

    async fn audit(&self, handle: &Handle) -> Result<(), Setback> {
        let mut seen = BTreeSet::new();
        for message in handle.db.peek_async(&open(handle).await?, usize::MAX).await? {
            let overtaken = self.earlier.borrow()[&message].difference(&seen).next().copied();
            ensure(overtaken.is_none(), || format!("message {message} is ahead of {overtaken:?}"))?;
            ensure(seen.insert(message), || format!("message {message} is there twice"))?;
        }
        ensure(seen.is_superset(&self.ended.borrow()), || "a message is lost".into())
    }
}
