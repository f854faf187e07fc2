//! Loading, running and verifying any workload.
//!
//! Every client has a row in a ledger: how many writing transactions it has committed, and the sum
//! of their effects. The data must show exactly the sum of the ledger. A client that may be killed
//! updates its row inside each transaction; any other writes it once, at the end.

use fastrand::Rng;
use pandora::internal::Loader;
use pandora::{AsyncTx, Cost, Db, Table};

use super::{Effect, Outcome, Spec, Workload, scan};
use crate::error::ensure;
use crate::{Error, Result};

/// A process, by a number that no other has, and one of its coordinators.
pub type ClientId = (u64, u32);

/// A workload's tables in one cluster.
pub struct Bench<W> {
    pub(super) db: Db,
    pub(super) workload: W,
    pub(super) ledger: Table<ClientId, (u64, Effect)>,
    spec: Spec,
}

/// What a client has told the outside of its writing transactions.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Acknowledged {
    /// So many have committed.
    pub committed: u64,
    /// So many more may have: they were under way when it died, or had an unknown outcome.
    pub doubtful: u64,
}

impl<W: Workload> Bench<W> {
    /// Opens the workload's tables, and creates those that are missing.
    pub async fn open(db: &Db, spec: &Spec) -> Result<Self> {
        spec.validate()?;
        let workload = W::open(db, spec).await?;
        let ledger = db.table_async(&spec.table("ledger")).await?;
        Ok(Bench { db: db.clone(), workload, ledger, spec: spec.clone() })
    }

    /// The workload.
    pub fn workload(&self) -> &W {
        &self.workload
    }

    /// Loads some of the [`Workload::parts`]. Doing so again before any client runs changes nothing.
    pub async fn load(&self, parts: impl Iterator<Item = u64>) -> Result<()> {
        let mut rows = Loader::new(&self.db);
        for part in parts {
            let mut rng = Rng::with_seed(self.spec.seed.rotate_left(32) ^ part).fork();
            self.workload.load(&mut rows, part, &mut rng).await?;
            rows.write(false).await?;
        }
        Ok(rows.write(true).await?)
    }

    /// Makes the ledger rows of clients that have yet to run. They can do without, but then the
    /// first transactions of mortal ones all insert into one leaf.
    pub async fn enrol(&self, clients: &[ClientId]) -> Result<()> {
        let row = (0, Effect::default());
        let put = async |tx: &mut AsyncTx| {
            clients.iter().try_for_each(|id| tx.put(&self.ledger, id, &row))
        };
        Ok(self.db.transact_async(put).await?)
    }

    /// A client. If it is `mortal`, the data can be verified at whatever moment it dies.
    pub fn client(&self, id: ClientId, seed: u64, mortal: bool) -> Client<'_, W> {
        let (acknowledged, effect) = Default::default();
        Client { bench: self, id, rng: Rng::with_seed(seed), mortal, acknowledged, effect }
    }

    /// Checks the workload's invariants, the data against the ledger, and the ledger against what
    /// `clients` acknowledged. No client may be running.
    pub async fn verify(&self, clients: &[(ClientId, Acknowledged)]) -> Result<()> {
        let (mut expected, mut rows) = (Effect::default(), std::collections::BTreeMap::new());
        scan(&self.db, &self.ledger, |&id, (committed, effect)| {
            expected = expected + effect;
            rows.insert(id, committed);
            Ok(())
        })
        .await?;
        for &(id, Acknowledged { committed, doubtful }) in clients {
            let stored = rows.get(&id).copied().unwrap_or(0);
            ensure!(
                (committed..=committed + doubtful).contains(&stored),
                Violation,
                "client {id:?} acknowledged {committed} commits, with {doubtful} more in doubt, \
                 but the store holds {stored}"
            );
        }
        let found = self.workload.audit(&self.db).await?;
        let names = W::EFFECTS.iter().chain(std::iter::repeat(&"to a total that has no name"));
        for ((what, found), expected) in names.zip(found.0).zip(expected.0) {
            ensure!(
                found == expected,
                Violation,
                "committed transactions added {expected} {what}, but the tables gained {found}"
            );
        }
        Ok(())
    }
}

/// One coordinator's stream of transactions.
pub struct Client<'a, W> {
    bench: &'a Bench<W>,
    id: ClientId,
    rng: Rng,
    mortal: bool,
    acknowledged: Acknowledged,
    effect: Effect,
}

/// How a transaction ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    /// It committed.
    Hit,
    /// It committed without finding what it looked for.
    Miss,
    /// It rolled back, as the workload prescribes.
    RolledBack,
}

/// A finished transaction.
#[derive(Debug)]
pub struct Done {
    /// Its place in [`Workload::KINDS`].
    pub kind: usize,
    /// How it ended.
    pub ending: Ending,
    /// What all its attempts took.
    pub cost: Cost,
}

impl<W: Workload> Client<'_, W> {
    /// Runs one transaction. After an error, only a mortal client can go on.
    #[inline]
    pub async fn step(&mut self) -> Result<Done> {
        let (kind, request) = self.bench.workload.draw(self.id, &mut self.rng);
        let (mut cost, writes) = (Cost::default(), W::KINDS[kind].writes);
        let attempt = async |tx: &mut AsyncTx| self.attempt(tx, &request, writes).await;
        let ending = match self.bench.db.transact_metered(&mut cost, attempt).await {
            Ok(Outcome { hit, effect }) => {
                self.acknowledged.committed += u64::from(writes);
                self.effect = self.effect + effect;
                if hit { Ending::Hit } else { Ending::Miss }
            }
            Err(Error::RolledBack) => Ending::RolledBack,
            Err(error) => {
                let unknown = matches!(error, Error::Db(pandora::Error::UnknownOutcome(_)));
                self.acknowledged.doubtful += u64::from(unknown);
                return Err(error);
            }
        };
        Ok(Done { kind, ending, cost })
    }

    #[inline]
    async fn attempt(
        &self,
        tx: &mut AsyncTx,
        request: &W::Request,
        writes: bool,
    ) -> Result<Outcome> {
        let Bench { workload, ledger, .. } = self.bench;
        // The ledger comes first, so that the latches which others want are held no longer for it.
        let row = if self.mortal && writes {
            Some(tx.get_for_update(ledger, &self.id).await?.unwrap_or_default())
        } else {
            None
        };
        let outcome = workload.execute(tx, request).await?;
        if let Some((committed, effect)) = row {
            tx.put(ledger, &self.id, &(committed + 1, effect + outcome.effect))?;
        }
        Ok(outcome)
    }

    /// What the client knows of its commits. If it dies inside a step, one more is doubtful.
    #[inline]
    pub fn acknowledged(&self) -> Acknowledged {
        self.acknowledged
    }

    /// Brings the ledger up to date.
    pub async fn finish(self) -> Result<()> {
        if !self.mortal {
            let Bench { db, ledger, .. } = self.bench;
            let row = (self.acknowledged.committed, self.effect);
            db.transact_async(async |tx| tx.put(ledger, &self.id, &row)).await?;
        }
        Ok(())
    }
}
