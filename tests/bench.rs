//! `pandora bench`, at scales that take a second or two.

use std::collections::BTreeSet;

use serde_json::Value;

use crate::support::*;

const WORKLOADS: [&str; 6] = [
    "smallbank --scale 2000",
    "tatp --scale 1000",
    "tpcc --scale 2 --shrink 100",
    "micro --scale 2000 --zipf 0.9",
    "queue --scale 200 --batch 3",
    "log --scale 16",
];

pub fn bench(args: &str) -> Value {
    let result = run(&mut pandora(&format!("bench {args} --json")), "").json();
    let verdict = if args.starts_with("verbs") { Value::Null } else { true.into() };
    assert_eq!(result["verified"], verdict, "{args}");
    assert!(result["committed_per_s"].as_f64().unwrap() > 0.0, "{args}");
    result
}

/// The action and the victim of each fault that the monitors recovered from.
pub fn recovered(result: &Value) -> Vec<String> {
    let faults = result["faults"].as_array().unwrap().iter().filter(|f| f["total_us"].is_u64());
    let label = |fault: &Value| {
        let us = |phase: &str| fault[phase].as_u64().unwrap();
        let phases = ["detect_us", "fence_us", "replay_us", "notify_us"].map(us);
        assert_eq!(phases.iter().sum::<u64>(), us("total_us"), "{fault}");
        assert!(us("longest_stall_us") > 0, "{fault}");
        format!("{} {}", fault["action"], fault["kind"]).replace('"', "")
    };
    faults.map(label).collect()
}

on_shm_and_tcp!(
    each_workload_verifies_after_a_compute_and_a_memory_node_are_killed,
    frequent_kills_and_pauses_lose_nothing,
    at_a_fixed_rate_a_pause_counts_against_all_that_fell_due_in_it,
    the_bare_limit_is_measured_for_smallbank_and_for_a_profile,
    each_workload_verifies_from_the_archive_after_everything_is_killed,
);

fn each_workload_verifies_after_a_compute_and_a_memory_node_are_killed(transport: &str) {
    for workload in WORKLOADS {
        let faults = "--kill compute@200ms --kill memory@500ms";
        let result =
            bench(&format!("{workload} --transport {transport} --duration 800ms {faults}"));
        assert_eq!(recovered(&result), ["kill compute", "kill memory"]);
    }
}

fn each_workload_verifies_from_the_archive_after_everything_is_killed(transport: &str) {
    for (workload, sync) in WORKLOADS.into_iter().zip(["--sync", "", "", "--sync", "--sync", ""]) {
        let dir = tempfile::tempdir().unwrap();
        let faults = "--kill archive@100ms --kill all@700ms --restart --duration 1s";
        let dir = dir.path().display();
        let result =
            bench(&format!("{workload} --transport {transport} --dir {dir} {sync} {faults}"));
        let kinds = result["faults"].as_array().unwrap().iter().map(|fault| &fault["kind"]);
        assert!(kinds.eq(["archive", "all"].iter()), "{result}");
        assert!(result["archive"].is_object(), "{result}");
    }
}

#[test]
fn every_process_of_a_crowd_commits_and_rests() {
    for writes in ["own", "new", "shared"] {
        let crowd = "crowd --transport tcp --compute-nodes 5 --rest 50ms --duration 1s";
        let result = bench(&format!("{crowd} --writes {writes}"));
        let shares = result["committed_by_compute_node"].as_array().unwrap();
        let shares = Vec::from_iter(shares.iter().map(|share| share.as_u64().unwrap()));
        assert_eq!(shares.len(), 5);
        assert_eq!(result["committed"], shares.iter().sum::<u64>());
        assert!(shares.iter().all(|share| (1..=21).contains(share)), "{shares:?}");
    }
}

#[test]
fn an_archive_that_comes_back_as_the_run_ends_is_reported() {
    let dir = tempfile::tempdir().unwrap();
    let faults = "--kill all@299ms --warm-up 0 --duration 300ms";
    let result = bench(&format!("{} --dir {} {faults}", WORKLOADS[0], dir.path().display()));
    assert!(result["archive"].is_object(), "{result}");
}

fn frequent_kills_and_pauses_lose_nothing(transport: &str) {
    let faults = "--mttf 100ms --mttf-pauses --pause-for 150ms --threads 2 --coordinators 4";
    let result = bench(&format!("{} --transport {transport} --duration 1s {faults}", WORKLOADS[0]));
    assert_eq!(result["faults"].as_array().unwrap().len(), 10);
    assert!(recovered(&result).len() >= 5);
}

