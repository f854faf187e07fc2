//! The rebuilder's work, which is above all to fill new replicas. They already take every apply, so
//! copying each object once, under its primary's latch, makes them whole.

use std::future::poll_fn;
use std::ops::Range;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use pandora_control::{Epoch, PartitionId, Time, View};
use pandora_marks::{mark, planted};

use crate::address::Class;
use crate::alloc::{Slab, free_images, give_back, horizon, unpin};
use crate::compact::{Moved, compact_gently, evacuate};
use crate::coordinator::{Backoff, Bids, Coordinator, Outcome, damaged};
use crate::engine::{Holder, LaneState, Membership, Session, Stake};
use crate::layout::SlabId;
use crate::object::{self, IMAGE_OFFSET, Latch, Version};
use crate::tx::transact;
use crate::{Address, Conflict, Engine, Error, Place, Result, catalog};

/// How many objects are latched at a time. Their writers conflict meanwhile.
const OBJECTS_AT_ONCE: usize = 128;
/// How many descriptors one transaction copies, with their slabs.
const SLABS_AT_ONCE: usize = 16;
/// After a search that found no empty partition, the rest is so many times as long as the search,
/// within these bounds.
const REST_FACTOR: u32 = 50;
const LEAST_REST: Duration = Duration::from_millis(100);
const LONGEST_REST: Duration = Duration::from_secs(5);
/// For how long, at most, a copy waits for a latch that stays held.
const RECALL_AFTER: Duration = Duration::from_secs(1);

enum Job {
    /// With the partition's slabs.
    Fill(Filling, Range<u64>),
    /// So many partitions.
    GiveBack(usize),
    /// With the name of the leader's order.
    Compact(u64),
}

/// The replicas of one partition that began to take writes in one epoch.
#[derive(Clone, Copy)]
struct Filling {
    partition: PartitionId,
    since: Epoch,
}

/// Does the next thing that the leader wants. Lost replicas come first: it fills one, or gives back partitions
/// to make room for one. Otherwise it frees what snapshots have left, and compacts. Adds what it moves to
/// `moved`. Fails if nothing turns up within the time-out.
pub async fn rebuild(engine: &Arc<Engine>, moved: &mut Moved) -> Result<()> {
    let requests = engine.report().requests;
    let unfilled = |view: &View| view.filling().find(|it| !requests.filled.contains(it));
    let job = |session: &Session, Membership { view, advice, .. }: &Membership| {
        if let Some((partition, since)) = unfilled(view) {
            return Some(Job::Fill(Filling { partition, since }, session.layout.slabs(partition)));
        }
        let order = advice.compaction.filter(|_| advice.compaction != requests.compacted);
        match advice.surplus_partitions {
            0 => order.map(Job::Compact),
            wanted => Some(Job::GiveBack(wanted as usize)),
        }
    };
    let next = |session: &Session, membership: &Membership| {
        let has_kept = membership.view.snapshots.kept_until.is_some();
        let horizon = Some(horizon(session, membership));
        let horizon = horizon.filter(|&it| has_kept && it > requests.snapshots.freed_before);
        let job = job(session, membership);
        (horizon.is_some() || job.is_some()).then_some((horizon, job))
    };
    let (horizon, job) = engine.wait_until("a replica to fill", next).await?;
    let free_leftovers = async || match horizon {
        Some(horizon) => free(engine, horizon).await,
        None => Ok(()),
    };
    let is_filling = |view: &View| unfilled(view).is_some();
    match job {
        Some(Job::Fill(filling, slabs)) => fill(engine, filling, slabs).await,
        Some(Job::GiveBack(wanted)) => {
            // What that frees is room too, but others may leave it faster than it can be freed.
            let _ = unless(engine, |it| is_filling(&it.view), free_leftovers()).await;
            unless(engine, |it| is_filling(&it.view), make_room(engine, wanted, moved)).await
        }
        job => {
            // It does one of each, so that a stream of snapshots does not starve a compaction.
            let chores = async {
                let freed = free_leftovers().await;
                let Some(Job::Compact(order)) = job else { return freed };
                compact(engine, order, moved).await
            };
            let is_short =
                |it: &Membership| is_filling(&it.view) || it.advice.surplus_partitions > 0;
            unless(engine, is_short, chores).await
        }
    }
}

/// Does `work`, but drops it as soon as there `is_more_urgent` work.
async fn unless(
    engine: &Engine,
    is_more_urgent: impl Fn(&Membership) -> bool,
    work: impl Future<Output = Result<()>>,
) -> Result<()> {
    let mut work = pin!(work);
    poll_fn(|cx| {
        let is_due =
            |state: &mut LaneState| state.open_epoch().is_some_and(|it| is_more_urgent(it.1));
        if engine.lane()?.with(is_due) {
            mark!("rebuilder-drops-chore");
            return Poll::Ready(Ok(()));
        }
        work.as_mut().poll(cx)
    })
    .await
}

