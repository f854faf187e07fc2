//! What the shell answers, for programs and for people.

use pandora::{Error, ErrorKind};
use serde_json::Value;

use super::command::{HELP, quote};
use crate::bytes;

pub enum Reply {
    Done,
    Value(Option<Vec<u8>>),
    Rows(Vec<(Vec<u8>, Vec<u8>)>),
    Entries(Vec<(u64, Vec<u8>)>),
    Tables(Vec<String>),
    Help,
}

#[derive(Clone)]
pub struct Failure {
    pub kind: ErrorKind,
    pub message: String,
}

impl Failure {
    pub fn usage(message: impl Into<String>) -> Failure {
        Failure { kind: ErrorKind::Usage, message: message.into() }
    }

    pub fn json(&self) -> String {
        let message = Value::from(&*self.message);
        format!(r#"{{"ok":false,"error":"{}","message":{message}}}"#, self.kind.as_str())
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Failure {
        Failure { kind: error.kind(), message: error.to_string() }
    }
}

impl Reply {
    pub fn json(&self) -> String {
        let (field, value): (_, Value) = match self {
            Reply::Done => return r#"{"ok":true}"#.into(),
            Reply::Value(value) => ("value", value.as_deref().map(bytes::to_json).into()),
            Reply::Rows(rows) => {
                ("rows", rows.iter().map(|(k, v)| [bytes::to_json(k), bytes::to_json(v)]).collect())
            }
            Reply::Entries(entries) => (
                "entries",
                entries.iter().map(|(at, it)| [(*at).into(), bytes::to_json(it)]).collect(),
            ),
            Reply::Tables(names) => ("tables", names.clone().into()),
            Reply::Help => ("help", self.text().into()),
        };
        format!(r#"{{"ok":true,"{field}":{value}}}"#)
    }

    pub fn text(&self) -> String {
        let lines: Vec<String> = match self {
            Reply::Done => return "ok".into(),
            Reply::Value(value) => value.iter().map(|value| quote(value)).collect(),
            Reply::Rows(rows) => {
                rows.iter().map(|(key, value)| format!("{} {}", quote(key), quote(value))).collect()
            }
            Reply::Entries(entries) => entries
                .iter()
                .map(|(position, entry)| format!("{position} {}", quote(entry)))
                .collect(),
            Reply::Tables(names) => names.iter().map(|name| quote(name.as_bytes())).collect(),
            Reply::Help => HELP.iter().map(|(form, what)| format!("{form:37}{what}")).collect(),
        };
        if lines.is_empty() { "(none)".into() } else { lines.join("\n") }
    }
}
