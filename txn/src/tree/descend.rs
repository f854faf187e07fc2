//! Finding the node that covers one key.

use pandora_rdma::Span;
use smallvec::{SmallVec, smallvec};

use super::path::cached_nodes;
use super::{Node, Path, Seek, Tree, node_payload};
use crate::coordinator::{Backoff, Coordinator};
use crate::engine::Stake;
use crate::object::{Latch, Version};
use crate::{Address, Conflict, Result, TableId};

/// A copy of a leaf.
pub(crate) struct Leaf {
    pub(crate) table: TableId,
    pub(crate) address: Address,
    pub(crate) version: Version,
    /// Whose latch it had when it was read.
    pub(crate) latch: Latch,
    payload: Vec<u8>,
}

impl Leaf {
    /// Copies the object at `path`, which has been found to be a leaf.
    fn new(
        coordinator: &Coordinator,
        path: Path,
        preamble: (Latch, Version),
        payload: &[u8],
    ) -> Leaf {
        let (latch, version) = preamble;
        let payload = node_payload(coordinator.layout(), path.address, payload).to_vec();
        Leaf { table: path.table, address: path.address, version, latch, payload }
    }

    pub(crate) fn node(&self) -> Node<'_> {
        Node::parse(&self.payload).expect("it was checked to be a node")
    }
}

/// READs of neighbouring leaves, which share a round with other verbs.
pub(crate) struct Peek(SmallVec<[(Path, Span); 4]>);

/// What those have found.
pub(crate) enum Peeked {
    /// The leaves, for as long as they are whole and each adjoins the last.
    Leaves(SmallVec<[Leaf; 4]>),
    /// The cache led only to an inner node. This is the way on from there.
    Onward(Path),
}

impl Peek {
    /// Adds READs of up to so many `leaves` below `from` to the next round, from `first` towards `last`, as far as
    /// the cache knows them.
    pub(crate) fn post(
        coordinator: &mut Coordinator,
        from: Path,
        (first, last): (Seek<'_>, Seek<'_>),
        leaves: usize,
    ) -> Peek {
        let path = from.descend(coordinator, first, 0);
        let mut reads = smallvec![(path, coordinator.read(path.address))];
        if leaves > 1 && path.level == Some(0) {
            let siblings = path.siblings(coordinator, (first, last), leaves - 1);
            reads.extend(siblings.into_iter().map(|path| (path, coordinator.read(path.address))));
        }
        Peek(reads)
    }

    /// After the round.
    pub(crate) fn take(self, coordinator: &Coordinator, first: Seek<'_>) -> Result<Peeked> {
        let mut leaves = SmallVec::<[Leaf; 4]>::new();
        let mut seek = first;
        for (path, read) in self.0 {
            let Some(payload) = coordinator.payload(read) else { break };
            let Some(node) = path.arrive(coordinator, payload, seek)? else { break };
            if node.level > 0 {
                return Ok(Peeked::Onward(path.down(node, seek)));
            }
            let adjoins = match seek {
                Seek::At(key) => node.low == key,
                Seek::Before(key) => node.high == key,
            };
            if !adjoins && !leaves.is_empty() {
                break;
            }
            leaves.push(Leaf::new(coordinator, path, coordinator.preamble(read), payload));
            seek = match (first, node.high) {
                (Seek::At(_), Some(high)) => Seek::At(high),
                (Seek::At(_), None) => break,
                (Seek::Before(_), _) => Seek::Before(Some(node.low)),
            };
        }
        Ok(Peeked::Leaves(leaves))
    }
}

/// Where a walk ends.
#[derive(Clone, Copy)]
enum Goal {
    /// Just before it would read a node of this level.
    Above(u8),
    Leaf,
}

impl Tree {
    /// The path to the node at `level` that seems to cover `seek`, or to the root if that is lower.
    /// Only nodes above it are read.
    pub(super) async fn locate(
        self,
        coordinator: &mut Coordinator,
        seek: Seek<'_>,
        level: u8,
    ) -> Result<Path> {
        let (path, _) = self.walk(coordinator, seek, Goal::Above(level)).await?;
        Ok(path)
    }

    /// The leaf that covers `seek`, as it is now, whoever holds its latch.
    pub(crate) async fn peek_leaf(
        self,
        coordinator: &mut Coordinator,
        seek: Seek<'_>,
    ) -> Result<Leaf> {
        let (_, leaf) = self.walk(coordinator, seek, Goal::Leaf).await?;
        Ok(leaf.expect("the walk ends at a leaf"))
    }

