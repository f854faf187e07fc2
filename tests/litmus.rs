//! `pandora litmus`, and that it can fail.

use std::fs;

use crate::support::*;

on_shm_and_tcp!(real_kills_and_pauses_break_no_promise, real_total_losses_break_no_promise);

fn real_total_losses_break_no_promise(transport: &str) {
    let args = format!("litmus --transport {transport} --memory 128MiB --total-losses 4 --json");
    let report = run(&mut pandora(&args), "").json();
    assert!(report["verified"] == true && report["total_losses"] == 4, "{report}");
}

fn real_kills_and_pauses_break_no_promise(transport: &str) {
    let directory = tempfile::tempdir().unwrap();
    let args = format!(
        "litmus --transport {transport} --memory 128MiB --faults 60 --history h.edn --json"
    );
    let report = run(pandora(&args).current_dir(&directory), "").json();
    let count = |field: &str| report[field].as_u64().unwrap();
    assert_eq!(report["verified"], true);
    assert!(count("kills") > 0 && count("pauses") > 0 && count("kills") + count("pauses") >= 60);
    let tests = report["tests"].as_object().unwrap();
    assert!(tests.values().any(|test| test["commits"].as_u64() > Some(0)), "{report}");
    let history = fs::read_to_string(directory.path().join("h.edn")).unwrap();
    assert_eq!(history.lines().count() as u64, 2 * count("history_transactions"));
}

#[test]
fn a_running_cluster_is_left_without_the_tables() {
    let cluster = Cluster::new("tcp");
    let report = cluster.run(&format!("litmus --cluster {} --faults 5", cluster.address)).ok();
    assert_has(&report, "violations  0");
    assert!(cluster.db().tables().unwrap().is_empty());
}

#[test]
fn a_variable_changed_behind_the_tests_back_is_a_violation() {
    let cluster = Cluster::new("tcp");
    let args = format!("litmus direct-write --cluster {} --duration 1h", cluster.address);
    let (mut litmus, db) = (Process::spawn(&mut pandora(&args)), cluster.db());
    eventually("a variable is deleted", || {
        let tables = db.tables().unwrap();
        tables.iter().filter(|table| table.name.ends_with("-variables")).any(|table| {
            let table = db.open_table::<(String, u64, u64), u64>(&table.name).unwrap();
            // Workers may still overwrite the latest groups, but never come back to the first.
            let spoiled = db.transact(|tx| {
                let rows = tx.range(&table, ..).limit(200).collect::<Result<Vec<_>, _>>()?;
                if rows.len() == 200 {
                    tx.delete(&table, &rows[0].0).map(|()| true)
                } else {
                    Ok(false)
                }
            });
            spoiled.unwrap()
        })
    });
    litmus.signal(Signal::INT);
    litmus.end().fails(1, "it should hold that all variables are equal");
}

#[test]
fn journals_are_merged_and_judged_against_the_cluster() {
    let cluster = Cluster::new("tcp");
    let worker =
        |id| cluster.command(&format!("litmus-worker list-append --id {id} --journal {id}.jsonl"));
    for mut worker in [1, 2].map(|id| Process::spawn(&mut worker(id))) {
        (0..10).for_each(|_| drop(worker.line()));
        worker.kill();
    }
    let check = format!("litmus-check 1.jsonl 2.jsonl --cluster {}", cluster.address);
    assert!(cluster.run(&check).json()["committed"].as_u64() >= Some(80));
    cluster.db().drop_table("litmus-lists").unwrap();
    cluster.run(&check).fails(1, "is gone");
}
