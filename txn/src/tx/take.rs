//! Taking the first rows of a range that no other transaction is taking.
//!
//! A scan and a delete would have all takers go for the same row, and all but one run again. So a taker
//! marks the latches of its rows, and passes by those that are marked. It marks one only once it knows it to
//! be the row's, and waits for any other latch. So a taker that is alone gets the rows in order, whoever else
//! latches them, and by whatever stale address.
//!
//! One READ of a leaf shows every key that was put there before any that it shows. A taker that goes on to
//! another leaf looks again at those behind it, so that the same holds of them all. Only one that finds no
//! row has gaps to validate, so keys that come later give it no conflict.

use std::ops::Range;

use pandora_marks::mark;
use pandora_rdma::Span;
use smallvec::SmallVec;

use super::covered::Stretch;
use super::validate::Gap;
use super::{Call, Found, RecordId, State, Transaction, Write};
use crate::coordinator::{Backoff, Bid, Outcome, Rival, damaged};
use crate::engine::Stake;
use crate::object::{self, Latch, Lineage, PREAMBLE_BYTES};
use crate::record::Record;
use crate::tree::{Leaf, Node, Path, Peek, Peeked, Seek, Tree};
use crate::{Address, Bounds, Conflict, Result, TableId};

/// A row that has been taken.
#[derive(Clone, Copy)]
pub struct Taken {
    /// Its key, which the transaction now deletes.
    pub record: RecordId,
    value: Span,
    /// Whether a process had taken it and died. Nobody else will learn of that.
    pub was_abandoned: bool,
    /// False for one that the transaction has put itself.
    pub is_stored: bool,
}

/// What it means if no row is taken.
#[derive(Clone, Copy, PartialEq)]
pub enum IfNone {
    /// There is none, which the commit validates.
    Prove,
    /// Nothing, so it gives no conflict.
    Ignore,
}

/// One call.
struct Taking<'a> {
    table: TableId,
    bounds: &'a Bounds,
    wanted: usize,
    if_none: IfNone,
    /// The rows that it has latched, ascending.
    latched: SmallVec<[RecordId; 4]>,
    /// Whether it has met another taker, after which no order is promised.
    has_rival: bool,
    /// The leaves that it has left behind.
    passed: Vec<Gap>,
    /// The bids that will steal the stray latches which it has found.
    strays: Vec<(Address, Bid)>,
    /// The rows whose stray latches had a taker's mark.
    abandoned: Vec<RecordId>,
    /// The next leaf, if the last round has read it.
    ahead: Option<Leaf>,
}

/// A row that is being bid for.
struct Lot {
    id: RecordId,
    address: Address,
    bid: Bid,
    read: Span,
}

type Lots = SmallVec<[Lot; 4]>;

/// How the attempt at some rows has ended.
#[derive(Clone, Copy)]
enum End {
    /// Each was taken or passed by.
    Through,
    /// The row at this address cannot be taken now, and must not be passed by.
    Blocked(Address, Latch),
}

impl Transaction {
    /// Deletes and returns the first `wanted` rows within `bounds` that no other transaction is taking, or
    /// fewer. The transaction's own puts come after all others.
    pub async fn take(
        &mut self,
        table: TableId,
        bounds: &Bounds,
        wanted: usize,
        if_none: IfNone,
    ) -> Result<SmallVec<[Taken; 4]>> {
        self.reads.has_asked_to_latch = true;
        self.plan.begin();
        self.edits.is_draining = true;
        if self.reads.scanned.has_rows_of(table) {
            self.adopt_scanned()?;
        }
        let mut taking = Taking {
            table,
            bounds,
            wanted,
            if_none,
            latched: SmallVec::new(),
            has_rival: false,
            passed: Vec::new(),
            strays: Vec::new(),
            abandoned: Vec::new(),
            ahead: None,
        };
        let mut tx = Call::enter(self)?;
        let result = loop {
            let Err(error) = tx.latch_first(&mut taking).await else { break Ok(()) };
            match tx.carry_over(error).await {
                Ok(()) if taking.latched.is_empty() => taking.strays.clear(),
                result => break result,
            }
        };
        tx.leave(result)?;
        drop(tx);

        let mut records = taking.latched;
        if self.has_unloaded(&records) {
            self.fetch(&records).await?;
        }
        if records.is_empty() {
            records.extend(self.own_inserts(table, bounds).into_iter().take(wanted));
        }
        let take = |record| {
            let value = self.accesses.keep_value(record);
            let was_abandoned = taking.abandoned.contains(&record);
            let is_stored = self.accesses[record].found().is_some();
            self.accesses.write(record, Write::Delete)?;
            Ok(Taken { record, value, was_abandoned, is_stored })
        };
        let taken: Result<_> = records.into_iter().map(take).collect();
        // The caller would not hear of the rows that have been deleted by now.
        taken.map_err(|error| self.abort_with(error))
    }

