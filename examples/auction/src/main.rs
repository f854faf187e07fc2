//! Bidders raise the prices of lots, and others look at them.

use pandora::{AsyncTx, Db, Table};
use pandora_cli::harness::*;

const LOTS_PER_PART: u64 = 500;

struct Auction {
    lots: u64,
    popularity: Zipf,
    bid_share: f64,
    prices: Table<u64, i64>,
}

impl Workload for Auction {
    /// A lot, and by how much to raise its price.
    type Request = (u64, Option<i64>);
    const NAME: &str = "auction";
    const ABOUT: &str = "Bids on lots, skewed by --zipf";
    const KINDS: &[Kind] = &[Kind::reader("Look"), Kind::writer("Bid")];
    const EFFECTS: &[&str] = &["to the prices"];

    async fn open(db: &Db, spec: &Spec) -> Result<Auction> {
        let prices = db.table_async(&spec.table("prices")).await?;
        let popularity = Zipf::new(spec.scale, spec.zipf);
        Ok(Auction { lots: spec.scale, popularity, bid_share: spec.write_share, prices })
    }

    fn parts(&self) -> u64 {
        self.lots.div_ceil(LOTS_PER_PART)
    }

    async fn load(&self, rows: &mut Loader<'_>, part: u64, _: &mut Rng) -> Result<()> {
        span(part, LOTS_PER_PART, self.lots)
            .try_for_each(|lot| Ok(rows.put(&self.prices, &lot, &0)?))
    }

    fn draw(&self, _: ClientId, rng: &mut Rng) -> (usize, Self::Request) {
        let raise = (rng.f64() < self.bid_share).then(|| rng.i64(1..=100));
        (usize::from(raise.is_some()), (self.popularity.draw(rng), raise))
    }

    async fn execute(&self, tx: &mut AsyncTx, &(lot, raise): &Self::Request) -> Result<Outcome> {
        let price = tx.get(&self.prices, &lot).await?;
        let price = price.ok_or_else(|| Error::Violation(format!("lot {lot} is gone")))?;
        let Some(raise) = raise else { return Ok(Outcome::found(true)) };
        tx.put(&self.prices, &lot, &(price + raise))?;
        Ok(Outcome::added(0, raise))
    }

    async fn audit(&self, db: &Db) -> Result<Effect> {
        let mut sum = 0;
        let add = |_: &u64, price| {
            sum += price;
            Ok(())
        };
        scan(db, &self.prices, add).await?;
        Ok(Effect([sum, 0, 0]))
    }
}

fn main() -> std::process::ExitCode {
    pandora_cli::harness::main::<Auction>()
}
