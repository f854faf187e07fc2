//! What `pandora bench` has for experiments: YCSB, delays, cuts, sweeps, and faults that it has not caused.

use std::fs;

use serde_json::Value;

use crate::bench::{bench, recovered};
use crate::support::*;

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap()
}

#[test]
fn every_mix_of_ycsb_verifies_while_compute_nodes_are_killed() {
    let args =
        "bench ycsb --scale 1000 --duration 400ms --mttf 200ms --sweep mix=a,b,c,d,e,f --json";
    let sweep = run(&mut pandora(args), "").json();
    let kinds = [
        "Read Update",
        "Read Update",
        "Read",
        "Read Insert",
        "Insert Scan",
        "Read ReadModifyWrite",
    ];
    assert_eq!(sweep["points"].as_array().unwrap().len(), kinds.len());
    for (point, kinds) in sweep["points"].as_array().unwrap().iter().zip(kinds) {
        let types = point["summary"]["types"]
            .as_array()
            .unwrap()
            .iter()
            .filter(|kind| kind["committed"] != 0);
        assert_eq!(
            Vec::from_iter(types.map(|kind| kind["name"].as_str().unwrap())).join(" "),
            kinds
        );
        assert_eq!(point["summary"]["verified"], true);
    }
}

on_shm_and_tcp!(a_delay_is_added_to_each_round_trip_twice);

/// These are only lower bounds, which no busy machine can break.
fn a_delay_is_added_to_each_round_trip_twice(transport: &str) {
    let reads = "micro --scale 50 --write-share 0 --keys-per-txn 3 --dependent --coordinators 2 --value-cache off";
    let result = bench(&format!("{reads} --transport {transport} --delay 2ms --duration 500ms"));
    assert!(number(&result["round_trips_per_txn"]) >= 4.0, "{result}");
    assert!(number(&result["latency_us"]["p50"]) >= 0.99 * 4.0 * 4000.0, "{result}");
}

#[test]
fn behind_a_long_delay_even_many_coordinators_save_round_trips_by_caching() {
    let reads = "micro --scale 100 --write-share 0 --keys-per-txn 4 --dependent --compute-nodes 1 --duration 500ms";
    let args =
        format!("bench {reads} --warm-up 500ms --delay 1ms --sweep value-cache=off,on --json");
    let sweep = run(&mut pandora(&args), "").json();
    let [off, on] =
        [0, 1].map(|index| number(&sweep["points"][index]["summary"]["round_trips_per_txn"]));
    assert!(off >= 5.0 && on < 2.5, "{off}, {on}");
}

#[test]
fn a_compute_or_a_memory_node_that_is_cut_off_is_noticed_by_its_silence() {
    for target in ["compute", "memory"] {
        let result = bench(&format!(
            "smallbank --scale 2000 --cut {target}@200ms --cut-for 2500ms --duration 3s"
        ));
        assert_eq!(recovered(&result), [format!("cut {target}")]);
        // A process that hangs up is noticed at once. This is the default of --suspect-after, less one heartbeat.
        assert!(number(&result["faults"][0]["detect_us"]) >= 300e3, "{result}");
    }
}

#[test]
fn a_short_cut_costs_nobody_its_place_and_a_monitor_is_not_needed_to_commit() {
    let cuts = "--cut compute@100ms --cut memory@400ms --cut monitor@700ms --cut-for 200ms --suspect-after 5s";
    let result = bench(&format!("smallbank --scale 2000 {cuts} --duration 1200ms"));
    let faults = result["faults"].as_array().unwrap();
    assert!(
        faults.iter().map(|fault| &fault["kind"]).eq(["compute", "memory", "monitor"].iter()),
        "{result}"
    );
    assert!(recovered(&result).is_empty(), "{result}");
    assert!(number(&faults[1]["longest_stall_us"]) >= 100e3, "{result}");

    let result = bench("smallbank --scale 2000 --cut monitor@200ms --cut-for 1s --duration 1500ms");
    let series = result["series_per_ms"].as_array().unwrap();
    assert!(series[800..1200].iter().any(|commits| commits != 0), "{result}");
}

#[test]
fn a_server_can_be_cut_again_and_a_fault_that_needs_the_leader_waits_for_it() {
    let memory = "--cut memory@100ms --cut memory@300ms --cut memory@500ms --cut memory@700ms";
    let monitor = "--cut monitor@900ms --cut monitor@910ms";
    let rest = "--cut-for 50ms --suspect-after 5s --duration 1200ms";
    let result = bench(&format!("smallbank --scale 2000 {memory} {monitor} {rest}"));
    let times = Vec::from_iter(result["faults"].as_array().unwrap().iter().map(|f| &f["at_ms"]));
    assert_eq!(times.len(), 6, "{result}");
    assert!(number(times[5]) >= number(times[4]) + 49.0, "{result}");
}

