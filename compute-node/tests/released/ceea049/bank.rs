//! Moves money between ten accounts until it is stopped, and audits them each second. The tutorial kills
//! things under it.
//!
//! With `pandora up --dir data` running: `cargo run --example bank [127.0.0.1:7400]`

use std::time::{Duration, Instant};

use pandora::{Db, Error, Result};

const ACCOUNTS: u64 = 10;
const SECOND: Duration = Duration::from_secs(1);

fn main() -> Result<()> {
    let mut db = Db::connect(&std::env::args().nth(1).unwrap_or("127.0.0.1:7400".into()))?;
    loop {
        let Err(error) = work_and_audit(&db) else { continue };
        println!("{error}");
        std::thread::sleep(SECOND);
        if error == Error::RolledBack {
            db = db.resume()?;
        }
    }
}

fn work_and_audit(db: &Db) -> Result<()> {
    let balances = db.table::<u64, i64>("balances")?;
    let counters = db.table::<str, u64>("counters")?;
    let began = Instant::now();
    while began.elapsed() < SECOND {
        db.transact(|tx| {
            let done = tx.get_for_update(&counters, "transfers")?.unwrap_or(0);
            for (account, change) in [(done % ACCOUNTS, -5), (done / ACCOUNTS % ACCOUNTS, 5)] {
                let balance = tx.get_for_update(&balances, &account)?.unwrap_or(0);
                tx.put(&balances, &account, &(balance + change))?;
            }
            tx.put(&counters, "transfers", &(done + 1))
        })?;
    }

    let (done, sum) = db.transact(|tx| {
        let sum = tx.range(&balances, ..).map(|row| Ok(row?.1)).sum::<Result<i64>>()?;
        Ok::<_, Error>((tx.get(&counters, "transfers")?.unwrap_or(0), sum))
    })?;
    db.sync()?;
    println!("{done} transfers are on disk, and the balances sum to {sum}");
    Ok(())
}
