use std::collections::BTreeMap;

use fastrand::Rng;

use super::path::cached_nodes;
use super::{Editor, Edits, Node, Path, Rebalancing, Seek, Tree};
use crate::address::Class;
use crate::alloc::{Allocator, Slab, survey};
use crate::coordinator::SystemTx;
use crate::object::Latch;
use crate::setback::Setback;
use crate::testing::{RIVAL, TestCluster};
use crate::{Address, TableId};

/// Keys to point at an address, or to take out. The tree never looks at what is there.
type Writes = BTreeMap<Vec<u8>, Option<Address>>;

/// A transaction that has a tree and an allocator, and nothing above them.
struct Change {
    tx: SystemTx,
    allocator: Allocator,
    edits: Edits,
    rebalancing: Rebalancing,
}

impl Change {
    fn begin(cluster: &TestCluster, rebalancing: Rebalancing) -> Change {
        let tx = cluster.begin();
        Change { tx, allocator: Allocator::default(), edits: Edits::default(), rebalancing }
    }

    fn editor(&mut self) -> Editor<'_> {
        Editor::new(&mut self.tx, &mut self.allocator, &mut self.edits, self.rebalancing)
    }

    async fn draft(&mut self, tree: Tree, writes: &Writes) -> Result<(), Setback> {
        let mut paths = Vec::new();
        for key in writes.keys() {
            paths.push(self.edits.path_to_leaf(&mut self.tx, tree, key).await?);
        }
        self.editor().hold(Vec::from_iter(paths.iter().map(|path| path.address))).await?;
        for (key, &path) in writes.keys().zip(&paths) {
            self.edits.held_leaf(&self.tx, path, key)?.ok_or(Setback::Stale)?;
        }
        for ((key, &record), &path) in writes.iter().zip(&paths) {
            self.edits.set(&mut self.tx, path, key, record);
        }
        self.editor().rebalance(Default::default()).await
    }

    async fn withdraw(&mut self) {
        self.edits.withdraw();
        self.allocator.withdraw();
        self.tx.release_held();
        self.tx.flush_releases().await.unwrap();
    }

    /// Commits, and tells the allocator. Whether the node cache hears of it is up to the test.
    async fn commit(&mut self) {
        let commit = self.tx.commit(|entry| {
            self.edits.write_images(entry);
            self.allocator.write_images(entry);
        });
        commit.await.unwrap();
        self.allocator.note_commit(&self.tx);
    }
}

impl Drop for Change {
    fn drop(&mut self) {
        self.allocator.reset(&self.tx);
    }
}

/// A tree, and what it should have in it.
struct Fixture {
    cluster: TestCluster,
    tree: Tree,
    model: BTreeMap<Vec<u8>, Address>,
    rebalancing: Rebalancing,
    /// If not, the cache is as stale as if another process had made every commit.
    updates_cache: bool,
    stale_plans: usize,
}

/// What a walk over all of a stored tree finds.
#[derive(Debug, Default)]
struct Shape {
    levels: u8,
    nodes: usize,
    leaves: usize,
    leaf_bytes: usize,
    leaf_room: usize,
    entries: Vec<(Vec<u8>, Address)>,
}

impl Fixture {
    fn new(seed: u64) -> Fixture {
        let cluster = TestCluster::new(32, seed);
        let mut change = Change::begin(&cluster, Rebalancing::Eager);
        let tree = cluster.run(async {
            let class = change.tx.layout().catalog_root.class();
            let root = change.allocator.propose(&mut change.tx, class).await.unwrap();
            let tree = Tree::new(TableId(1), root);
            change.editor().create(tree).await.unwrap();
            change.commit().await;
            tree
        });
        drop(change);
        Fixture {
            cluster,
            tree,
            model: BTreeMap::new(),
            rebalancing: Rebalancing::Eager,
            updates_cache: true,
            stale_plans: 0,
        }
    }

    fn write(&mut self, writes: Writes) {
        let mut change = Change::begin(&self.cluster, self.rebalancing);
        self.cluster.run(async {
            while let Err(setback) = change.draft(self.tree, &writes).await {
                assert!(matches!(setback, Setback::Stale), "{setback:?}");
                self.stale_plans += 1;
                change.withdraw().await;
            }
            change.commit().await;
        });
        if self.updates_cache {
            change.edits.note_commit(&change.tx, change.allocator.freed());
        }
        for (key, record) in writes {
            match record {
                Some(record) => self.model.insert(key, record),
                None => self.model.remove(&key),
            };
        }
    }

