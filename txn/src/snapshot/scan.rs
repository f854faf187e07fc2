//! Scanning a range of a snapshot, in bounded memory, with ever more READs in each round.

use std::collections::VecDeque;

use super::objects::Payloads;
use super::rows::record;
use super::{Reader, Snapshot};
use crate::record::{Manifest, Record};
use crate::tree::{Node, Seek, Tree};
use crate::{Address, Result, Stats, TableId};

/// How many records the first page has, unless the caller has set a limit, and the largest. A scan that
/// stops early should not have read many more.
const FIRST_PAGE_ROWS: usize = 32;
const PAGE_ROWS: usize = 2048;
const PAGE_BYTES: usize = 512 << 10;
/// The most leaves that are read in one round.
const LEAVES_AT_ONCE: usize = 64;

/// A range of keys.
#[derive(Clone)]
pub struct Bounds {
    /// Included.
    pub low: Vec<u8>,
    /// Excluded.
    pub high: Option<Vec<u8>>,
}

impl Bounds {
    fn is_empty(&self) -> bool {
        self.high.as_ref().is_some_and(|high| *high <= self.low)
    }
}

/// A scan. A call that is cancelled changes nothing.
pub struct Scan {
    reader: Reader,
    table: TableId,
    /// The keys whose leaves have yet to be read, or `None` if there are none.
    unread: Option<Bounds>,
    /// Whether to go from the high end down. It cannot change once the scan has begun.
    pub reverse: bool,
    /// How many more rows the caller wants at most.
    pub limit: usize,
    /// The records that leaves have named, and that have yet to be read.
    named: VecDeque<Address>,
    /// The records that have been read, and how many of them have been handed out.
    page: Payloads,
    addresses: Vec<Address>,
    taken: usize,
    page_rows: usize,
    leaves_at_once: usize,
    has_begun: bool,
    /// The value that was handed out last, if it was kept in chunks.
    large: Vec<u8>,
}

impl Scan {
    /// The table that it scans.
    pub fn table(&self) -> TableId {
        self.table
    }

    /// A forward scan.
    pub fn new(snapshot: &Snapshot, table: TableId, bounds: Bounds) -> Scan {
        Scan {
            reader: Reader::new(snapshot),
            table,
            unread: Some(bounds).filter(|bounds| !bounds.is_empty()),
            reverse: false,
            limit: usize::MAX,
            named: VecDeque::new(),
            page: Payloads::default(),
            addresses: Vec::new(),
            taken: 0,
            page_rows: FIRST_PAGE_ROWS,
            leaves_at_once: 1,
            has_begun: false,
            large: Vec::new(),
        }
    }

    /// Whether the scan has begun.
    pub fn has_begun(&self) -> bool {
        self.has_begun
    }

    /// The round trips and verbs that it has used since the last call. The lane counts none of them.
    pub(crate) fn take_cost(&mut self) -> Option<Stats> {
        self.reader.cost.replace(Stats::default())
    }

    /// Whether [`Scan::row`] has the next row without a round.
    #[inline]
    pub fn is_ready(&self) -> bool {
        self.taken < self.page.len() && !self.peek().chunked
    }

