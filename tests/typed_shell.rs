//! The shell on tables, queues and logs that have types.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::support::*;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct User {
    name: String,
    age: Option<u8>,
    scores: BTreeMap<i8, f32>,
    wide: u128,
}

fn typed_shell(cluster: &Cluster) -> Shell {
    Shell::start(&mut cluster.command("shell --json --typed"))
}

#[test]
fn every_command_gets_its_reply() {
    let cluster = Cluster::new("shm");
    let dialogue = r#"
        create logins "(u32, u32)" str  => {"ok":true}
        create logins (u32,u32) String  => {"ok":true}
        describe logins                 => {"ok":true,"kind":"table","key_type":"(u32, u32)","value_type":"str"}
        put logins [7,3] "web"          => {"ok":true}
        put logins [7, 10] app          => {"ok":true}
        insert logins [8,0] "a b"       => {"ok":true}
        scan logins [7] [8]             => {"ok":true,"rows":[[[7,3],"web"],[[7,10],"app"]]}
        scan logins "" [9] 1            => {"ok":true,"rows":[[[7,3],"web"]]}
        count logins                    => {"ok":true,"count":3}
        begin                           => {"ok":true}
        clear logins [7] [8]            => {"ok":true}
        count logins                    => {"ok":true,"count":1}
        abort                           => {"ok":true}
        snapshot                        => {"ok":true}
        count logins [7,4]              => {"ok":true,"count":2}
        get logins [8,0]                => {"ok":true,"value":"a b"}
        commit                          => {"ok":true}
        clear logins [7,4]              => {"ok":true}
        scan logins                     => {"ok":true,"rows":[[[7,3],"web"]]}
        create hits str i64             => {"ok":true}
        add hits home 5                 => {"ok":true}
        add hits home -7                => {"ok":true}
        lock hits home                  => {"ok":true,"value":-2}
        push jobs one                   => {"ok":true}
        push jobs two                   => {"ok":true}
        describe jobs                   => {"ok":true,"kind":"queue","key_type":null,"value_type":"bytes"}
        peek jobs 1                     => {"ok":true,"values":["one"]}
        count jobs                      => {"ok":true,"count":2}
        failed jobs                     => {"ok":true,"values":[]}
        requeue jobs                    => {"ok":true,"count":0}"#;
    let (commands, replies): (Vec<_>, Vec<_>) =
        dialogue.lines().filter_map(|line| line.split_once("=> ")).unzip();
    let output = run(&mut cluster.command("shell --json --typed"), commands.join("\n")).ok();
    assert_eq!(Vec::from_iter(output.lines()), replies);

    let shell = typed_shell(&cluster);
    for (line, message) in [
        ("get logins 7", r#"bad key for table "logins": 7 is not of the type"#),
        ("put logins [7,-1] x", "-1 is not of the type u32"),
        ("put hits home 1.5", r#"bad value for table "hits""#),
        ("add logins [7,3] 1", r#"table "logins", key [7,3]: cannot add to a value"#),
        ("create hits str u8", r#""hits" exists, and is a table from str to i64"#),
        ("create other User u8", "not a type of keys"),
        ("clear jobs", r#""jobs" is a queue of bytes, not a table"#),
        ("peek hits", "not a queue"),
    ] {
        assert_has(&shell.fails(line, "usage"), message);
    }
    assert_has(&shell.fails("insert logins [7,3] x", "exists"), "[7,3]");
    shell.fails("peek nothing", "no_table");
    shell.assert_value("get hits home", -2);
}

#[test]
fn a_programs_row_is_shown_written_back_and_corrected() {
    let cluster = Cluster::new("shm");
    let (db, shell) = (cluster.db(), typed_shell(&cluster));
    let users = db.table::<u64, User>("users").unwrap();
    let ada = User { name: "Ada".into(), age: None, scores: [(-1, 0.1)].into(), wide: u128::MAX };
    db.transact(|tx| tx.put(&users, &8, &ada)).unwrap();
    let mut shown = shell.ok("get users 8")["value"].take();
    shell.ok(&format!("put users 9 {shown}"));
    shown["age"] = json!(36);
    shell.ok(&format!("put users 8 {shown}"));
    assert_has(&shell.fails("put users 8 Ada", "usage"), "is not JSON");
    let stored = db.transact(|tx| tx.get_many([users.key(&8), users.key(&9)])).unwrap();
    assert_eq!(stored, [Some(User { age: Some(36), ..ada.clone() }), Some(ada)]);

    let untyped = run(&mut cluster.command("shell"), "get users 8\nget users 9\n");
    assert_eq!(untyped.stderr.matches("pass --typed").count(), 1);
    assert_eq!(untyped.ok(), "(none)\n(none)\n");
    assert_has(&cluster.shell().fails("clear users", "usage"), "pass --typed");
}

#[test]
fn failed_messages_are_shown_and_moved_back() {
    let cluster = Cluster::new("shm");
    let (db, shell) = (cluster.db(), typed_shell(&cluster));
    let jobs = db.queue::<(u8, bool)>("jobs").unwrap();
    shell.ok("push jobs [1,true]");
    assert_has(&shell.fails("push jobs [1]", "usage"), r#"queue "jobs""#);
    for _ in 0..3 {
        db.step(&jobs, Duration::ZERO, |_, _| Err::<(), _>(pandora::Error::Exists)).unwrap_err();
    }
    assert_eq!(shell.ok("failed jobs")["values"], json!([[1, true]]));
    assert_eq!(shell.ok("count jobs")["count"], 0);
    assert_eq!(shell.ok("requeue jobs")["count"], 1);
    shell.assert_value("pop jobs", json!([1, true]));

    db.log::<u64>("events").unwrap();
    assert_eq!(shell.ok("append events red 5; play events red")["entries"], json!([[0, 5]]));
}

#[test]
fn a_table_that_no_transaction_could_hold_is_counted_and_cleared() {
    let cluster = Cluster::new("shm");
    let (db, shell) = (cluster.db(), typed_shell(&cluster));
    let table = db.table::<u32, [u8]>("large").unwrap();
    for key in 0..300 {
        db.transact(|tx| tx.put(&table, &key, &[1; 50_000])).unwrap();
    }
    assert_eq!(shell.ok("count large")["count"], 300);
    assert_eq!(shell.ok("clear large 1; count large")["count"], 1);
}

#[test]
fn the_documented_encodings_are_those_that_are_stored() {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/encodings.md");
    let manual = std::fs::read_to_string(path).unwrap();
    let cluster = Cluster::new("shm");
    let (db, shell) = (cluster.db(), typed_shell(&cluster));
    let (mut is_key, mut vectors) = (true, 0);
    for line in manual.lines() {
        is_key &= line != "## Values";
        let ["| ", name, " | ", shown, " | ", hex, " |"] = Vec::from_iter(line.split('`'))[..]
        else {
            continue;
        };
        let bytes = Vec::from_iter(hex.split(' ').map(|it| u8::from_str_radix(it, 16).unwrap()));
        let (types, row) = match is_key {
            true => (format!("{name:?} str"), format!("{shown},\"\"")),
            false => (format!("str {name:?}"), format!("\"\",{shown}")),
        };
        let words = if is_key { format!("{shown} \"\"") } else { format!("\"\" {shown}") };
        assert_eq!(shell.ask(&format!("create t {types}"))["ok"], true, "{line}");
        shell.ok(&format!("put t {words}"));
        let table = db.open_raw_table("t").unwrap();
        let (key, value) = db.transact(|tx| tx.range(&table, ..).next().unwrap()).unwrap();
        assert_eq!(if is_key { key } else { value }, bytes, "{line}");
        let expected: serde_json::Value = serde_json::from_str(&format!("[[{row}]]")).unwrap();
        assert_eq!(shell.ok("scan t")["rows"], expected, "{line}");
        shell.ok("drop t");
        vectors += 1;
    }
    assert!(vectors > 20);
}
