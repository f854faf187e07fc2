//! `pandora export`

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, BufWriter, IsTerminal, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use clap::ValueEnum;
use indicatif::ProgressBar;
use pandora::dynamic::{AnyTable, Datum, Kind, Schema, Type};
use pandora::internal::{RawTable, scan, tables_in};
use pandora::{Error, Snapshot};

use crate::args::Usage;
use crate::place::{Place, Purpose};
use crate::target::{Target, start_again};
use crate::{cell, json, output};

const BUFFER_BYTES: usize = 256 << 10;
/// A value with more names than this, over all rows, is a map and no struct. It then has one column.
const MAX_FIELDS: usize = 1000;

const EXAMPLES: &str = "\
Examples:
  pandora export users users.csv --key id
  pandora export users --format jsonl | jq .value.name

It reads one snapshot, so writers go on. JSON Lines keeps every type, and CSV does not. In CSV,
text that a spreadsheet would run as a formula gets a ' in front, which `import` takes off.";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Args {
    table: String,
    /// Where to write, or - for standard output. A file is replaced only once it is whole
    #[arg(default_value = "-")]
    file: PathBuf,
    /// [default: by the file's name, or else csv]
    #[arg(long, value_enum)]
    format: Option<Format>,
    /// What to call the key's columns in CSV [default: key, or key1,key2,...]
    #[arg(long, value_name = "COLUMN[,COLUMN...]", value_delimiter = ',')]
    key: Vec<String>,
    #[command(flatten)]
    place: Place,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Format {
    Csv,
    Tsv,
    Jsonl,
}

impl Format {
    pub fn by_name(path: &Path) -> Option<Format> {
        match &*path.extension()?.to_str()?.to_ascii_lowercase() {
            "csv" => Some(Format::Csv),
            "tsv" | "tab" => Some(Format::Tsv),
            "jsonl" | "ndjson" | "json" => Some(Format::Jsonl),
            _ => None,
        }
    }
}

/// One table of a snapshot.
struct Source {
    snapshot: Snapshot,
    table: RawTable,
    schema: Schema,
}

/// The names of the values' fields, or `None` if a value is not taken apart.
type Fields = Option<Vec<String>>;

/// A row has turned out not to fit the columns that the first one gave.
#[derive(Debug, thiserror::Error)]
#[error("the rows have different fields")]
struct OtherFields;

pub fn run(args: Args) -> Result<()> {
    let name = &args.table;
    let count = export(&args).with_context(|| format!("cannot export {name:?}"))?;
    output::remark(format_args!("exported {}", output::count(count, "row")));
    Ok(())
}

fn export(Args { table: name, file: path, format, key, place }: &Args) -> Result<u64> {
    let snapshot = place.open(Purpose::Read)?.snapshot()?;
    let found = tables_in(&snapshot)?.into_iter().find(|(info, _)| info.name == *name);
    let (info, table) = found.context("there is no such table")?;
    let AnyTable { schema, rows: table } = AnyTable::new(info, &table);
    let source = Source { snapshot, table, schema };
    source.schema.require(Kind::Table).context("only `dump --table` can copy it")?;
    let width = source.schema.key.fields().len();
    if !key.is_empty() && key.len() != width {
        bail!(Usage(format!("--key must name {width} columns, for {}", source.schema.key)));
    }
    let key = if key.is_empty() { &cell::key_names(width) } else { key };
    let is_shown = Target::is_stdout(path) && io::stdout().is_terminal();
    let target = Target::open(path).with_context(|| format!("cannot write {}", path.display()))?;
    target.fill(move |file| match format.or(Format::by_name(path)).unwrap_or(Format::Csv) {
        Format::Jsonl => source.write_lines(file),
        format => {
            let delimiter = if format == Format::Tsv { b'\t' } else { b',' };
            let sheet = Sheet { file, delimiter, key, is_shown };
            // Most tables have the fields of their first row, and so are read only once.
            match source.write_cells(&sheet, source.fields(1)?) {
                Err(error) if error.is::<OtherFields>() => {
                    start_again(file)?;
                    source.write_cells(&sheet, source.fields(u64::MAX)?)
                }
                written => written,
            }
        }
    })
}

/// Where CSV goes, and how it looks.
struct Sheet<'a> {
    file: &'a File,
    delimiter: u8,
    key: &'a [String],
    /// Whether it is bound for a terminal.
    is_shown: bool,
}

impl Source {
    /// Returns how many rows there were.
    fn each(&self, mut visit: impl FnMut(Datum<'_>, Datum<'_>) -> Result<()>) -> Result<u64> {
        let bar = output::progress(ProgressBar::no_length(), "{human_pos} rows");
        let mut count = 0u64;
        scan(&self.snapshot, &self.table, |key, value| {
            if count.is_multiple_of(4096) {
                bar.set_position(count);
            }
            count += 1;
            let (key, value) = self.schema.decode(key, value)?;
            visit(key, value)
        })?;
        Ok(count)
    }

