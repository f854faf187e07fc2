use std::io::Write;
use std::process::Command;

use serde_json::{Value, json};

use super::Process;

/// A `pandora shell --json`, driven one command at a time.
pub struct Shell(pub Process);

impl Shell {
    pub fn start(command: &mut Command) -> Shell {
        Shell(Process::spawn(command))
    }

    #[track_caller]
    pub fn ask(&self, line: &str) -> Value {
        self.0.stdin.as_ref().unwrap().write_all(format!("{line}\n").as_bytes()).unwrap();
        serde_json::from_str(&self.0.line()).unwrap()
    }

    /// Runs commands, separated by semicolons, that must all succeed. Returns the last reply.
    #[track_caller]
    pub fn ok(&self, lines: &str) -> Value {
        let mut reply = Value::Null;
        for line in lines.split(';') {
            reply = self.ask(line);
            assert_eq!(reply["ok"], true, "{line:.100}: {reply}");
        }
        reply
    }

    #[track_caller]
    pub fn assert_value(&self, line: &str, value: impl Into<Value>) {
        assert_eq!(self.ask(line), json!({"ok": true, "value": value.into()}), "{line}");
    }

    /// Returns the failure's message.
    #[track_caller]
    pub fn fails(&self, line: &str, kind: &str) -> String {
        let reply = self.ask(line);
        assert!(reply["ok"] == false && reply["error"] == kind, "{line:.100}: {reply}");
        reply["message"].as_str().unwrap().to_owned()
    }
}
