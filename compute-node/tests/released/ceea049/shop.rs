//! Typed tables, a transaction with an error of its own, and a range.
//!
//! `cargo run --example shop`

use serde::{Deserialize, Serialize};

#[derive(Debug, Serialize, Deserialize)]
struct Order {
    item: String,
    count: u64,
}

#[derive(Debug)]
enum ShopError {
    SoldOut,
    Store(pandora::Error),
}

impl From<pandora::Error> for ShopError {
    fn from(error: pandora::Error) -> ShopError {
        ShopError::Store(error)
    }
}

fn main() -> pandora::Result<()> {
    let db = pandora::Db::embedded()?;
    let stock = db.table::<str, u64>("stock")?;
    let orders = db.table::<(String, u64), Order>("orders")?;
    db.transact(|tx| tx.put(&stock, "apple", &7))?;

    for number in 1..=3 {
        let sale = db.transact(|tx| {
            let have = tx.get_for_update(&stock, "apple")?.unwrap_or(0);
            let left = have.checked_sub(3).ok_or(ShopError::SoldOut)?;
            tx.put(&stock, "apple", &left)?;
            tx.insert(&orders, &("web".into(), number), &Order { item: "apple".into(), count: 3 })?;
            Ok(left)
        });
        match sale {
            Ok(left) => println!("order {number}: {left} left"),
            Err(ShopError::SoldOut) => println!("order {number}: sold out"),
            Err(ShopError::Store(error)) => return Err(error),
        }
    }

    let newest_first: Vec<_> = db.transact(|tx| tx.range(&orders, ..).rev().collect())?;
    for ((channel, number), Order { item, count }) in newest_first {
        println!("{channel} order {number}: {count} x {item}");
    }
    Ok(())
}
