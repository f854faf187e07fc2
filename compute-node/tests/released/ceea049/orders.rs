//! An order workflow over three queues, which stays exact while its workers are killed.
//!
//! `cargo run --example orders` aborts tasks, on a cluster inside this process. With `pandora up` running,
//! `cargo run --example orders 127.0.0.1:7400` kills processes.

use std::process::Command;
use std::time::Duration;

use pandora::{AsyncTx, Db, Queue, Result, Table};

const ORDERS: u64 = 5_000;
const PRICE: u64 = 3;
const WAIT: Duration = Duration::from_millis(1);
/// Each pair of workers lives a little longer than the last, so that a slow cluster gets through too.
const FIRST_LIFE: Duration = Duration::from_millis(30);

#[derive(Clone)]
struct Shop {
    db: Db,
    placed: Queue<u64>,
    paid: Queue<u64>,
    packed: Queue<u64>,
    totals: Table<str, u64>,
}

impl Shop {
    async fn open(db: Db) -> Result<Shop> {
        Ok(Shop {
            placed: db.queue_async("orders.placed").await?,
            paid: db.queue_async("orders.paid").await?,
            packed: db.queue_async("orders.packed").await?,
            totals: db.table_async("orders.totals").await?,
            db,
        })
    }

    async fn add(&self, tx: &mut AsyncTx, total: &str, amount: u64) -> Result<()> {
        let before = tx.get_for_update(&self.totals, total).await?.unwrap_or(0);
        tx.put(&self.totals, total, &(before + amount))
    }

    async fn total(&self, total: &str) -> Result<u64> {
        Ok(self.db.transact_async(async |tx| tx.get(&self.totals, total).await).await?.unwrap_or(0))
    }

    /// Each step takes an order, changes a total and passes the order on, all or nothing.
    async fn work(self) -> Result<()> {
        let charge = async |tx: &mut AsyncTx, order: u64| {
            self.add(tx, "cents", PRICE).await?;
            tx.push(&self.paid, &order)
        };
        let pack = async |tx: &mut AsyncTx, order: u64| {
            self.add(tx, "boxes", 1).await?;
            tx.push(&self.packed, &order)
        };
        let ship = async |tx: &mut AsyncTx, order: u64| self.add(tx, "shipped", order).await;
        loop {
            self.db.step_async(&self.placed, WAIT, charge).await?;
            self.db.step_async(&self.paid, WAIT, pack).await?;
            self.db.step_async(&self.packed, WAIT, ship).await?;
        }
    }
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let address = std::env::args().nth(1);
    let shop = Shop::open(address.as_deref().map_or_else(Db::embedded, Db::connect)?).await?;
    if std::env::args().nth(2).is_some() {
        return Ok(shop.work().await?);
    }
    let place = async |tx: &mut AsyncTx| {
        ["cents", "boxes", "shipped"].iter().try_for_each(|it| tx.put(&shop.totals, it, &0))?;
        (1..=ORDERS).try_for_each(|order| tx.push(&shop.placed, &order))
    };
    shop.db.transact_async(place).await?;

    let all_orders = (1..=ORDERS).sum();
    let mut kills = 0;
    let mut life = FIRST_LIFE;
    while shop.total("shipped").await? < all_orders {
        if let Some(address) = &address {
            let start = || Command::new(std::env::current_exe()?).args([address, "worker"]).spawn();
            let workers = [start()?, start()?];
            tokio::time::sleep(life).await;
            for mut worker in workers {
                worker.kill()?;
                worker.wait()?;
            }
        } else {
            let workers = [shop.clone(), shop.clone()].map(|shop| tokio::spawn(shop.work()));
            tokio::time::sleep(life).await;
            workers.iter().for_each(|worker| worker.abort());
        }
        kills += 2;
        life += life / 16;
        println!("{} of {ORDERS} packed; {kills} workers killed", shop.total("boxes").await?);
    }
    assert_eq!(shop.total("shipped").await?, all_orders);
    assert_eq!(shop.total("cents").await?, ORDERS * PRICE);
    assert_eq!(shop.total("boxes").await?, ORDERS);
    println!(
        "{ORDERS} orders were each charged, packed and shipped once; {kills} workers were killed"
    );
    Ok(())
}
