//! From the rows of a sheet to keys and values: which column goes where, and of what type it is.

use anyhow::{Result, bail};
use csv::StringRecord;
use pandora::dynamic::{Datum, KeyType, Schema, Type, ValueType};

use super::guess::guess;
use super::sheet::Sheet;
use super::{Args, Existing, Progress, Source, Visit};
use crate::args::Usage;
use crate::{cell, output};

const MAX_KEY_COLUMNS: usize = 6;

pub struct Columns<'a> {
    sheet: Sheet<'a>,
    /// The type of each.
    types: Vec<Type>,
    key: Vec<usize>,
    fields: Vec<usize>,
    /// Whether the value is its one cell, and not a map with a field for each.
    is_whole: bool,
    /// Whether a key may have an empty cell. That of a file which `export` has written may.
    allows_empty_key: bool,
    schema: Schema,
}

impl<'a> Columns<'a> {
    /// Each column's type is what the user says, or else what the table does, or else what its cells allow.
    pub fn plan(
        text: &'a super::text::Text,
        args: &Args,
        existing: Option<&Existing>,
        progress: &Progress,
    ) -> Result<Columns<'a>> {
        let usual = Vec::from_iter((1..=MAX_KEY_COLUMNS).map(cell::key_names));
        let wanted = match args.key.is_empty() {
            true => Vec::from_iter(usual.iter().map(Vec::as_slice)),
            false => vec![&args.key[..]],
        };
        let mut sheet = Sheet::open(text, args.delimiter, &wanted)?;
        sheet.pads = args.pad;
        let key = wanted.iter().rev().find_map(|names| sheet.find_all(names));
        let key = key.expect("the header has the key");
        let is_field = |at: &usize| !key.contains(at) && !sheet.header[*at].is_empty();
        let fields = Vec::from_iter((0..sheet.header.len()).filter(is_field));

        let (key_type, value_type) = args.types(existing);
        let is_whole = match value_type.as_ref().map(ValueType::shape) {
            None | Some(Type::Map(_) | Type::Opaque(_)) => {
                matches!(fields[..], [only] if sheet.header[only] == cell::VALUE_NAME)
                    && (args.key.is_empty() || existing.is_some_and(Existing::has_whole_values))
            }
            Some(Type::Unit) if fields.is_empty() => true,
            Some(_) if fields.len() == 1 => true,
            Some(other) => {
                let why = format!(
                    "a value of the type {other} takes one column, and there are {}",
                    fields.len()
                );
                return Err(sheet.header_error(why));
            }
        };

        let mut types = vec![None; sheet.header.len()];
        if let Some(key_type) = &key_type {
            if key_type.fields().len() != key.len() {
                let count = output::count(key_type.fields().len() as u64, "column");
                bail!("a key of the type {key_type} takes {count}; name them with --key");
            }
            key.iter().zip(key_type.fields()).for_each(|(&at, it)| types[at] = Some(it.clone()));
        }
        for &at in &fields {
            let name = (!is_whole).then_some(&*sheet.header[at]);
            types[at] = match (value_type.as_ref().map(ValueType::shape), name) {
                (Some(Type::Map(parts)), Some(_)) => Some(parts[1].clone()),
                (None | Some(Type::Opaque(_)), _) => existing.and_then(|it| it.type_of(name)),
                (Some(shape), _) => Some(shape.clone()),
            };
        }
        for (name, named) in &args.types {
            let missing =
                || Usage(format!("--type names {name:?}, and the file has no such column"));
            types[sheet.find(name).ok_or_else(missing)?] = Some(named.clone());
        }
        if let Some(existing) = existing.filter(|_| !is_whole) {
            existing.warn_of_missing_fields(&sheet.header);
        }
        let types = guess(&sheet, types, &key, progress)?;

        let key_type = key_type.map_or_else(|| key_type_of(&key, &types), Ok)?;
        let is_text = is_whole && fields.iter().all(|&at| types[at] == Type::Text);
        let value_type =
            value_type.unwrap_or(ValueType::recorded(if is_text { "str" } else { "_" }));
        let schema = Schema::new(&args.table, key_type, value_type);
        let allows_empty_key = args.key.is_empty();
        Ok(Columns { sheet, types, key, fields, is_whole, allows_empty_key, schema })
    }

    #[inline]
    fn read<'r>(&self, row: &'r StringRecord, at: usize) -> Result<Datum<'r>, String> {
        cell::read(&self.types[at], &row[at]).map_err(|why| {
            format!(
                "column {:?}: {why}; mend it, or give the column's --type",
                self.sheet.header[at]
            )
        })
    }

    #[inline]
    fn key<'r>(&self, row: &'r StringRecord) -> Result<Datum<'r>, String> {
        if let Some(&at) = self.key.iter().find(|&&at| row[at].is_empty() && !self.allows_empty_key)
        {
            return Err(format!(
                "column {:?} is empty, and is in the --key",
                self.sheet.header[at]
            ));
        }
        match self.key[..] {
            [only] if !self.schema.key.is_tuple() => self.read(row, only),
            _ => self
                .key
                .iter()
                .map(|&at| self.read(row, at))
                .collect::<Result<_, _>>()
                .map(Datum::List),
        }
    }

    #[inline]
    fn value<'r>(&'r self, row: &'r StringRecord) -> Result<Datum<'r>, String> {
        if self.is_whole {
            return self.fields.first().map_or(Ok(Datum::Null), |&only| self.read(row, only));
        }
        let mut entries = Vec::with_capacity(self.fields.len());
        for &at in &self.fields {
            entries.push((Datum::Text(self.sheet.header[at].as_str().into()), self.read(row, at)?));
        }
        Ok(Datum::Map(entries))
    }
}

fn key_type_of(key: &[usize], types: &[Type]) -> Result<KeyType> {
    let names = Vec::from_iter(key.iter().map(|&at| types[at].to_string())).join(", ");
    Ok(KeyType::parse(&if key.len() == 1 { names } else { format!("({names})") }).map_err(Usage)?)
}

impl Source for Columns<'_> {
    fn schema(&self) -> &Schema {
        &self.schema
    }

    fn each(&self, progress: &Progress, visit: &mut Visit<'_>) -> Result<()> {
        self.sheet.each_row(progress, |offset, row| {
            let row = self.key(row).and_then(|key| Ok((key, self.value(row)?)));
            let (key, value) = row.map_err(|why| self.sheet.text.error_at(offset, why))?;
            visit(offset, &key, &value)
        })
    }
}
