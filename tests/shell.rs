//! The shell's protocol.

use std::fs::{self, File};
use std::io::{Read, Write};

use serde_json::json;

use crate::support::*;

on_shm_and_tcp!(every_command_gets_its_reply, a_conflict_kills_the_transaction_until_it_is_ended);

fn every_command_gets_its_reply(transport: &str) {
    let cluster = Cluster::new(transport);
    let dialogue = r#"
        tables                          => {"ok":true,"tables":[]}
        create t                        => {"ok":true}
        create t                        => {"ok":true}
        get t a                         => {"ok":true,"value":null}
        put t a 1                       => {"ok":true}
        insert t "b c" "say \"hi\""     => {"ok":true}
        put t {"base64":"/w=="} ""      => {"ok":true}
        put t "" {"json":1}             => {"ok":true}
        lock t "b\u0020c"               => {"ok":true,"value":"say \"hi\""}
        scan t a                        => {"ok":true,"rows":[["a","1"],["b c","say \"hi\""],[{"base64":"/w=="},""]]}
        scan t "" "b c"                 => {"ok":true,"rows":[["","{\"json\":1}"],["a","1"]]}
        scan t a z 1                    => {"ok":true,"rows":[["a","1"]]}
        scan t a z 0                    => {"ok":true,"rows":[]}
        scan t z a                      => {"ok":true,"rows":[]}
        begin                           => {"ok":true}
        del t a                         => {"ok":true}
        put t aa 2                      => {"ok":true}
        scan t a b                      => {"ok":true,"rows":[["aa","2"]]}
        abort                           => {"ok":true}
        begin                           => {"ok":true}
        put t ab 3                      => {"ok":true}
        commit                          => {"ok":true}
        scan t a b                      => {"ok":true,"rows":[["a","1"],["ab","3"]]}
        del t missing                   => {"ok":true}
        tables                          => {"ok":true,"tables":["t"]}
        drop t                          => {"ok":true}
        create t                        => {"ok":true}
        scan t                          => {"ok":true,"rows":[]}"#;
    let (commands, replies): (Vec<_>, Vec<_>) =
        dialogue.lines().filter_map(|line| line.split_once("=> ")).unzip();
    let output = run(&mut cluster.command("shell --json"), commands.join("\r\n\n")).ok();
    assert_eq!(Vec::from_iter(output.lines()), replies);
    cluster.assert_sound();
}

fn a_conflict_kills_the_transaction_until_it_is_ended(transport: &str) {
    let cluster = Cluster::new(transport);
    let (first, second) = (cluster.shell(), cluster.shell());
    first.ok("create t; put t a 0; put t b 0; begin; lock t a");
    for ending in ["abort", "commit"] {
        second.ok("begin; put t b 1");
        for command in ["lock t a", "get t b", "put t b 2", "tables"] {
            second.fails(command, "conflict");
        }
        assert_eq!(second.ask(ending)["ok"], ending == "abort");
        second.assert_value("get t b", "0");
    }
    first.ok("put t a 1; commit; begin; get t a; put t b 1");
    second.ok("put t a 2");
    first.fails("commit", "conflict");
    first.assert_value("get t b", "0");
}

#[test]
fn bad_input_gets_one_typed_reply_and_changes_nothing() {
    let cluster = Cluster::new("shm");
    let shell = cluster.shell();
    let largest = "v".repeat(pandora::MAX_VALUE_BYTES);
    shell.ok(&format!("create t; put t big {largest}; del t big; put t k v"));
    shell.fails("commit", "usage");
    shell.fails("abort", "usage");
    shell.ok("begin; put t l w");
    for line in [
        "frobnicate",
        "get t",
        "put t k v extra",
        "get t \"open",
        "get t \"a\"b",
        "scan t a b -1",
        "get t {\"base64\":\"*\"}",
        "begin",
        "drop t",
        "get {\"base64\":\"/w==\"} k",
    ] {
        shell.fails(line, "usage");
    }
    shell.fails("get missing k", "no_table");
    shell.fails("insert t k other", "exists");
    shell.fails(&format!("put t {} v", "k".repeat(pandora::MAX_KEY_BYTES + 1)), "too_large");
    shell.fails(&format!("put t k {largest}v"), "too_large");
    shell.fails(&largest.repeat(9), "too_large");
    assert_eq!(shell.ok("commit; scan t")["rows"], json!([["k", "v"], ["l", "w"]]));
    shell.fails("drop missing", "no_table");
}