fn at_a_fixed_rate_a_pause_counts_against_all_that_fell_due_in_it(transport: &str) {
    let load = "--rate 1000 --compute-nodes 1 --coordinators 4 --warm-up 0 --duration 2s";
    let pause = "--pause compute@200ms --pause-for 400ms --suspect-after 5s";
    let result = bench(&format!("{} --transport {transport} {load} {pause}", WORKLOADS[0]));
    assert!(result["committed"].as_u64().unwrap() <= 2100, "{}", result["committed"]);
    // Four coordinators that each waited for their answer would have four long latencies in all.
    assert!(result["latency_us"]["p99"].as_f64().unwrap() > 300e3, "{}", result["latency_us"]);
}

#[test]
fn a_series_reports_its_median_run_on_a_page_that_says_where_it_came_from() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("report.html");
    let args = format!("{} --duration 200ms --rounds 3 --report {}", WORKLOADS[1], path.display());
    let result = bench(&args);
    let rounds = result["rounds"].as_array().unwrap().iter();
    let mut rates = Vec::from_iter(rounds.map(|round| round["committed_per_s"].as_f64().unwrap()));
    rates.sort_by(f64::total_cmp);
    assert_eq!((rates.len(), result["committed_per_s"].as_f64()), (3, Some(rates[1])));
    assert!((0.5..0.9).contains(&(result["hits_per_s"].as_f64().unwrap() / rates[1])));

    let html = std::fs::read_to_string(path).unwrap();
    for part in [&args, env!("CARGO_PKG_VERSION"), "hits/s", "<td>median", "<dt>p99.9</dt>"] {
        assert_has(&html, part);
    }
    assert_eq!(html.matches("data:text/csv").count(), html.matches("<svg").count());
}

fn the_bare_limit_is_measured_for_smallbank_and_for_a_profile(transport: &str) {
    let briefly = format!("--transport {transport} --duration 500ms");
    let limit = bench(&format!("verbs {briefly}"));
    assert_eq!(limit["types"][1]["verbs_per_txn"], 17.0);

    let (directory, tatp) =
        (tempfile::tempdir().unwrap(), bench(&format!("{} {briefly}", WORKLOADS[1])));
    let path = directory.path().join("tatp.json");
    std::fs::write(&path, tatp.to_string()).unwrap();
    let limit = bench(&format!("verbs {briefly} --profile {}", path.display()));
    let ratio = limit["verbs_per_txn"].as_f64().unwrap() / tatp["verbs_per_txn"].as_f64().unwrap();
    assert!((0.8..1.25).contains(&ratio), "{ratio}");
}

#[test]
fn without_the_ledger_in_transactions_a_memory_node_and_the_monitor_can_die() {
    let faults = "--kill memory@100ms --kill monitor@600ms --restart";
    let result = bench(&format!("{} --duration 1s {faults}", WORKLOADS[0]));
    assert_eq!(recovered(&result), ["kill memory", "kill monitor"]);
}

#[test]
fn a_process_that_is_paused_for_long_is_evicted_and_comes_back() {
    let faults = "--transport tcp --pause compute@100ms --suspect-after 700ms";
    let result = bench(&format!("{} --duration 2s {faults}", WORKLOADS[0]));
    assert_eq!(recovered(&result), ["pause compute"]);
}

#[test]
fn every_memory_node_is_replaced_under_load() {
    for how in ["kill", "drain"] {
        let flags = format!("--memory 64MiB --duration 100ms --replace-memory {how}");
        let result = bench(&format!("{} {flags}", WORKLOADS[0]));
        assert_eq!(result["faults"].as_array().unwrap().len(), 3);
    }
}

#[test]
fn hosts_load_run_and_merge_separately_and_a_theft_fails_the_merge() {
    let (cluster, directory) = (Cluster::new("shm"), tempfile::tempdir().unwrap());
    let command =
        |args: &str| cluster.command(&format!("bench {args} --cluster {}", cluster.address));
    run(&mut command("smallbank --phase run"), "").fails(1, "--phase load");
    assert!(cluster.db().tables().unwrap().is_empty());
    run(&mut command("smallbank --phase load --scale 1000"), "").ok();
    let host = "smallbank --phase run --duration 3s --warm-up 0 --compute-nodes 1 --json";
    let mut hosts = [(); 2].map(|()| Process::spawn(&mut command(host)));
    let (mut merge, mut committed) = (String::from("merge --json"), 0);
    for (index, host) in hosts.iter_mut().enumerate() {
        let (result, path) = (host.end().json(), directory.path().join(index.to_string()));
        std::fs::write(&path, result.to_string()).unwrap();
        merge += &format!(" {}", path.display());
        committed += result["committed"].as_u64().unwrap();
    }
    let merged = run(&mut command(&merge), "").json();
    assert_eq!((&merged["committed"], &merged["verified"]), (&committed.into(), &true.into()));

    let db = cluster.db();
    let savings = db.open_table::<u64, i64>("bench.smallbank.savings").unwrap();
    db.transact(|tx| tx.put(&savings, &7, &-1)).unwrap();
    run(&mut command(&merge), "").fails(1, "verification failed");
    run(&mut command("smallbank --phase verify"), "").fails(1, "verification failed");
}

