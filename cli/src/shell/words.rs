//! The words of a line, and the keys and values that they stand for.

use pandora::dynamic::{Datum, Schema, Type};
use pandora::{Error, Result};
use serde::de::IgnoredAny;
use serde_json::{Deserializer, Value};

use crate::{bytes, json, output};

const MAX_WORDS: usize = 5;

#[derive(Clone, Debug, PartialEq)]
pub struct Word {
    /// As it was typed.
    source: Vec<u8>,
    /// What it says, once it is out of its quotes.
    pub bytes: Vec<u8>,
}

/// The words of a line, up to one more than any command has. If the shell `is_typed`, a JSON array or object
/// is one word, though it has spaces.
pub fn split(line: &[u8], is_typed: bool) -> Result<Vec<Word>, String> {
    let (mut words, mut rest) = (Vec::new(), line.trim_ascii());
    while !rest.is_empty() && words.len() <= MAX_WORDS {
        let compound = is_typed.then(|| compound_length(rest)).flatten();
        let (bytes, length) = match (is_quoted(rest).then(|| unquote(rest)), compound) {
            (Some(Ok(word)), _) => word,
            (_, Some(length)) => (rest[..length].to_vec(), length),
            (Some(Err(why)), None) => return Err(format!("word {}: {why}", words.len() + 1)),
            (None, None) => {
                let length = rest.iter().position(u8::is_ascii_whitespace).unwrap_or(rest.len());
                (rest[..length].to_vec(), length)
            }
        };
        words.push(Word { source: rest[..length].to_vec(), bytes });
        rest = rest[length..].trim_ascii_start();
    }
    Ok(words)
}

fn is_quoted(text: &[u8]) -> bool {
    let object = text.strip_prefix(b"{").map(<[u8]>::trim_ascii_start);
    text.starts_with(b"\"") || object.is_some_and(|fields| fields.starts_with(b"\"base64\""))
}

fn ends_word(text: &[u8], at: usize) -> bool {
    text.get(at).is_none_or(u8::is_ascii_whitespace)
}

/// How long the array or object is that `text` begins with, if there is one.
fn compound_length(text: &[u8]) -> Option<usize> {
    text.first().filter(|first| b"[{".contains(first))?;
    let mut values = Deserializer::from_slice(text).into_iter::<IgnoredAny>();
    values.next()?.ok()?;
    Some(values.byte_offset()).filter(|&length| ends_word(text, length))
}

/// The bytes that `text` begins with, and how much of `text` they take.
fn unquote(text: &[u8]) -> Result<(Vec<u8>, usize), String> {
    let mut values = Deserializer::from_slice(text).into_iter::<Value>();
    let value =
        values.next().expect("the text is not blank").map_err(|e| format!("bad JSON: {e}"))?;
    if !ends_word(text, values.byte_offset()) {
        return Err("a space must follow it".into());
    }
    Ok((bytes::from_json(value)?, values.byte_offset()))
}

/// How to type `word`, in characters that are safe to show.
fn quote(word: &[u8]) -> String {
    let plain = |c: char| !c.is_whitespace() && !output::is_unprintable(c);
    match str::from_utf8(word) {
        // A bare parenthesis is kept for the shell's own remarks.
        Ok(text) if text.starts_with(|c| !"\"{(".contains(c)) && text.chars().all(plain) => {
            text.into()
        }
        _ => output::printable(&bytes::to_json(word).to_string()),
    }
}

impl Word {
    /// The stored form of this as a key.
    pub fn key(&self, schema: &Schema) -> Result<Vec<u8>> {
        self.encode(schema, "key", schema.key.is_plain(), |key, out| schema.key.encode(key, out))
    }

    /// The same for an end of a range. An empty word is before every key.
    pub fn bound(&self, schema: &Schema) -> Result<Vec<u8>> {
        if self.bytes.is_empty() || schema.key.is_plain() {
            return Ok(self.bytes.clone());
        }
        self.encode(schema, "key", false, |key, out| schema.key.encode_bound(key, out))
    }

    /// The same for a value.
    pub fn value(&self, schema: &Schema) -> Result<Vec<u8>> {
        let value_type = &schema.value;
        self.encode(schema, "value", value_type.is_plain(), |value, out| match value {
            // A struct's name says too little to check a value by, so a slip must not become a string.
            Datum::Text(_) if matches!(value_type.shape(), Type::Opaque(_)) && self.is_bare() => {
                Err(format!("{value} is not JSON; put a string in quotes"))
            }
            _ => value_type.encode(value, out),
        })
    }