    /// The value that a row had when it was taken.
    #[inline]
    pub fn taken_value(&self, taken: Taken) -> &[u8] {
        &self.accesses.arena[taken.value]
    }

    /// Undoes the delete of a row that has been taken, which needs no room. Later takes of this transaction
    /// pass it by, unless it is one of its own puts.
    pub fn put_back(&mut self, Taken { record, value, .. }: Taken) -> Result<()> {
        if self.accesses[record].found().is_none() {
            return self.accesses.put_kept(record, value).map_err(|error| self.abort_with(error));
        }
        self.accesses.undelete(record);
        self.accesses[record].is_put_back = true;
        Ok(())
    }

    async fn latch_first(&mut self, taking: &mut Taking<'_>) -> Result<()> {
        if self.past.is_some() {
            return self.check_fit_for_snapshot();
        }
        if self.coordinator.is_frozen() {
            self.coordinator.await_thaw().await?;
        }
        let mut backoff = Backoff::default();
        while let End::Blocked(address, owner) = self.sweep_leaves(taking).await?
            && taking.latched.is_empty()
        {
            // A row that has gone has no owner, and its leaf will soon say so.
            let may_wait = match owner {
                Latch::FREE => self.coordinator.may_await_commit(owner, &backoff),
                _ => {
                    let holder = self.coordinator.classify(owner, address);
                    self.coordinator.may_wait(holder, Stake::Time, &backoff)
                }
            };
            // Another taker marks its latch within a round trip.
            if !may_wait && backoff.sleeps_next() {
                return Err(self.give_up_on(address, owner));
            }
            self.coordinator.pause(&mut backoff).await?;
        }
        if taking.latched.is_empty() && !taking.has_rival && taking.if_none == IfNone::Prove {
            self.reads.gaps.append(&mut taking.passed);
        }
        // The marks and the releases must not wait for the application.
        if !self.coordinator.next_batch().verbs().is_empty() || self.coordinator.is_releasing() {
            self.coordinator.round().await?;
        }
        Ok(())
    }

    /// Goes through the leaves from the start of the range, until it has enough rows.
    async fn sweep_leaves(&mut self, taking: &mut Taking<'_>) -> Result<End> {
        let tree = self.tree(taking.table).await?;
        let end = taking.bounds.high.as_deref();
        taking.passed.clear();
        taking.ahead = None;
        let mut low = SmallVec::<[u8; 32]>::from_slice(&taking.bounds.low);
        while end.is_none_or(|end| &low[..] < end) {
            if let Some(Stretch { high, .. }) = self.reads.covered.at(tree.table, &low) {
                let Some(high) = high else { break };
                low = high.into();
                continue;
            }
            let leaf = match taking.ahead.take() {
                Some(leaf) if leaf.node().covers(Seek::At(&low)) => leaf,
                _ => tree.peek_leaf(&mut self.coordinator, Seek::At(&low)).await?,
            };
            let high = [leaf.node().high, end].into_iter().flatten().min();
            let ended = self.take_from_leaf(taking, tree, &leaf, &low, high).await?;
            let has_enough = taking.latched.len() == taking.wanted;
            match high {
                Some(high) if matches!(ended, End::Through) && !has_enough => low = high.into(),
                _ => return Ok(ended),
            }
        }
        Ok(End::Through)
    }

