use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;

use super::{Allocator, Shortage, Slab, survey};
use crate::address::Class;
use crate::coordinator::SystemTx;
use crate::object::Latch;
use crate::setback::Setback;
use crate::testing::{DEAD, RIVAL, TestCluster};
use crate::{Address, Error};

const SMALL: Class = Class::of(64);
const LARGE: Class = Class::of(1024);

/// A transaction that has an allocator, and nothing above it.
struct Change<'a> {
    cluster: &'a TestCluster,
    tx: SystemTx,
    allocator: Allocator,
    claimed: Vec<Address>,
}

impl<'a> Change<'a> {
    fn begin(cluster: &'a TestCluster) -> Change<'a> {
        Change { cluster, tx: cluster.begin(), allocator: Allocator::default(), claimed: vec![] }
    }

    fn propose(&mut self, class: Class) -> Result<Address, Setback> {
        self.cluster.run(self.allocator.propose(&mut self.tx, class))
    }

    fn hold(&mut self, slot: Address) {
        let descriptor = self.tx.layout().descriptor_of(slot);
        assert!(self.cluster.run(self.tx.hold(vec![slot, descriptor])).unwrap().is_empty());
    }

    fn claim(&mut self, slot: Address) -> Result<(), Setback> {
        self.hold(slot);
        self.allocator.claim(&self.tx, slot).inspect(|()| self.claimed.push(slot))
    }

    fn allocate(&mut self, class: Class) -> Result<Address, Setback> {
        let slot = self.propose(class)?;
        self.claim(slot).map(|()| slot)
    }

    fn free(&mut self, slot: Address) -> crate::Result<()> {
        self.hold(slot);
        self.allocator.free_held(&self.tx, slot)
    }

    /// Fills each claimed slot with its own address, and commits.
    fn commit(mut self) {
        let commit = self.tx.commit(|entry| {
            for &slot in &self.claimed {
                let fill = |payload: &mut [u8]| payload.copy_from_slice(&slot.to_bytes());
                entry.write_held(slot, Address::BYTES, fill);
            }
            self.allocator.write_images(entry);
        });
        self.cluster.run(commit).unwrap();
        self.allocator.note_commit(&self.tx);
    }
}

impl Drop for Change<'_> {
    fn drop(&mut self) {
        self.allocator.reset(&self.tx);
    }
}

/// The slots that the descriptors say are in use.
fn allocated(cluster: &TestCluster) -> BTreeSet<Address> {
    let mut tx = cluster.begin();
    let session = tx.session().clone();
    let mut slots = BTreeSet::new();
    let mut note = |id, slab| {
        if let Slab::Holding(class, used) = slab {
            let indices = (0..session.layout.slots(class)).filter(|&index| used.get(index));
            slots.extend(indices.map(|index| session.layout.slot(id, class, index)));
        }
    };
    cluster.run(survey(&mut tx, |seen| note(seen.id, seen.slab))).unwrap();
    slots
}

/// Allocates one slot at a time until there is no room.
fn fill(cluster: &TestCluster, class: Class) -> (Vec<Address>, Shortage) {
    let mut slots = Vec::new();
    loop {
        let mut change = Change::begin(cluster);
        match change.allocate(class) {
            Ok(slot) => slots.push(slot),
            Err(Setback::NoRoom(_)) => {
                return (slots, change.allocator.shortage(&change.tx, class));
            }
            Err(setback) => panic!("{setback:?}"),
        }
        change.commit();
    }
}

fn free_all(cluster: &TestCluster, slots: &[Address]) {
    let mut change = Change::begin(cluster);
    slots.iter().for_each(|&slot| change.free(slot).unwrap());
    change.commit();
}

fn capacity(cluster: &TestCluster, class: Class) -> usize {
    let tx = cluster.begin();
    let slabs = tx.session().placement.partitions().len() * tx.layout().slab_count() as usize;
    slabs * tx.layout().slots(class)
}

#[test]
fn descriptors_show_just_the_slots_that_commits_have_claimed_and_not_freed() {
    for seed in 0..8 {
        let cluster = TestCluster::new(8, seed);
        let mut rng = Rng::with_seed(seed);
        let mut model = BTreeSet::new();
        for _ in 0..200 {
            let mut change = Change::begin(&cluster);
            let mut after = model.clone();
            for slot in rng.choose_multiple(model.iter().copied(), seed as usize % 4) {
                change.free(slot).unwrap();
                after.remove(&slot);
            }
            for _ in 0..rng.usize(1..5) {
                let class = Class::of(rng.usize(1..400));
                let slot = change.allocate(class).unwrap();
                assert_eq!(slot.class(), class);
                assert!(!model.contains(&slot) && after.insert(slot), "{slot:?} is taken twice");
            }
            // The others abort.
            if rng.u8(..4) > 0 {
                change.commit();
                model = after;
            }
        }
        assert_eq!(allocated(&cluster), model);
        assert!(model.iter().all(|&slot| cluster.payload(slot) == slot.to_bytes()));
        let ends: BTreeMap<u64, u64> = model
            .iter()
            .map(|at| (at.position(), at.position() + at.class().bytes() as u64))
            .collect();
        assert!(ends.values().zip(ends.keys().skip(1)).all(|(end, next)| end <= next));
    }
}

