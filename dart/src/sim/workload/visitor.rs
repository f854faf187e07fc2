//! The only program that uses a database, for one short visit. It knows every state that the data has had.

use std::collections::BTreeMap;
use std::time::Duration;

use fastrand::Rng;
use pandora::{AsyncTx, Error, Table};
use pandora_archive::disk::Simulated;

use super::durable::{Tables, rows_in};
use super::{Setback, ensure};
use crate::sim::compute::Handle;

const NAMES: [&str; 2] = ["east", "west"];
const KEYS: u8 = 24;
/// Long enough for an archive to try a mended disk again, to put all commits on it, and to fall asleep.
const LONG_REST: Duration = Duration::from_millis(500);

pub(in crate::sim) struct Visitor {
    /// Every state of this visit, from the one that the folder had.
    pub(in crate::sim) states: Vec<Tables>,
    /// The first of those that the folder may still have.
    pub(in crate::sim) saved: usize,
    /// The disk, if the visitor may break it, and whether it is broken.
    pub(in crate::sim) disk: Option<Simulated>,
    pub(in crate::sim) is_disk_broken: bool,
    /// Whether the archive is attached all along, and has a fast disk.
    pub(in crate::sim) is_archive_prompt: bool,
    pub(in crate::sim) may_sync: bool,
    pub(in crate::sim) refused_writes: u64,
    pub(in crate::sim) rng: Rng,
}

impl Visitor {
    pub(in crate::sim) async fn visit(&mut self, handle: &Handle) -> Result<(), Setback> {
        ensure(rows_in(handle).await? == self.states[0], || {
            "the load differs from the folder".into()
        })?;
        for _ in 0..self.rng.u8(..12) {
            match self.rng.u8(..16) {
                0 | 1 => self.break_or_mend_disk(),
                2 if self.may_sync => self.sync(handle).await?,
                3 if self.is_archive_prompt && !self.is_disk_broken => {
                    handle.sleep(LONG_REST).await;
                    self.saved = self.states.len() - 1;
                }
                4 => self.drop_table(handle).await?,
                _ => self.write(handle).await?,
            }
        }
        Ok(())
    }

    pub(in crate::sim) fn break_or_mend_disk(&mut self) {
        let Some(disk) = &self.disk else { return };
        match self.rng.u8(..4) {
            _ if self.is_disk_broken => disk.mend(),
            0 => disk.fail_write(self.rng.u64(..4)),
            1 => disk.fail_sync(self.rng.u64(..4)),
            2 => disk.die_at(self.rng.u64(..12)),
            _ => disk.set_capacity(Some(self.rng.u64(..1 << 16))),
        }
        self.is_disk_broken ^= true;
    }

    async fn sync(&mut self, handle: &Handle) -> Result<(), Setback> {
        match handle.db.sync_async().await {
            Ok(()) => self.saved = self.states.len() - 1,
            Err(error) => self.excuse(&error)?,
        }
        Ok(())
    }

    async fn drop_table(&mut self, handle: &Handle) -> Result<(), Setback> {
        let name = NAMES[self.rng.usize(..NAMES.len())];
        let mut next = self.state().clone();
        if next.remove(name).is_some() {
            let outcome = handle.db.drop_table_async(name).await;
            self.take_effect(handle, outcome, next).await?;
        }
        Ok(())
    }

    async fn write(&mut self, handle: &Handle) -> Result<(), Setback> {
        let name = NAMES[self.rng.usize(..NAMES.len())];
        let mut next = self.state().clone();
        let opened = handle.db.table_async::<[u8], [u8]>(name).await;
        let Some(rows) = next.get_mut(name) else {
            next.insert(name.into(), Vec::new());
            return self.take_effect(handle, opened.map(drop), next).await;
        };
        let table: Table<[u8], [u8]> = opened?;

        let first = self.rng.u8(..KEYS);
        let keys = if self.rng.bool() { 0..KEYS } else { first..self.rng.u8(first..KEYS) + 1 };
        let length = [None, Some(0), Some(40), Some(700), Some(1500)][self.rng.usize(..5)];
        let value = length.map(|length| vec![self.rng.u8(..); length]);
        let mut model = BTreeMap::from_iter(rows.drain(..));
        for key in keys.clone() {
            model.remove(&[key][..]);
            model.extend(value.clone().map(|value| (vec![key], value)));
        }
        rows.extend(model);
        let write = async |tx: &mut AsyncTx| {
            keys.clone().try_for_each(|key| match &value {
                Some(value) => tx.put(&table, &[key][..], &value[..]),
                None => tx.delete(&table, &[key][..]),
            })
        };
        let outcome = handle.db.transact_async(write).await;
        self.take_effect(handle, outcome, next).await
    }

    /// Judges a write that was to lead to the state `next`. Reads must work, whatever the disk does.
    async fn take_effect(
        &mut self,
        handle: &Handle,
        outcome: Result<(), Error>,
        next: Tables,
    ) -> Result<(), Setback> {
        let now = rows_in(handle).await?;
        let is_right = match &outcome {
            Ok(()) => now == next,
            Err(Error::UnknownOutcome(_)) => now == next || now == *self.state(),
            Err(_) => now == *self.state(),
        };
        ensure(is_right, || format!("the tables do not go with the outcome {outcome:?}"))?;
        self.states.push(now);
        match outcome {
            Ok(()) if handle.engine.syncs_commits() => self.saved = self.states.len() - 1,
            Ok(()) => {}
            Err(error) => self.excuse(&error)?,
        }
        Ok(())
    }

    /// Only a broken disk may fail a call, which must then say so.
    fn excuse(&mut self, error: &Error) -> Result<(), Setback> {
        self.refused_writes += 1;
        let names_the_disk = error.to_string().contains("nothing reaches the disk: ");
        ensure(self.is_disk_broken && names_the_disk, || format!("a call has failed: {error}"))
    }

    fn state(&self) -> &Tables {
        self.states.last().expect("the first state stays")
    }
}
