//! Filling new replicas. They already take every apply, so copying each object once, under its
//! primary's latch, makes them whole.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use pandora_control::{Epoch, PartitionId};
use pandora_rdma::Span;

use crate::alloc::{Slab, SlabId, give_back};
use crate::coordinator::{Bidding, damaged};
use crate::engine::{Membership, Session};
use crate::object::{self, IMAGE_OFFSET, Latch, Version};
use crate::tx::{Transaction, transact};
use crate::waiting::Backoff;
use crate::{Address, Conflict, Engine, Place, Result};

/// How many objects are latched at a time. Their writers conflict meanwhile.
const OBJECTS_AT_ONCE: usize = 128;
/// How many descriptors one transaction copies, with their slabs.
const SLABS_AT_ONCE: usize = 16;
/// After a search that found no empty partition, the rest is so many times as long as the search,
/// within these bounds.
const REST_FACTOR: u32 = 50;
const LEAST_REST: Duration = Duration::from_millis(100);
const LONGEST_REST: Duration = Duration::from_secs(5);

enum Job {
    /// A partition with its slabs, and since when the replica has been filling.
    Fill((PartitionId, Epoch), Range<u64>),
    GiveBack,
}

/// Does the next thing that redundancy needs: fills a replica, or gives back empty partitions to
/// make room for one. Fails if nothing turns up within the time-out.
pub async fn rebuild(engine: &Arc<Engine>) -> Result<()> {
    let done = engine.report().2.filled;
    let next = |session: &Session, membership: &Membership| match membership
        .view
        .filling()
        .find(|job| !done.contains(job))
    {
        Some(job) => Some(Job::Fill(job, session.layout.slabs(job.0))),
        None => (membership.advice.surplus_partitions > 0).then_some(Job::GiveBack),
    };
    match engine.wait_until("a replica to fill", next).await? {
        Job::Fill(job, slabs) => fill(engine, job, slabs).await,
        Job::GiveBack => make_room(engine).await,
    }
}

/// Gives back empty partitions. If there are none it rests, since a delete may yet empty some.
async fn make_room(engine: &Arc<Engine>) -> Result<()> {
    let host = &engine.shared.host;
    let began = host.now();
    if give_back(engine).await? {
        return Ok(());
    }
    let rest = (REST_FACTOR * (host.now() - began)).clamp(LEAST_REST, LONGEST_REST);
    let rested_at = host.now() + rest;
    let is_wanted =
        |_: &Session, membership: &Membership| Some(membership.advice.surplus_partitions > 0);
    while host.now() < rested_at && engine.wait_until("an epoch to open", is_wanted).await? {
        engine.lane()?.sleep(LEAST_REST).await?;
    }
    Ok(())
}

/// Fills a replica, and tells the leader.
async fn fill(engine: &Arc<Engine>, job: (PartitionId, Epoch), slabs: Range<u64>) -> Result<()> {
    let slabs: Vec<SlabId> = slabs.map(SlabId).collect();
    for (index, slabs) in slabs.chunks(SLABS_AT_ONCE).enumerate() {
        let with_root = job.0 == PartitionId(0) && index == 0;
        transact!(engine, |tx| tx.copy_slabs(job, slabs, with_root).await).await?;
    }
    engine.request(|wishes| wishes.filled.push(job));
    Ok(())
}

impl Transaction {
    async fn copy_slabs(
        &mut self,
        job: (PartitionId, Epoch),
        slabs: &[SlabId],
        with_root: bool,
    ) -> Result<()> {
        let session = self.net.session.clone();
        let layout = &session.layout;
        let replicas = &session.view.partitions[job.0.0 as usize].replicas;
        let targets: Vec<usize> =
            (0..replicas.len()).filter(|&at| replicas[at].filling_since == Some(job.1)).collect();
        if targets.is_empty() {
            // The replica has been dropped, and perhaps its whole partition.
            return Ok(());
        }
        if with_root {
            self.copy(vec![layout.catalog_root], &targets, |_, _| ()).await?;
        }
        // A slab that gets a class later holds only zeros and what is applied to every replica.
        let (descriptors, mut slots) =
            (Vec::from_iter(slabs.iter().map(|&id| layout.descriptor(id))), Vec::new());
        let note_slots = |address, payload: &[u8]| {
            let id = slabs[descriptors.binary_search(&address).expect("it is one of them")];
            if let Some(Slab::Holding(class, _)) = Slab::parse(payload) {
                slots.extend((0..layout.slots(class)).map(|index| layout.slot(id, class, index)));
            }
        };
        self.copy(descriptors.clone(), &targets, note_slots).await?;
        for slots in slots.chunks(OBJECTS_AT_ONCE) {
            self.copy(slots.to_vec(), &targets, |_, _| ()).await?;
        }
        Ok(())
    }

    /// Copies objects to the replicas at `targets`. Each latch is given up as soon as its object is
    /// copied, so none is held while others are waited for.
    async fn copy(
        &mut self,
        addresses: Vec<Address>,
        targets: &[usize],
        mut visit: impl FnMut(Address, &[u8]),
    ) -> Result<()> {
        let mut wanted: Vec<(Address, Latch)> =
            addresses.into_iter().map(|at| (at, Latch::FREE)).collect();
        let mut backoff = Backoff::default();
        while !wanted.is_empty() {
            let bids: Vec<_> =
                wanted.drain(..).map(|(at, expected)| (at, self.net.bid(at, expected))).collect();
            self.net.round().await?;
            let (mut won, mut bytes, mut images) = (Vec::new(), Vec::new(), Vec::new());
            for (address, bid) in bids {
                match self.net.bidding(bid) {
                    Bidding::Won => won.push(address),
                    Bidding::Stray(owner) => {
                        wanted.push((address, owner));
                        continue;
                    }
                    Bidding::Lost(_) => {
                        wanted.push((address, Latch::FREE));
                        continue;
                    }
                }
                let object = self.net.batch().bytes(bid.read);
                let payload = object::payload(object).ok_or_else(|| damaged(address))?;
                visit(address, payload);
                if object::stamp(object).1 > Version(0) {
                    let image =
                        &object[IMAGE_OFFSET as usize..][..object::image_bytes(payload.len())];
                    images.push((address, Span::of(bytes.len()..bytes.len() + image.len())));
                    bytes.extend_from_slice(image);
                }
            }
            for &(address, image) in &images {
                let places: Vec<Place> = self.net.session.placement.replicas(address).collect();
                for place in targets.iter().map(|&at| places[at]) {
                    self.net.fresh_batch().write(
                        place.link,
                        place.offset + IMAGE_OFFSET,
                        &bytes[image.range()],
                    );
                }
            }
            if !images.is_empty() {
                self.net.round().await?;
            }
            won.into_iter().for_each(|address| self.net.release(self.net.primary(address)));
            self.net.settle().await?;
            if backoff.waited > self.net.lane.shared.settings.timeout {
                return Err(Conflict::Latched.into());
            }
            if !wanted.is_empty() {
                self.net.pause(&mut backoff).await?;
            }
        }
        Ok(())
    }
}
