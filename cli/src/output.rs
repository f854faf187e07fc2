//! Standard output, and text that is safe to show on a terminal.

use std::fmt::Display;
use std::io::{self, ErrorKind, Write};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;

/// Whoever was reading standard output has stopped. The command ends without a word.
#[derive(Debug, thiserror::Error)]
#[error("standard output is closed")]
pub struct Closed;

/// Prints a line and flushes it. Unlike `println!`, it does not panic on a closed pipe.
pub fn line(text: impl Display) -> anyhow::Result<()> {
    io::stdout().write_all(format!("{text}\n").as_bytes()).map_err(failure)
}

/// Prints a value as one line of JSON.
pub fn json(value: &impl Serialize) -> anyhow::Result<()> {
    line(printable(&serde_json::to_string(value)?))
}

/// Prints a line to standard error, if anybody is there.
pub fn remark(text: impl Display) {
    let _ = io::stderr().write_all(format!("{text}\n").as_bytes());
}

/// As in "1 row" and "2 rows".
pub fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// As in "1 table and 5 records".
pub fn tables_and_records(tables: u64, records: u64) -> String {
    format!("{} and {}", count(tables, "table"), count(records, "record"))
}

/// Dresses a progress bar, which shows only on a terminal and is gone once it is dropped.
pub fn progress(bar: ProgressBar, figures: &str) -> ProgressBar {
    let style = ProgressStyle::with_template(&format!("{{spinner}} {{bar:40}} {figures}"));
    bar.with_style(style.expect("the template is sound")).with_finish(ProgressFinish::AndClear)
}

/// What an error in writing to standard output means.
pub fn failure(error: io::Error) -> anyhow::Error {
    match error.kind() {
        ErrorKind::BrokenPipe => Closed.into(),
        _ => anyhow::Error::new(error).context("cannot write to standard output"),
    }
}

/// Whether a terminal might obey a character, or reorder a line for it, instead of showing it.
pub fn is_unprintable(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// `text` with such characters escaped.
pub fn printable(text: &str) -> String {
    escape(text, is_unprintable)
}

/// `text` with the `unwanted` characters escaped as in JSON, so compact JSON keeps its meaning.
pub fn escape(text: &str, unwanted: impl Fn(char) -> bool) -> String {
    let mut safe = String::with_capacity(text.len());
    for c in text.chars() {
        if unwanted(c) {
            safe.extend(c.encode_utf16(&mut [0; 2]).iter().map(|unit| format!("\\u{unit:04x}")));
        } else {
            safe.push(c);
        }
    }
    safe
}
