//! The shell's language.

use std::time::Duration;

use serde_json::{Deserializer, Value};

use crate::{bytes, units};

/// Each command's form, and what it does.
pub const HELP: [(&str, &str); 21] = [
    ("create TABLE", "make a table, unless it exists"),
    ("drop TABLE", "remove a table and all that is in it"),
    ("tables", "list the tables"),
    ("get TABLE KEY", "read a value"),
    ("lock TABLE KEY", "read a value, and keep others from it until the transaction ends"),
    ("put TABLE KEY VALUE", "write a value"),
    ("insert TABLE KEY VALUE", "write a value, unless the key has one"),
    ("del TABLE KEY", "remove a key"),
    ("scan TABLE [FROM [TO [LIMIT]]]", "read the rows from FROM up to, but not including, TO"),
    ("push QUEUE VALUE", "add a message to a queue, which is made on first use"),
    ("pop QUEUE [WAIT]", "take the oldest message; outside a transaction, wait as long as 2s, say"),
    ("append LOG COLOUR[,COLOUR...] VALUE", "add an entry to a log, which is made on first use"),
    ("play LOG COLOUR [FROM]", "read a colour's entries and their positions"),
    ("trim LOG COLOUR BEFORE", "remove a colour's entries below a position"),
    ("begin", "start a transaction; outside one, each command is its own"),
    ("snapshot", "start one that reads this moment and cannot write; it never conflicts"),
    ("commit", "end the transaction and keep its writes"),
    ("abort", "end the transaction and forget its writes"),
    ("sync", "wait until all that has been committed, by anybody, is on disk"),
    ("help", "show this; a word is bare, a \"JSON string\" or {\"base64\":\"...\"}"),
    ("exit", "leave, as Ctrl-D does; an open transaction is aborted"),
];

const MAX_WORDS: usize = 5;

#[derive(Debug, PartialEq)]
pub enum Command {
    Create(String),
    Drop(String),
    Tables,
    Access(String, Access),
    Push { queue: String, message: Vec<u8> },
    Pop { queue: String, wait: Option<Duration> },
    Append { log: String, colours: Vec<String>, entry: Vec<u8> },
    Play { log: String, colour: String, from: u64 },
    Trim { log: String, colour: String, before: u64 },
    Begin,
    Snapshot,
    Commit,
    Abort,
    Sync,
    Help,
    Exit,
}

/// What can be done to a table inside a transaction.
#[derive(Debug, PartialEq)]
pub enum Access {
    Get(Vec<u8>),
    Lock(Vec<u8>),
    Put(Vec<u8>, Vec<u8>),
    Insert(Vec<u8>, Vec<u8>),
    Delete(Vec<u8>),
    Scan { from: Vec<u8>, to: Option<Vec<u8>>, limit: Option<usize> },
}

impl Access {
    pub fn writes(&self) -> bool {
        matches!(self, Access::Put(..) | Access::Insert(..) | Access::Delete(_))
    }
}

/// Reads a line, which may be blank.
pub fn parse(line: &[u8]) -> Result<Option<Command>, String> {
    let words = split(line)?;
    let Some((verb, words)) = words.split_first() else { return Ok(None) };
    let verb = String::from_utf8_lossy(verb);
    let name = |word: &[u8]| String::from_utf8(word.into()).or(Err("a name must be UTF-8"));
    let position = |word: &[u8]| {
        String::from_utf8_lossy(word).parse().or(Err("a position must be a whole number"))
    };
    let access = |table: &[u8], access| name(table).map(|name| Command::Access(name, access));
    Ok(Some(match (&*verb.to_ascii_lowercase(), words) {
        ("create", [table]) => Command::Create(name(table)?),
        ("drop", [table]) => Command::Drop(name(table)?),
        ("tables", []) => Command::Tables,
        ("get", [table, key]) => access(table, Access::Get(key.clone()))?,
        ("lock", [table, key]) => access(table, Access::Lock(key.clone()))?,
        ("put", [table, key, value]) => access(table, Access::Put(key.clone(), value.clone()))?,
        ("insert", [table, key, value]) => {
            access(table, Access::Insert(key.clone(), value.clone()))?
        }
        ("del", [table, key]) => access(table, Access::Delete(key.clone()))?,
        ("scan", [table, bounds @ ..]) if bounds.len() <= 3 => {
            let (from, to) = (bounds.first().cloned().unwrap_or_default(), bounds.get(1).cloned());
            let limit = bounds.get(2).map(|word| String::from_utf8_lossy(word).parse());
            let limit = limit.transpose().or(Err("LIMIT must be a whole number"))?;
            access(table, Access::Scan { from, to, limit })?
        }
        ("push", [queue, message]) => {
            Command::Push { queue: name(queue)?, message: message.clone() }
        }
        ("pop", [queue, wait @ ..]) if wait.len() <= 1 => {
            let wait = wait.first().map(|wait| units::time(&String::from_utf8_lossy(wait)));
            Command::Pop { queue: name(queue)?, wait: wait.transpose()? }
        }
        ("append", [log, colours, entry]) => {
            let colours = Vec::from_iter(name(colours)?.split(',').map(String::from));
            if colours.iter().any(String::is_empty) {
                return Err("a colour needs a name; separate several with commas alone".into());
            }
            Command::Append { log: name(log)?, colours, entry: entry.clone() }
        }
        ("play", [log, colour, from @ ..]) if from.len() <= 1 => {
            let from = from.first().map_or(Ok(0), |from| position(from))?;
            Command::Play { log: name(log)?, colour: name(colour)?, from }
        }
        ("trim", [log, colour, before]) => {
            Command::Trim { log: name(log)?, colour: name(colour)?, before: position(before)? }
        }
        ("begin", []) => Command::Begin,
        ("snapshot", []) => Command::Snapshot,
        ("commit", []) => Command::Commit,
        ("abort", []) => Command::Abort,
        ("sync", []) => Command::Sync,
        ("help", _) => Command::Help,
        ("exit" | "quit", []) => Command::Exit,
        (verb, _) => {
            return Err(match HELP.iter().find(|(form, _)| form.split(' ').next() == Some(verb)) {
                Some((form, _)) => format!("expected `{form}`; quote a word that has spaces"),
                None => format!("there is no command `{verb:.40}`; try `help`"),
            });
        }
    }))
}

