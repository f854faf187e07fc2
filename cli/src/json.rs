//! Keys and values as JSON. What JSON lacks is an object with one field, a *tag*:
//!
//! ```text
//! {"base64":"/wA="}    {"float":"NaN"}    {"map":[[1,"one"]]}    {"ext":[5,"/wA="]}
//! ```

use std::borrow::Cow;
use std::collections::HashSet;
use std::fmt::{self, Write};

use base64::prelude::{BASE64_STANDARD, Engine};
use pandora::dynamic::{Datum, Type, ValueType};
use serde::Deserialize;
use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use crate::output::is_unprintable;

const TAGS: [&str; 4] = ["base64", "float", "map", "ext"];
pub const ROOMY: &str = "a string takes any write";

/// Reads one value. Numbers keep all their digits.
pub fn parse(text: &str) -> Result<Datum<'_>, String> {
    read(from_str(text)?, Datum::MAX_DEPTH)
}

/// The same, but text that does not begin as JSON does is a string.
pub fn parse_or_text(text: &str) -> Result<Datum<'_>, String> {
    match parse(text) {
        Err(_) if !text.starts_with(['{', '[', '"']) => Ok(Datum::Text(text.into())),
        parsed => parsed,
    }
}

fn from_str<'a, T: Deserialize<'a>>(text: &'a str) -> Result<T, String> {
    serde_json::from_str(text).map_err(|error| {
        format!("bad JSON: {}", error.to_string().replace(" at line 1 column ", " at column "))
    })
}

fn read(raw: &RawValue, depth: usize) -> Result<Datum<'_>, String> {
    let text = raw.get();
    let depth = depth.checked_sub(1).ok_or("it is nested too deeply")?;
    let too_large = || format!("the number {text:.80} is too large; write it as a string");
    Ok(match text.as_bytes()[0] {
        b'n' => Datum::Null,
        b't' | b'f' => Datum::Bool(text == "true"),
        b'"' => Datum::Text(from_str::<Name<'_>>(text)?.0),
        b'[' => {
            let items = from_str::<Vec<&RawValue>>(text)?.into_iter();
            Datum::List(items.map(|item| read(item, depth)).collect::<Result<_, _>>()?)
        }
        b'{' => read_object(from_str::<Fields<'_>>(text)?.0, depth)?,
        _ if text.contains(['.', 'e', 'E']) => {
            Datum::Float(text.parse().ok().filter(|it: &f64| it.is_finite()).ok_or_else(too_large)?)
        }
        b'-' => Datum::integer(text.parse().map_err(|_| too_large())?),
        _ => Datum::Unsigned(text.parse().map_err(|_| too_large())?),
    })
}

fn read_object<'a>(
    fields: Vec<(Name<'a>, &'a RawValue)>,
    depth: usize,
) -> Result<Datum<'a>, String> {
    let decode = |text: Name<'_>| {
        BASE64_STANDARD.decode(&*text.0).map_err(|error| format!("bad base64: {error}"))
    };
    if let [(Name(tag), body)] = &fields[..] {
        let body: &'a str = body.get();
        match &**tag {
            "base64" => return Ok(Datum::Bytes(decode(from_str(body)?)?.into())),
            "float" => {
                let number = from_str::<Name<'_>>(body)?.0.parse();
                return number.map(Datum::Float).or(Err("a float is NaN, inf or -inf".into()));
            }
            "ext" => {
                let (number, bytes) = from_str(body)?;
                return Ok(Datum::Extension(number, decode(bytes)?.into()));
            }
            "map" => {
                let entries = from_str::<Vec<(&RawValue, &RawValue)>>(body)?.into_iter();
                let entry = |(key, value)| Ok((read(key, depth)?, read(value, depth)?));
                return entries.map(entry).collect::<Result<_, _>>().map(Datum::Map);
            }
            _ => {}
        }
    }
    if let Some(name) = repeated(fields.iter().map(|(name, _)| &*name.0)) {
        return Err(format!("the field {name:?} is given twice"));
    }
    let field = |(Name(name), value)| Ok((Datum::Text(name), read(value, depth)?));
    fields.into_iter().map(field).collect::<Result<_, _>>().map(Datum::Map)
}

/// The first name that is the same as an earlier one.
pub fn repeated<'a>(mut names: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let mut seen = HashSet::new();
    names.find(|name| !seen.insert(*name))
}

/// A string, which is copied only if it has an escape.
#[derive(Deserialize)]
struct Name<'a>(#[serde(borrow)] Cow<'a, str>);

/// The fields of an object, in their order.
struct Fields<'a>(Vec<(Name<'a>, &'a RawValue)>);

impl<'a> Deserialize<'a> for Fields<'a> {
    fn deserialize<D: Deserializer<'a>>(from: D) -> Result<Self, D::Error> {
        from.deserialize_map(Fields(Vec::new()))
    }
}

impl<'a> Visitor<'a> for Fields<'a> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'a>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(field) = map.next_entry()? {
            self.0.push(field);
        }
        Ok(self)
    }
}