/// Frees the saved images and the dropped tables that no snapshot needs, and tells the leader.
async fn free(engine: &Arc<Engine>, horizon: Epoch) -> Result<()> {
    if !free_images(engine, horizon).await? {
        return engine.lane()?.sleep(engine.shared.settings.policy.patience).await;
    }
    sweep(engine).await?;
    engine.settle().await?;
    engine.request(|requests| requests.snapshots.freed_before = horizon);
    Ok(())
}

/// Frees dropped tables. One that cannot be swept now must not hold up the rebuilder's other work.
async fn sweep(engine: &Arc<Engine>) -> Result<()> {
    match catalog::sweep(engine).await {
        Err(error @ (Error::Corrupt(_) | Error::Conflict(Conflict::TimedOut(_)))) => {
            tracing::warn!(%error, "a dropped table's memory will be freed when it is needed");
            Ok(())
        }
        result => result.map(drop),
    }
}

/// Compacts, and tells the leader.
async fn compact(engine: &Arc<Engine>, order: u64, moved: &mut Moved) -> Result<()> {
    let result = compact_gently(engine, moved).await;
    // Damage would stop every further try as well.
    if let Ok(()) | Err(Error::Corrupt(_)) = result {
        engine.settle().await?;
        engine.request(|requests| requests.compacted = Some(order));
    }
    result
}

/// Empties partitions and gives them back. If it cannot it rests, since deletes may yet make room.
async fn make_room(engine: &Arc<Engine>, wanted: usize, moved: &mut Moved) -> Result<()> {
    let host = &engine.shared.host;
    let began = host.now();
    sweep(engine).await?;
    // This comes first, because a drain gives up once a search has found nothing.
    let emptied = evacuate(engine, wanted, moved).await?;
    unpin(engine, &emptied).await?;
    if give_back(engine).await? {
        return Ok(());
    }
    engine.request(|requests| requests.evacuating.clear());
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
async fn fill(engine: &Arc<Engine>, filling: Filling, slabs: Range<u64>) -> Result<()> {
    let slabs: Vec<SlabId> = slabs.map(SlabId).collect();
    for (index, slabs) in slabs.chunks(SLABS_AT_ONCE).enumerate() {
        let with_root = filling.partition == PartitionId(0) && index == 0;
        let mut done = Done::default();
        transact!(engine, |tx| match Copier::new(tx.coordinator(), filling, &mut done) {
            Some(mut copier) => copier.copy_slabs(slabs, with_root).await,
            // The replica has been dropped, and perhaps its whole partition.
            None => Ok(()),
        })
        .await?;
    }
    engine.settle().await?;
    engine.request(|requests| requests.filled.push((filling.partition, filling.since)));
    Ok(())
}

/// What earlier attempts at some slabs have copied. Each barrier ends an attempt, and the next goes on from
/// here. A slab that has changed its class meanwhile has been zeroed and written on every replica.
#[derive(Default)]
struct Done {
    /// The position below which all slots have been.
    slots_below: u64,
    /// The descriptors of the slabs of saved images that have been.
    images: Vec<Address>,
    /// The first latch that the latest round lost, and since when that has been so.
    blocked: Option<((Address, Latch), Time)>,
}

/// Copies objects from their primary to the replicas that are filling.
struct Copier<'a> {
    coordinator: &'a mut Coordinator,
    /// Which of the partition's replicas those are.
    targets: Vec<usize>,
    done: &'a mut Done,
}