/// The words of a line, up to one more than any command has.
fn split(line: &[u8]) -> Result<Vec<Vec<u8>>, String> {
    let (mut words, mut rest) = (Vec::new(), line.trim_ascii());
    while !rest.is_empty() && words.len() <= MAX_WORDS {
        let (word, length) = if is_json(rest) {
            json_word(rest).map_err(|why| format!("word {}: {why}", words.len() + 1))?
        } else {
            let length = rest.iter().position(u8::is_ascii_whitespace).unwrap_or(rest.len());
            (rest[..length].to_vec(), length)
        };
        words.push(word);
        rest = rest[length..].trim_ascii_start();
    }
    Ok(words)
}

fn is_json(text: &[u8]) -> bool {
    let object = text.strip_prefix(b"{").map(<[u8]>::trim_ascii_start);
    text.starts_with(b"\"") || object.is_some_and(|fields| fields.starts_with(b"\"base64\""))
}

/// The word that `text` begins with, and how much of `text` it takes.
fn json_word(text: &[u8]) -> Result<(Vec<u8>, usize), String> {
    let mut values = Deserializer::from_slice(text).into_iter::<Value>();
    let value =
        values.next().expect("the text is not blank").map_err(|e| format!("bad JSON: {e}"))?;
    let length = values.byte_offset();
    if text.get(length).is_some_and(|next| !next.is_ascii_whitespace()) {
        return Err("a space must follow it".into());
    }
    Ok((bytes::from_json(value)?, length))
}

/// How to type `word`, in characters that are safe to show.
pub fn quote(word: &[u8]) -> String {
    let plain = |c: char| !c.is_whitespace() && !crate::output::is_unprintable(c);
    match str::from_utf8(word) {
        // A bare parenthesis is kept for the shell's own remarks.
        Ok(text) if text.starts_with(|c| !"\"{(".contains(c)) && text.chars().all(plain) => {
            text.into()
        }
        _ => crate::output::printable(&bytes::to_json(word).to_string()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PIECES: [&[u8]; 20] = [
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
        "\u{9b}".as_bytes(),
        "\u{202e}".as_bytes(),
    ];

    fn noise(rng: &mut fastrand::Rng) -> Vec<u8> {
        (0..rng.usize(..12)).flat_map(|_| PIECES[rng.usize(..PIECES.len())]).copied().collect()
    }

    #[test]
    fn any_word_can_be_shown_safely_and_typed_back() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let (key, value) = (noise(&mut rng), noise(&mut rng));
            let line = format!("put t {} {}", quote(&key), quote(&value));
            assert!(!line.contains(crate::output::is_unprintable), "{line:?}");
            let expected = Command::Access("t".into(), Access::Put(key, value));
            assert_eq!(parse(line.as_bytes()), Ok(Some(expected)));
        }
    }

    #[test]
    fn only_a_blank_line_goes_unanswered() {
        let mut rng = fastrand::Rng::with_seed(2);
        for _ in 0..50_000 {
            let line = noise(&mut rng);
            assert_eq!(parse(&line) == Ok(None), line.trim_ascii().is_empty(), "{line:?}");
        }
    }
}
