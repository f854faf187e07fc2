//! Typed handles to tables.

use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;

use pandora_txn::{Intent, Snapshot, TableId, Transaction};

use crate::codec::KeyBytes;
use crate::{Key, Read, Result, Value};

/// A table with keys of type `K` and values of type `V`, from [`Db::table`](crate::Db::table).
///
/// The handle is cheap to clone, and works with every `Db` of the same cluster. Once the table is
/// dropped it fails with [`Error::NoTable`](crate::Error::NoTable), even if another table takes the name.
/// After a rollback it works with the `Db` from [`Db::resume`](crate::Db::resume), if the table survived.
pub struct Table<K: ?Sized, V: ?Sized> {
    pub(crate) id: Handle,
    name: Arc<str>,
    /// Covariant, so that a `Table<(&'static str, u64), _>` takes keys that borrow for less long.
    types: PhantomData<fn() -> (*const K, *const V)>,
}

/// A table of one cluster.
#[derive(Clone, Copy)]
pub(crate) struct Handle {
    pub(crate) cluster: u64,
    pub(crate) table: TableId,
    /// Tells it from a table that has the same id after a rollback.
    pub(crate) birth: u64,
    /// Whether its values begin with deadlines, which callers are not to see.
    pub(crate) expires: bool,
}

impl Handle {
    #[inline]
    pub(crate) fn within(self, tx: &Transaction) -> Result<TableId> {
        if self.cluster != tx.cluster() {
            tx.engine().check_inherited(self.table, self.birth)?;
        }
        Ok(self.table)
    }

    pub(crate) fn within_snapshot(self, snapshot: &Snapshot) -> Result<TableId> {
        if self.cluster != snapshot.cluster() {
            snapshot.engine().check_inherited(self.table, self.birth)?;
        }
        Ok(self.table)
    }
}

#[inline]
pub(crate) fn encode_key<K: Key + ?Sized>(key: &K) -> KeyBytes {
    let mut bytes = KeyBytes::new();
    key.encode(&mut bytes);
    bytes
}

impl<K: ?Sized, V: ?Sized> Table<K, V> {
    pub(crate) fn new(id: Handle, name: &str) -> Table<K, V> {
        Table { id, name: name.into(), types: PhantomData }
    }

    /// The same table with other types, and values that may begin with deadlines.
    pub(crate) fn cast<NewK: ?Sized, NewV: ?Sized>(&self, expires: bool) -> Table<NewK, NewV> {
        Table { id: Handle { expires, ..self.id }, name: self.name.clone(), types: PhantomData }
    }

    /// The table's name, as it was when the table was opened.
    pub fn name(&self) -> &str {
        &self.name
    }
}

impl<K: Key + ?Sized, V: Value + ?Sized> Table<K, V> {
    /// Names one key of this table, for [`Tx::get_many`](crate::Tx::get_many).
    #[inline]
    pub fn key(&self, key: &K) -> Read<V> {
        Read { table: self.id, key: encode_key(key), intent: Intent::Read, value: PhantomData }
    }
}

impl<K: ?Sized, V: ?Sized> Clone for Table<K, V> {
    fn clone(&self) -> Table<K, V> {
        Table { name: self.name.clone(), ..*self }
    }
}

impl<K: ?Sized, V: ?Sized> fmt::Debug for Table<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Table").field(&self.name).finish()
    }
}
