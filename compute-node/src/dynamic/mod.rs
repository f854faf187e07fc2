//! Tables for callers that know their types only at run time, such as the shell and `import`.
//!
//! A [`Schema`] turns a table's keys and values into plain data and back, by the type names that the table
//! has recorded. Transactions then use the table as bytes. `docs/encodings.md` describes those. [`Retries`] runs a
//! transaction for a caller that has no closure to give.
//!
//! None of this is part of the library's API, and it may change in any release.

mod binding;
mod datum;
mod key;
#[cfg(test)]
mod tests;
mod types;
mod value;

use std::fmt;
use std::ops::Bound;

pub use binding::{adopt_tables, block_on_with, is_dead, is_forked, move_out, owner};
pub use datum::Datum;
pub use key::KeyType;
use pandora_txn::{Engine, TableId, catalog};
pub use types::Type;
pub use value::ValueType;

pub use crate::errand::Errand;
use crate::internal::RawTable;
pub use crate::retry::{Ending, Retries};
use crate::{AsyncTx, Db, Error, Log, Queue, Result, TableInfo, Tx, expiring, log, queue};

/// A range of stored keys.
pub type KeySpan = (Bound<Vec<u8>>, Bound<Vec<u8>>);

/// What a name in the catalog stands for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    /// Keys and values.
    Table,
    /// Messages.
    Queue,
    /// Entries with colours.
    Log,
}

impl Kind {
    /// The kind of `info`.
    pub fn of(info: &TableInfo) -> Kind {
        match &*info.key_type {
            queue::KIND => Kind::Queue,
            log::KIND => Kind::Log,
            _ => Kind::Table,
        }
    }

    /// Its name, in lower case.
    pub fn as_str(self) -> &'static str {
        match self {
            Kind::Table => "table",
            Kind::Queue => queue::KIND,
            Kind::Log => log::KIND,
        }
    }
}

/// What is known of a table, a queue or a log from its type names.
#[derive(Clone, Debug)]
pub struct Schema {
    /// The names.
    pub info: TableInfo,
    /// What it is.
    pub kind: Kind,
    /// Whether it is a table whose rows can expire.
    pub expires: bool,
    /// That of a table's keys. A queue's and a log's are the library's own, and count as bytes.
    pub key: KeyType,
    /// That of its values, messages or entries.
    pub value: ValueType,
}

impl Schema {
    /// For a table that exists.
    pub fn of(info: TableInfo) -> Schema {
        let unmarked = info.key_type.strip_prefix(expiring::MARK);
        let key = KeyType::parse(unmarked.unwrap_or(&info.key_type)).unwrap_or(KeyType::BYTES);
        Schema {
            kind: Kind::of(&info),
            expires: unmarked.is_some(),
            key,
            value: ValueType::recorded(&info.value_type),
            info,
        }
    }

    /// For one that is to be made.
    pub fn new(name: &str, key: KeyType, value: ValueType) -> Schema {
        let info = catalog::describe(name, key.to_string(), value.to_string());
        Schema { info, kind: Kind::Table, expires: false, key, value }
    }

    /// The same for a table whose rows can expire.
    pub fn expiring(self) -> Schema {
        let key_type = expiring::MARK.to_owned() + self.key_type();
        Schema::of(catalog::describe(&self.info.name, key_type, self.info.value_type))
    }

    /// For a queue or a log that is to be made.
    pub fn of_kind(name: &str, kind: Kind, value: &ValueType) -> Schema {
        assert!(kind != Kind::Table, "a table has keys");
        Schema::of(catalog::describe(name, kind.as_str().into(), value.to_string()))
    }

    /// `table`, `expiring_table`, `queue` or `log`.
    pub fn kind_name(&self) -> &'static str {
        if self.expires { "expiring_table" } else { self.kind.as_str() }
    }

    /// The name of the type of a table's keys.
    pub fn key_type(&self) -> &str {
        self.info.key_type.strip_prefix(expiring::MARK).unwrap_or(&self.info.key_type)
    }

    /// The same with keys and values as they are stored.
    pub fn raw(&self) -> Schema {
        Schema { key: KeyType::BYTES, value: ValueType::recorded("bytes"), ..self.clone() }
    }

    /// Fails unless it is of this `kind`.
    pub fn require(&self, kind: Kind) -> Result<()> {
        if self.kind == kind {
            return Ok(());
        }
        let (name, wanted) = (&self.info.name, kind.as_str());
        Err(Error::WrongType(format!("{name:?} is {self}, not a {wanted}")))
    }

    /// A stored key and its value.
    pub fn decode<'a>(&self, key: &'a [u8], value: &'a [u8]) -> Result<(Datum<'a>, Datum<'a>)> {
        let row = self.key.decode(key).and_then(|key| Ok((key, self.value.decode(value)?)));
        row.map_err(|why| self.misfit(key, &why))
    }

    /// The error for a row that could not be encoded or decoded.
    #[cold]
    pub fn misfit(&self, key: &[u8], why: &str) -> Error {
        let (kind, name) = (self.kind.as_str(), &self.info.name);
        let key = self.key.decode(key).unwrap_or(Datum::Bytes(key.into()));
        Error::Encoding(match self.kind {
            Kind::Table => format!("table {name:?}, key {key}: {why}"),
            Kind::Queue | Kind::Log => format!("{kind} {name:?}: {why}"),
        })
    }
}