/// Adds `datum` to `out`, on one line that is safe to show on a terminal.
pub fn write(datum: &Datum<'_>, out: &mut String) {
    match datum {
        Datum::Null => out.push_str("null"),
        Datum::Bool(truth) => out.push_str(if *truth { "true" } else { "false" }),
        Datum::Unsigned(number) => out.push_str(itoa::Buffer::new().format(*number)),
        Datum::Negative(number) => out.push_str(itoa::Buffer::new().format(*number)),
        Datum::Float(number) if number.is_finite() => write!(out, "{number:?}").expect(ROOMY),
        Datum::Float(number) => {
            let sign = if number.is_sign_negative() { "-" } else { "" };
            write!(out, r#"{{"float":"{sign}{}"}}"#, number.abs()).expect(ROOMY);
        }
        Datum::Text(text) => write_text(text, out),
        Datum::Bytes(bytes) => {
            write!(out, r#"{{"base64":"{}"}}"#, BASE64_STANDARD.encode(bytes)).expect(ROOMY);
        }
        Datum::Extension(number, bytes) => {
            write!(out, r#"{{"ext":[{number},"{}"]}}"#, BASE64_STANDARD.encode(bytes))
                .expect(ROOMY);
        }
        Datum::List(items) => write_each(items, ["[", "]"], out, write),
        Datum::Map(entries) if is_object(entries) => {
            write_each(entries, ["{", "}"], out, |entry, out| write_pair(entry, ':', out));
        }
        Datum::Map(entries) => write_each(entries, [r#"{"map":["#, "]}"], out, |entry, out| {
            out.push('[');
            write_pair(entry, ',', out);
            out.push(']');
        }),
    }
}

pub fn to_string(datum: &Datum<'_>) -> String {
    let mut text = String::new();
    write(datum, &mut text);
    text
}

fn is_object(entries: &[(Datum<'_>, Datum<'_>)]) -> bool {
    let is_name = |key: &Datum<'_>| match key {
        Datum::Text(name) => entries.len() > 1 || !TAGS.contains(&&**name),
        _ => false,
    };
    entries.iter().all(|(key, _)| is_name(key))
}

fn write_pair((key, value): &(Datum<'_>, Datum<'_>), between: char, out: &mut String) {
    write(key, out);
    out.push(between);
    write(value, out);
}

fn write_each<T>(items: &[T], ends: [&str; 2], out: &mut String, write: impl Fn(&T, &mut String)) {
    out.push_str(ends[0]);
    for (at, item) in items.iter().enumerate() {
        out.push_str(if at > 0 { "," } else { "" });
        write(item, out);
    }
    out.push_str(ends[1]);
}

fn write_text(text: &str, out: &mut String) {
    out.push('"');
    for c in text.chars() {
        match c {
            '"' | '\\' => out.extend(['\\', c]),
            '\n' => out.push_str("\\n"),
            c if is_unprintable(c) => write!(out, "\\u{:04x}", u32::from(c)).expect(ROOMY),
            c => out.push(c),
        }
    }
    out.push('"');
}

/// A key as it is shown. Its type says where it has bytes, so those can be a string if they are UTF-8.
pub fn shown_key(key: Datum<'_>) -> Datum<'_> {
    match key {
        Datum::Bytes(bytes) => match str::from_utf8(&bytes) {
            Ok(text) => Datum::Text(text.to_owned().into()),
            Err(_) => Datum::Bytes(bytes),
        },
        Datum::List(fields) => Datum::List(fields.into_iter().map(shown_key).collect()),
        key => key,
    }
}

/// The same for a value.
pub fn shown_value<'a>(value_type: &ValueType, value: Datum<'a>) -> Datum<'a> {
    if *value_type.shape() == Type::Bytes { shown_key(value) } else { value }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_shown_reads_back_the_same() {
        for text in [
            r#"[null,true,0,-1,0.1,-0.0,1e300,"a\"\\\n\u001b\u202eé"]"#,
            "[340282366920938463463374607431768211455,-170141183460469231731687303715884105728]",
            r#"{"z":{"base64":"/wA="},"a":[{"float":"NaN"},{"float":"-NaN"},{"float":"-inf"}]}"#,
            r#"[{"map":[[1,{}],[[2],{"ext":[-5,"AA=="]}]]},{"map":[["base64","not bytes"]]}]"#,
            r#"{"map":1,"float":2}"#,
        ] {
            assert_eq!(to_string(&parse(text).unwrap()), text);
        }
    }

    #[test]
    fn what_would_be_changed_is_refused() {
        let (deep, wide) = ("[".repeat(1100) + &"]".repeat(1100), "9".repeat(40));
        for text in [&deep, &wide, "1e999", r#"{"a":1,"a":2}"#, r#"{"base64":1}"#, "01", "1 2", ""]
        {
            assert!(parse(text).is_err(), "{text:.40}");
        }
    }
}
