//! The tables that a process has opened, so that its errors can name them.

use super::Engine;
use crate::TableId;
use crate::record::TableInfo;

/// A process may make and drop tables without end. The oldest are forgotten.
const MAX_TABLES: usize = 4096;

impl Engine {
    /// Remembers a table as it is now.
    pub fn note_opened(&self, id: TableId, info: &TableInfo) {
        let mut opened = self.opened.lock();
        if opened.len() == MAX_TABLES {
            opened.pop_first();
        }
        opened.insert(id, info.clone());
    }

    /// The table as it was when it was last opened.
    pub fn opened_table(&self, id: TableId) -> Option<TableInfo> {
        self.opened.lock().get(&id).cloned()
    }
}
