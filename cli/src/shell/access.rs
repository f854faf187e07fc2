//! The shell's commands on the rows of one table.

use std::ops::Bound;

use pandora::dynamic::{AnyTable, KeySpan, Kind};
use pandora::{Error, Result, Snapshot, Tx};

use super::command::{Access, Span};
use super::reply::Reply;
use super::words::Shown;

type Row = (Vec<u8>, Vec<u8>);

impl Span {
    pub fn bounds(&self, table: &AnyTable) -> Result<KeySpan> {
        let (from, to) = (self.from.as_ref(), self.to.as_ref());
        let from = from.map(|word| word.bound(&table.schema)).transpose()?;
        let to = to.map(|word| word.bound(&table.schema)).transpose()?;
        Ok((
            Bound::Included(from.unwrap_or_default()),
            to.map_or(Bound::Unbounded, Bound::Excluded),
        ))
    }

    /// The same, but of a queue it is the messages that wait.
    fn counted(&self, table: &AnyTable) -> Result<KeySpan> {
        match (table.schema.kind, &self.from) {
            (Kind::Queue, None) => Ok(table.waiting_messages()),
            _ => table.schema.require(Kind::Table).and(self.bounds(table)),
        }
    }
}

pub fn read(snapshot: &Snapshot, table: &AnyTable, access: &Access) -> Result<Reply> {
    let rows = &table.rows;
    match access {
        Access::Get(key) => {
            let key = key.key(&table.schema)?;
            show_value(table, &key, snapshot.get(rows, &key)?)
        }
        Access::Scan(span, limit) => {
            show_rows(table, snapshot.range(rows, span.bounds(table)?).limit(*limit))
        }
        Access::Count(span) => snapshot.count(rows, span.counted(table)?).map(Reply::Count),
        Access::Describe => Ok(Reply::Description(table.schema.clone())),
        _ => Err(Error::Usage("a snapshot can only be read; `commit` or `abort` it first".into())),
    }
}

pub fn apply(tx: &mut Tx, table: &AnyTable, access: &Access) -> Result<Reply> {
    let AnyTable { schema, rows } = table;
    match access {
        Access::Get(key) => {
            let key = key.key(schema)?;
            return show_value(table, &key, tx.get(rows, &key)?);
        }
        Access::Lock(key) => {
            let key = key.key(schema)?;
            return show_value(table, &key, tx.get_for_update(rows, &key)?);
        }
        Access::Scan(span, limit) => {
            return show_rows(table, tx.range(rows, span.bounds(table)?).limit(*limit));
        }
        Access::Count(span) => return tx.count(rows, span.counted(table)?).map(Reply::Count),
        Access::Describe => return Ok(Reply::Description(schema.clone())),
        Access::Put(key, value) => tx.put(rows, &key.key(schema)?, &value.value(schema)?)?,
        Access::Insert(key, value) => {
            let key = key.key(schema)?;
            match tx.insert(rows, &key, &value.value(schema)?) {
                Err(Error::Exists) => {
                    let key = Shown::key(schema, &key)?.text(false);
                    return Err(Error::key_exists(rows.name(), &format_args!("{key}")));
                }
                inserted => inserted?,
            }
        }
        Access::Delete(key) => tx.delete(rows, &key.key(schema)?)?,
        Access::Add(key, amount) => table.add(tx, &key.key(schema)?, *amount)?,
        Access::Clear(span) => tx.delete_range(rows, span.bounds(table)?)?,
    }
    Ok(Reply::Done)
}

fn show_value(table: &AnyTable, key: &[u8], value: Option<Vec<u8>>) -> Result<Reply> {
    value.map(|value| Shown::value(&table.schema, key, &value)).transpose().map(Reply::Value)
}

fn show_rows(table: &AnyTable, rows: impl Iterator<Item = Result<Row>>) -> Result<Reply> {
    let show = |(key, value): Row| {
        Ok((Shown::key(&table.schema, &key)?, Shown::value(&table.schema, &key, &value)?))
    };
    rows.map(|row| row.and_then(show)).collect::<Result<_>>().map(Reply::Rows)
}
