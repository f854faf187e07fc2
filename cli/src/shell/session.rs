//! Running the shell's commands against a cluster.

use std::collections::BTreeMap;
use std::mem;
use std::ops::Bound;

use pandora::internal::{RawTable, raw_log, tables_in};
use pandora::{Conflict, Db, Error, ErrorKind, Snapshot, Tx};

use super::command::{Access, Command, quote};
use super::reply::{Failure, Reply};

pub struct Session {
    transaction: Transaction,
    db: Db,
    /// Whether the user has been told of a rollback, and `db` has yet to be replaced.
    must_resume: bool,
}

#[derive(Default)]
enum Transaction {
    #[default]
    None,
    Open(Box<Tx>),
    /// With the tables that it has, by name.
    Snapshot(Snapshot, BTreeMap<String, RawTable>),
    /// It has been aborted, and fails like this until the user ends it.
    Dead(Failure),
}

impl Transaction {
    /// Runs `body` in the transaction that is open, or else in one of its own.
    fn run<T>(
        &mut self,
        db: &Db,
        mut body: impl FnMut(&mut Tx) -> Result<T, Error>,
    ) -> Result<T, Error> {
        if let Transaction::Open(tx) = self { body(tx) } else { db.transact(body) }
    }
}

impl Session {
    pub fn new(db: Db) -> Session {
        Session { transaction: Transaction::None, db, must_resume: false }
    }

    pub fn prompt(&self) -> &'static str {
        match self.transaction {
            Transaction::None => "pandora> ",
            Transaction::Open(_) => "pandora*> ",
            Transaction::Snapshot(..) => "pandora@> ",
            Transaction::Dead(_) => "pandora!> ",
        }
    }

    pub fn run(&mut self, command: Command) -> Result<Reply, Failure> {
        let outcome = self.attempt(command);
        let Err(failure) = &outcome else { return outcome };
        self.must_resume |= failure.kind == ErrorKind::RolledBack;
        // Its later commands must not run as transactions of their own.
        let lasting = match (&self.transaction, failure.kind) {
            (Transaction::Open(_), ErrorKind::Conflict | ErrorKind::Unavailable) => failure.clone(),
            (Transaction::Open(_), ErrorKind::RolledBack) => {
                Error::from(Conflict::Reconfigured).into()
            }
            (Transaction::Snapshot(..), ErrorKind::RolledBack) => {
                Error::Expired("the cluster was rolled back".into()).into()
            }
            _ => return outcome,
        };
        self.transaction = Transaction::Dead(lasting);
        outcome
    }

    fn attempt(&mut self, command: Command) -> Result<Reply, Failure> {
        if self.must_resume && !matches!(command, Command::Help | Command::Abort | Command::Exit) {
            self.db = self.db.resume()?;
            self.must_resume = false;
        }
        match (command, &mut self.transaction) {
            (Command::Help, _) => return Ok(Reply::Help),
            (Command::Commit | Command::Abort, Transaction::None) => {
                return Err(Failure::usage("no transaction is open; start one with `begin`"));
            }
            (Command::Abort | Command::Exit, transaction) => *transaction = Transaction::None,
            (Command::Commit, transaction) => match mem::take(transaction) {
                Transaction::Open(tx) => tx.commit()?,
                Transaction::Dead(failure) => return Err(failure),
                Transaction::None | Transaction::Snapshot(..) => {}
            },
            (_, Transaction::Dead(failure)) => return Err(failure.clone()),
            (
                Command::Begin
                | Command::Snapshot
                | Command::Create(_)
                | Command::Drop(_)
                | Command::Trim { .. }
                | Command::Pop { wait: Some(_), .. },
                open @ (Transaction::Open(_) | Transaction::Snapshot(..)),
            ) => {
                let what = if let Transaction::Open(_) = open { "transaction" } else { "snapshot" };
                return Err(Failure::usage(format!(
                    "a {what} is open; `commit` or `abort` it first"
                )));
            }
            (Command::Snapshot, transaction) => {
                let snapshot = self.db.snapshot()?;
                let tables = tables_in(&snapshot)?.into_iter().map(|(info, it)| (info.name, it));
                *transaction = Transaction::Snapshot(snapshot, tables.collect());
            }
            (Command::Tables, Transaction::Snapshot(_, tables)) => {
                return Ok(Reply::Tables(tables.keys().cloned().collect()));
            }
            (Command::Access(name, access), Transaction::Snapshot(snapshot, tables)) => {
                let missing =
                    || Error::NoTable(format!("the snapshot has no table named {name:?}"));
                return Ok(read(snapshot, tables.get(&name).ok_or_else(missing), &access)?);
            }
            (
                Command::Push { .. }
                | Command::Pop { .. }
                | Command::Append { .. }
                | Command::Play { .. },
                Transaction::Snapshot(..),
            ) => {
                return Err(Failure::usage(
                    "a snapshot has only tables; `commit` or `abort` it first",
                ));
            }
            (Command::Push { queue, message }, transaction) => {
                let queue = self.db.queue::<[u8]>(&queue)?;
                transaction.run(&self.db, |tx| tx.push(&queue, &message))?;
            }
            (Command::Pop { queue, wait }, transaction) => {
                let queue = self.db.queue::<[u8]>(&queue)?;
                return Ok(Reply::Value(match wait {
                    Some(wait) => {
                        self.db.step(&queue, wait, |_, message| Ok::<_, Error>(message))?
                    }
                    None => transaction.run(&self.db, |tx| tx.pop(&queue))?,
                }));
            }
            (Command::Append { log, colours, entry }, transaction) => {
                let log = self.db.log::<[u8]>(&log)?;
                transaction.run(&self.db, |tx| tx.append(&log, &colours, &entry))?;
            }
            (Command::Play { log, colour, from }, _) => {
                let entries = self.db.play(&raw_log(&self.db, &log)?, &colour, from);
                return Ok(Reply::Entries(entries.collect::<Result<_, _>>()?));
            }
            (Command::Trim { log, colour, before }, _) => {
                self.db.trim(&raw_log(&self.db, &log)?, &colour, before)?;
            }
            (Command::Begin, transaction) => {
                *transaction = Transaction::Open(self.db.begin()?.into())
            }
            (Command::Create(name), _) => match self.db.table::<[u8], [u8]>(&name) {
                Ok(_) | Err(Error::WrongType { .. }) => {}
                Err(error) => return Err(error.into()),
            },
            (Command::Drop(name), _) => self.db.drop_table(&name)?,
            (Command::Sync, _) => self.db.sync()?,
            (Command::Tables, _) => {
                return Ok(Reply::Tables(self.db.tables()?.into_iter().map(|t| t.name).collect()));
            }
            (Command::Access(name, access), transaction) => {
                let table = open(&self.db, &name, &access)?;
                return Ok(transaction.run(&self.db, |tx| apply(tx, &table, &access))?);
            }
        }
        Ok(Reply::Done)
    }
}

