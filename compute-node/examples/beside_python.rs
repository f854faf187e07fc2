//! Shares a folder with a Python program, which has filled it: `cargo run --example beside_python FOLDER`.
//!
//! The other half is in `python/tests/test_values.py`. A struct and a dataclass of one name are one type.

use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
struct Address {
    city: String,
}

#[derive(Serialize, Deserialize)]
struct User {
    name: String,
    home: Option<Address>,
    trips: Vec<Address>,
    born: (u16, u8),
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let db = pandora::Db::open_shared(std::env::args_os().nth(1).ok_or("give a folder")?)?;
    let users = db.open_table::<u64, User>("users")?;
    let stock = db.open_table::<(&str, i64), i64>("stock")?;
    let mail = db.queue::<User>("mail")?;
    let receipts = db.queue::<(u32, String)>("receipts")?;
    let events = db.log::<str>("events")?;
    let wide = db.table::<[u8], u128>("wide")?;

    assert_eq!(db.play(&events, "eu", 0).next(), Some(Ok((0, "from Python".into()))));
    db.transact(|tx| {
        let mut user = tx.get(&users, &1)?.expect("Python has put it");
        user.trips.push(Address { city: "Rome".into() });
        tx.put(&users, &2, &user)?;
        tx.add(&stock, &("apple", -1), 5)?;
        let addressee = tx.pop(&mail)?.expect("Python has pushed it");
        tx.push(&receipts, &(7, addressee.name))?;
        tx.append(&events, ["eu"], "from Rust")?;
        tx.put(&wide, &[0xff], &(1 << 100))
    })?;
    Ok(db.close()?)
}
