//! What the shell answers, for programs and for people.

use pandora::dynamic::{Kind, Schema};
use pandora::{Error, ErrorKind};
use serde_json::Value;

use super::command::HELP;
use super::words::Shown;
use crate::output::printable;

pub enum Reply {
    Done,
    Value(Option<Shown>),
    Values(Vec<Shown>),
    Rows(Vec<(Shown, Shown)>),
    Entries(Vec<(u64, Shown)>),
    Count(u64),
    Description(Schema),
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
        let (field, value) = match self {
            Reply::Done => return r#"{"ok":true}"#.into(),
            Reply::Value(value) => ("value", value.as_ref().map_or("null".into(), Shown::json)),
            Reply::Values(values) => ("values", array(values.iter().map(Shown::json))),
            Reply::Rows(rows) => {
                ("rows", array(rows.iter().map(|(key, value)| array([key.json(), value.json()]))))
            }
            Reply::Entries(entries) => (
                "entries",
                array(entries.iter().map(|(at, it)| array([at.to_string(), it.json()]))),
            ),
            Reply::Count(count) => ("count", count.to_string()),
            Reply::Description(schema) => {
                let key = Value::from((schema.kind == Kind::Table).then(|| schema.key_type()));
                let (kind, value) = (schema.kind_name(), Value::from(&*schema.info.value_type));
                return format!(
                    r#"{{"ok":true,"kind":"{kind}","key_type":{key},"value_type":{value}}}"#
                );
            }
            Reply::Tables(names) => ("tables", Value::from(names.clone()).to_string()),
            Reply::Help => ("help", Value::from(self.text(false)).to_string()),
        };
        format!(r#"{{"ok":true,"{field}":{value}}}"#)
    }

    pub fn text(&self, is_typed: bool) -> String {
        let show = |shown: &Shown| shown.text(is_typed);
        let lines: Vec<String> = match self {
            Reply::Done => return "ok".into(),
            Reply::Value(value) => value.iter().map(show).collect(),
            Reply::Values(values) => values.iter().map(show).collect(),
            Reply::Rows(rows) => {
                rows.iter().map(|(key, value)| format!("{} {}", show(key), show(value))).collect()
            }
            Reply::Entries(entries) => {
                entries.iter().map(|(at, entry)| format!("{at} {}", show(entry))).collect()
            }
            Reply::Count(count) => return count.to_string(),
            Reply::Description(schema) => return printable(&schema.to_string()),
            Reply::Tables(names) => {
                names.iter().map(|name| show(&Shown::Plain(name.clone().into()))).collect()
            }
            Reply::Help => HELP.iter().map(|(form, what)| format!("{form:37}{what}")).collect(),
        };
        if lines.is_empty() { "(none)".into() } else { lines.join("\n") }
    }
}

fn array(items: impl IntoIterator<Item = String>) -> String {
    format!("[{}]", Vec::from_iter(items).join(","))
}
