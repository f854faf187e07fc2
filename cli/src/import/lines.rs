//! JSON Lines: an object on each line, which has a `key` and a `value`, or else the fields that `--key` names.

use std::io::BufRead;

use anyhow::{Result, ensure};
use pandora::dynamic::{Datum, KeyType, Schema, ValueType};

use super::text::Text;
use super::{Args, Existing, MAX_ROW_BYTES, Progress, Source, Visit};
use crate::args::Usage;
use crate::json;

pub struct Lines<'a> {
    text: &'a Text,
    key: &'a [String],
    schema: Schema,
}

/// What all keys so far, or the same field of each, could be.
#[derive(Clone, PartialEq)]
enum Guess {
    Scalar(&'static str),
    Tuple(Vec<Guess>),
}

impl Guess {
    fn of(key: &Datum<'_>) -> Option<Guess> {
        Some(Guess::Scalar(match *key {
            Datum::Bool(_) => "bool",
            Datum::Unsigned(number) => match number {
                _ if i64::try_from(number).is_ok() => "small",
                _ if u64::try_from(number).is_ok() => "u64",
                _ => "u128",
            },
            Datum::Negative(number) => {
                if i64::try_from(number).is_ok() {
                    "i64"
                } else {
                    "i128"
                }
            }
            Datum::Float(_) => "f64",
            Datum::Text(_) => "str",
            Datum::Bytes(_) => "bytes",
            Datum::List(ref fields) => {
                return fields.iter().map(Guess::of).collect::<Option<_>>().map(Guess::Tuple);
            }
            Datum::Null | Datum::Map(_) | Datum::Extension(..) => return None,
        }))
    }

    /// A type that has both, if there is one.
    fn join(self, other: Guess) -> Option<Guess> {
        // Each has all that come before it.
        const CHAINS: [&[&str]; 5] = [
            &["small", "u64", "u128"],
            &["small", "i64", "i128"],
            &["u64", "i128"],
            &["small", "i64", "f64"],
            &["str", "bytes"],
        ];
        match (self, other) {
            (same, other) if same == other => Some(same),
            (Guess::Tuple(first), Guess::Tuple(second)) if first.len() == second.len() => {
                let fields =
                    first.into_iter().zip(second).map(|(first, second)| first.join(second));
                fields.collect::<Option<_>>().map(Guess::Tuple)
            }
            (Guess::Scalar(first), Guess::Scalar(second)) => {
                let chain = CHAINS.iter().find(|it| it.contains(&first) && it.contains(&second))?;
                chain.iter().rfind(|&&it| it == first || it == second).map(|it| Guess::Scalar(it))
            }
            _ => None,
        }
    }

    fn name(&self) -> String {
        match self {
            Guess::Scalar(name) => name.replace("small", "u64"),
            Guess::Tuple(fields) => {
                format!("({})", Vec::from_iter(fields.iter().map(Guess::name)).join(", "))
            }
        }
    }
}

impl<'a> Lines<'a> {
    /// Reads the whole file for the types that neither the user nor the table has given.
    pub fn plan(
        text: &'a Text,
        args: &'a Args,
        existing: Option<&Existing>,
        progress: &Progress,
    ) -> Result<Lines<'a>> {
        ensure!(args.types.is_empty(), Usage("--type is for CSV; JSON has its own types".into()));
        ensure!(
            !text.head(1024)?.trim_ascii_start().starts_with(b"["),
            "it is one JSON array, not JSON Lines; use `jq -c '.[]' FILE | pandora import TABLE -`"
        );
        let (key_type, value_type) = args.types(existing);
        let schema = Schema::new(&args.table, KeyType::BYTES, ValueType::recorded("_"));
        let mut lines = Lines { text, key: &args.key, schema };
        let (mut keys, mut values) = (None::<Guess>, None::<Option<Guess>>);
        if key_type.is_none() || value_type.is_none() {
            progress.begin("looking at the types");
            lines.each(progress, &mut |offset, key, value| {
                let join = |so_far: Option<Guess>, it| match so_far {
                    Some(so_far) => so_far.join(it),
                    None => Some(it),
                };
                let join_key = |it| join(keys.take(), it);
                keys = Guess::of(key).and_then(join_key);
                if keys.is_none() && key_type.is_none() {
                    let why = format!(
                        "{key} cannot be a key, or not beside those above it; give --key-type"
                    );
                    return Err(text.error_at(offset, why));
                }
                let plain = matches!(value, Datum::Text(_) | Datum::Bytes(_))
                    .then(|| Guess::of(value))
                    .flatten();
                values = Some(match (values.take(), plain) {
                    (Some(None), _) | (_, None) => None,
                    (so_far, Some(plain)) => join(so_far.flatten(), plain),
                });
                Ok(())
            })?;
        }
        let guessed = || KeyType::parse(&keys.map_or("str".into(), |it| it.name())).map_err(Usage);
        let key_type = key_type.map_or_else(guessed, Ok)?;
        let guessed = || ValueType::recorded(&values.flatten().map_or("_".into(), |it| it.name()));
        lines.schema = Schema::new(&args.table, key_type, value_type.unwrap_or_else(guessed));
        Ok(lines)
    }

    fn parse<'l>(&self, line: &'l str) -> Result<(Datum<'l>, Datum<'l>), String> {
        let Datum::Map(mut fields) = json::parse(line)? else {
            return Err(
                "it is not an object; JSON Lines has one on each line, as `jq -c '.[]'` gives"
                    .into(),
            );
        };
        let mut take = |name: &str| {
            let at = fields.iter().position(|(it, _)| *it == Datum::Text(name.into()));
            let missing = || format!("it has no field {name:?}; name the key's fields with --key");
            at.map(|at| fields.remove(at).1).ok_or_else(missing)
        };
        let key = match self.key {
            [] => {
                let row = (take("key")?, take("value")?);
                let extra = |(name, _): &(Datum<'_>, _)| {
                    format!("it has a field {name} beside its key and value; give --key")
                };
                return fields.first().map(extra).map_or(Ok(row), Err);
            }
            [only] => take(only)?,
            names => Datum::List(names.iter().map(|name| take(name)).collect::<Result<_, _>>()?),
        };
        Ok((key, Datum::Map(fields)))
    }
}

impl Source for Lines<'_> {
    fn schema(&self) -> &Schema {
        &self.schema
    }

    fn each(&self, progress: &Progress, visit: &mut Visit<'_>) -> Result<()> {
        let mut input = self.text.reader(self.text.start)?;
        let (mut offset, mut line) = (self.text.start, Vec::new());
        loop {
            let block = input.fill_buf()?;
            let is_last = block.is_empty();
            let end = block.iter().position(|byte| b"\r\n".contains(byte));
            let used = end.map_or(block.len(), |end| end + 1);
            line.extend_from_slice(&block[..used]);
            input.consume(used);
            ensure!(
                line.len() as u64 <= MAX_ROW_BYTES,
                self.text.error_at(offset, "it is too long")
            );
            if end.is_none() && !is_last {
                continue;
            }
            progress.reach(offset)?;
            let is_space = |c: char| c.is_whitespace() || c == '\u{feff}' || c == '\u{1a}';
            let json = str::from_utf8(&line)?.trim_matches(is_space);
            if !json.is_empty() {
                let (key, value) =
                    self.parse(json).map_err(|why| self.text.error_at(offset, why))?;
                visit(offset, &key, &value)?;
            }
            if is_last {
                return Ok(());
            }
            offset += line.len() as u64;
            line.clear();
        }
    }
}