#[test]
fn there_is_no_room_only_once_every_slot_is_used() {
    let cluster = TestCluster::new(2, 1);
    let (slots, shortage) = fill(&cluster, LARGE);
    assert_eq!(slots.len(), capacity(&cluster, LARGE));
    let spare = cluster.run(shortage.confirm(&cluster.engine, [0; Class::COUNT])).unwrap().unwrap();
    assert_eq!(cluster.run(spare.reclaim(&cluster.engine, true)), Err(Error::Full));
}

#[test]
fn a_freed_slot_is_emptied_and_used_again() {
    let cluster = TestCluster::new(1, 1);
    let (slots, shortage) = fill(&cluster, LARGE);
    free_all(&cluster, &slots[7..8]);
    assert!(cluster.payload(slots[7]).is_empty());
    assert!(cluster.run(shortage.confirm(&cluster.engine, [0; Class::COUNT])).unwrap().is_none());
    assert_eq!(fill(&cluster, LARGE).0, [slots[7]]);
}

#[test]
fn empty_slabs_go_to_another_class_in_a_later_epoch() {
    let cluster = TestCluster::new(1, 1);
    let (large, _) = fill(&cluster, LARGE);
    free_all(&cluster, &large[1..]);
    let (small, shortage) = fill(&cluster, SMALL);
    assert_eq!(small, []);

    let epoch = cluster.begin().epoch();
    let spare = cluster.run(shortage.confirm(&cluster.engine, [0; Class::COUNT])).unwrap().unwrap();
    cluster.run(spare.reclaim(&cluster.engine, true)).unwrap();
    assert!(cluster.begin().epoch() > epoch);
    let one_slab = cluster.begin().layout().slots(SMALL);
    assert_eq!(fill(&cluster, SMALL).0.len(), capacity(&cluster, SMALL) - one_slab);
    assert_eq!(cluster.payload(large[0]), large[0].to_bytes());
}

#[test]
fn a_proposal_that_another_has_claimed_is_stale_and_is_not_made_again() {
    let cluster = TestCluster::new(1, 1);
    let mut slow = Change::begin(&cluster);
    let slot = slow.propose(SMALL).unwrap();
    let mut quick = Change::begin(&cluster);
    quick.claim(slot).unwrap();
    quick.commit();
    cluster.engine.any_lane().flush();

    assert!(matches!(slow.claim(slot), Err(Setback::Stale)));
    slow.allocator.withdraw();
    assert_ne!(slow.allocate(SMALL).unwrap(), slot);
}

#[test]
fn withdrawn_proposals_are_made_again() {
    let cluster = TestCluster::new(1, 1);
    let mut change = Change::begin(&cluster);
    let first = change.propose(SMALL).unwrap();
    assert_ne!(change.propose(SMALL).unwrap(), first);
    change.allocator.withdraw();
    assert_eq!(change.propose(SMALL).unwrap(), first);
}

#[test]
fn transactions_that_run_together_have_different_slabs() {
    let cluster = TestCluster::new(1, 1);
    let mut changes: Vec<Change<'_>> = (0..5).map(|_| Change::begin(&cluster)).collect();
    let mut slabs = BTreeSet::new();
    for change in &mut changes {
        let slot = change.allocate(SMALL).unwrap();
        assert!(slabs.insert(change.tx.layout().slab_of(slot)));
    }
}

#[test]
fn a_slab_whose_descriptor_another_process_has_latched_is_ceded() {
    let cluster = TestCluster::new(1, 1);
    let mut change = Change::begin(&cluster);
    let slot = change.propose(SMALL).unwrap();
    let descriptor = change.tx.layout().descriptor_of(slot);
    cluster.set_latch(descriptor, Latch::new(RIVAL, 0, 0));

    let refusals = cluster.run(change.tx.hold(vec![descriptor])).unwrap();
    assert!(change.allocator.cede(&change.tx, &refusals[0]));
    assert!(!change.allocator.cede(&change.tx, &refusals[0]), "it still has the slab");
}

#[test]
fn a_stray_latch_on_a_descriptor_is_stolen() {
    let cluster = TestCluster::new(1, 1);
    let mut change = Change::begin(&cluster);
    let slot = change.propose(SMALL).unwrap();
    let descriptor = change.tx.layout().descriptor_of(slot);
    cluster.set_latch(descriptor, Latch::new(DEAD, 0, 0));

    change.claim(slot).unwrap();
    change.commit();
    assert_eq!(cluster.engine.stats().steals, 1);
    assert_eq!(cluster.latch(descriptor), Latch::FREE);
}

#[test]
fn freeing_a_slot_that_is_free_is_reported_as_corruption() {
    let cluster = TestCluster::new(1, 1);
    let mut change = Change::begin(&cluster);
    let slot = change.propose(SMALL).unwrap();
    assert!(matches!(change.free(slot), Err(Error::Corrupt(_))));
}
