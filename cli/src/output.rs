//! Standard output, and text that is safe to show on a terminal.

use std::fmt::Display;
use std::io::{self, ErrorKind, Write};

/// Whoever was reading standard output has stopped. The command ends without a word.
#[derive(Debug, thiserror::Error)]
#[error("standard output is closed")]
pub struct Closed;

/// Prints a line and flushes it. Unlike `println!`, it does not panic on a closed pipe.
pub fn line(text: impl Display) -> anyhow::Result<()> {
    io::stdout().write_all(format!("{text}\n").as_bytes()).map_err(failure)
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

/// `text` with such characters escaped as in JSON. So compact JSON keeps its meaning.
pub fn printable(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for c in text.chars() {
        if is_unprintable(c) {
            safe += &format!("\\u{:04x}", u32::from(c));
        } else {
            safe.push(c);
        }
    }
    safe
}
