//! From a table to its tree, and what the catalog needs in order to create and free trees.

use super::{Transaction, upcalls};
use crate::setback::Setback;
use crate::tree::Tree;
use crate::{Address, Boxed, Conflict, Error, Result, TableId};

/// What a transaction knows of trees, beyond what its process does.
#[derive(Default)]
pub(super) struct Trees {
    /// That of a dropped table, which it may use in order to empty it.
    pub(super) dropped: Option<Tree>,
    /// Those of the sealed tables that it has met in this epoch, which it may only read.
    pub(super) sealed: Vec<Tree>,
    /// Whether it relies on its epoch for more than its reads, so that any barrier must abort it.
    pub(super) is_tied_to_epoch: bool,
}

impl Trees {
    #[inline]
    pub(super) fn clear(&mut self) {
        self.dropped = None;
        self.sealed.clear();
        self.is_tied_to_epoch = false;
    }
}

impl Transaction {
    /// The tree of a table. The first use in each epoch checks that the table still exists.
    pub(super) async fn tree(&mut self, table: TableId) -> Result<Tree> {
        match self.known_tree(table) {
            Some(tree) => Ok(tree),
            None => self.look_up_tree(table).await,
        }
    }

    pub(super) fn known_tree(&self, table: TableId) -> Option<Tree> {
        let session = self.coordinator.session();
        match self.trees.dropped {
            _ if table == TableId::CATALOG => Some(Tree::new(table, session.layout.catalog_root)),
            Some(tree) if tree.table == table => Some(tree),
            _ => {
                let root = session.roots.lock(self.lane()).get(&table).copied();
                let sealed = || self.trees.sealed.iter().find(|tree| tree.table == table).copied();
                root.map(|root| Tree::new(table, root)).or_else(sealed)
            }
        }
    }

    fn look_up_tree(&mut self, table: TableId) -> Boxed<'_, Result<Tree>> {
        Box::pin(async move {
            let (root, is_sealed) = upcalls::look_up_root(self.coordinator.engine(), table).await?;
            let session = self.coordinator.session();
            // A later epoch may have more partitions, and has ended this transaction.
            if !session.placement.contains(root) {
                return Err(Conflict::Reconfigured.into());
            }
            if is_sealed {
                self.trees.sealed.push(Tree::new(table, root));
            } else {
                session.roots.lock(self.lane()).insert(table, root);
            }
            Ok(Tree::new(table, root))
        })
    }

    /// Whether it may cache addresses and values. One that is cached says that its table can be written.
    #[inline]
    pub(super) fn may_cache(&self) -> bool {
        self.trees.dropped.is_none() && self.trees.sealed.is_empty()
    }

    /// Fails if it changes a row of a sealed table. Compaction may still move them.
    #[cold]
    pub(super) fn refuse_sealed_writes(&self) -> Result<()> {
        let is_sealed = |table| self.trees.sealed.iter().any(|tree| tree.table == table);
        let mut writes = self.accesses.iter().filter(|access| access.write.is_some());
        if !self.plan.is_compaction && writes.any(|access| is_sealed(access.table)) {
            let reason =
                "a table that the transaction writes is being migrated, and can only be read";
            return Err(Error::Usage(reason.into()));
        }
        Ok(())
    }

    /// Proposes the root of a new table. The commit creates the tree there, or fails.
    pub(crate) async fn create_tree(&mut self, table: TableId) -> Result<Address> {
        self.enter()?;
        self.trees.is_tied_to_epoch = true;
        self.plan.begin();
        let class = self.coordinator.layout().catalog_root.class();
        let root = match self.allocator.propose(&mut self.coordinator, class).await {
            Ok(root) => Ok(root),
            Err(Setback::NoRoom(class)) => Err(self.abort_and_make_room(class).await),
            Err(setback) => Err(setback.into()),
        };
        let root = self.leave(root)?;
        assert!(self.plan.created.is_none(), "a transaction creates one tree at most");
        self.plan.created = Some(Tree::new(table, root));
        Ok(root)
    }

    /// Lets this transaction read and delete the rows of a table that has been dropped.
    pub(crate) fn open_dropped_tree(&mut self, table: TableId, root: Address) {
        self.trees.dropped = Some(Tree { table, root, is_dropped: true });
        // A table is swept only once no snapshot can see it.
        self.coordinator.lose_images();
    }

    /// Has the commit free that table's tree, which the transaction must have scanned and found empty.
    pub(crate) fn destroy_dropped_tree(&mut self) {
        self.plan.begin();
        self.plan.destroyed = Some(self.trees.dropped.expect("it has been opened"));
        // The catalog changes too.
        self.coordinator.keep_images();
    }
}