    /// The leaf that covers `seek`, for the caller to rely on. A transaction with priority latches it
    /// to the end. Any other waits for another's latch if it may, and else gets the leaf as it is.
    pub(crate) async fn leaf(self, coordinator: &mut Coordinator, seek: Seek<'_>) -> Result<Leaf> {
        let mut backoff = Backoff::default();
        loop {
            let leaf = self.peek_leaf(coordinator, seek).await?;
            if coordinator.has_priority() {
                match self.pin_leaf(coordinator, leaf.address, seek).await? {
                    Some(leaf) => return Ok(leaf),
                    None => continue,
                }
            }
            let holder = || coordinator.classify(leaf.latch, leaf.address);
            if !coordinator.blocks(leaf.latch)
                || !coordinator.may_wait(holder(), Stake::Time, &backoff)
            {
                return Ok(leaf);
            }
            coordinator.pause(&mut backoff).await?;
        }
    }

    /// The lowest key of the node to which random steps from the root lead. It stops at one that is changing.
    pub(crate) async fn random_key(self, coordinator: &mut Coordinator) -> Result<Vec<u8>> {
        let (mut address, mut level, mut low) = (self.root, u8::MAX, Vec::new());
        while level > 0 {
            let read = coordinator.read(address);
            coordinator.round().await?;
            let choice = coordinator.rng.u32(..) as usize;
            let payload =
                coordinator.payload(read).map(|it| node_payload(coordinator.layout(), address, it));
            let is_next =
                |node: &Node<'_>| node.table == self.table && node.level < level && node.len() > 0;
            let Some(node) = payload.and_then(Node::parse).filter(is_next) else { break };
            (address, level, low) =
                (node.entry(choice % node.len()).1, node.level, node.low.to_vec());
        }
        Ok(low)
    }

    /// Holds the leaf at `address` until the transaction ends, if it still covers `seek`.
    async fn pin_leaf(
        self,
        coordinator: &mut Coordinator,
        address: Address,
        seek: Seek<'_>,
    ) -> Result<Option<Leaf>> {
        while let refusals @ [refusal] = &coordinator.try_hold(&[address]).await?[..] {
            if refusal.is_record {
                cached_nodes(coordinator).clear();
                return Err(Conflict::Latched.into());
            }
            coordinator.hold_in_turn(refusals, false).await?;
        }
        let held = coordinator.held();
        let payload = node_payload(coordinator.layout(), address, held.payload(address));
        let is_right =
            |node: Node<'_>| node.table == self.table && node.level == 0 && node.covers(seek);
        if !Node::parse(payload).is_some_and(is_right) {
            coordinator.release_one_held(address);
            return Ok(None);
        }
        let version = held.version(address).expect("it is held");
        let latch = coordinator.latch();
        let leaf = Leaf { table: self.table, address, version, latch, payload: payload.to_vec() };
        coordinator.pin(address);
        Ok(Some(leaf))
    }

    /// Returns the path to where it ends, and the node there if that had to be read.
    async fn walk(
        self,
        coordinator: &mut Coordinator,
        seek: Seek<'_>,
        goal: Goal,
    ) -> Result<(Path, Option<Leaf>)> {
        let level = if let Goal::Above(level) = goal { level } else { 0 };
        let mut path = Path::root(self);
        let mut backoff = Backoff::default();
        loop {
            path = path.descend(coordinator, seek, level);
            let address = path.address;
            if matches!(goal, Goal::Above(_)) && path.level.is_some_and(|at| at <= level) {
                return Ok((path, None));
            }

            // What this transaction holds cannot change, and needs no READ.
            let held_version = coordinator.held().version(address);
            let read = held_version.is_none().then(|| coordinator.read(address));
            if read.is_some() {
                coordinator.round().await?;
            }
            let (latch, version) = match read {
                Some(read) => coordinator.preamble(read),
                None => (coordinator.latch(), held_version.expect("it is held")),
            };
            let payload = match read {
                Some(read) => coordinator.payload(read),
                None => Some(coordinator.held().payload(address)),
            };

            if let Some(payload) = payload {
                if let Some(node) = path.arrive(coordinator, payload, seek)? {
                    if node.level > level {
                        path = path.down(node, seek);
                        continue;
                    }
                    path.level = Some(node.level);
                    let leaf = Leaf::new(coordinator, path, (latch, version), payload);
                    return Ok((path, Some(leaf)));
                }
            } else if let Some(read) = read {
                coordinator.note_torn(address, read)?;
            }

            // It is torn, or not what its parent says: a commit is being applied, or has been.
            let is_lasting = read.is_some_and(|read| coordinator.note_mismatch(address, read));
            if !coordinator.may_await_commit(latch, &backoff) {
                return Err(if is_lasting {
                    path.corrupt()
                } else {
                    coordinator.give_up_on(latch)
                });
            }
            path = Path::root(self);
            coordinator.pause(&mut backoff).await?;
        }
    }
}
