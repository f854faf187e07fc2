//! What an entry did to tables, keys and values, for an archive.

use super::StoredTable;
use super::archive::change_of;
use crate::log::{Entry, Image};
use crate::object;
use crate::record::{Manifest, Record, chunk_part};
use crate::{Address, TableId};

/// One change, with no address in it.
pub enum Change<'a> {
    /// A key of a table has a value.
    Put(u32, &'a [u8], &'a [u8]),
    /// A key of a table has none.
    Delete(u32, &'a [u8]),
    /// A table exists.
    Table(StoredTable),
    /// A table has been dropped.
    Drop(u32),
    /// So many bytes of memory are no longer used, so the data may have shrunk by as much.
    Free(usize),
}

impl Entry<'_> {
    /// Shows `visit` each change. No two concern the same key.
    #[inline]
    pub fn changes(&self, mut visit: impl FnMut(Change<'_>)) {
        for (address, payload) in self.payloads() {
            let Some(Record { table, key, body, chunked }) = Record::parse(payload) else {
                if payload.is_empty() {
                    visit(Change::Free(address.class().bytes()));
                }
                continue;
            };
            if address == Address::TOMBSTONE {
                visit(Change::Delete(table.0, key));
                continue;
            }
            let assembled = chunked.then(|| self.assemble(Manifest(body)));
            let value = match &assembled {
                None => body,
                Some(Some(value)) => value,
                // Compaction has moved some of its chunks, and the value is as it was.
                Some(None) => continue,
            };
            match table {
                TableId::CATALOG => change_of(key, value).into_iter().for_each(&mut visit),
                _ => visit(Change::Put(table.0, key, value)),
            }
        }
    }

    #[inline]
    fn payloads(&self) -> impl Iterator<Item = (Address, &[u8])> {
        let payload = |image: Image| object::image_payload(&self.bytes[image.span.range()]);
        self.images().map(move |image| (image.address, payload(image)))
    }

    /// The value that `manifest` describes, if all its chunks are in this entry.
    #[cold]
    fn assemble(&self, manifest: Manifest<'_>) -> Option<Vec<u8>> {
        let mut value = Vec::new();
        // A record's chunks are written in order.
        let mut payloads = self.payloads();
        for chunk in manifest.chunks() {
            let (_, payload) = payloads.find(|&(address, _)| address == chunk)?;
            value.extend(chunk_part(payload)?);
        }
        Some(value)
    }
}
