use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicI64};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use pandora::{Db, Error, Table};

use super::eventually;

const ACCOUNTS: u64 = 2000;
const TELLERS: u64 = 2;

/// Transfers money in the background, and counts each transfer in the same transaction, so that one
/// that is lost, repeated or half applied shows.
pub struct Bank {
    books: Arc<Books>,
    tellers: Vec<JoinHandle<()>>,
}

struct Books {
    db: Db,
    accounts: Table<u64, i64>,
    transfers: Table<u64, i64>,
    closed: AtomicBool,
    acknowledged: AtomicI64,
    in_doubt: AtomicI64,
}

impl Bank {
    pub fn open(db: Db) -> Bank {
        let (accounts, transfers) = (db.table("accounts").unwrap(), db.table("transfers").unwrap());
        db.transact(|tx| (0..ACCOUNTS).try_for_each(|id| tx.put(&accounts, &id, &0))).unwrap();
        let (closed, acknowledged, in_doubt) = Default::default();
        let books = Arc::new(Books { db, accounts, transfers, closed, acknowledged, in_doubt });
        let hire = |teller| {
            let books = books.clone();
            thread::spawn(move || books.work(teller))
        };
        let bank = Bank { tellers: (0..TELLERS).map(hire).collect(), books };
        bank.await_progress();
        bank
    }

    /// How many transfers have committed so far.
    pub fn acknowledged(&self) -> i64 {
        self.books.acknowledged.load(SeqCst)
    }

    #[track_caller]
    pub fn await_progress(&self) {
        let goal = self.books.acknowledged.load(SeqCst) + 50;
        eventually("transfers commit", || {
            assert!(!self.tellers.iter().any(JoinHandle::is_finished), "a teller has failed");
            self.books.acknowledged.load(SeqCst) >= goal
        });
    }

    /// Checks that transfers still commit, stops them, and checks the books.
    #[track_caller]
    pub fn audit(mut self) {
        self.await_progress();
        self.books.closed.store(true, SeqCst);
        self.tellers.drain(..).for_each(|teller| teller.join().unwrap());
        let least = self.books.acknowledged.load(SeqCst);
        let most = least + self.books.in_doubt.load(SeqCst);
        let counted = Bank::balance(&self.books.db);
        assert!((least..=most).contains(&counted), "{counted} transfers, not {least} to {most}");
    }

    /// Asserts that the accounts in `db` add up, and returns how many transfers it has counted.
    #[track_caller]
    pub fn balance(db: &Db) -> i64 {
        let read = |name| {
            let table = db.open_table::<u64, i64>(name).unwrap();
            let values =
                |tx: &mut pandora::Tx| tx.range(&table, ..).map(|row| Ok(row?.1)).collect();
            db.transact::<Vec<i64>, Error>(values).unwrap()
        };
        let (accounts, transfers) = (read("accounts"), read("transfers").iter().sum::<i64>());
        assert_eq!((accounts.len() as u64, accounts.iter().sum()), (ACCOUNTS, -transfers));
        transfers
    }
}

impl Drop for Bank {
    fn drop(&mut self) {
        self.books.closed.store(true, SeqCst);
    }
}

impl Books {
    fn work(&self, teller: u64) {
        let mut rng = fastrand::Rng::with_seed(teller);
        while !self.closed.load(SeqCst) {
            // Each transfer burns one unit, which ties the two tables together.
            let changes = [
                (&self.accounts, rng.u64(..ACCOUNTS), -10),
                (&self.accounts, rng.u64(..ACCOUNTS), 9),
                (&self.transfers, teller, 1),
            ];
            let outcome = self.db.transact(|tx| {
                changes.iter().try_for_each(|(table, key, change)| {
                    let value = tx.get_for_update(table, key)?.unwrap_or(0);
                    tx.put(table, key, &(value + change))
                })
            });
            match outcome {
                Ok(()) => drop(self.acknowledged.fetch_add(1, SeqCst)),
                Err(Error::UnknownOutcome(_)) => drop(self.in_doubt.fetch_add(1, SeqCst)),
                Err(Error::Unavailable(_) | Error::Conflict(_)) => {}
                Err(error) => panic!("a transfer failed: {error}"),
            }
            // Leaves the processor to the servers, and to other tests.
            thread::sleep(Duration::from_micros(500));
        }
    }
}
