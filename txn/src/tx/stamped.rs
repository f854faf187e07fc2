//! Keys that sort in the order in which they were put, though the clocks of processes differ.
//!
//! ```text
//! | section 1 | stamp 8 | random 8 |          No stamp begins with 255.
//! ```
//!
//! The commit holds the leaf that such a key goes in, and so sees at no cost whether another process has used a later
//! stamp than this one has. If so it sets its clock forward, and stamps its keys again. Only if that leaf is not the
//! section's last does it have to look for the last key, and plan again.

use pandora_marks::{mark, planted};
use smallvec::SmallVec;

use super::restructure::Move;
use super::{RecordId, Transaction, Write};
use crate::coordinator::Obstacle;
use crate::setback::Setback;
use crate::tree::{Node, Seek};
use crate::{Result, TableId};

const KEY_BYTES: usize = 17;

/// The stamp in a key, or in a prefix that separates two.
fn stamp_of(key: &[u8]) -> u64 {
    u64::from_be_bytes(std::array::from_fn(|at| key.get(1 + at).copied().unwrap_or(0)))
}

fn last_stamp_in(leaf: Node<'_>, section: u8) -> Option<u64> {
    let rank = leaf.ranks(&[section], Some(&[section, u8::MAX])).next_back()?;
    Some(stamp_of(leaf.entry(rank).0))
}

impl Transaction {
    /// [`Transaction::put`] under a new key, after all others in `section` of the table.
    #[inline]
    pub fn put_last(
        &mut self,
        table: TableId,
        section: u8,
        encode: impl FnOnce(&mut Vec<u8>) -> Result<()>,
    ) -> Result<()> {
        let key = self.stamped_key(section);
        let id = self.touch(table, &key)?;
        self.accesses.put(id, encode)?;
        self.accesses[id].is_stamped = !planted!("push-ignores-last-message");
        Ok(())
    }

    fn stamped_key(&mut self, section: u8) -> [u8; KEY_BYTES] {
        let mut key = [section; KEY_BYTES];
        key[1..9].copy_from_slice(&self.engine().next_stamp().to_be_bytes());
        key[9..].copy_from_slice(&self.random().to_be_bytes());
        key
    }

    /// The table and the section of a stamped key that is being put.
    fn section_of(&self, id: RecordId) -> Option<(TableId, u8)> {
        let access = &self.accesses[id];
        (access.is_stamped && matches!(access.write, Some(Write::Put(_))))
            .then(|| (access.table, self.key(id)[0]))
    }

    /// For a plan whose leaves are held and confirmed.
    pub(super) fn check_stamps(&mut self) -> Result<(), Setback> {
        let mut checked = None;
        for at in 0..self.plan.moves.len() {
            let Move { id, leaf: path, .. } = self.plan.moves[at];
            // Moves ascend, so the first of each section decides for all.
            let Some((table, section)) =
                self.section_of(id).filter(|&it| checked.replace(it) != Some(it))
            else {
                continue;
            };
            let path = path.expect("a new key changes its leaf");
            let leaf = self.edits.held_leaf(&self.coordinator, path, self.accesses.key(id))?;
            let leaf = leaf.expect("it has been confirmed");
            let next_leaf = leaf.high.filter(|&high| high < &[section, u8::MAX][..]);
            let (latest, is_last_leaf) = (
                next_leaf.map(stamp_of).or_else(|| last_stamp_in(leaf, section)),
                next_leaf.is_none(),
            );
            let own = self.plan.last_stamp.unwrap_or_else(|| self.last_harmless_stamp());
            self.plan.last_stamp = Some(own);
            if let Some(latest) = latest.filter(|&latest| latest > own) {
                self.coordinator.engine().pass_stamp(latest);
                if !is_last_leaf {
                    return Err(Setback::NotLast(table, section));
                }
                mark!("keys-stamped-again");
                self.stamp_again(table, section);
            }
        }
        Ok(())
    }

    /// The latest stamp that it need not follow. If its process has stamped since it did, such a key may be one
    /// of those, whose push overlaps this one. If not, it must follow all that are not before its first.
    fn last_harmless_stamp(&self) -> u64 {
        let of_process = self.coordinator.engine().last_stamp();
        let (mut first, mut last) = (u64::MAX, 0);
        for id in self.accesses.ids().filter(|&id| self.accesses[id].is_stamped) {
            let stamp = stamp_of(self.key(id));
            (first, last) = (first.min(stamp), last.max(stamp));
        }
        let is_latest = last == of_process && !planted!("push-trusts-its-last-stamp");
        if is_latest { first - 1 } else { of_process }
    }

    /// Returns the keys.
    fn stamp_again(&mut self, table: TableId, section: u8) -> SmallVec<[RecordId; 4]> {
        let ids = SmallVec::from_iter(
            self.accesses.ids().filter(|&id| self.section_of(id) == Some((table, section))),
        );
        for &id in &ids {
            let key = self.stamped_key(section);
            self.accesses.rename(id, &key);
        }
        ids
    }

    /// For a commit with no plan: has the keys follow every one whose commit has ended.
    pub(super) async fn follow_last_key(&mut self, table: TableId, section: u8) -> Result<()> {
        mark!("last-key-looked-for");
        let tree = self.tree(table).await?;
        let mut high = vec![section, u8::MAX];
        while *high > [section][..] {
            let seek = Seek::Before(Some(&high));
            let mut leaf = tree.peek_leaf(&mut self.coordinator, seek).await?;
            // A commit that has been acknowledged may have yet to be applied.
            if self.coordinator.blocks(leaf.latch) {
                self.outwait(Obstacle { address: leaf.address, owner: Some(leaf.latch) }).await?;
                leaf = tree.peek_leaf(&mut self.coordinator, seek).await?;
            }
            if let Some(stamp) = last_stamp_in(leaf.node(), section) {
                self.engine().pass_stamp(stamp);
                break;
            }
            high = leaf.node().low.to_vec();
        }
        // Any that it may still overtake began after this call, so once is enough.
        for id in self.stamp_again(table, section) {
            self.accesses[id].is_stamped = false;
        }
        Ok(())
    }
}