    fn insert(&mut self, numbers: impl IntoIterator<Item = u32>) {
        self.write(numbers.into_iter().map(|n| (key(n), Some(record(n)))).collect());
    }

    fn remove(&mut self, numbers: impl IntoIterator<Item = u32>) {
        self.write(numbers.into_iter().map(|n| (key(n), None)).collect());
    }

    fn find(&self, key: &[u8]) -> Option<Address> {
        let mut tx = self.cluster.begin();
        self.cluster.run(self.tree.leaf(&mut tx, Seek::At(key))).unwrap().node().find(key)
    }

    fn allocated_slots(&self) -> usize {
        let mut count = 0;
        let mut note = |_, slab| {
            if let Slab::Holding(_, used) = slab {
                count += used.count();
            }
        };
        self.cluster
            .run(survey(&mut self.cluster.begin(), |seen| note(seen.id, seen.slab)))
            .unwrap();
        count
    }

    /// Checks that the stored tree is well formed, agrees with the model, and has leaked no node.
    fn check(&self) -> Shape {
        let mut shape = Shape::default();
        shape.levels = 1 + self.check_node(self.tree.root, &[], None, &mut shape);
        assert!(shape.entries.iter().map(|(key, at)| (key, at)).eq(&self.model));
        assert_eq!(self.allocated_slots(), shape.nodes);
        shape
    }

    /// Returns the node's level.
    fn check_node(&self, at: Address, low: &[u8], high: Option<&[u8]>, shape: &mut Shape) -> u8 {
        assert_eq!(self.cluster.latch(at), Latch::FREE);
        let payload = self.cluster.payload(at);
        let node = Node::parse(&payload).unwrap();
        assert_eq!((node.table, node.low, node.high), (self.tree.table, low, high));
        shape.nodes += 1;
        if node.level == 0 {
            assert!(node.entries().all(|(key, _)| node.covers(Seek::At(key))));
            shape.leaves += 1;
            shape.leaf_bytes += payload.len();
            shape.leaf_room += at.class().room();
            shape.entries.extend(node.entries().map(|(key, record)| (key.to_vec(), record)));
            return 0;
        }
        for (rank, (key, child)) in node.entries().enumerate() {
            let low = if rank == 0 { low } else { key };
            let high = if rank + 1 < node.len() { Some(node.entry(rank + 1).0) } else { high };
            assert_eq!(self.check_node(child, low, high, shape), node.level - 1);
        }
        node.level
    }
}

fn key(number: u32) -> Vec<u8> {
    number.to_be_bytes().to_vec()
}

fn record(number: u32) -> Address {
    Address::new(u64::from(number) * 16, Class(0))
}

/// Grows a tree and shrinks it again, twice, with keys of many lengths and batches of many sizes.
fn churn(fixture: &mut Fixture, rng: &mut Rng) {
    let longest = [4, 24, 150][rng.usize(..3)];
    for step in 0..160 {
        let is_growing = step / 40 % 2 == 0;
        let mut writes = Writes::new();
        let size = if rng.u8(..8) == 0 { rng.usize(20..120) } else { rng.usize(1..6) };
        for _ in 0..size {
            let key = Vec::from_iter((0..rng.usize(..=longest)).map(|_| rng.u8(..6)));
            if is_growing == (rng.u8(..10) > 0) {
                writes.insert(key, Some(record(rng.u32(..))));
            } else {
                let run = fixture.model.range(key..).take(rng.usize(1..4));
                writes.extend(run.map(|(key, _)| (key.clone(), None)));
            }
        }
        writes.entry(Vec::new()).or_insert(None);
        fixture.write(writes.clone());
        assert!(writes.iter().take(4).all(|(key, &record)| fixture.find(key) == record));
        if step % 10 == 9 {
            fixture.check();
        }
    }
}

#[test]
fn a_tree_agrees_with_a_map_as_it_grows_and_shrinks() {
    for seed in 0..12 {
        churn(&mut Fixture::new(seed), &mut Rng::with_seed(seed));
    }
}

#[test]
fn a_stale_cache_costs_only_another_try() {
    let mut stale_plans = 0;
    for seed in 20..32 {
        let mut fixture = Fixture::new(seed);
        fixture.updates_cache = false;
        churn(&mut fixture, &mut Rng::with_seed(seed));
        stale_plans += fixture.stale_plans;
    }
    assert!(stale_plans > 100, "only {stale_plans} plans were stale");
}

