//! What must survive the loss of every node.
//!
//! Each life of the cluster has lists of its own, so those of an earlier life show for good what
//! survived of it. They are judged when a later life reads them. A folder is judged too, after each
//! write, as a power cut would leave it.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use fastrand::Rng;
use pandora::{AsyncTx, Error, Key, Value};
use pandora_archive::folder::{Contents, Folder};
use pandora_control::{ClusterId, Time};
use pandora_txn::{Copier, catalog};

use super::{Ledger, Setback, Verdict, ensure};
use crate::history::{Lists, Survivors, Transaction, check_survivors};
use crate::sim::compute::Handle;

const KEYS_PER_LIFE: u64 = 8;

#[derive(Default)]
pub(in crate::sim) struct Lives {
    /// The clusters that have let clients in, oldest first.
    pub(in crate::sim) clusters: RefCell<Vec<ClusterId>>,
    /// For each life, when the latest `sync` that has returned began.
    synced_before: RefCell<BTreeMap<u64, u64>>,
    /// Whether one has returned since the folders were last judged.
    pub(in crate::sim) has_synced: Cell<bool>,
    /// The processes whose commits wait for the disk.
    pub(in crate::sim) syncing: RefCell<BTreeSet<u64>>,
    /// The lists of the lives that have ended, as they were first read.
    survivors: RefCell<Survivors>,
}

fn process_of(caller: u64) -> u64 {
    caller / 10
}

fn life_of(txn: &Transaction) -> u64 {
    txn.steps[0].key() / KEYS_PER_LIFE
}

impl Lives {
    fn is_synced(&self, txn: &Transaction) -> bool {
        let synced_before = self.synced_before.borrow().get(&life_of(txn)).copied();
        self.syncing.borrow().contains(&process_of(txn.process))
            || Some(txn.completed) < synced_before
    }
}

/// The first of the lists that a process may write.
pub(super) async fn first_key(handle: &Handle, ledger: &Ledger) -> Result<u64, Error> {
    let Some(lives) = &ledger.lives else { return Ok(0) };
    let cluster = ClusterId(handle.engine.cluster().await?);
    let life = lives.clusters.borrow().iter().position(|&known| known == cluster);
    Ok(life.expect("its view has been stored") as u64 * KEYS_PER_LIFE)
}

/// Now and then syncs, or lets the process's clock run ahead.
pub(super) async fn meddle(handle: &Handle, ledger: &Ledger, rng: &mut Rng) -> Result<(), Error> {
    let Some(lives) = &ledger.lives else { return Ok(()) };
    match rng.u8(..12) {
        0 => {
            let life = first_key(handle, ledger).await? / KEYS_PER_LIFE;
            let began = handle.clock.now().0;
            handle.db.sync_async().await?;
            ledger.note(format_args!("all that was acknowledged before {began} is synced"));
            let mut synced_before = lives.synced_before.borrow_mut();
            let known = synced_before.entry(life).or_default();
            *known = began.max(*known);
            lives.has_synced.set(true);
        }
        1..4 => handle.engine.skew_stamps(Duration::from_millis(rng.u64(..200))),
        _ => {}
    }
    Ok(())
}

/// Reads what has survived of the earlier lives, and judges it.
pub(super) async fn look_back(
    handle: &Handle,
    ledger: &Ledger,
    lists: &Lists,
) -> Result<(), Setback> {
    let first_key = first_key(handle, ledger).await?;
    let Some(lives) = ledger.lives.as_ref().filter(|_| first_key > 0) else { return Ok(()) };
    let read = async |tx: &mut AsyncTx| tx.range(lists, ..first_key).collect().await;
    let found: Survivors = handle.db.transact_async(read).await?.into_iter().collect();
    for key in 0..first_key {
        let list = found.get(&key).cloned().unwrap_or_default();
        let first_read = lives.survivors.borrow_mut().entry(key).or_insert(list.clone()).clone();
        // A later load may be from a folder that is further, but it is never from one that is behind.
        ensure(list.starts_with(&first_read), || {
            format!("list {key} was loaded as {first_read:?}, and now as {list:?}")
        })?;
    }
    let mut history = ledger.history();
    history.retain(|txn| txn.steps[0].key() < first_key);
    check_survivors(&history, &found, process_of, |txn| lives.is_synced(txn))
        .map_err(Setback::Violation)
}