/// As in "a table from u64 to User".
impl fmt::Display for Schema {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (key_type, value_type) = (self.key_type(), &self.info.value_type);
        match self.kind {
            Kind::Table if self.expires => {
                write!(f, "an expiring table from {key_type} to {value_type}")
            }
            Kind::Table => write!(f, "a table from {key_type} to {value_type}"),
            kind => write!(f, "a {} of {value_type}", kind.as_str()),
        }
    }
}

/// [`Schema::misfit`] for a table that is known by its id.
#[cold]
pub(crate) fn misfit(engine: &Engine, table: TableId, key: &[u8], why: &str) -> Error {
    let unknown =
        || catalog::describe(&format!("number {}", table.0), String::new(), String::new());
    Schema::of(engine.opened_table(table).unwrap_or_else(unknown)).misfit(key, why)
}

/// A table, a queue or a log, whatever its types.
#[derive(Clone, Debug)]
pub struct AnyTable {
    /// Its types.
    pub schema: Schema,
    /// Its rows, as they are stored but for any deadlines.
    pub rows: RawTable,
}

impl AnyTable {
    /// The one called `name`, or [`Error::NoTable`].
    pub async fn open(db: &Db, name: &str) -> Result<AnyTable> {
        db.open_any(name).await.map(|(info, stored)| AnyTable::new(info, &stored))
    }

    /// For one that is open already.
    pub fn new(info: TableInfo, stored: &RawTable) -> AnyTable {
        let schema = Schema::of(info);
        AnyTable { rows: stored.cast(schema.expires), schema }
    }

    /// The same for one that is created if there is none.
    pub async fn create(db: &Db, schema: &Schema) -> Result<AnyTable> {
        let TableInfo { name, key_type, value_type, .. } = schema.info.clone();
        Ok(AnyTable::new(schema.info.clone(), &db.create(&name, key_type, value_type).await?))
    }

    /// [`Db::load`] for encoded rows.
    pub async fn load<E: From<Error>>(
        db: &Db,
        schema: &Schema,
        rows: impl Iterator<Item = Result<(Vec<u8>, Vec<u8>), E>>,
    ) -> Result<AnyTable, E> {
        let table = db.live().await?.load_as(schema.info.clone(), rows).await?;
        Ok(AnyTable::new(schema.info.clone(), &table.cast(false)))
    }

    /// [`Db::migrate`] for encoded rows, to a table of the types of `schema`.
    pub async fn migrate<E: From<Error>>(
        &self,
        db: &Db,
        schema: &Schema,
        convert: impl FnMut(Vec<u8>, Vec<u8>) -> Result<(Vec<u8>, Vec<u8>), E>,
    ) -> Result<AnyTable, E> {
        let types = (schema.key_type().into(), schema.info.value_type.clone());
        let rows = db.live().await?.migrate_to(&self.rows, types, convert).await?;
        let schema = if self.schema.expires { schema.clone().expiring() } else { schema.clone() };
        Ok(AnyTable { schema, rows })
    }

    /// It as a queue of encoded messages.
    pub fn queue(&self) -> Result<Queue<[u8]>> {
        self.schema.require(Kind::Queue).map(|()| Queue::new(self.rows.clone()))
    }

    /// The same for a consumer that can decode only those which pass `check`.
    pub fn checked_queue(&self, check: Box<queue::Check>) -> Result<Queue<[u8]>> {
        self.schema.require(Kind::Queue).map(|()| Queue::checked(self.rows.clone(), check))
    }

    /// It as a log of encoded entries.
    pub fn log(&self) -> Result<Log<[u8]>> {
        self.schema.require(Kind::Log).map(|()| Log::new(self.rows.clone()))
    }

    /// The keys of a queue's messages that wait.
    pub fn waiting_messages(&self) -> KeySpan {
        queue::Section::Waiting.span()
    }

    /// [`Tx::add`] for an encoded key.
    pub fn add(&self, tx: &mut Tx, key: &[u8], amount: i128) -> Result<()> {
        self.add_in(&mut tx.0, key, amount)
    }

    /// The same in async code.
    pub fn add_in(&self, tx: &mut AsyncTx, key: &[u8], amount: i128) -> Result<()> {
        self.schema.require(Kind::Table)?;
        let adder = self.schema.value.adder().ok_or_else(|| {
            let TableInfo { name, value_type, .. } = &self.schema.info;
            Error::Usage(format!(
                "table {name:?} holds {value_type}, to which nothing can be added"
            ))
        })?;
        let AsyncTx { inner, .. } = tx;
        let table = self.rows.id.within(inner)?;
        inner.add(table, key, amount, adder, self.schema.expires)
    }
}