    fn write_lines(&self, file: &File) -> Result<u64> {
        let mut out = BufWriter::with_capacity(BUFFER_BYTES, file);
        let mut line = String::new();
        let count = self.each(|key, value| {
            line.clear();
            line.push_str(r#"{"key":"#);
            json::write(&json::shown_key(key), &mut line);
            line.push_str(r#","value":"#);
            json::write(&json::shown_value(&self.schema.value, value), &mut line);
            line.push_str("}\n");
            Ok(out.write_all(line.as_bytes())?)
        })?;
        out.flush()?;
        Ok(count)
    }

    /// The fields of the first so many `rows`, in the order in which they come.
    fn fields(&self, rows: u64) -> Result<Fields> {
        let mut names = Vec::<String>::new();
        let mut has_rows = false;
        for row in self.snapshot.range(&self.table, ..).limit(rows as usize) {
            let (key, value) = row?;
            let (_, Datum::Map(entries)) = self.schema.decode(&key, &value)? else {
                return Ok(None);
            };
            for (name, _) in entries {
                let Datum::Text(name) = name else { return Ok(None) };
                if names.iter().all(|known| *known != name) {
                    names.push(name.into());
                }
            }
            has_rows = true;
            if names.len() > MAX_FIELDS {
                return Ok(None);
            }
        }
        // `import` would take such a column for the whole value.
        Ok(Some(names).filter(|names| has_rows && names[..] != [cell::VALUE_NAME]))
    }

    fn write_cells(&self, sheet: &Sheet<'_>, fields: Fields) -> Result<u64> {
        let whole = [cell::VALUE_NAME.to_owned()];
        let header = sheet.key.iter().chain(fields.as_deref().unwrap_or(&whole));
        if let Some(name) = json::repeated(header.clone().map(String::as_str)) {
            bail!("two columns would be called {name:?}; give the key other names with --key");
        }
        let mut builder = csv::WriterBuilder::new();
        builder.delimiter(sheet.delimiter).buffer_capacity(BUFFER_BYTES);
        let mut out = Cells { out: builder.from_writer(sheet.file), sheet, buffer: String::new() };
        header.clone().try_for_each(|name| out.add(&Datum::Text(name.into()), false))?;
        out.end_row()?;

        let places =
            HashMap::<_, _>::from_iter(fields.iter().flatten().map(String::as_str).zip(0..));
        let count = self.each(|key, value| {
            match &key {
                Datum::List(parts) => parts.iter().try_for_each(|part| out.add(part, true))?,
                key => out.add(key, true)?,
            }
            match (&fields, value) {
                (None, value) => out.add(&value, *self.schema.value.shape() == Type::Bytes)?,
                (Some(names), Datum::Map(entries)) => {
                    let is_named = |(name, (it, _)): (&String, &(Datum<'_>, _))| {
                        *it == Datum::Text(name.into())
                    };
                    if names.len() == entries.len() && names.iter().zip(&entries).all(is_named) {
                        entries.iter().try_for_each(|(_, field)| out.add(field, false))?;
                    } else {
                        arrange(entries, &places)?
                            .iter()
                            .try_for_each(|field| out.add(field, false))?;
                    }
                }
                (Some(_), _) => bail!(OtherFields),
            }
            out.end_row()
        });
        out.out.flush()?;
        count.map_err(explain_expiry)
    }
}

/// The values of `entries` in their `places`, and null in the others.
fn arrange<'a>(
    entries: Vec<(Datum<'_>, Datum<'a>)>,
    places: &HashMap<&str, usize>,
) -> Result<Vec<Datum<'a>>> {
    let mut row = vec![Datum::Null; places.len()];
    for (name, field) in entries {
        let Datum::Text(name) = name else { bail!(OtherFields) };
        ensure!(places.contains_key(&*name), OtherFields);
        row[places[&*name]] = field;
    }
    Ok(row)
}

fn explain_expiry(error: anyhow::Error) -> anyhow::Error {
    match error.downcast_ref() {
        Some(Error::Expired(_)) => {
            error.context("writers have outrun it; try again, or add memory")
        }
        _ => error,
    }
}

struct Cells<'a> {
    out: csv::Writer<&'a File>,
    sheet: &'a Sheet<'a>,
    buffer: String,
}

impl Cells<'_> {
    /// Bytes can be written as text if the cell `is_typed`, so that they will be read as bytes.
    #[inline]
    fn add(&mut self, datum: &Datum<'_>, is_typed: bool) -> Result<()> {
        let text = match datum {
            Datum::Bytes(bytes) if is_typed => cell::write_bytes(bytes, &mut self.buffer),
            datum => cell::write(datum, &mut self.buffer),
        };
        match self.sheet.is_shown {
            true => Ok(self.out.write_field(output::printable(text))?),
            false => Ok(self.out.write_field(text)?),
        }
    }

    fn end_row(&mut self) -> Result<()> {
        Ok(self.out.write_record(None::<&str>)?)
    }
}
