//! Queues and logs, in the shell and in dumps.

use serde_json::json;

use crate::support::*;

#[test]
fn queues_and_logs_are_part_of_transactions_and_come_back_from_a_dump() {
    let source = Cluster::new("tcp");
    let shell = source.shell();
    shell.assert_value("pop jobs", ());
    shell.assert_value("pop jobs 20ms", ());
    shell.ok("push jobs 1; begin; push jobs 2; append events eu,us a; commit; append events eu b");
    shell.ok("begin; push jobs 3; append events eu c");
    shell.assert_value("pop jobs", "1");
    shell.fails("pop jobs 1s", "usage");
    shell.ok("abort; trim events eu 1; create table");
    shell.fails("push table 1", "usage");
    shell.fails("put jobs k v", "usage");
    shell.fails("append events eu,,us a", "usage");

    let target = Cluster::new("shm");
    run(&mut target.command("restore -"), source.run("dump -").ok()).ok();
    for shell in [shell, target.shell()] {
        shell.ok("push jobs 4; append events us d");
        ["1", "2", "4"].into_iter().for_each(|message| shell.assert_value("pop jobs", message));
        shell.fails("play events eu", "trimmed");
        assert_eq!(shell.ask("play events eu 1"), json!({"ok": true, "entries": [[1, "b"]]}));
        assert_eq!(shell.ok("play events us")["entries"], json!([[0, "a"], [1, "d"]]));
    }
    target.assert_sound();
}

on_shm_and_tcp!(the_message_of_a_consumer_that_is_killed_goes_to_another);

fn the_message_of_a_consumer_that_is_killed_goes_to_another(transport: &str) {
    let cluster = Cluster::new(transport);
    let mut doomed = cluster.shell();
    let other = cluster.shell();
    doomed.ok("push jobs 1; push jobs 2; begin");
    doomed.assert_value("pop jobs", "1");
    other.assert_value("pop jobs", "2");
    other.assert_value("pop jobs", ());
    doomed.0.kill();
    other.assert_value("pop jobs 50s", "1");
    cluster.assert_sound();
}
