//! A ticket shop: seat holds that expire, a sales counter, a look-up by e-mail and a mail worker.
//!
//! `cargo run --example tickets`

use std::time::Duration;

use pandora::{Db, Queue, Result, Retry, Table, prefix};

const HOLD_FOR: Duration = Duration::from_secs(600);

struct Shop {
    db: Db,
    /// From a seat to the e-mail address of whoever holds it, or has bought it.
    holds: Table<str, str>,
    tickets: Table<str, str>,
    /// An index of `tickets`. It is written in the same transactions, so the two always agree.
    by_email: Table<(String, String), ()>,
    sales: Table<str, u64>,
    mail: Queue<(String, String)>,
}

impl Shop {
    fn open(db: Db) -> Result<Shop> {
        let retry = Retry::times(8).after(Duration::from_millis(10)).doubling();
        Ok(Shop {
            holds: db.expiring_table("holds")?,
            tickets: db.table("tickets")?,
            by_email: db.table("tickets by e-mail")?,
            sales: db.table("sales")?,
            mail: db.queue("mail")?.retrying(retry),
            db,
        })
    }

    /// Says whether the seat was free.
    fn hold(&self, seat: &str, email: &str) -> Result<bool> {
        self.db.transact(|tx| {
            match tx.get_many([self.holds.key(seat), self.tickets.key(seat)])? {
                [None, None] => tx.put_for(&self.holds, seat, email, HOLD_FOR).map(|()| true),
                _ => Ok(false),
            }
        })
    }

    /// Says whether the buyer still held the seat.
    fn buy(&self, seat: &str, email: &str) -> Result<bool> {
        self.db.transact(|tx| {
            if tx.get_for_update(&self.holds, seat)?.as_deref() != Some(email) {
                return Ok(false);
            }
            let sale = (email.to_owned(), seat.to_owned());
            tx.delete(&self.holds, seat)?;
            tx.put(&self.tickets, seat, email)?;
            tx.put(&self.by_email, &sale, &())?;
            tx.add(&self.sales, "tickets", 1)?;
            tx.push(&self.mail, &sale).map(|()| true)
        })
    }

    fn seats_of(&self, email: &str) -> Result<Vec<String>> {
        self.db.transact(|tx| {
            tx.range(&self.by_email, prefix((email.to_owned(),))).map(|row| Ok(row?.0.1)).collect()
        })
    }

    /// Sends mail until there is none left. `send` says whether it has succeeded.
    fn send_mail(&self, mut send: impl FnMut(&str, &str) -> bool) -> Result<()> {
        let [wait, lease] = [1, 60].map(Duration::from_secs);
        while let Some(claim) = self.db.claim(&self.mail, wait, lease)? {
            let (email, seat) = &claim.message;
            match send(email, seat) {
                true => self.db.transact(|tx| tx.complete(&claim))?,
                false => self.db.give_back(claim)?,
            }
        }
        Ok(())
    }
}

fn main() -> Result<()> {
    let shop = Shop::open(Db::embedded()?)?;
    assert!(shop.hold("A12", "ada@example.com")?);
    assert!(!shop.hold("A12", "bob@example.com")?);
    assert!(shop.buy("A12", "ada@example.com")?);
    assert_eq!(shop.seats_of("ada@example.com")?, ["A12"]);

    // The mail server is down at first.
    let mut outcomes = [false, false, true].into_iter();
    shop.send_mail(|email, seat| {
        let is_sent = outcomes.next().expect("a mail that is sent is not offered again");
        println!("to {email}, for seat {seat}: {}", if is_sent { "sent" } else { "failed" });
        is_sent
    })?;
    println!("sold: {:?}", shop.db.transact(|tx| tx.get(&shop.sales, "tickets"))?);
    Ok(())
}
