//! `pandora import`
//!
//! The file is read once for its types and once for its rows, which are sorted. Only then is any table touched.

mod columns;
mod existing;
mod guess;
mod lines;
mod sheet;
mod sorter;
mod store;
mod text;

use std::cell::Cell;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use encoding_rs::Encoding;
use indicatif::ProgressBar;
use pandora::dynamic::{Datum, KeyType, Schema, Type, ValueType};
use pandora::{Error, MAX_KEY_BYTES, MAX_VALUE_BYTES};

use self::columns::Columns;
use self::existing::Existing;
use self::lines::Lines;
use self::sorter::{Row, Sorted, Sorter};
use self::store::Store;
use self::text::Text;
use crate::export::Format;
use crate::place::{Place, Purpose};
use crate::{interrupt, output};

/// Room for the largest value with every byte escaped.
const MAX_ROW_BYTES: u64 = 8 * MAX_VALUE_BYTES as u64;

const EXAMPLES: &str = "\
Examples:
  pandora import users users.csv --key id
  pandora import prices prices.csv --key shop,item --type price=f64 --type shop=u32
  pandora export users --format jsonl | pandora import users_copy -

The other columns become the value's fields. A column is of numbers only if each of its cells
would be written back just as it is, so 00123 and 1.50 are text unless --type says otherwise.
In a table that exists, a row replaces the one that has its key. A bad file changes nothing.";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    /// The table, which is made if there is none
    table: String,
    /// CSV, TSV or JSON Lines, or - for standard input
    file: PathBuf,
    /// The columns or fields that make the key [default: as `export` writes them]
    #[arg(long, value_name = "COLUMN[,COLUMN...]", value_delimiter = ',')]
    key: Vec<String>,
    /// A column's type: str, bool, u8 to i128, f32, f64, bytes or json
    #[arg(long = "type", value_name = "COLUMN=TYPE", value_parser = column_type)]
    types: Vec<(String, Type)>,
    /// The type of a new table's keys, such as u32 or '(u32, str)' [default: what the keys allow]
    #[arg(long, value_name = "TYPE", value_parser = KeyType::parse)]
    key_type: Option<KeyType>,
    /// That of its values, such as a struct's name [default: _, which opens as any struct]
    #[arg(long, value_name = "TYPE", value_parser = ValueType::parse)]
    value_type: Option<ValueType>,
    /// [default: jsonl if the file begins with {, and otherwise csv or tsv]
    #[arg(long, value_enum)]
    format: Option<Format>,
    /// What divides the cells: one character, or tab [default: whichever of , ; | and tab the header has]
    #[arg(long, value_name = "CHAR", value_parser = delimiter)]
    delimiter: Option<u8>,
    /// Such as windows-1250 or shift_jis [default: UTF-8, UTF-16 or Windows-1252, by the bytes]
    #[arg(long, value_name = "NAME", value_parser = encoding)]
    encoding: Option<&'static Encoding>,
    /// Take the cells that a short row lacks as empty
    #[arg(long)]
    pad: bool,
    /// Add any number of rows to a table that exists, by making it anew. Writes to it fail meanwhile
    #[arg(long)]
    rebuild: bool,
    #[command(flatten)]
    place: Place,
}

impl Args {
    /// Those of the table, or else those that the user has given.
    fn types(&self, existing: Option<&Existing>) -> (Option<KeyType>, Option<ValueType>) {
        match existing.map(|it| &it.table.schema) {
            Some(Schema { key, value, .. }) => (Some(key.clone()), Some(value.clone())),
            None => (self.key_type.clone(), self.value_type.clone()),
        }
    }
}

fn column_type(text: &str) -> Result<(String, Type), String> {
    let (column, name) = text.rsplit_once('=').ok_or("expected COLUMN=TYPE, such as zip=str")?;
    match Type::parse(name) {
        Type::Opaque(name) => match &*name {
            "text" | "string" => Ok(Type::Text),
            "int" | "integer" => Ok(Type::parse("i64")),
            "float" => Ok(Type::F64),
            "json" | "any" => Ok(Type::parse("any")),
            _ => Err("expected one of str, bool, u8 to i128, f32, f64, bytes and json".into()),
        },
        known => Ok(known),
    }
    .map(|known| (column.trim().into(), known))
}

fn delimiter(text: &str) -> Result<u8, String> {
    match text.as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        &[byte] if !b"\"\r\n".contains(&byte) => Ok(byte),
        _ => Err("expected one ASCII character, or tab".into()),
    }
}

