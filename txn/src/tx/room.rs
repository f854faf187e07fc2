//! What a transaction does when the cluster has no room for it.

use super::{Access, Transaction, Write, upcalls};
use crate::address::Class;
use crate::alloc::Demand;
use crate::record::{Manifest, Record};
use crate::{Address, Boxed, Conflict, Error};

/// As many nodes as one insert is ever likely to split.
const SPLIT_NODES: usize = 4;

impl Transaction {
    /// Returns a conflict if it has made room, so that the caller tries again, and otherwise why not.
    pub(super) fn abort_and_make_room(&mut self, class: Class) -> Boxed<'_, Error> {
        Box::pin(async move {
            let shortage = self.allocator.shortage(&self.coordinator, class);
            let demand = self.demand();
            self.coordinator.abort();
            self.allocator.reset(&self.coordinator);
            let engine = self.coordinator.engine();
            let made = async {
                let Some(spare) = shortage.confirm(engine, demand).await? else { return Ok(()) };
                if upcalls::finish_drops(engine).await? {
                    return Ok(());
                }
                match spare.reclaim(engine).await {
                    Err(Error::Full) if upcalls::compact(engine).await? => Ok(()),
                    reclaimed => reclaimed,
                }
            };
            let made = made.await;
            self.plan.made_room = made.is_ok();
            made.err().unwrap_or(Conflict::Reconfigured.into())
        })
    }

    /// The slots that its writes need. Those for tree nodes are an estimate, and a generous one.
    fn demand(&self) -> Demand {
        let layout = self.coordinator.layout();
        let mut demand = [0; Class::COUNT];
        let mut need = |class: Class, count| demand[usize::from(class.0)] += count;
        let mut leaf_bytes = 0;
        for access in self.accesses.iter().filter(|access| access.moves()) {
            let Access { key, write: Some(Write::Put(value)), .. } = *access else { continue };
            let mut bytes = Record::bytes(key.len as usize, value.len as usize);
            if bytes > layout.largest.room() {
                let parts = || layout.parts(value.len as usize);
                parts().for_each(|part| need(Class::holding(1 + part.len()), 1));
                bytes = Record::bytes(key.len as usize, Manifest::bytes(parts().count()));
            }
            match access.found() {
                Some(found) if bytes <= found.address.class().room() => continue,
                Some(_) => {}
                None => leaf_bytes += key.len as usize + Address::BYTES,
            }
            need(Class::holding(bytes), 1);
        }
        if leaf_bytes > 0 {
            let node = Class::of(layout.geometry.tree_node_bytes as usize);
            need(node, SPLIT_NODES + 2 * leaf_bytes / node.room());
        }
        demand
    }
}
