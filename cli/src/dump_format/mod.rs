//! The format of a dump: JSON Lines.
//!
//! ```text
//! {"format":"pandora-dump","version":1}
//! {"table":"stock","key_type":"str","value_type":"u64"}           each table, then its records,
//! {"key":"apple","value":{"base64":"Aw=="}}                       encoded, in order of key
//! {"end":true,"tables":1,"records":1,"checksum":"..."}
//! ```
//!
//! It is written in ASCII, which no editor recodes or normalises. The checksum covers what the lines
//! mean and not how they are spelled, so `jq` does not break it either.

mod lines;
mod reader;
#[cfg(test)]
mod tests;

use std::io::{self, Write};

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use xxhash_rust::xxh3::Xxh3Default;

use crate::output;
pub use reader::{Item, Reader};

const FORMAT: &str = "pandora-dump";
const VERSION: u64 = 1;
// How the writer spells a record. The reader takes any JSON, but this is what it is quick at.
const RECORD_START: &str = r#"{"key":"#;
const RECORD_MIDDLE: &str = r#","value":"#;
const BASE64_START: &str = r#"{"base64":""#;

/// A table, as the line before its records describes it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Heading {
    pub table: String,
    pub key_type: String,
    pub value_type: String,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Record {
    key: Value,
    value: Value,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct End {
    end: bool,
    tables: u64,
    records: u64,
    checksum: Option<String>,
}

/// Sums up all that has been written or read.
#[derive(Default)]
struct Tally {
    tables: u64,
    records: u64,
    hash: Xxh3Default,
}

impl Tally {
    fn table(&mut self, heading: &Heading) {
        self.tables += 1;
        self.add(&[&heading.table, &heading.key_type, &heading.value_type].map(|s| s.as_bytes()));
    }

    fn record(&mut self, key: &[u8], value: &[u8]) {
        self.records += 1;
        self.add(&[key, value]);
    }

    fn add(&mut self, fields: &[&[u8]]) {
        self.hash.update(&[fields.len() as u8]);
        for field in fields {
            self.hash.update(&(field.len() as u32).to_le_bytes());
            self.hash.update(field);
        }
    }

    fn end(&self) -> End {
        let checksum = Some(format!("{:016x}", self.hash.digest()));
        End { end: true, tables: self.tables, records: self.records, checksum }
    }
}

/// Writes a dump. What it has written is not a whole dump until [`Writer::finish`].
pub struct Writer<W> {
    out: W,
    tally: Tally,
    /// The record that is being written.
    line: String,
}

impl<W: Write> Writer<W> {
    pub fn new(mut out: W) -> io::Result<Writer<W>> {
        writeln!(out, r#"{{"format":"{FORMAT}","version":{VERSION}}}"#)?;
        Ok(Writer { out, tally: Tally::default(), line: String::new() })
    }

    pub fn table(&mut self, heading: &Heading) -> io::Result<()> {
        self.tally.table(heading);
        self.line(heading)
    }

    pub fn record(&mut self, key: &[u8], value: &[u8]) -> io::Result<()> {
        self.tally.record(key, value);
        self.line.clear();
        self.line.push_str(RECORD_START);
        spell(key, &mut self.line);
        self.line.push_str(RECORD_MIDDLE);
        spell(value, &mut self.line);
        self.line.push_str("}\n");
        self.out.write_all(self.line.as_bytes())
    }

    pub fn finish(mut self) -> io::Result<()> {
        self.line(&self.tally.end())?;
        self.out.flush()
    }

    fn line(&mut self, line: &impl Serialize) -> io::Result<()> {
        let json = serde_json::to_string(line)?;
        writeln!(self.out, "{}", output::escape(&json, |c| c > '~'))
    }
}

/// Adds a key or a value to `line`. Encoded numbers are often valid UTF-8 by accident, and as text
/// would take six characters a byte.
fn spell(field: &[u8], line: &mut String) {
    let is_binary = field.iter().any(|byte| byte.is_ascii_control() && !byte.is_ascii_whitespace());
    match str::from_utf8(field).ok().filter(|_| !is_binary) {
        Some(text) if is_plain(field) => line.extend(["\"", text, "\""]),
        Some(text) => line.push_str(&output::escape(&Value::from(text).to_string(), |c| c > '~')),
        None => {
            line.push_str(BASE64_START);
            BASE64_STANDARD.encode_string(field, line);
            line.push_str("\"}");
        }
    }
}

/// Whether JSON needs no escape for any of `text`.
fn is_plain(text: &[u8]) -> bool {
    text.iter().all(|byte| matches!(byte, b' '..=b'~') && !b"\"\\".contains(byte))
}

/// The names of the tables that the user wants. With none, that is all.
pub struct Choice(pub Vec<String>);

impl Choice {
    pub fn has(&self, name: &str) -> bool {
        self.0.is_empty() || self.0.iter().any(|wanted| wanted == name)
    }

    /// Fails if a name is not among those that were `found`.
    pub fn require_all<'a>(
        &self,
        found: impl Iterator<Item = &'a str> + Clone,
    ) -> anyhow::Result<()> {
        match self.0.iter().find(|wanted| found.clone().all(|name| name != *wanted)) {
            Some(name) => anyhow::bail!("there is no table named {name:?}"),
            None => Ok(()),
        }
    }
}