/// Any table can be read as bytes, but bytes written to a typed one could break its programs.
fn open(db: &Db, name: &str, access: &Access) -> Result<RawTable, Failure> {
    match if access.writes() { db.open_table(name) } else { db.open_raw_table(name) } {
        Err(error @ Error::WrongType { .. }) => Err(Failure::usage(format!(
            "the shell can read a typed table but not write it: {error}"
        ))),
        opened => Ok(opened?),
    }
}

fn read(
    snapshot: &Snapshot,
    table: Result<&RawTable, Error>,
    access: &Access,
) -> Result<Reply, Error> {
    match access {
        Access::Get(key) => snapshot.get(table?, &key[..]).map(Reply::Value),
        Access::Scan { from, to, limit } => {
            let rows = snapshot.range(table?, bounds(from, to.as_deref()));
            rows.limit(limit.unwrap_or(usize::MAX)).collect::<Result<_, _>>().map(Reply::Rows)
        }
        _ => Err(Error::Usage("a snapshot can only be read; `commit` or `abort` it first".into())),
    }
}

fn bounds<'a>(from: &'a [u8], to: Option<&'a [u8]>) -> (Bound<&'a [u8]>, Bound<&'a [u8]>) {
    (Bound::Included(from), to.map_or(Bound::Unbounded, Bound::Excluded))
}

fn apply(tx: &mut Tx, table: &RawTable, access: &Access) -> Result<Reply, Error> {
    match access {
        Access::Get(key) => tx.get(table, &key[..]).map(Reply::Value),
        Access::Lock(key) => tx.get_for_update(table, &key[..]).map(Reply::Value),
        Access::Put(key, value) => tx.put(table, &key[..], &value[..]).map(|()| Reply::Done),
        Access::Insert(key, value) => match tx.insert(table, &key[..], &value[..]) {
            Err(Error::Exists) => {
                Err(Error::key_exists(table.name(), &format_args!("{}", quote(key))))
            }
            result => result.map(|()| Reply::Done),
        },
        Access::Delete(key) => tx.delete(table, &key[..]).map(|()| Reply::Done),
        Access::Scan { from, to, limit } => {
            let rows = tx.range(table, bounds(from, to.as_deref()));
            rows.limit(limit.unwrap_or(usize::MAX)).collect::<Result<_, _>>().map(Reply::Rows)
        }
    }
}
