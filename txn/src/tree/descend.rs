//! Finding the node that covers a key.

use super::{Node, Seek};
use crate::object::{self, Latch, Version};
use crate::tx::{Setback, Transaction};
use crate::waiting::Backoff;
use crate::{Address, Boxed, Conflict, Error, Result, TableId, catalog};

/// A node that has yet to be read, and how it was come by.
#[derive(Clone, Copy)]
pub(crate) struct Path {
    pub(crate) address: Address,
    /// What its parent says. `None` for a root that is not cached.
    pub(crate) level: Option<u8>,
    parent: Option<Address>,
}

impl Path {
    pub(crate) fn root(address: Address) -> Path {
        Path { address, level: None, parent: None }
    }

    /// For a node that has not been what its parent says for longer than any commit can explain.
    pub(crate) fn astray(self) -> Error {
        Error::Corrupt(format!(
            "the object at {:?} is not the tree node that its parent says",
            self.address
        ))
    }

    /// The way on from `node`, which is at this path.
    #[inline]
    pub(crate) fn down(self, node: Node<'_>, seek: Seek<'_>) -> Path {
        Path { address: node.child(seek), level: Some(node.level - 1), parent: Some(self.address) }
    }
}

/// A copy of a leaf.
pub(crate) struct Leaf {
    pub(crate) address: Address,
    pub(crate) version: Version,
    latch: Latch,
    payload: Vec<u8>,
}

impl Leaf {
    pub(crate) fn node(&self) -> Node<'_> {
        Node::parse(&self.payload).expect("it was checked to be a node")
    }
}

impl Transaction {
    /// The root of a table. The first use in each epoch checks that the table still exists.
    pub(crate) async fn root(&mut self, table: TableId) -> Result<Address> {
        let known = match self.sweeping {
            _ if table == catalog::CATALOG => Some(self.net.session.layout.catalog_root),
            Some((swept, root)) if swept == table => Some(root),
            _ => self.net.local().roots.get(&table).copied(),
        };
        match known {
            Some(root) => Ok(root),
            None => self.look_up_root(table).await,
        }
    }