#[test]
fn a_tree_that_is_emptied_shrinks_to_its_root() {
    for batch in [1, 7, 2000] {
        let mut fixture = Fixture::new(1);
        fixture.insert(0..2000);
        assert!(fixture.check().levels >= 3);
        let mut numbers = Vec::from_iter(0..2000);
        Rng::with_seed(1).shuffle(&mut numbers);
        numbers.chunks(batch).for_each(|numbers| fixture.remove(numbers.iter().copied()));
        assert_eq!(fixture.check().nodes, 1, "in batches of {batch}");
    }
}

#[test]
fn a_queue_keeps_its_size() {
    let mut fixture = Fixture::new(1);
    fixture.insert(0..200);
    let at_first = fixture.check().nodes;
    for head in 0..2000 {
        fixture.insert([head + 200]);
        fixture.remove([head]);
    }
    assert!(fixture.check().nodes <= at_first * 3 / 2);
}

#[test]
fn ascending_keys_leave_full_leaves_behind() {
    let mut fixture = Fixture::new(1);
    (0..1000).for_each(|number| fixture.insert([number]));
    let shape = fixture.check();
    assert!(shape.leaf_bytes * 100 / shape.leaf_room >= 80, "{} leaves", shape.leaves);
}

#[test]
fn lazy_rebalancing_removes_keys_without_touching_another_node() {
    let mut fixture = Fixture::new(1);
    fixture.insert(0..500);
    let before = fixture.check().nodes;
    fixture.rebalancing = Rebalancing::Lazy;
    fixture.remove(0..500);
    assert_eq!(fixture.check().nodes, before);
}

#[test]
fn destroying_a_tree_frees_every_node() {
    let mut fixture = Fixture::new(1);
    fixture.insert(0..500);
    fixture.rebalancing = Rebalancing::Lazy;
    fixture.remove(0..500);

    let mut change = Change::begin(&fixture.cluster, Rebalancing::Eager);
    fixture.cluster.run(change.editor().destroy(fixture.tree)).unwrap();
    fixture.cluster.run(change.commit());
    assert_eq!(fixture.allocated_slots(), 0);
}

#[test]
fn leaves_follow_one_another_in_both_directions() {
    let mut fixture = Fixture::new(1);
    fixture.insert(0..500);
    let leaves = fixture.check().leaves;
    let mut tx = fixture.cluster.begin();
    let mut fences = |seek: Seek<'_>| {
        let leaf = fixture.cluster.run(fixture.tree.peek_leaf(&mut tx, seek)).unwrap();
        (leaf.node().low.to_vec(), leaf.node().high.map(<[u8]>::to_vec))
    };
    let mut forward = vec![fences(Seek::At(&[]))];
    while let Some((_, Some(high))) = forward.last().cloned() {
        forward.push(fences(Seek::At(&high)));
    }
    assert_eq!(forward.len(), leaves);
    for leaf in forward {
        assert_eq!(fences(Seek::Before(leaf.1.as_deref())), leaf);
    }
}

#[test]
fn with_its_inner_nodes_cached_a_leaf_takes_one_round_trip() {
    let mut fixture = Fixture::new(1);
    fixture.insert(0..2000);
    let levels = fixture.check().levels;
    let mut tx = fixture.cluster.begin();
    cached_nodes(&tx).clear();
    for expected in [u64::from(levels), 1] {
        tx.stats.round_trips = 0;
        fixture.cluster.run(fixture.tree.leaf(&mut tx, Seek::At(&key(1234)))).unwrap();
        assert_eq!(tx.stats.round_trips, expected);
    }
}

#[test]
fn a_plan_that_meets_a_rival_is_withdrawn_without_a_trace() {
    let mut fixture = Fixture::new(1);
    fixture.insert((0..500).map(|number| number * 100));
    let mut change = Change::begin(&fixture.cluster, Rebalancing::Eager);
    let parent = Path::root(fixture.tree).descend(&change.tx, Seek::At(&key(1)), 1).address;
    let rival = Latch::new(RIVAL, 0, 0);
    fixture.cluster.set_latch(parent, rival);

    // The leaf is latched and drafted before its split needs the parent.
    let writes = (1..100).map(|number| (key(number), Some(record(number)))).collect();
    let drafted = fixture.cluster.run(change.draft(fixture.tree, &writes));
    assert!(matches!(drafted, Err(Setback::Busy(Some(it))) if it.owner == Some(rival)));
    assert!(change.tx.latch_count() > 0);
    fixture.cluster.run(change.withdraw());
    assert_eq!(change.tx.latch_count(), 0);

    assert_eq!(fixture.cluster.latch(parent), rival);
    fixture.cluster.set_latch(parent, Latch::FREE);
    fixture.check();
}
