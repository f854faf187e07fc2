//! Running the shell's commands against a cluster.

use std::collections::BTreeMap;
use std::mem;

use pandora::dynamic::{AnyTable, Schema};
use pandora::internal::tables_in;
use pandora::{Conflict, Db, Error, ErrorKind, Snapshot, Tx};

use super::access::{apply, read};
use super::command::{Access, Command};
use super::dialect::Dialect;
use super::reply::{Failure, Reply};
use super::words::Shown;

/// How many messages go back in one transaction.
const REQUEUE_BATCH: u64 = 256;

pub struct Session {
    transaction: Transaction,
    db: Db,
    dialect: Dialect,
    /// Whether the user has been told of a rollback, and `db` has yet to be replaced.
    must_resume: bool,
}

#[derive(Default)]
enum Transaction {
    #[default]
    None,
    Open(Box<Tx>),
    /// With the tables that it has, by name.
    Snapshot(Snapshot, BTreeMap<String, AnyTable>),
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
    pub fn new(db: Db, is_typed: bool) -> Session {
        let dialect = Dialect::new(is_typed);
        Session { transaction: Transaction::None, db, dialect, must_resume: false }
    }

    /// Aborts a transaction that is open.
    pub fn end(self) -> Db {
        self.db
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
                | Command::Create(..)
                | Command::Requeue(_)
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
                let tables = tables_in(&snapshot)?
                    .into_iter()
                    .map(|(info, rows)| (info.name.clone(), AnyTable::new(info, &rows)));
                *transaction = Transaction::Snapshot(snapshot, tables.collect());
            }
            (Command::Tables, Transaction::Snapshot(_, tables)) => {
                return Ok(Reply::Tables(tables.keys().cloned().collect()));
            }
            (Command::Access(name, access), Transaction::Snapshot(snapshot, tables)) => {
                let missing =
                    || Error::NoTable(format!("the snapshot has no table named {name:?}"));
                let table = tables.get(&name).ok_or_else(missing)?.clone();
                return Ok(read(snapshot, &self.dialect.table(table, &access)?, &access)?);
            }
            (
                Command::Push { .. }
                | Command::Pop { .. }
                | Command::Peek { .. }
                | Command::Append { .. }
                | Command::Play { .. },
                Transaction::Snapshot(..),
            ) => {
                return Err(Failure::usage(
                    "a snapshot has only tables; `commit` or `abort` it first",
                ));
            }
            (Command::Push { queue, message }, transaction) => {
                let (schema, queue) = self.dialect.queue(&self.db, &queue)?;
                let message = message.value(&schema)?;
                transaction.run(&self.db, |tx| tx.push(&queue, &message))?;
            }
            (Command::Pop { queue, wait }, transaction) => {
                let (schema, queue) = self.dialect.queue(&self.db, &queue)?;
                let message = match wait {
                    Some(wait) => self.db.step(&queue, wait, |_, it| Ok::<_, Error>(it))?,
                    None => transaction.run(&self.db, |tx| tx.pop(&queue))?,
                };
                return Ok(Reply::Value(message.map(|message| Shown::message(&schema, message))));
            }
            (Command::Peek { queue, is_failed, limit }, _) => {
                let table = self.db.block_on(AnyTable::open(&self.db, &queue))?;
                let queue = if is_failed { table.queue()?.failed() } else { table.queue()? };
                let schema = self.dialect.reading(&table.schema);
                let messages = self.db.peek(&queue, limit)?.into_iter();
                return Ok(Reply::Values(messages.map(|it| Shown::message(&schema, it)).collect()));
            }
            (Command::Requeue(queue), _) => return Ok(Reply::Count(requeue(&self.db, &queue)?)),
            (Command::Append { log, colours, entry }, transaction) => {
                let table = self.dialect.log(&self.db, &log)?;
                let (log, entry) =
                    (table.log()?, entry.value(&self.dialect.writing(&table.schema)?)?);
                transaction.run(&self.db, |tx| tx.append(&log, &colours, &entry))?;
            }
            (Command::Play { log, colour, from }, _) => {
                let table = self.dialect.log(&self.db, &log)?;
                let schema = self.dialect.reading(&table.schema);
                let entries = self.db.play(&table.log()?, &colour, from);
                let show = |(position, entry)| (position, Shown::message(&schema, entry));
                return Ok(Reply::Entries(
                    entries.map(|it| it.map(show)).collect::<Result<_, _>>()?,
                ));
            }
            (Command::Trim { log, colour, before }, _) => {
                self.db.trim(&self.dialect.log(&self.db, &log)?.log()?, &colour, before)?;
            }
            (Command::Begin, transaction) => {
                *transaction = Transaction::Open(self.db.begin()?.into())
            }
            (Command::Create(name, Some((key, value))), _) => {
                match self.db.block_on(AnyTable::create(&self.db, &Schema::new(&name, key, value)))
                {
                    Err(Error::WrongType(_)) => {
                        let schema = self.db.block_on(AnyTable::open(&self.db, &name))?.schema;
                        return Err(Failure::usage(format!("{name:?} exists, and is {schema}")));
                    }
                    created => drop(created?),
                }
            }
            (Command::Create(name, None), _) => match self.db.table::<[u8], [u8]>(&name) {
                Ok(_) | Err(Error::WrongType { .. }) => {}
                Err(error) => return Err(error.into()),
            },
            (Command::Drop(name), _) => self.db.drop_table(&name)?,
            (Command::Sync, _) => self.db.sync()?,
            (Command::Tables, _) => {
                return Ok(Reply::Tables(self.db.tables()?.into_iter().map(|t| t.name).collect()));
            }
            (Command::Access(name, access), transaction) => {
                let table = self.db.block_on(AnyTable::open(&self.db, &name))?;
                let table = self.dialect.table(table, &access)?;
                // A table may have more rows than a transaction can hold.
                return Ok(match (&access, &*transaction) {
                    (Access::Count(_), Transaction::None) if table.schema.expires => {
                        read(&self.db.snapshot()?, &table, &access)?
                    }
                    (Access::Clear(span), Transaction::None) => {
                        self.db.clear(&table.rows, span.bounds(&table)?).map(|()| Reply::Done)?
                    }
                    (Access::Add(key, _), _) => match transaction
                        .run(&self.db, |tx| apply(tx, &table, &access))
                    {
                        Err(Error::Encoding(why)) => {
                            return Err(table.schema.misfit(&key.key(&table.schema)?, &why).into());
                        }
                        added => added?,
                    },
                    _ => transaction.run(&self.db, |tx| apply(tx, &table, &access))?,
                });
            }
        }
        Ok(Reply::Done)
    }
}

/// Returns how many messages it has moved. It ends though a consumer keeps failing on them.
fn requeue(db: &Db, name: &str) -> Result<u64, Error> {
    let queue = db.block_on(AnyTable::open(db, name))?.queue()?;
    let failed = queue.failed();
    let total = db.len(&failed)?;
    let (mut batch, mut left) = (REQUEUE_BATCH, total);
    while left > 0 {
        let moved = db.transact(|tx| {
            let messages = tx.pop_many(&failed, batch.min(left) as usize)?;
            messages.iter().try_for_each(|message| tx.push(&queue, message))?;
            Ok(messages.len() as u64)
        });
        match moved {
            Err(Error::TooLarge { .. }) if batch > 1 => batch /= 2,
            Ok(0) => break,
            moved => left -= moved?,
        }
    }
    Ok(total - left)
}