    fn look_up_root(&mut self, table: TableId) -> Boxed<'_, Result<Address>> {
        Box::pin(async move {
            let root = catalog::root(&self.net.engine, table).await?;
            // A later epoch may have more partitions, and has ended this transaction.
            if !self.net.session.placement.contains(root) {
                return Err(Conflict::Reconfigured.into());
            }
            self.net.local().roots.insert(table, root);
            Ok(root)
        })
    }

    /// Follows cached nodes from `path` towards `seek`, no lower than `level`.
    pub(crate) fn descend(
        &self,
        table: TableId,
        mut path: Path,
        seek: Seek<'_>,
        level: u8,
    ) -> Path {
        let local = self.net.local();
        while path.level.is_none_or(|at| at > level) {
            let is_right = |node: &Node<'_>| {
                node.table == table
                    && path.level.is_none_or(|at| at == node.level)
                    && node.covers(seek)
            };
            match local.nodes.get(path.address).filter(is_right) {
                Some(node) if node.level > level => path = path.down(node, seek),
                Some(node) => return Path { level: Some(node.level), ..path },
                None => break,
            }
        }
        path
    }

    /// The node in `payload`, read from `path`, if it covers `seek`. If it does not, the cached
    /// parent that led here is forgotten.
    pub(crate) fn arrive<'p>(
        &self,
        table: TableId,
        path: Path,
        payload: &'p [u8],
        seek: Seek<'_>,
    ) -> Result<Option<Node<'p>>> {
        let payload = self.net.session.layout.or_empty_catalog(path.address, payload);
        let node = Node::parse(payload).filter(|node| node.table == table && node.covers(seek));
        // The root stays where it is, and changes level. Any other node keeps its level.
        let node = node.filter(|node| path.parent.is_none() || path.level == Some(node.level));
        match (node, path.parent) {
            (Some(node), _) if node.level > 0 => {
                self.net.local().nodes.insert(path.address, payload)
            }
            (Some(_), Some(_)) => {}
            (Some(_), None) => self.net.local().nodes.remove(path.address),
            (None, Some(parent)) => self.net.local().nodes.remove(parent),
            (None, None) if self.sweeping.is_some() => return Err(Conflict::Changed.into()),
            (None, None) => {
                return Err(Error::Corrupt(format!(
                    "the root at {:?} is not a node of its table",
                    path.address
                )));
            }
        }
        Ok(node)
    }

    /// The path to the node at `level` that seems to cover `seek`. Only nodes above it are read.
    pub(crate) async fn locate(
        &mut self,
        table: TableId,
        seek: Seek<'_>,
        level: u8,
    ) -> Result<Path> {
        Ok(self.walk(table, seek, level, false).await?.0)
    }

    /// Walks down to `level`, or to the root if that is lower. If `to_leaf`, reads the leaf too.
    async fn walk(
        &mut self,
        table: TableId,
        seek: Seek<'_>,
        level: u8,
        to_leaf: bool,
    ) -> Result<(Path, Option<Leaf>)> {
        let root = Path::root(self.root(table).await?);
        let (mut path, mut backoff) = (root, Backoff::default());
        loop {
            path = self.descend(table, path, seek, level);
            if !to_leaf && path.level.is_some_and(|at| at <= level) {
                return Ok((path, None));
            }
            let mut read = None;
            let (latch, version, payload) = match self.work.version(path.address) {
                Some(version) => (self.net.latch, version, Some(self.work.payload(path.address))),
                None => {
                    let read = *read.insert(self.net.read(path.address));
                    self.net.round().await?;
                    if self.net.payload(read).is_none() {
                        self.net.note_torn(path.address, read)?;
                    }
                    let (latch, version) = object::stamp(self.net.batch().bytes(read));
                    (latch, version, self.net.payload(read))
                }
            };
            match payload
                .map(|payload| self.arrive(table, path, payload, seek))
                .transpose()?
                .flatten()
            {
                Some(node) if node.level > level => path = path.down(node, seek),
                Some(node) => {
                    let layout = &self.net.session.layout;
                    let payload =
                        layout.or_empty_catalog(path.address, payload.unwrap_or_default()).to_vec();
                    let leaf = Leaf { address: path.address, version, latch, payload };
                    return Ok((Path { level: Some(node.level), ..path }, Some(leaf)));
                }
                None => {
                    let is_lasting =
                        read.is_some_and(|read| self.net.stays_wrong(path.address, read));
                    if !self.net.may_await_commit(latch, true, &backoff) {
                        return Err(if is_lasting {
                            path.astray()
                        } else {
                            Conflict::Latched.into()
                        });
                    }
                    path = root;
                    self.net.pause(&mut backoff).await?;
                }
            }
        }
    }

    /// The leaf that covers `seek`, as it is now, whoever holds its latch.
    pub(crate) async fn peek_leaf(&mut self, table: TableId, seek: Seek<'_>) -> Result<Leaf> {
        Ok(self.walk(table, seek, 0, true).await?.1.expect("the walk ends at a leaf"))
    }

    /// The leaf that covers `seek`, for the caller to rely on. A transaction with priority latches it.
    pub(crate) async fn leaf(&mut self, table: TableId, seek: Seek<'_>) -> Result<Leaf> {
        let mut backoff = Backoff::default();
        loop {
            let leaf = self.peek_leaf(table, seek).await?;
            if self.net.latch.has_priority() {
                match self.hold(vec![leaf.address]).await {
                    Err(Setback::Busy(_)) => return Err(Conflict::Latched.into()),
                    held => held?,
                }
                let payload = self.work.payload(leaf.address).to_vec();
                if Node::parse(&payload)
                    .is_some_and(|n| n.table == table && n.level == 0 && n.covers(seek))
                {
                    self.pin(leaf.address);
                    let version = self.work.version(leaf.address).expect("it is held");
                    return Ok(Leaf { version, payload, ..leaf });
                }
                self.let_go_of(leaf.address);
                continue;
            }
            if !self.net.blocks(leaf.latch) {
                return Ok(leaf);
            }
            if !self.net.may_wait(leaf.latch, leaf.address, self.net.held == 0, &backoff) {
                self.saw_latch = true;
                return Ok(leaf);
            }
            self.net.pause(&mut backoff).await?;
        }
    }
}