    async fn take_from_leaf(
        &mut self,
        taking: &mut Taking<'_>,
        tree: Tree,
        leaf: &Leaf,
        low: &[u8],
        high: Option<&[u8]>,
    ) -> Result<End> {
        let node = leaf.node();
        let ranks = node.ranks(low, high);
        let mut rest = ranks.clone();
        let mut predecessor = None;
        while !rest.is_empty() && taking.latched.len() < taking.wanted {
            let missing = taking.wanted - taking.latched.len();
            let goes_on = missing > rest.len() && high != taking.bounds.high.as_deref();
            let lots = self.post_bids(taking, node, &mut rest, missing)?;
            if lots.is_empty() {
                continue;
            }
            let beyond = high.filter(|_| goes_on).map(Seek::At);
            let peek = |seek| Peek::post(&mut self.coordinator, Path::root(tree), (seek, seek), 1);
            let peek = beyond.map(peek);
            let behind = self.bid_round(taking).await?;
            if let Some((peek, seek)) = peek.zip(beyond)
                && let Peeked::Leaves(mut leaves) = peek.take(&self.coordinator, seek)?
            {
                taking.ahead = leaves.pop();
            }
            let ended = self.keep_rows(taking, lots, behind, &mut predecessor)?;
            if let End::Blocked(..) = ended {
                return Ok(ended);
            }
        }
        // Having come to the end of the leaf, it may go on to the next, or find that there is no row.
        if taking.has_rival || taking.latched.len() == taking.wanted {
            return Ok(End::Through);
        }
        if let Some(blocked) = predecessor {
            return Ok(blocked);
        }
        self.reads.saw_latch |= self.coordinator.blocks(leaf.latch);
        self.note_gap(leaf, low, high, ranks.len());
        // Earlier calls have taken all its rows, and later ones need not read it again.
        let is_spent =
            !ranks.is_empty() && taking.latched.is_empty() && high != taking.bounds.high.as_deref();
        if is_spent && !self.accesses.iter().any(|access| access.is_put_back) {
            let stretch = Stretch { low: low.into(), high: high.map(Vec::from) };
            self.reads.covered.add(leaf.table, stretch);
        } else {
            taking.passed.extend(self.reads.gaps.pop());
        }
        Ok(End::Through)
    }

    /// Adds bids for the first `count` rows at `ranks` to the next round, and moves `ranks` past them.
    fn post_bids(
        &mut self,
        taking: &mut Taking<'_>,
        leaf: Node<'_>,
        ranks: &mut Range<usize>,
        count: usize,
    ) -> Result<Lots> {
        let mut lots = Lots::new();
        let mut entries = leaf.entries_at(ranks.clone());
        while lots.len() < count
            && let Some((key, address)) = entries.next()
        {
            ranks.start += 1;
            let hash = self.coordinator.session().addresses.hasher().hash(taking.table, key);
            if !self.coordinator.claim_row(hash, taking.has_rival) {
                mark!("taker-passes-claimed-row");
                taking.has_rival = true;
                continue;
            }
            let id = self.accesses.touch(taking.table, key)?;
            if self.accesses[id].write.is_none() && !self.accesses[id].is_put_back {
                let stray = taking.strays.iter().find(|(at, _)| *at == address);
                let mut bid = stray.map_or(Bid::FIRST, |&(_, bid)| bid);
                let read = bid.post(&mut self.coordinator, address);
                lots.push(Lot { id, address, bid, read });
            } else if !self.accesses[id].found().is_some_and(|found| found.latched) {
                self.coordinator.drop_claim(hash, false);
            }
        }
        Ok(lots)
    }

    /// Runs the round of the bids, and looks in it at the leaves behind. One that is changing blocks all rows.
    async fn bid_round(&mut self, taking: &Taking<'_>) -> Result<End> {
        let behind = if taking.has_rival { &[][..] } else { &taking.passed };
        let read_preamble = |gap: &Gap| self.coordinator.read_bytes(gap.leaf, PREAMBLE_BYTES);
        let preambles = SmallVec::<[Span; 4]>::from_iter(behind.iter().map(read_preamble));
        self.coordinator.round().await?;

        let mut end = End::Through;
        for (gap, preamble) in behind.iter().zip(preambles) {
            let (latch, version) = self.coordinator.preamble(preamble);
            if version != gap.version || self.coordinator.blocks(latch) {
                end = End::Blocked(gap.leaf, latch);
            }
        }
        Ok(end)
    }

