//! What a transaction does when the cluster has no room for it.

use pandora_marks::mark;

use super::{Access, Cause, Transaction, Write, upcalls};
use crate::address::Class;
use crate::alloc::{Demand, Promotions, Remedy, await_growth, open_begun_slabs};
use crate::record::{Manifest, Record};
use crate::{Address, Boxed, Conflict, Error, Result};

/// As many nodes as one insert is ever likely to split.
const SPLIT_NODES: usize = 4;
/// How often one call has slabs retired. If others take them every time, the cluster is full.
const MAX_RETIREMENTS: u8 = 4;

impl Transaction {
    /// Tells a new attempt how often the earlier ones have had slabs retired. It must then be frugal,
    /// or one class could take the slabs that were meant for another, again and again.
    pub(super) fn inherit_retirements(&mut self, retirements: u8) {
        if retirements > 0 {
            self.plan.begin();
            self.plan.retirements = retirements;
            self.plan.is_short_of_room = true;
            self.allocator.be_frugal();
        }
    }

    /// Has it leave no room in the slabs that it uses and the nodes that it splits, and give its rows the
    /// slots that `promotions` say. No other transaction may be allocating.
    pub(crate) async fn pack(&mut self, promotions: Promotions) -> Result<()> {
        self.plan.begin();
        self.plan.packing = Some(promotions);
        open_begun_slabs(&mut self.coordinator).await
    }

    /// Asks for partitions without aborting, so that the transaction is carried over their barrier. That is
    /// for one which cannot be repeated. It comes before reusing empty slabs, and so only where no room
    /// need be kept for lost replicas.
    pub(super) async fn outlive_growth(&mut self) -> Result<()> {
        if self.coordinator.session().view.replicas > 1 {
            return Ok(());
        }
        self.withdraw_plan();
        self.coordinator.flush_releases().await?;
        await_growth(&mut self.coordinator).await
    }

    /// Returns a conflict if it has made room, so that the caller tries again, and otherwise why not.
    pub(super) fn abort_and_make_room(&mut self, class: Class) -> Boxed<'_, Error> {
        Box::pin(async move {
            let shortage = self.allocator.shortage(&self.coordinator, class);
            let demand = self.demand();
            self.coordinator.abort();
            self.allocator.reset(&self.coordinator);
            let engine = self.coordinator.engine();
            let may_retire = self.plan.retirements < MAX_RETIREMENTS;
            let made = async {
                let Some(spare) = shortage.confirm(engine, demand).await? else {
                    return Ok(Remedy::Room);
                };
                if upcalls::finish_drops(engine).await? {
                    return Ok(Remedy::Room);
                }
                match spare.reclaim(engine, may_retire).await {
                    Err(Error::Full) if upcalls::free_kept_drops(engine).await? => {
                        Ok(Remedy::Expiry)
                    }
                    Err(Error::Full) if may_retire && upcalls::compact(engine).await? => {
                        Ok(Remedy::Room)
                    }
                    reclaimed => reclaimed,
                }
            };
            let made = made.await;
            mark!("slabs-retired-for-room" if made == Ok(Remedy::Retirement));
            self.plan.retirements += u8::from(made == Ok(Remedy::Retirement));
            if made == Ok(Remedy::Expiry) {
                // Saved images may have taken the slabs that it had retired.
                self.plan.retirements = self.plan.retirements.min(1);
            }
            made.err()
                .unwrap_or_else(|| self.fail_for(Cause::RoomMade, Conflict::Reconfigured.into()))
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
