//! The shell's language.

use std::time::Duration;

use pandora::dynamic::{KeyType, ValueType};

use super::words::{Word, split};
use crate::units;

/// Each command's form, and what it does.
pub const HELP: [(&str, &str); 28] = [
    (
        "create TABLE [KEY_TYPE VALUE_TYPE]",
        "make a table, unless it exists; of bytes, or u64 str, say",
    ),
    ("drop TABLE", "remove a table and all that is in it"),
    ("tables", "list the tables"),
    ("describe TABLE", "show its kind and its types"),
    ("get TABLE KEY", "read a value"),
    ("lock TABLE KEY", "read a value, and keep others from it until the transaction ends"),
    ("put TABLE KEY VALUE", "write a value"),
    ("insert TABLE KEY VALUE", "write a value, unless the key has one"),
    ("add TABLE KEY NUMBER", "add to a whole number; a missing one counts as 0"),
    ("del TABLE KEY", "remove a key"),
    ("scan TABLE [FROM [TO [LIMIT]]]", "read the rows from FROM up to, but not including, TO"),
    ("count TABLE [FROM [TO]]", "count those rows, or the messages of a queue"),
    (
        "clear TABLE [FROM [TO]]",
        "remove those rows; outside a transaction, a few hundred at a time",
    ),
    ("push QUEUE VALUE", "add a message to a queue, which is made on first use"),
    ("pop QUEUE [WAIT]", "take the oldest message; outside a transaction, wait as long as 2s, say"),
    ("peek QUEUE [LIMIT]", "show the oldest messages, 10 by default, and leave them"),
    ("failed QUEUE [LIMIT]", "the same for those that were set aside after three failures"),
    ("requeue QUEUE", "move those back into the queue"),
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

const PEEKED_BY_DEFAULT: usize = 10;

#[derive(Debug, PartialEq)]
pub enum Command {
    Create(String, Option<(KeyType, ValueType)>),
    Drop(String),
    Tables,
    Access(String, Access),
    Push { queue: String, message: Word },
    Peek { queue: String, is_failed: bool, limit: usize },
    Requeue(String),
    Pop { queue: String, wait: Option<Duration> },
    Append { log: String, colours: Vec<String>, entry: Word },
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
    Describe,
    Get(Word),
    Lock(Word),
    Put(Word, Word),
    Insert(Word, Word),
    Add(Word, i128),
    Delete(Word),
    /// With the most rows that it may give.
    Scan(Span, usize),
    Count(Span),
    Clear(Span),
}

/// The keys from one up to, but not including, another.
#[derive(Debug, PartialEq)]
pub struct Span {
    pub from: Option<Word>,
    pub to: Option<Word>,
}

/// Reads a line, which may be blank.
pub fn parse(line: &[u8], is_typed: bool) -> Result<Option<Command>, String> {
    let words = split(line, is_typed)?;
    let Some((verb, words)) = words.split_first() else { return Ok(None) };
    let name = |word: &Word| String::from_utf8(word.bytes.clone()).or(Err("a name must be UTF-8"));
    let text = |word: &Word| String::from_utf8_lossy(&word.bytes).into_owned();
    let position = |word| text(word).parse().or(Err("a position must be a whole number"));
    let limit = |word: Option<&Word>, default| {
        word.map_or(Ok(default), |word| text(word).parse().or(Err("LIMIT must be a whole number")))
    };
    let span = |ends: &[Word]| Span { from: ends.first().cloned(), to: ends.get(1).cloned() };
    let access = |table, access| name(table).map(|name| Command::Access(name, access));
    Ok(Some(match (&*text(verb).to_ascii_lowercase(), words) {
        ("create", [table]) => Command::Create(name(table)?, None),
        ("create", [table, key, value]) => {
            let types = (KeyType::parse(&text(key))?, ValueType::parse(&text(value))?);
            Command::Create(name(table)?, Some(types))
        }
        ("drop", [table]) => Command::Drop(name(table)?),
        ("tables", []) => Command::Tables,
        ("describe", [table]) => access(table, Access::Describe)?,
        ("get", [table, key]) => access(table, Access::Get(key.clone()))?,
        ("lock", [table, key]) => access(table, Access::Lock(key.clone()))?,
        ("put", [table, key, value]) => access(table, Access::Put(key.clone(), value.clone()))?,
        ("insert", [table, key, value]) => {
            access(table, Access::Insert(key.clone(), value.clone()))?
        }
        ("add", [table, key, amount]) => {
            let amount = text(amount).parse().or(Err("NUMBER must be a whole number"))?;
            access(table, Access::Add(key.clone(), amount))?
        }
        ("del", [table, key]) => access(table, Access::Delete(key.clone()))?,
        ("scan", [table, rest @ ..]) if rest.len() <= 3 => {
            access(table, Access::Scan(span(rest), limit(rest.get(2), usize::MAX)?))?
        }
        ("count", [table, ends @ ..]) if ends.len() <= 2 => {
            access(table, Access::Count(span(ends)))?
        }
        ("clear", [table, ends @ ..]) if ends.len() <= 2 => {
            access(table, Access::Clear(span(ends)))?
        }
        ("push", [queue, message]) => {
            Command::Push { queue: name(queue)?, message: message.clone() }
        }
        (verb @ ("peek" | "failed"), [queue, rest @ ..]) if rest.len() <= 1 => {
            let limit = limit(rest.first(), PEEKED_BY_DEFAULT)?;
            Command::Peek { queue: name(queue)?, is_failed: verb == "failed", limit }
        }
        ("requeue", [queue]) => Command::Requeue(name(queue)?),
        ("pop", [queue, wait @ ..]) if wait.len() <= 1 => {
            let wait = wait.first().map(|wait| units::time(&text(wait)));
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
            let from = from.first().map_or(Ok(0), position)?;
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
