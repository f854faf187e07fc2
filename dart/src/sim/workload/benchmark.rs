//! The benchmark's workloads, at a tiny scale, with their own verifiers.

use std::collections::BTreeMap;

use pandora::Db;
use pandora_bench::{Acknowledged, ClientId, Mix, Name, Simulated, Spec};

use super::{Client, Ledger, Setback};

/// How many transactions an operation runs, since it first has to open all the tables.
const STEPS: u32 = 4;

pub(super) type Acknowledgements = BTreeMap<ClientId, Acknowledged>;

impl From<pandora_bench::Error> for Setback {
    fn from(error: pandora_bench::Error) -> Setback {
        match error {
            pandora_bench::Error::Db(error) => Setback::Db(error),
            other => Setback::Violation(other.to_string()),
        }
    }
}

async fn open(db: &Db, name: Name, ledger: &Ledger) -> Result<Simulated, Setback> {
    // The number of keys is otherwise unused here, and varies with the seed.
    let mix = Mix::ALL[usize::from(ledger.mix.keys) % Mix::ALL.len()];
    Ok(Simulated::open(db, &Spec { mix, ..Spec::tiny(name) }).await?)
}

pub(super) async fn load(db: &Db, name: Name, ledger: &Ledger) -> Result<(), Setback> {
    Ok(open(db, name, ledger).await?.load().await?)
}

pub(super) async fn operate(client: &mut Client, name: Name) -> Result<(), Setback> {
    let acknowledged = &client.ledger.acknowledged;
    let bench = open(&client.handle.db, name, &client.ledger).await?;
    let id = (client.id.into(), acknowledged.borrow().len() as u32);
    let note = |known| _ = acknowledged.borrow_mut().insert(id, known);
    Ok(bench.visit(id, client.rng.u64(..), STEPS, &note).await?)
}

pub(super) async fn audit(db: &Db, name: Name, ledger: &Ledger) -> Result<(), Setback> {
    let clients = Vec::from_iter(ledger.acknowledged.take());
    Ok(open(db, name, ledger).await?.verify(&clients).await?)
}
