//! A queue that every client both pushes to and pops from.
//!
//! Each message is a random token. The ledger has the number and the sum of the tokens that went in, less
//! those that came out, and the queue must hold just that. So a message that is lost, or taken twice, shows.

use fastrand::Rng;
use pandora::internal::Loader;
use pandora::{AsyncTx, Db, Table};

use super::{ClientId, Effect, Kind, Outcome, Spec, Workload, scan, span};
use crate::Result;

const MESSAGES_PER_PART: u64 = 250;

/// The queue workload.
pub struct Queue {
    backlog: u64,
    batch: usize,
    pub(super) messages: pandora::Queue<u32>,
    /// The sum of the tokens that each part loaded.
    loaded: Table<u64, i64>,
}

pub enum Request {
    /// The tokens follow from this seed.
    Push(u64),
    Pop,
}

impl Queue {
    /// Pushes so many tokens, and returns their sum.
    fn push(&self, tx: &mut AsyncTx, count: usize, rng: &mut Rng) -> Result<i64> {
        let mut sum = 0;
        for _ in 0..count {
            let token = rng.u32(..);
            tx.push(&self.messages, &token)?;
            sum += i64::from(token);
        }
        Ok(sum)
    }

    async fn pop(&self, tx: &mut AsyncTx) -> Result<Outcome> {
        let mut count = 0;
        let mut sum = 0;
        while count < self.batch {
            let tokens = tx.pop_many(&self.messages, self.batch - count).await?;
            if tokens.is_empty() {
                break;
            }
            count += tokens.len();
            sum += tokens.into_iter().map(i64::from).sum::<i64>();
        }
        Ok(Outcome { hit: count == self.batch, effect: Effect([-(count as i64), -sum, 0]) })
    }
}

impl Workload for Queue {
    type Request = Request;
    const NAME: &str = "queue";
    const ABOUT: &str = "Pushes and pops on one queue";
    const SCALE: u64 = 10_000;
    const SIMULATED_SCALE: u64 = 5;
    const KINDS: &[Kind] = &[Kind::writer("Push"), Kind::writer("Pop")];
    const EFFECTS: &[&str] = &["messages", "to the sum of the tokens"];

    fn loaded_bytes(spec: &Spec) -> u64 {
        spec.scale * 110
    }

    async fn open(db: &Db, spec: &Spec) -> Result<Self> {
        Ok(Queue {
            backlog: spec.scale,
            batch: spec.batch as usize,
            messages: db.queue_async(&spec.table("messages")).await?,
            loaded: db.table_async(&spec.table("loaded")).await?,
        })
    }

    fn parts(&self) -> u64 {
        self.backlog.div_ceil(MESSAGES_PER_PART)
    }

    async fn load(&self, rows: &mut Loader<'_>, part: u64, rng: &mut Rng) -> Result<()> {
        let count = span(part, MESSAGES_PER_PART, self.backlog).count();
        let rng = &*rng;
        let push_once = async |tx: &mut AsyncTx| {
            if tx.get(&self.loaded, &part).await?.is_none() {
                let sum = self.push(tx, count, &mut rng.clone())?;
                tx.put(&self.loaded, &part, &sum)?;
            }
            Ok(())
        };
        rows.db().transact_async(push_once).await
    }

    fn draw(&self, _: ClientId, rng: &mut Rng) -> (usize, Request) {
        if rng.bool() { (0, Request::Push(rng.u64(..))) } else { (1, Request::Pop) }
    }

    async fn execute(&self, tx: &mut AsyncTx, request: &Request) -> Result<Outcome> {
        let &Request::Push(seed) = request else { return self.pop(tx).await };
        let sum = self.push(tx, self.batch, &mut Rng::with_seed(seed))?;
        Ok(Outcome { hit: true, effect: Effect([self.batch as i64, sum, 0]) })
    }

    async fn audit(&self, db: &Db) -> Result<Effect> {
        let tokens = db.peek_async(&self.messages, usize::MAX).await?;
        let count = tokens.len() as i64 - self.backlog as i64;
        let mut sum = tokens.into_iter().map(i64::from).sum();
        let subtract = |_: &u64, loaded: i64| {
            sum -= loaded;
            Ok(())
        };
        scan(db, &self.loaded, subtract).await?;
        Ok(Effect([count, sum, 0]))
    }
}