#[test]
fn a_fault_that_the_user_causes_is_recorded_and_counts_once_when_runs_are_merged() {
    let mut cluster = Cluster::with("tcp", 3, "");
    let bench = |args: &str| pandora(&format!("bench {args} --cluster {}", cluster.address));
    run(&mut bench("smallbank --phase load --scale 2000"), "").ok();
    let hosts = [(); 2].map(|()| {
        Process::spawn(&mut bench("smallbank --phase run --warm-up 1ms --duration 5s --json"))
    });
    let mut merge = bench("merge --json");
    for host in &hosts {
        host.await_log("committed/s");
    }
    cluster.nodes[0].kill();
    for (index, mut host) in hosts.into_iter().enumerate() {
        let file = cluster.directory.path().join(format!("host{index}.json"));
        fs::write(&file, host.end().ok()).unwrap();
        merge.arg(file);
    }
    let merged = run(&mut merge, "").json();
    let faults = merged["faults"].as_array().unwrap();
    let [fault] = Vec::from_iter(faults.iter().filter(|fault| fault["kind"] == "memory"))[..]
    else {
        panic!("{faults:?}")
    };
    assert_eq!((&fault["action"], &fault["detect_us"]), (&"observed".into(), &Value::Null));
    assert!(number(&fault["total_us"]) > 0.0 && number(&fault["at_ms"]) > 0.0, "{fault}");
    assert_eq!(merged["verified"], true);
}

#[test]
fn a_sweep_gives_a_row_and_a_point_for_each_value() {
    let dir = tempfile::tempdir().unwrap();
    let args = "bench micro --scale 1000 --duration 100ms --sweep zipf=0.9,0 --rounds 2 --csv a.csv --report a.html";
    assert_has(&run(pandora(args).current_dir(&dir), "").ok(), "2 runs, all verified");
    let csv = fs::read_to_string(dir.path().join("a.csv")).unwrap();
    let rows = Vec::from_iter(csv.lines().map(|line| Vec::from_iter(line.split(','))));
    assert_eq!(Vec::from_iter(rows.iter().map(|row| row[0])), ["zipf", "0.9", "0"]);
    assert_eq!((rows[0][1], rows[1].last()), ("committed_per_s", Some(&"true")));
    let page = fs::read_to_string(dir.path().join("a.html")).unwrap();
    assert_has(&page, "Throughput against --zipf");
    assert_has(&page, "Latency against throughput");
    assert_eq!(page.matches("<circle").count(), 2 * 3);
}

#[test]
fn a_sweep_over_sizes_counts_bytes_and_one_that_fails_keeps_its_results() {
    let micro = "bench micro --scale 1000 --duration 100ms --json";
    let sweep = run(&mut pandora(&format!("{micro} --sweep cache=1M")), "").json();
    assert_eq!(number(&sweep["points"][0]["number"]), 1048576.0);

    let ended = run(&mut pandora(&format!("{micro} --sweep memory-nodes=2,1")), "");
    assert_has(&ended.stderr, "2 replicas need 2 memory nodes");
    let sweep: Value = serde_json::from_str(&ended.stdout).unwrap();
    assert_eq!(sweep["points"].as_array().unwrap().len(), 1);
}

#[test]
fn an_experiment_that_makes_no_sense_is_refused_before_any_run() {
    for (args, why) in [
        ("micro --sweep zipf", "expected a flag and its values"),
        ("micro --sweep zipf=0,eleven", "cannot sweep zipf over eleven"),
        ("micro --sweep zipf=0,11", "--zipf must be from 0 to 10"),
        ("micro --sweep zipf=0,1 --zipf 1", "cannot be used multiple times"),
        ("micro --sweep skew=0,1", "unexpected argument '--skew'"),
        ("micro --sweep report=a,b", "cannot be swept"),
        ("tatp --sweep zipf=0,1", "--zipf is only for micro"),
        ("yardstick --sweep scale=10,20", "--sweep is only for"),
        ("micro --csv a.csv", "--sweep"),
        ("micro --mix a", "--mix is only for ycsb"),
        ("ycsb --mix g", "from a to f"),
        ("micro --delay 1s", "--delay must be at most"),
        ("micro --cut archive@1s", "expected compute, memory or monitor"),
        ("micro --cut memory@1s --transport shm", "needs --transport tcp"),
        ("micro --cut memory@1s --cluster 127.0.0.1:1", "cause the fault yourself"),
    ] {
        let ended = run(&mut pandora(&format!("bench {args}")), "");
        assert!(!ended.stderr.contains("loaded"), "{args}");
        ended.fails(2, why);
    }
}