impl<'a> Copier<'a> {
    fn new(
        coordinator: &'a mut Coordinator,
        filling: Filling,
        done: &'a mut Done,
    ) -> Option<Copier<'a>> {
        let partition = &coordinator.session().view.partitions[filling.partition.0 as usize];
        let is_target = |&at: &usize| partition.replicas[at].filling_since == Some(filling.since);
        let targets: Vec<usize> = (0..partition.replicas.len()).filter(is_target).collect();
        assert!(!targets.contains(&0), "a primary is whole");
        (!targets.is_empty()).then_some(Copier { coordinator, targets, done })
    }

    async fn copy_slabs(&mut self, slabs: &[SlabId], with_root: bool) -> Result<()> {
        let session = self.coordinator.session().clone();
        let layout = &session.layout;
        if with_root {
            self.copy(&[layout.catalog_root], |_, _| ()).await?;
        }
        // A slab that gets a class later holds only zeros and what is applied to every replica.
        let descriptors: Vec<Address> = slabs.iter().map(|&id| layout.descriptor(id)).collect();
        let mut slots = Vec::new();
        let note_slots = |address, payload: &[u8]| {
            let id = slabs[descriptors.binary_search(&address).expect("it is one of them")];
            if let Some(Slab::Holding(class, _)) = Slab::parse(payload) {
                slots.extend((0..layout.slots(class)).map(|index| layout.slot(id, class, index)));
            }
        };
        self.copy(&descriptors, note_slots).await?;
        mark!("copy-resumed" if self.done.slots_below > 0);
        slots.retain(|slot| slot.position() >= self.done.slots_below);
        slots.sort_unstable_by_key(|slot| slot.position());
        for slots in slots.chunks(OBJECTS_AT_ONCE) {
            self.copy(slots, |_, _| ()).await?;
            self.done.slots_below = slots[slots.len() - 1].position() + 1;
        }
        Ok(())
    }

    /// Copies objects, and shows `visit` their payloads. Each latch is given up as soon as its object
    /// is copied, so none is held while others are waited for.
    async fn copy(
        &mut self,
        addresses: &[Address],
        mut visit: impl FnMut(Address, &[u8]),
    ) -> Result<()> {
        let mut bids = Bids::new(addresses.iter().copied());
        let mut backoff = Backoff::default();
        while !bids.are_won() {
            let mut won = Vec::new();
            let mut images = Vec::new();
            let mut saved = Vec::new();
            let mut first_lost = None;
            let take_image = |coordinator: &mut Coordinator, address, outcome, read| {
                if let Outcome::Lost(owner) = outcome {
                    first_lost.get_or_insert((address, owner));
                }
                if outcome == Outcome::Won {
                    let object = coordinator.bytes(read);
                    let payload = object::payload(object).ok_or_else(|| damaged(address))?;
                    visit(address, payload);
                    won.push(address);
                    if let Some(Slab::Images { epoch, claimed }) = Slab::parse(payload) {
                        saved.extend((epoch < coordinator.epoch()).then_some((address, claimed)));
                    }
                    images.extend(image_of(object, payload).map(|image| (address, image.to_vec())));
                }
                Ok(())
            };
            bids.round(self.coordinator, take_image).await?;
            self.copy_saved_images(&saved).await?;
            if planted!("copy-without-latch") {
                won.drain(..).for_each(|address| self.coordinator.release(address));
                self.coordinator.flush_releases().await?;
            }
            self.write(&images).await?;
            won.into_iter().for_each(|address| self.coordinator.release(address));
            self.coordinator.flush_releases().await?;
            let Some((address, owner)) = first_lost else { continue };
            self.recall_if_it_stays((address, owner)).await?;
            if !self.coordinator.may_wait(Holder::Rival, Stake::Nothing, &backoff) {
                return Err(self.coordinator.give_up_on(owner));
            }
            self.coordinator.pause(&mut backoff).await?;
            if backoff.waited() >= self.coordinator.policy().tenure {
                self.coordinator.ask_for(address, backoff.waited())?;
            }
        }
        Ok(())
    }

    /// Aborts the holder of a latch that has been `lost` for long. It may be idle for any time, and replicas
    /// come first.
    async fn recall_if_it_stays(&mut self, lost: (Address, Latch)) -> Result<()> {
        let engine = self.coordinator.engine();
        self.done.blocked.take_if(|(earlier, _)| *earlier != lost);
        let (_, since) = *self.done.blocked.get_or_insert((lost, engine.now()));
        if engine.now() - since < RECALL_AFTER.min(self.coordinator.settings().timeout / 2) {
            return Ok(());
        }
        mark!("copy-recalls-latch");
        self.done.blocked = None;
        let position = lost.0.position();
        engine.recall(&std::iter::once(position..position + 1).collect()).await
    }

    /// Copies the claimed bytes of slabs of saved images, under the latches of their `descriptors`. The
    /// images of an earlier epoch no longer change, and those of this one go to every replica anyway.
    async fn copy_saved_images(&mut self, descriptors: &[(Address, u64)]) -> Result<()> {
        let session = self.coordinator.session().clone();
        for &(descriptor, claimed) in descriptors {
            if self.done.images.contains(&descriptor) {
                continue;
            }
            let slab = session.layout.described_by(descriptor);
            let start = Address::new(session.layout.extent(slab).start, Class(0));
            let read = self.coordinator.read_bytes(start, claimed as usize);
            self.coordinator.round().await?;
            let bytes = self.coordinator.bytes(read).to_vec();
            let places: Vec<Place> = session.placement.replicas(start).collect();
            for place in self.targets.iter().map(|&at| places[at]) {
                self.coordinator.next_batch().write(place.link, place.offset, &bytes);
            }
            self.coordinator.round().await?;
            self.done.images.push(descriptor);
        }
        Ok(())
    }

    async fn write(&mut self, images: &[(Address, Vec<u8>)]) -> Result<()> {
        for (address, image) in images {
            let replicas = self.coordinator.session().placement.replicas(*address);
            let places: Vec<Place> = replicas.collect();
            for place in self.targets.iter().map(|&at| places[at]) {
                self.coordinator.next_batch().write(place.link, place.offset + IMAGE_OFFSET, image);
            }
        }
        if images.is_empty() { Ok(()) } else { self.coordinator.round().await }
    }
}

/// The image of a whole object, unless it has never been written: a new replica is all zeros already.
fn image_of<'a>(object: &'a [u8], payload: &[u8]) -> Option<&'a [u8]> {
    let (_, version) = object::preamble(object);
    let image = &object[IMAGE_OFFSET as usize..][..object::image_bytes(payload.len())];
    (version > Version(0)).then_some(image)
}