#[test]
fn a_scale_that_will_not_fit_is_refused_and_a_full_cluster_stops_the_run() {
    run(&mut pandora("bench tpcc --memory 64MiB"), "").fails(1, "memory nodes --memory ");
    run(&mut pandora("bench smallbank --scale 900000000000"), "").fails(1, "lower --scale");
    let growing = format!("bench {} --memory 16MiB --duration 50s --warm-up 0", WORKLOADS[2]);
    run(&mut pandora(&growing), "").fails(1, "the run has filled the cluster");
}

#[test]
fn flags_that_make_no_sense_are_usage_errors() {
    for (args, message) in [
        ("smallbank --zipf 1", "only for micro"),
        ("smallbank --scale 1", "--scale must be"),
        ("micro --write-share NaN", "--write-share must be"),
        ("smallbank --kill compute@9s --duration 1s", "not within --duration"),
        ("smallbank --kill router@1s", "compute, memory, monitor, archive or all"),
        ("smallbank --kill memory@1s --cluster 127.0.0.1:0", "only servers that it started"),
        ("verbs --cluster 127.0.0.1:0", "--cluster is only for"),
        ("verbs --rate 100", "--rate is only for"),
        ("merge", "name the files"),
    ] {
        run(&mut pandora(&format!("bench {args}")), "").fails(2, message);
    }
}

fn quick_experiments(args: &str) -> String {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("report.html");
    let args = format!("bench experiments --quick --json --report {} {args}", path.display());
    let trials = run(&mut pandora(&args), "").json();
    let trials = trials.as_array().unwrap();
    let settings = trials.iter().flat_map(|trial| trial["config"].as_array().unwrap());
    let seeds = BTreeSet::from_iter(settings.filter(|s| s[0] == "seed").map(|s| s[1].as_str()));
    assert_eq!(seeds.len(), trials.len(), "runs that share tables must not repeat requests");
    std::fs::read_to_string(path).unwrap()
}

#[test]
fn the_quick_experiments_draw_one_report() {
    let html = quick_experiments("");
    assert_eq!(html.matches("<svg").count(), 10);
    assert_has(&html, "ZooKeeper was not measured");
    assert_has(&html, "This is on tcp");
}

#[test]
#[ignore = "needs ZooKeeper; run by scripts/test"]
fn the_experiments_compare_one_monitor_with_zookeeper() {
    assert_has(&quick_experiments(&format!("--zookeeper {}", ensemble())), "<td>three monitors on");
}

#[test]
#[ignore = "needs redis-server; run by scripts/test"]
fn the_yardstick_runs_beside_redis() {
    let args = "bench yardstick --scale 2000 --duration 200ms --rounds 1 --json";
    let result = run(&mut pandora(args), "").json();
    let entries = result["entries"].as_array().unwrap();
    assert_eq!(entries.iter().filter(|entry| entry["committed_per_s"] != 0.0).count(), 8);
    assert!(result["redis"].as_str().unwrap().starts_with("redis "), "{result}");
    run(&mut pandora("bench yardstick --redis /nowhere/valkey"), "")
        .fails(1, "cannot run /nowhere/valkey");

    let args = "bench yardstick --queue --batch 3 --duration 300ms --rounds 1 --json";
    assert!(run(&mut pandora(args), "").json()["times_redis"].as_f64() > Some(0.0));
}

#[test]
#[ignore = "needs an RDMA device; run by scripts/test"]
fn each_workload_verifies_on_verbs() {
    let small = "--transport verbs --memory 128MiB --suspect-after 5s --compute-nodes 1";
    for workload in [
        "smallbank --scale 500 --coordinators 8 --duration 2s",
        "tatp --scale 100 --coordinators 8 --duration 2s",
        "tpcc --scale 1 --shrink 1000 --coordinators 1 --duration 6s",
        "micro --scale 500 --coordinators 8 --duration 2s",
        "queue --scale 50 --duration 2s",
        "verbs --coordinators 8 --duration 2s",
    ] {
        bench(&format!("{workload} {small}"));
    }
}