/// Judges the lists in a folder. If it is `to_be_loaded`, it must have all that was synced.
pub(in crate::sim) fn judge_folder(
    folder: &Folder,
    ledger: &Ledger,
    to_be_loaded: bool,
) -> Verdict {
    let lives = ledger.lives.as_ref().expect("the cluster has archives");
    let verdict = judge_lists(folder, ledger, |txn| to_be_loaded && lives.is_synced(txn));
    verdict.map_err(|problem| format!("after a power cut now, {problem}"))
}

/// Judges the folder of an archive of `cluster`, whose stop `began` at that time and has succeeded.
pub(in crate::sim) fn judge_stop(
    folder: &Folder,
    ledger: &Ledger,
    cluster: ClusterId,
    began: Time,
) -> Verdict {
    let lives = ledger.lives.as_ref().expect("the cluster has archives");
    let life = lives.clusters.borrow().iter().position(|&known| known == cluster);
    let is_due = |txn: &Transaction| Some(life_of(txn) as usize) == life && txn.completed < began.0;
    judge_lists(folder, ledger, is_due)
        .map_err(|problem| format!("a stop has succeeded, but {problem}"))
}

fn judge_lists(folder: &Folder, ledger: &Ledger, is_due: impl Fn(&Transaction) -> bool) -> Verdict {
    let rows = rows_of(folder)?.remove("lists").unwrap_or_default();
    let decode = |(key, value): (Vec<u8>, Vec<u8>)| {
        let key = <u64 as Key>::decode(&key).expect("it is a list's key");
        (key, <Vec<u64> as Value>::decode(&value).expect("it is a list"))
    };
    let lists: Survivors = rows.into_iter().map(decode).collect();
    check_survivors(&ledger.history(), &lists, process_of, is_due)
}

/// The rows of each table that has a name.
pub(in crate::sim) type Tables = BTreeMap<String, Vec<(Vec<u8>, Vec<u8>)>>;

pub(in crate::sim) fn rows_of(folder: &Folder) -> Result<Tables, String> {
    rows_of_contents(folder.contents())
}

pub(in crate::sim) fn rows_of_contents(
    contents: Result<Option<Contents>, pandora_archive::Error>,
) -> Result<Tables, String> {
    let read = || -> Result<Tables, pandora_archive::Error> {
        let mut tables = Tables::new();
        let Some(contents) = contents? else { return Ok(tables) };
        for table in contents.tables().iter().filter(|table| table.is_named) {
            let mut rows = contents.rows(table.id);
            let all = tables.entry(table.name.clone()).or_default();
            while let Some((key, value)) = rows.next_row()? {
                all.push((key.into(), value.into()));
            }
        }
        Ok(tables)
    };
    read().map_err(|error| format!("a folder cannot be read: {error}"))
}

/// The same of a quiet cluster.
pub(super) async fn rows_in(handle: &Handle) -> Result<Tables, Error> {
    let mut tables = Tables::new();
    let mut copier = Copier::new(&handle.engine, handle.engine.epoch().await?);
    for table in catalog::list(&handle.engine).await? {
        let rows = tables.entry(table.info.name).or_default();
        let mut from = Vec::new();
        while copier
            .page(table.id, &mut from, &mut |key, value| rows.push((key.into(), value.into())))
            .await?
        {}
    }
    Ok(tables)
}

/// For a quiet cluster: syncs, and checks that each of the `folders` then has just what the cluster has.
pub(in crate::sim) async fn audit_folder(
    handle: &Handle,
    folders: impl Fn() -> Vec<Folder>,
) -> Result<(), Setback> {
    handle.db.sync_async().await?;
    let tables = rows_in(handle).await?;
    for folder in folders() {
        let stored = rows_of(&folder).map_err(Setback::Violation)?;
        let differs =
            tables.keys().chain(stored.keys()).find(|&name| tables.get(name) != stored.get(name));
        ensure(differs.is_none(), || {
            format!("a folder and the cluster differ in the table {differs:?}")
        })?;
    }
    Ok(())
}