fn encoding(name: &str) -> Result<&'static Encoding, String> {
    let found = Encoding::for_label_no_replacement(name.as_bytes());
    found.ok_or("expected a name such as utf-8, utf-16le, windows-1252 or shift_jis".into())
}

/// Takes a row's offset in the file, its key and its value.
type Visit<'a> = dyn FnMut(u64, &Datum<'_>, &Datum<'_>) -> Result<()> + 'a;

/// A file whose types have been settled.
trait Source {
    fn schema(&self) -> &Schema;

    fn each(&self, progress: &Progress, visit: &mut Visit<'_>) -> Result<()>;
}

/// Shows how far a pass over the rows has come, and ends it after a signal.
struct Progress {
    bar: ProgressBar,
    rows: Cell<u32>,
}

impl Progress {
    fn begin(&self, pass: &'static str) {
        self.bar.set_position(0);
        self.bar.set_message(pass);
    }

    #[inline]
    fn reach(&self, position: u64) -> Result<()> {
        if self.rows.replace(self.rows.get().wrapping_add(1)).is_multiple_of(1024) {
            self.bar.set_position(position);
            ensure!(!interrupt::wait(Duration::ZERO), "interrupted; no table has changed");
        }
        Ok(())
    }
}

pub fn run(args: Args) -> Result<()> {
    let summary =
        import(&args).with_context(|| format!("cannot import {}", args.file.display()))?;
    output::remark(output::printable(&summary));
    Ok(())
}

fn import(args: &Args) -> Result<String> {
    let text = &Text::open(&args.file, args.encoding)?;
    let db = args.place.open(Purpose::Write)?;
    let existing = Existing::find(&db, &args.table)?;
    let existing = existing.as_ref();
    let bar = output::progress(ProgressBar::new(text.end), "{percent}% {msg}");
    let progress = &Progress { bar, rows: Cell::new(0) };
    interrupt::postpone();

    let is_json = text.head(1024)?.trim_ascii_start().starts_with(b"{");
    let source: Box<dyn Source> = match args.format.or(Format::by_name(&args.file)) {
        Some(Format::Jsonl) => Box::new(Lines::plan(text, args, existing, progress)?),
        None if is_json => Box::new(Lines::plan(text, args, existing, progress)?),
        _ => Box::new(Columns::plan(text, args, existing, progress)?),
    };
    let old = existing.map(|it| &it.table);
    let schema = old.map_or(source.schema(), |old| &old.schema);
    let (key, value) = (args.key_type.as_ref(), args.value_type.as_ref());
    ensure!(
        key.is_none_or(|it| *it == schema.key) && value.is_none_or(|it| *it == schema.value),
        "the table exists, and maps {} to {}",
        schema.key,
        schema.value
    );
    let (rows, count) = sort(&*source, text, progress)?;

    progress.begin("storing");
    progress.bar.set_length(count);
    let store = Store { db: &db, text, schema, rows, progress };
    let replaced = match old {
        Some(old) if !args.rebuild => store.put(old)?,
        Some(old) if old.schema.expires => {
            anyhow::bail!("--rebuild cannot keep the deadlines of an expiring table")
        }
        _ => store.load(old)?,
    };
    args.place.close(db)?;
    let (count, name) = (output::count(count, "row"), &args.table);
    Ok(match old {
        Some(_) => format!("imported {count} into {name:?}; {replaced} took the place of others"),
        None => format!(
            "imported {count} into the new table {name:?}, from {} to {}",
            schema.key, schema.value
        ),
    })
}

/// Returns the rows, and how many they are.
fn sort(source: &dyn Source, text: &Text, progress: &Progress) -> Result<(Sorted, u64)> {
    progress.begin("reading");
    let Schema { key: key_type, value: value_type, .. } = source.schema();
    let (mut sorter, mut count) = (Sorter::new()?, 0);
    let (mut key, mut value) = (Vec::new(), Vec::new());
    source.each(progress, &mut |offset, plain_key, plain_value| {
        key.clear();
        value.clear();
        let encoded = key_type.encode(plain_key, &mut key).map_err(|why| format!("the key {why}"));
        let encoded = encoded.and_then(|()| value_type.encode(plain_value, &mut value));
        encoded
            .map_err(Error::Encoding)
            .and_then(|()| Error::check_size("key", key.len(), MAX_KEY_BYTES))
            .and_then(|()| Error::check_size("value", value.len(), MAX_VALUE_BYTES))
            .map_err(|why| text.error_at(offset, why))?;
        count += 1;
        sorter.add(Row { key: &key, value: &value, offset })
    })?;
    Ok((sorter.finish()?, count))
}
