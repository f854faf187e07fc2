//! List-append, for the history checker.

use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;
use pandora::{AsyncTx, Db, Error};

use super::{Client, Kind, Ledger, Setback, durable, snapshots};
use crate::history::{self, Lists, Outcome, Step, Transaction};
use crate::sim::compute::Handle;

const WATCH_EVERY: Duration = Duration::from_millis(12);

pub(super) async fn open(db: &Db) -> Result<Lists, Error> {
    db.table_async("lists").await
}

pub(super) async fn operate(
    client: &mut Client,
    state: &mut Option<history::Client>,
    is_snapshot: bool,
) -> Result<(), Setback> {
    let Client { handle, ledger, id, rng } = client;
    let caller = match state {
        Some(caller) => caller,
        None => {
            let lists = open(&handle.db).await?;
            durable::look_back(handle, ledger, &lists).await?;
            state.insert(history::Client::new(&handle.db, &lists, *id))
        }
    };
    let first_key = durable::first_key(handle, ledger).await?;
    durable::meddle(handle, ledger, rng).await?;
    let keys = first_key..first_key + u64::from(ledger.mix.keys);
    let clock = || handle.clock.now().0;
    let txn = if is_snapshot {
        let dawdle = async |rng: &mut Rng| snapshots::dawdle(handle, rng).await;
        caller.run_snapshot(keys, rng, clock, dawdle).await?
    } else {
        caller.run_random(keys, rng, clock, |txn| ledger.record(txn)).await?
    };
    let is_read = is_snapshot && txn.outcome == Outcome::Committed;
    ledger.snapshots.set(ledger.snapshots.get() + u64::from(is_read));
    ledger.note(format_args!("{txn}"));
    ledger.record(&txn);
    match txn.outcome {
        Outcome::Committed => Ok(()),
        _ => Err(Error::Unavailable("it did not commit, as far as it knows".into()).into()),
    }
}

/// Reads one list again and again. It needs just one memory node, so it goes on where other clients
/// are stuck, and finds out whether a process that has been cut off returns stale reads.
pub(in crate::sim) async fn watcher(handle: Handle, ledger: Rc<Ledger>, id: u32, mut rng: Rng) {
    if !ledger.mix.kinds.contains(&Kind::Lists) {
        return;
    }
    let Ok(lists) = open(&handle.db).await else { return };
    let Ok(first_key) = durable::first_key(&handle, &ledger).await else { return };
    let key = first_key + u64::from(rng.u8(..ledger.mix.keys));
    for sequence in (0..).take_while(|_| !ledger.winding_down.get()) {
        let invoked = handle.clock.now().0;
        let read =
            handle.db.transact_async(async |tx: &mut AsyncTx| tx.get(&lists, &key).await).await;
        let recorded = read.map(|list| {
            let (steps, completed) =
                (vec![Step::Read { key, list: list.unwrap_or_default() }], handle.clock.now().0);
            let txn = Transaction {
                process: id.into(),
                sequence,
                invoked,
                completed,
                outcome: Outcome::Committed,
                steps,
            };
            ledger.note(format_args!("{txn}"));
            ledger.record(&txn);
        });
        ledger.judge(id, recorded.map_err(Setback::Db));
        handle.sleep(WATCH_EVERY.mul_f32(rng.f32())).await;
    }
}

pub(super) async fn audit(handle: &Handle, ledger: &Ledger) -> Result<(), Setback> {
    let lists = open(&handle.db).await?;
    durable::look_back(handle, ledger, &lists).await?;
    let first_key = durable::first_key(handle, ledger).await?;
    let mut history = ledger.history();
    history.retain(|txn| txn.steps[0].key() >= first_key);
    let mut reader = history::Client::new(&handle.db, &lists, 0);
    reader.read_all(&mut history, || handle.clock.now().0).await?;
    history.iter().for_each(|txn| ledger.record(txn));
    Ok(())
}
