//! Running the shell's commands against a cluster.

use std::mem;
use std::ops::Bound;

use pandora::{Conflict, Db, Error, ErrorKind, Table, Tx};

use super::command::{Access, Command};
use super::reply::{Failure, Reply};

type Bytes = Table<[u8], [u8]>;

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
    /// It has been aborted, and fails like this until the user ends it.
    Dead(Failure),
}

impl Session {
    pub fn new(db: Db) -> Session {
        Session { transaction: Transaction::None, db, must_resume: false }
    }

    pub fn prompt(&self) -> &'static str {
        match self.transaction {
            Transaction::None => "pandora> ",
            Transaction::Open(_) => "pandora*> ",
            Transaction::Dead(_) => "pandora!> ",
        }
    }

    pub fn run(&mut self, command: Command) -> Result<Reply, Failure> {
        let outcome = self.attempt(command);
        let Err(failure) = &outcome else { return outcome };
        self.must_resume |= failure.kind == ErrorKind::RolledBack;
        if let Transaction::Open(_) = self.transaction {
            match failure.kind {
                ErrorKind::Conflict | ErrorKind::Unavailable => {
                    self.transaction = Transaction::Dead(failure.clone())
                }
                // Its later commands must not run as transactions of their own.
                ErrorKind::RolledBack => {
                    self.transaction = Transaction::Dead(Error::from(Conflict::Reconfigured).into())
                }
                _ => {}
            }
        }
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
                Transaction::None => {}
            },
            (_, Transaction::Dead(failure)) => return Err(failure.clone()),
            (Command::Begin | Command::Create(_) | Command::Drop(_), Transaction::Open(_)) => {
                return Err(Failure::usage("a transaction is open; `commit` or `abort` it first"));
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
                return Ok(match transaction {
                    Transaction::Open(tx) => apply(tx, &table, &access),
                    _ => self.db.transact(|tx| apply(tx, &table, &access)),
                }?);
            }
        }
        Ok(Reply::Done)
    }
}

/// Any table can be read as bytes, but bytes written to a typed one could break its programs.
fn open(db: &Db, name: &str, access: &Access) -> Result<Bytes, Failure> {
    match if access.writes() { db.open_table(name) } else { db.open_raw_table(name) } {
        Err(error @ Error::WrongType { .. }) => Err(Failure::usage(format!(
            "the shell can read a typed table but not write it: {error}"
        ))),
        opened => Ok(opened?),
    }
}

fn apply(tx: &mut Tx, table: &Bytes, access: &Access) -> Result<Reply, Error> {
    match access {
        Access::Get(key) => tx.get(table, &key[..]).map(Reply::Value),
        Access::Lock(key) => tx.get_for_update(table, &key[..]).map(Reply::Value),
        Access::Put(key, value) => tx.put(table, &key[..], &value[..]).map(|()| Reply::Done),
        Access::Insert(key, value) => tx.insert(table, &key[..], &value[..]).map(|()| Reply::Done),
        Access::Delete(key) => tx.delete(table, &key[..]).map(|()| Reply::Done),
        Access::Scan { from, to, limit } => {
            let to = to.as_deref().map_or(Bound::Unbounded, Bound::Excluded);
            let rows = tx.range(table, (Bound::Included(&from[..]), to));
            rows.limit(limit.unwrap_or(usize::MAX)).collect::<Result<_, _>>().map(Reply::Rows)
        }
    }
}
