//! The statements that a litmus test is written in.

use std::cell::RefCell;
use std::collections::BTreeMap;

use pandora::{AsyncTx, Error};

use super::{Point, Trial};

/// A transaction on a trial's numbered variables. Its caller may crash after every statement.
pub(super) struct Script<'a> {
    pub(super) tx: &'a mut AsyncTx,
    pub(super) trial: &'a Trial<'a>,
    /// What has been read, to show if the assertion fails.
    pub(super) reads: &'a RefCell<BTreeMap<u64, u64>>,
    /// How many roles there are.
    pub(super) width: u64,
    /// Which of them this transaction plays, from 0.
    pub(super) role: u64,
    /// A number that no other transaction has.
    pub(super) unique: u64,
}

impl Script<'_> {
    fn key(&self, variable: u64) -> (String, u64, u64) {
        (self.trial.test.name.to_owned(), self.trial.group, variable)
    }

    fn done<T>(&self, result: Result<T, Error>) -> Result<T, Error> {
        (self.trial.probe)(Point::Statement);
        result
    }

    async fn done_reading<T>(&self, result: Result<T, Error>) -> Result<T, Error> {
        let result = self.done(result);
        // On shared memory no statement waits, so callers would otherwise never interleave.
        pandora_txn::yield_now().await;
        result
    }

    /// Reads a variable.
    pub(super) async fn get(&mut self, variable: u64) -> Result<Option<u64>, Error> {
        let value = self.tx.get(self.trial.table, &self.key(variable)).await?;
        self.reads.borrow_mut().extend(value.map(|value| (variable, value)));
        self.done_reading(Ok(value)).await
    }

    /// Reads the variables below `count`, one statement each.
    pub(super) async fn get_first(&mut self, count: u64) -> Result<Vec<Option<u64>>, Error> {
        let mut values = Vec::new();
        for variable in 0..count {
            values.push(self.get(variable).await?);
        }
        Ok(values)
    }

    /// Reads every variable that is present, as one range.
    pub(super) async fn scan(&mut self) -> Result<BTreeMap<u64, u64>, Error> {
        let (first, last) = (self.key(0), self.key(u64::MAX));
        let rows = self.tx.range(self.trial.table, &first..=&last).collect().await?;
        let rows =
            BTreeMap::from_iter(rows.into_iter().map(|((.., variable), value)| (variable, value)));
        self.reads.borrow_mut().extend(&rows);
        self.done_reading(Ok(rows)).await
    }

    /// Adds 1 to a variable, which counts as 0 if absent, and returns the sum. Half of all
    /// transactions latch the variable as they read it.
    pub(super) async fn increment(&mut self, variable: u64) -> Result<u64, Error> {
        let old = if self.unique.is_multiple_of(2) {
            let old = self.tx.get_for_update(self.trial.table, &self.key(variable)).await;
            self.done_reading(old).await?
        } else {
            self.get(variable).await?
        };
        let new = old.unwrap_or(0) + 1;
        self.put(variable, new).map(|()| new)
    }

    /// Writes a variable without reading it.
    pub(super) fn put(&mut self, variable: u64, value: u64) -> Result<(), Error> {
        let result = self.tx.put(self.trial.table, &self.key(variable), &value);
        self.done(result)
    }

    /// Writes a variable. It is a violation if that was present.
    pub(super) async fn insert(&mut self, variable: u64, value: u64) -> Result<(), Error> {
        let result = self.tx.insert(self.trial.table, &self.key(variable), &value).await;
        self.done_reading(result).await
    }

    /// Makes a variable absent without reading it.
    pub(super) fn delete(&mut self, variable: u64) -> Result<(), Error> {
        let result = self.tx.delete(self.trial.table, &self.key(variable));
        self.done(result)
    }
}
