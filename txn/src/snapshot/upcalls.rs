//! The one call that goes upwards, from a snapshot to the catalog.

use super::Reader;
use crate::{Address, Boxed, Result, TableId, catalog};

/// The root of a table, at its first use. That reads only the catalog, whose root is fixed.
pub(super) fn look_up_root(reader: &mut Reader, table: TableId) -> Boxed<'_, Result<Address>> {
    assert_ne!(table, TableId::CATALOG, "the catalog's root is not looked up");
    Box::pin(catalog::root_in(reader, table))
}