    fn is_bare(&self) -> bool {
        !is_quoted(&self.source)
    }

    fn encode(
        &self,
        schema: &Schema,
        what: &str,
        is_plain: bool,
        encode: impl FnOnce(&Datum<'_>, &mut Vec<u8>) -> Result<(), String>,
    ) -> Result<Vec<u8>> {
        let datum = match str::from_utf8(if is_plain { &self.bytes } else { &self.source }) {
            Ok(text) if is_plain => Ok(Datum::Text(text.into())),
            Ok(text) => json::parse_or_text(text),
            Err(_) => Ok(Datum::Bytes(self.bytes[..].into())),
        };
        let mut stored = Vec::new();
        let (kind, name) = (schema.kind.as_str(), &schema.info.name);
        let refusal = |why| Error::Usage(format!("bad {what} for {kind} {name:?}: {why}"));
        datum.and_then(|datum| encode(&datum, &mut stored)).map(|()| stored).map_err(refusal)
    }
}

/// A key or a value in a reply.
pub enum Shown {
    Plain(Vec<u8>),
    Json(String),
}

impl Shown {
    pub fn key(schema: &Schema, key: &[u8]) -> Result<Shown> {
        if schema.key.is_plain() {
            return Ok(Shown::Plain(key.into()));
        }
        let datum = schema.key.decode(key).map_err(|why| schema.misfit(key, &why))?;
        Ok(Shown::Json(json::to_string(&json::shown_key(datum))))
    }

    /// `key` is for the error.
    pub fn value(schema: &Schema, key: &[u8], value: &[u8]) -> Result<Shown> {
        if schema.value.is_plain() {
            return Ok(Shown::Plain(value.into()));
        }
        let datum = schema.value.decode(value).map_err(|why| schema.misfit(key, &why))?;
        Ok(Shown::Json(json::to_string(&datum)))
    }

    /// A message or an entry. One that is not of its type is shown as it is stored, since a pop has taken it.
    pub fn message(schema: &Schema, message: Vec<u8>) -> Shown {
        Shown::value(schema, &[], &message).unwrap_or(Shown::Plain(message))
    }

    pub fn json(&self) -> String {
        match self {
            Shown::Plain(bytes) => bytes::to_json(bytes).to_string(),
            Shown::Json(text) => text.clone(),
        }
    }

    pub fn text(&self, is_typed: bool) -> String {
        match self {
            // Bare, it could join the next word in an array.
            Shown::Plain(bytes) if is_typed && bytes.starts_with(b"[") => {
                output::printable(&self.json())
            }
            Shown::Plain(bytes) => quote(bytes),
            Shown::Json(text) => text.clone(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PIECES: [&[u8]; 21] = [
        b"put ",
        b"scan ",
        b"t ",
        b" ",
        b"\t",
        b"\"",
        b"\\",
        b"{",
        b"}",
        b"\"base64\"",
        b":",
        b"\"/w==\"",
        b"\\ud800",
        b"\xff",
        b"\x1b[2J",
        b"\0",
        b"7",
        b"[",
        b"]",
        "\u{9b}".as_bytes(),
        "\u{202e}".as_bytes(),
    ];

    fn noise(rng: &mut fastrand::Rng) -> Vec<u8> {
        (0..rng.usize(..12)).flat_map(|_| PIECES[rng.usize(..PIECES.len())]).copied().collect()
    }

    #[test]
    fn any_word_can_be_shown_safely_and_typed_back() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..40_000 {
            let (key, value, is_typed) = (noise(&mut rng), noise(&mut rng), rng.bool());
            let [shown_key, shown_value] =
                [&key, &value].map(|word| Shown::Plain(word.clone()).text(is_typed));
            let line = format!("{shown_key} {shown_value}");
            assert!(!line.contains(output::is_unprintable), "{line:?}");
            let words = split(line.as_bytes(), is_typed).unwrap();
            assert_eq!(Vec::from_iter(words.into_iter().map(|word| word.bytes)), [key, value]);
        }
    }

    #[test]
    fn only_a_blank_line_goes_unanswered() {
        let mut rng = fastrand::Rng::with_seed(2);
        for _ in 0..50_000 {
            let line = noise(&mut rng);
            let is_unanswered = crate::shell::command::parse(&line, rng.bool()) == Ok(None);
            assert_eq!(is_unanswered, line.trim_ascii().is_empty(), "{line:?}");
        }
    }
}