#[test]
fn a_typed_table_can_be_read_but_not_written() {
    let cluster = Cluster::new("shm");
    let (db, shell) = (cluster.db(), cluster.shell());
    let table = db.table::<str, str>("typed").unwrap();
    db.transact(|tx| tx.put(&table, "k", "v")).unwrap();
    shell.assert_value("get typed k", "v");
    for line in ["put typed k w", "insert typed l w", "del typed k"] {
        assert_has(&shell.fails(line, "usage"), "typed table");
    }
}

#[test]
fn control_characters_never_reach_the_terminal() {
    let cluster = Cluster::new("shm");
    let word = r#""a\u001b[2J\u009b\u007f\u202e""#;
    let script = format!(
        "create {word}\nput {word} {word} {word}\nscan {word}\ntables\n\
         drop {word}\nget {word} k\n{word}\n"
    );
    for args in ["shell", "shell --json"] {
        let ended = run(&mut cluster.command(args), &script);
        assert_has(&ended.stdout, word);
        let shown = ended.stdout + &ended.stderr;
        assert!(shown.chars().all(|c| c == '\n' || (' '..='~').contains(&c)), "{shown:?}");
    }
}

#[test]
fn a_script_without_json_fails_if_a_command_did_and_its_open_transaction_is_aborted() {
    let cluster = Cluster::new("shm");
    let script = |text: &str| run(&mut cluster.command("shell"), text);
    assert_eq!(script("create t\nput t k \"a b\"\nbegin\ndel t k").ok(), "ok\n".repeat(4));
    assert_eq!(script("get t k\nget t l\nexit\nnonsense").ok(), "\"a b\"\n(none)\n");
    script("get u k").fails(1, "no_table");
}

#[test]
fn a_terminal_has_editing_history_and_help() {
    let cluster = Cluster::new("shm");
    let pty = nix::pty::openpty(None, None).unwrap();
    let (terminal, line) = (File::from(pty.master), || pty.slave.try_clone().unwrap());
    let mut shell = (cluster.command("shell").stdin(line()).stdout(line()))
        .env("TERM", "xterm")
        .env("XDG_STATE_HOME", cluster.directory.path())
        .spawn()
        .unwrap();

    rustix::io::ioctl_fionbio(&terminal, true).unwrap();
    let type_and_await = |keys: &[u8], text: &str| {
        (&terminal).write_all(keys).unwrap();
        let mut screen = Vec::new();
        eventually(&format!("the terminal shows {text:?}"), || {
            let _ = (&terminal).read_to_end(&mut screen);
            String::from_utf8_lossy(&screen).contains(text)
        });
    };
    type_and_await(b"", "pandora> ");
    // Several lines at once, as if pasted, with an up arrow and a backspace.
    type_and_await(b"create t\rput t k 1\r\x1b[A\x7f2\rhelp\rdel t k", "del t k");
    type_and_await(b"\x03", "pandora> ");
    type_and_await(b"\x04", "");
    eventually("Ctrl-D ends the shell", || shell.try_wait().unwrap().is_some());
    assert!(shell.wait().unwrap().success());
    cluster.shell().assert_value("get t k", "2");
    let history = fs::read_to_string(cluster.directory.path().join("pandora_history")).unwrap();
    assert_has(&history, "put t k 1\nput t k 2\nhelp");
}

#[test]
fn a_full_cluster_refuses_writes_until_space_is_freed_or_a_node_joins() {
    let mut cluster = Cluster::with("shm", 2, "");
    let (shell, value) = (cluster.shell(), "v".repeat(200_000));
    let put = |key: usize| format!("put t {key} {value}");
    shell.ok("create t");
    let stored = (0..1000).find(|&key| shell.ask(&put(key))["ok"] == false).unwrap();
    assert!(stored > 50, "only {stored} values fit");
    shell.ok(&format!("begin; put t small 1; {}", put(stored)));
    shell.fails("commit", "full");
    shell.assert_value("get t small", ());
    shell.assert_value("get t 0", &*value);
    shell.ok(&format!("del t 0; {}", put(stored)));
    shell.fails(&put(stored + 1), "full");

    cluster.add_node();
    cluster.add_node();
    (stored + 1..stored + 40).for_each(|key| drop(shell.ok(&put(key))));
    cluster.assert_sound();
}