    #[inline]
    fn peek(&self) -> Record<'_> {
        Record::parse(&self.page[self.taken]).expect("it was checked to be a record")
    }

    /// The next key and value, or `None` at the end.
    pub async fn next(&mut self) -> Result<Option<(&[u8], &[u8])>> {
        Ok(if self.is_ready() || self.prepare().await? { self.row() } else { None })
    }

    /// Takes the row that is ready, or has been prepared.
    #[inline]
    pub fn row(&mut self) -> Option<(&[u8], &[u8])> {
        self.limit = self.limit.checked_sub(1)?;
        self.taken += 1;
        let record =
            Record::parse(&self.page[self.taken - 1]).expect("it was checked to be a record");
        Some((record.key, if record.chunked { &self.large } else { record.body }))
    }

    /// The record of the row that is ready, or has been prepared.
    pub(crate) fn address(&self) -> Address {
        self.addresses[self.taken]
    }

    /// Reads what the next row needs. Returns false if there is none.
    pub async fn prepare(&mut self) -> Result<bool> {
        while self.taken == self.page.len() {
            let wants_more =
                self.is_short() && self.named.len() < self.limit && self.unread.is_some();
            if self.limit == 0 {
                return Ok(false);
            } else if !self.named.is_empty() && !wants_more {
                self.read_page().await?;
            } else if let Some(unread) = self.unread.clone() {
                self.read_leaves(unread).await?;
            } else {
                return Ok(false);
            }
        }
        let record = Record::parse(&self.page[self.taken]).expect("it was checked to be a record");
        if record.chunked && self.limit > 0 {
            self.large =
                self.reader.assemble(self.addresses[self.taken], Manifest(record.body)).await?;
        }
        Ok(true)
    }

    /// How many rows a scan that has not begun would give. It reads only leaves.
    pub async fn count(&mut self) -> Result<u64> {
        let mut count = 0;
        while let Some(unread) = self.unread.clone() {
            self.read_leaves(unread).await?;
            count += self.named.drain(..).len() as u64;
        }
        Ok(count)
    }

    /// Whether all the rows that the caller wants can be one page.
    fn is_short(&self) -> bool {
        self.limit <= PAGE_ROWS
    }

    async fn read_page(&mut self) -> Result<()> {
        let mut bytes = 0;
        let fits = |address: &&Address| {
            bytes += address.class().bytes();
            bytes <= PAGE_BYTES
        };
        let rows = self.named.len().min(if self.is_short() { self.limit } else { self.page_rows });
        let mut addresses = Vec::with_capacity(rows);
        addresses.extend(self.named.range(..rows).take_while(fits));
        let page = self.reader.objects(&addresses).await?;
        for (at, &address) in addresses.iter().enumerate() {
            record(self.table, address, &page[at])?;
        }
        self.named.drain(..addresses.len());
        self.page = page;
        self.addresses = addresses;
        self.taken = 0;
        self.page_rows = PAGE_ROWS.min(4 * self.page_rows);
        Ok(())
    }

    /// Reads the next few leaves, which have one parent.
    async fn read_leaves(&mut self, mut unread: Bounds) -> Result<()> {
        let tree = self.reader.tree(self.table).await?;
        let leaves = self.find_leaves(tree, &unread).await?;
        let payloads = self.reader.objects(&leaves).await?;
        let mut is_at_end = false;
        let mut leaf_rows = 1;
        let named_before = self.named.len();
        for (at, &address) in leaves.iter().enumerate() {
            let leaf = self.reader.node(tree, address, &payloads[at]);
            let leaf = leaf.inspect_err(|_| self.named.truncate(named_before))?;
            let ranks = leaf.ranks(&unread.low, unread.high.as_deref());
            let count = ranks.len().min(self.limit.saturating_sub(self.named.len()));
            if self.reverse {
                self.named.extend(ranks.rev().take(count).map(|rank| leaf.entry(rank).1));
                unread.high = Some(leaf.low.into());
            } else {
                let entries = leaf.entries_at(ranks.start..ranks.start + count);
                self.named.extend(entries.map(|(_, address)| address));
                is_at_end = leaf.high.is_none();
                leaf.high.unwrap_or_default().clone_into(&mut unread.low);
            }
            leaf_rows = leaf_rows.max(leaf.len());
        }
        self.unread = Some(unread).filter(|unread| !is_at_end && !unread.is_empty());
        let lacking_leaves = self.limit.saturating_sub(self.named.len()).div_ceil(leaf_rows);
        self.leaves_at_once = lacking_leaves.clamp(1, LEAVES_AT_ONCE.min(4 * self.leaves_at_once));
        self.has_begun = true;
        Ok(())
    }

    /// The leaves in which the `unread` keys begin, in the order of the scan.
    async fn find_leaves(&mut self, tree: Tree, unread: &Bounds) -> Result<Vec<Address>> {
        let first = Seek::At(&unread.low);
        let last = Seek::Before(unread.high.as_deref());
        let seek = if self.reverse { last } else { first };
        let Scan { reverse, leaves_at_once, .. } = *self;
        let leaves_of = |parent: Node<'_>| {
            let ranks = parent.child_rank(first)..=parent.child_rank(last);
            let leaves = ranks.map(|rank| parent.entry(rank).1);
            match reverse {
                true => Vec::from_iter(leaves.rev().take(leaves_at_once)),
                false => Vec::from_iter(leaves.take(leaves_at_once)),
            }
        };
        let mut address = tree.root;
        loop {
            let mut leaves = None;
            let note = |node: Node<'_>| leaves = (node.level == 1).then(|| leaves_of(node));
            address = self.reader.descend(address, seek, note);
            if let Some(leaves) = leaves {
                return Ok(leaves);
            }
            let payloads = self.reader.objects(&[address]).await?;
            let node = self.reader.node(tree, address, &payloads[0])?;
            if node.level == 0 {
                return Ok(vec![address]);
            }
            self.reader.remember(address, &payloads[0]);
            if node.level == 1 {
                return Ok(leaves_of(node));
            }
            address = node.child(seek);
        }
    }
}
