//! The benchmark's workloads, at a tiny scale, with their own verifiers.

use std::collections::BTreeMap;

use pandora::Db;
use pandora_bench::{Acknowledged, Bench, ClientId, Name, Spec, Workload, with_workload};

use super::{Client, Ledger, Setback};

/// How many transactions an operation runs, since it first has to open all the tables.
const STEPS: usize = 4;

pub(super) type Acknowledgements = BTreeMap<ClientId, Acknowledged>;

impl From<pandora_bench::Error> for Setback {
    fn from(error: pandora_bench::Error) -> Setback {
        match error {
            pandora_bench::Error::Db(error) => Setback::Db(error),
            other => Setback::Violation(other.to_string()),
        }
    }
}

pub(super) async fn load(db: &Db, name: Name) -> Result<(), Setback> {
    with_workload!(name, W => {
        let bench = Bench::<W>::open(db, &Spec::tiny(name)).await?;
        bench.load(0..bench.workload().parts()).await?;
    });
    Ok(())
}

pub(super) async fn operate(client: &mut Client, name: Name) -> Result<(), Setback> {
    let acknowledged = &client.ledger.acknowledged;
    with_workload!(name, W => {
        let bench = Bench::<W>::open(&client.handle.db, &Spec::tiny(name)).await?;
        let id = (client.id.into(), acknowledged.borrow().len() as u32);
        let mut caller = bench.client(id, client.rng.u64(..), true);
        for _ in 0..STEPS {
            let known = caller.acknowledged();
            acknowledged.borrow_mut().insert(id, Acknowledged { doubtful: known.doubtful + 1, ..known });
            let done = caller.step().await;
            acknowledged.borrow_mut().insert(id, caller.acknowledged());
            done?;
        }
    });
    Ok(())
}

pub(super) async fn audit(db: &Db, name: Name, ledger: &Ledger) -> Result<(), Setback> {
    let clients = Vec::from_iter(ledger.acknowledged.take());
    with_workload!(name, W => Ok(Bench::<W>::open(db, &Spec::tiny(name)).await?.verify(&clients).await?))
}