    /// Keeps the rows that it has won before the first that blocks it. They are marked in the next round.
    fn keep_rows(
        &mut self,
        taking: &mut Taking<'_>,
        lots: Lots,
        mut end: End,
        predecessor: &mut Option<End>,
    ) -> Result<End> {
        let first_new = taking.latched.len();
        for mut lot in lots {
            let steals_from_taker = lot.bid.steals_from_taker();
            let outcome = lot.bid.outcome(&mut self.coordinator);
            taking.strays.retain(|(at, _)| *at != lot.address);
            let is_open = matches!(end, End::Through);
            let is_its_row = self.is_row_of(&lot, outcome)?;
            let was_abandoned = steals_from_taker && outcome == Outcome::Won && is_its_row;
            if was_abandoned {
                mark!("row-was-abandoned");
                taking.abandoned.push(lot.id);
            }
            let owner = match outcome {
                // To let go of an abandoned row would erase the only sign of that. It has had its turn already.
                Outcome::Won if (is_open && is_its_row) || was_abandoned => {
                    self.keep_row(&lot)?;
                    taking.latched.push(lot.id);
                    continue;
                }
                Outcome::Won => {
                    self.coordinator.release(lot.address);
                    Latch::FREE
                }
                Outcome::Again => {
                    taking.strays.push((lot.address, lot.bid));
                    Latch::FREE
                }
                Outcome::Lost(owner) => owner,
            };
            let blocked = End::Blocked(lot.address, owner);
            let rival = self.coordinator.judge_taker(owner, lot.address);
            let hash = self.accesses[lot.id].hash;
            self.coordinator.drop_claim(hash, is_its_row && rival != Rival::Other);
            match rival {
                Rival::Taker if is_its_row => taking.has_rival = true,
                Rival::Predecessor if is_its_row => *predecessor = Some(blocked),
                _ if is_open => end = blocked,
                _ => {}
            }
        }

        for &id in &taking.latched[first_new..] {
            let found = self.accesses[id].found().expect("it has been kept");
            self.coordinator.mark_as_taking(found.address);
        }
        Ok(end)
    }

    /// Whether the last round has read the record of the lot's key, whole.
    fn is_row_of(&self, lot: &Lot, outcome: Outcome) -> Result<bool> {
        let Some(payload) = self.coordinator.payload(lot.read) else {
            return if outcome == Outcome::Won { Err(damaged(lot.address)) } else { Ok(false) };
        };
        let table = self.accesses[lot.id].table;
        Ok(Record::parse(payload).is_some_and(|it| it.table == table && it.key == self.key(lot.id)))
    }

    /// Notes a row whose latch the last round has won.
    fn keep_row(&mut self, lot: &Lot) -> Result<()> {
        let object = self.coordinator.bytes(lot.read);
        let (_, version) = object::preamble(object);
        let payload = object::image_payload(&object[object::IMAGE_OFFSET as usize..]);
        let record = Record::parse(payload).expect("it was checked to be a record");
        let access = &self.accesses[lot.id];
        let is_as_seen = |seen: Found| (seen.address, seen.version) == (lot.address, version);
        if access.observed && !access.found().is_some_and(is_as_seen) {
            return Err(Conflict::Changed.into());
        }
        let body = self.accesses.arena.push(record.body);
        self.accesses[lot.id].state = State::Found(Found {
            address: lot.address,
            version,
            lineage: Lineage::of(object),
            value: (!record.chunked).then_some(body),
            manifest: record.chunked.then_some(body),
            latched: true,
        });
        self.accesses[lot.id].observed = true;
        Ok(())
    }

    /// The keys within `bounds` that the transaction puts, and that are not stored, ascending.
    fn own_inserts(&self, table: TableId, bounds: &Bounds) -> Vec<RecordId> {
        if self.accesses.puts() == 0 {
            return Vec::new();
        }
        let is_insert = |&id: &RecordId| {
            let access = &self.accesses[id];
            let key = self.key(id);
            access.table == table
                && matches!(access.write, Some(Write::Put(_)))
                && access.found().is_none()
                && *bounds.low <= *key
                && bounds.high.as_deref().is_none_or(|high| key < high)
        };
        let mut inserts = Vec::from_iter(self.accesses.ids().filter(is_insert));
        inserts.sort_unstable_by_key(|&id| self.key(id));
        inserts
    }
}
