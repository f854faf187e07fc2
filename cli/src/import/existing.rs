//! The table that an import adds to. A struct's name says nothing of its fields, so its first rows do.

use anyhow::Result;
use pandora::dynamic::{AnyTable, Datum, Kind, Type};
use pandora::{Db, Error};

use crate::output;

const SAMPLE_ROWS: usize = 100;

pub struct Existing {
    pub table: AnyTable,
    /// Some of its values, as they are stored.
    samples: Vec<Vec<u8>>,
}

impl Existing {
    pub fn find(db: &Db, name: &str) -> Result<Option<Existing>> {
        let table = match db.block_on(AnyTable::open(db, name)) {
            Err(Error::NoTable(_)) => return Ok(None),
            opened => opened?,
        };
        table.schema.require(Kind::Table)?;
        let rows: Vec<_> =
            db.transact(|tx| tx.range(&table.rows, ..).limit(SAMPLE_ROWS).collect())?;
        Ok(Some(Existing { table, samples: rows.into_iter().map(|(_, value)| value).collect() }))
    }

    fn samples(&self) -> impl Iterator<Item = Datum<'_>> {
        self.samples.iter().filter_map(|value| self.table.schema.value.decode(value).ok())
    }

    /// Whether it has values that have no fields.
    pub fn has_whole_values(&self) -> bool {
        self.samples().any(|value| !matches!(value, Datum::Map(_)))
    }

    /// The type that the samples have in the field of this `name`, or with none in the whole value.
    pub fn type_of(&self, name: Option<&str>) -> Option<Type> {
        let parts = self.samples().filter_map(|value| match name {
            Some(name) => field(value, name),
            None => Some(value),
        });
        let (nulls, others): (Vec<_>, Vec<_>) = parts.partition(|part| *part == Datum::Null);
        let name_of = |part: &Datum<'_>| match part {
            Datum::Text(_) if nulls.is_empty() => "str",
            Datum::Text(_) => "Option<str>",
            Datum::Bool(_) => "bool",
            Datum::Unsigned(_) | Datum::Negative(_) | Datum::Float(_) => "number",
            _ => "any",
        };
        let first = name_of(others.first()?);
        let is_float = others.iter().any(|part| matches!(part, Datum::Float(_)));
        Some(Type::parse(match first {
            _ if others.iter().any(|part| name_of(part) != first) => "any",
            "number" if is_float => "f64",
            "number" => "i128",
            name => name,
        }))
    }

    /// A program will not be able to read a row that lacks a field which it needs.
    pub fn warn_of_missing_fields(&self, columns: &[String]) {
        let Some(Datum::Map(fields)) = self.samples().next() else { return };
        for (name, _) in fields {
            if let Datum::Text(name) = name
                && columns.iter().all(|column| *column != name)
                && self.samples().all(|value| field(value, &name).is_some())
            {
                let name = Datum::Text(name);
                output::remark(format_args!(
                    "warning: the table's rows have a field {name}, and the file has no such column"
                ));
            }
        }
    }
}

fn field<'a>(value: Datum<'a>, name: &str) -> Option<Datum<'a>> {
    let Datum::Map(fields) = value else { return None };
    fields.into_iter().find(|(it, _)| *it == Datum::Text(name.into())).map(|(_, field)| field)
}
