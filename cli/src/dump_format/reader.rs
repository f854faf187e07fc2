//! Reading a dump, and refusing one that is not whole.

use std::collections::BTreeSet;
use std::io::Read;

use anyhow::{Context, Error, Result, anyhow, bail, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use pandora::{MAX_KEY_BYTES, MAX_VALUE_BYTES};
use serde_json::{Value, from_value};

use super::lines::Lines;
use super::{
    BASE64_START, End, FORMAT, Heading, RECORD_MIDDLE, RECORD_START, Record, Tally, VERSION,
    is_plain,
};
use crate::bytes;

#[derive(Clone, Debug, PartialEq)]
pub enum Item {
    Table(Heading),
    /// A key and its value, in the table named last.
    Record(Vec<u8>, Vec<u8>),
}

/// Every error names its line.
pub struct Reader<R> {
    lines: Lines<R>,
    tally: Tally,
    tables: BTreeSet<String>,
    last_key: Option<Vec<u8>>,
}

impl<R: Read> Reader<R> {
    pub fn new(input: R) -> Result<Reader<R>> {
        let (tally, tables, last_key) = Default::default();
        let mut reader = Reader { lines: Lines::new(input)?, tally, tables, last_key };
        reader.check_start().with_context(|| format!("line {}", reader.lines.number))?;
        Ok(reader)
    }

    /// The next item, or `None` once the dump has proved to be whole.
    pub fn next(&mut self) -> Result<Option<Item>> {
        self.item().with_context(|| format!("line {}", self.lines.number))
    }

    fn check_start(&mut self) -> Result<()> {
        let line = self.lines.next()?.context("the file is empty")?;
        let start: Value = serde_json::from_str(line).unwrap_or_default();
        ensure!(
            start["format"] == FORMAT,
            r#"this is not a dump, whose first line is {{"format":"{FORMAT}","version":{VERSION}}}"#
        );
        let version = start["version"].as_u64().context("the version is not a whole number")?;
        ensure!(
            version == VERSION,
            "the dump has format version {version}, and this release reads version {VERSION}; \
             use a newer release of Pandora"
        );
        Ok(())
    }

    fn item(&mut self) -> Result<Option<Item>> {
        let line = self.lines.next()?.context("the file is truncated: its last line is missing")?;
        if let Some((key, value)) = parse_plain_record(line) {
            return self.record(key, value).map(Some);
        }
        let line: Value = serde_json::from_str(line).map_err(|error| match error.is_eof() {
            true => anyhow!("the line is truncated"),
            false => anyhow!("malformed JSON at column {}", error.column()),
        })?;
        if line.get("key").is_some() {
            let Record { key, value } = from_value(line)?;
            let key = bytes::from_json(key).map_err(Error::msg).context("the key")?;
            let value = bytes::from_json(value).map_err(Error::msg).context("the value")?;
            self.record(key, value).map(Some)
        } else if line.get("table").is_some() {
            self.table(from_value(line)?).map(Some)
        } else if line.get("end").is_some() {
            self.check_end(from_value(line)?).map(|()| None)
        } else {
            bail!("expected a table, a record or the end of the dump")
        }
    }

    fn table(&mut self, heading: Heading) -> Result<Item> {
        ensure!(self.tables.insert(heading.table.clone()), "table {:?} comes twice", heading.table);
        self.tally.table(&heading);
        self.last_key = None;
        Ok(Item::Table(heading))
    }

    fn record(&mut self, key: Vec<u8>, value: Vec<u8>) -> Result<Item> {
        ensure!(!self.tables.is_empty(), "a record comes before any table");
        ensure!(key.len() <= MAX_KEY_BYTES, "the key is longer than {MAX_KEY_BYTES} bytes");
        ensure!(value.len() <= MAX_VALUE_BYTES, "the value is longer than {MAX_VALUE_BYTES} bytes");
        ensure!(self.last_key.as_ref() < Some(&key), "the key is repeated or out of order");
        self.last_key.get_or_insert_default().clone_from(&key);
        self.tally.record(&key, &value);
        Ok(Item::Record(key, value))
    }

    fn check_end(&mut self, claimed: End) -> Result<()> {
        let End { tables, records, checksum, .. } = self.tally.end();
        ensure!(
            (claimed.tables, claimed.records) == (tables, records),
            "the dump should have {} tables and {} records, but has {tables} and {records}",
            claimed.tables,
            claimed.records
        );
        ensure!(
            claimed.checksum.is_none() || claimed.checksum == checksum,
            "the checksum is wrong, so a line above has changed; \
             if that was on purpose, remove \"checksum\" from this line"
        );
        ensure!(self.lines.next()?.is_none(), "there is more after the end of the dump");
        Ok(())
    }
}

/// The key and the value, if `line` is a record as the writer spells it, with no escape.
fn parse_plain_record(line: &str) -> Option<(Vec<u8>, Vec<u8>)> {
    let (key, rest) = parse_plain_field(line.strip_prefix(RECORD_START)?)?;
    let (value, rest) = parse_plain_field(rest.strip_prefix(RECORD_MIDDLE)?)?;
    (rest == "}").then_some((key, value))
}

/// The field that `text` begins with, and what follows it.
fn parse_plain_field(text: &str) -> Option<(Vec<u8>, &str)> {
    if let Some(text) = text.strip_prefix(BASE64_START) {
        let (encoded, rest) = text.split_once('"')?;
        return Some((BASE64_STANDARD.decode(encoded).ok()?, rest.strip_prefix('}')?));
    }
    let (field, rest) = text.strip_prefix('"')?.split_once('"')?;
    is_plain(field.as_bytes()).then(|| (field.into(), rest))
}
