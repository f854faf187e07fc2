//! Queues, logs and expiring tables, in the shell and in dumps.

use std::time::Duration;

use pandora::{Db, Error, Retry};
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

#[test]
fn a_message_that_kills_its_workers_is_set_aside_and_its_batch_goes_on() {
    let open = |db: &Db| db.queue::<u32>("jobs").unwrap().retrying(Retry::times(2));
    if let Some(address) = note_for_this_test() {
        let db = Db::connect(&address).unwrap();
        let (jobs, done) = (open(&db), db.table::<u32, u32>("done").unwrap());
        let work = |tx: &mut pandora::Tx| {
            let batch = tx.pop_many(&jobs, 8)?;
            if batch.contains(&3) {
                signal(std::process::id(), Signal::KILL);
            }
            batch.iter().try_for_each(|job| tx.add(&done, job, 1))
        };
        while db.len(&jobs).unwrap() > 0 {
            db.transact::<_, Error>(work).unwrap();
        }
        return;
    }
    for transport in ["shm", "tcp"] {
        let cluster = Cluster::new(transport);
        let db = cluster.db();
        let jobs = open(&db);
        db.transact(|tx| (0..20).try_for_each(|job| tx.push(&jobs, &job))).unwrap();
        let dies = |_: &u32| !run(&mut this_test(&[], &cluster.address), "").status.success();
        assert_eq!((0..12).take_while(dies).count(), 3);
        assert_eq!(db.peek(&jobs.failed(), 9), Ok(vec![3]));
        let done = db.table::<u32, u32>("done").unwrap();
        let due = (0..20).filter(|&job| job != 3).map(|job| (job, 1));
        assert_eq!(db.transact(|tx| tx.range(&done, ..).collect()), Ok(Vec::from_iter(due)));
    }
}

#[test]
fn deadlines_and_delays_come_back_from_a_dump_and_are_shown_by_the_shell() {
    const HOUR: Duration = Duration::from_secs(3600);
    let source = Cluster::new("shm");
    let db = source.db();
    let holds = db.expiring_table::<str, u32>("holds").unwrap();
    let jobs = db.queue::<str>("jobs").unwrap();
    db.transact(|tx| {
        tx.put_for(&holds, "gone", &1, Duration::ZERO)?;
        tx.put_for(&holds, "live", &2, HOUR)?;
        tx.push_after(&jobs, "later", HOUR)?;
        tx.push(&jobs, "now")
    })
    .unwrap();

    let target = Cluster::new("tcp");
    run(&mut target.command("restore -"), source.run("dump -").ok()).ok();
    assert_eq!(target.run("export holds").ok().lines().skip(1).collect::<Vec<_>>(), ["live,2"]);
    assert_eq!(target.run("status --tables --json").json()["tables"][0]["rows"], 1);
    let shell = Shell::start(&mut target.command("shell --json --typed"));
    let described =
        json!({"ok": true, "kind": "expiring_table", "key_type": "str", "value_type": "u32"});
    assert_eq!(shell.ask("describe holds"), described);
    assert_eq!(shell.ok("snapshot; scan holds")["rows"], json!([["live", 2]]));
    let rows = shell.ok("abort; add holds live 5; put holds new 9; scan holds");
    assert_eq!(rows["rows"], json!([["live", 7], ["new", 9]]));
    assert_eq!(
        [shell.ok("count holds"), shell.ok("count jobs")].map(|it| it["count"].clone()),
        [2, 2]
    );
    assert_eq!(shell.ok("peek jobs")["values"], json!(["now"]));
}
