//! Whether the shell speaks of a table in its own types, or in the bytes that are stored.

use std::collections::BTreeSet;

use pandora::dynamic::{AnyTable, KeyType, Kind, Schema};
use pandora::{Db, Error, Queue, Result};

use super::command::{Access, Span};
use crate::output;

pub struct Dialect {
    is_typed: bool,
    /// The tables of which the user has been told that they are shown encoded.
    hinted: BTreeSet<String>,
}

impl Dialect {
    pub fn new(is_typed: bool) -> Dialect {
        Dialect { is_typed, hinted: BTreeSet::new() }
    }

    /// `table`, with the types in which the words of `access` are meant.
    pub fn table(&mut self, table: AnyTable, access: &Access) -> Result<AnyTable> {
        let schema = &table.schema;
        let schema = match access {
            Access::Describe | Access::Count(Span { from: None, .. }) => schema.clone(),
            // The rows of a queue or a log have no types, and are only for looking at.
            Access::Get(_) | Access::Lock(_) | Access::Scan(..) if schema.kind != Kind::Table => {
                schema.raw()
            }
            Access::Get(_) | Access::Lock(_) | Access::Scan(..) | Access::Count(_) => {
                self.reading(schema)
            }
            _ => schema.require(Kind::Table).and_then(|()| self.writing(schema))?,
        };
        Ok(AnyTable { schema, ..table })
    }

    pub fn reading(&mut self, schema: &Schema) -> Schema {
        if self.is_typed {
            return schema.clone();
        }
        let (name, is_plain) =
            (&schema.info.name, schema.key.is_plain() && schema.value.is_plain());
        if !is_plain && self.hinted.insert(name.clone()) {
            let hint = format!("hint: {name:?} is {schema}; pass --typed to use it as JSON");
            output::remark(output::printable(&hint));
        }
        schema.raw()
    }

    /// Bytes that are written to a typed table could break its programs.
    pub fn writing(&self, schema: &Schema) -> Result<Schema> {
        let is_raw = schema.key == KeyType::BYTES && schema.value == schema.raw().value;
        if self.is_typed || is_raw {
            return Ok(schema.clone());
        }
        let (name, kind) = (&schema.info.name, schema.kind.as_str());
        Err(Error::Usage(format!("{name:?} is {schema}; pass --typed to write a typed {kind}")))
    }

    /// The queue that is to be written, and its type. It is made if there is none.
    pub fn queue(&self, db: &Db, name: &str) -> Result<(Schema, Queue<[u8]>)> {
        let table = open_or_make(db, name, || db.queue::<[u8]>(name).map(drop))?;
        let queue = table.queue()?;
        Ok((self.writing(&table.schema)?, queue))
    }

    /// The log called `name`, which is made if there is none.
    pub fn log(&self, db: &Db, name: &str) -> Result<AnyTable> {
        let table = open_or_make(db, name, || db.log::<[u8]>(name).map(drop))?;
        table.schema.require(Kind::Log).map(|()| table)
    }
}

fn open_or_make(db: &Db, name: &str, make: impl FnOnce() -> Result<()>) -> Result<AnyTable> {
    match db.block_on(AnyTable::open(db, name)) {
        Err(Error::NoTable(_)) => make().and_then(|()| db.block_on(AnyTable::open(db, name))),
        opened => opened,
    }
}
