//! What `status` and the metrics say of load and space.

use std::collections::BTreeSet;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use pandora::{Db, Error};
use serde_json::Value;

use crate::support::*;

const NASTY: &str = "a\"\n\u{1b}[2J";

fn scrape(address: &str) -> String {
    let mut stream = TcpStream::connect(address).unwrap();
    stream.write_all(b"GET /metrics HTTP/1.1\r\n\r\n").unwrap();
    let mut text = String::new();
    stream.read_to_string(&mut text).unwrap();
    text
}

fn value(metrics: &str, name: &str) -> f64 {
    let line = metrics.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
    line.unwrap_or_else(|| panic!("no {name} in {metrics}")).parse().unwrap()
}

/// A cluster, its address, and that of its metrics.
fn up() -> (Process, String, String) {
    let up = "up --listen 127.0.0.1:0 --metrics 127.0.0.1:0 --memory 32MiB --transport tcp";
    let up = Process::spawn(&mut pandora(up));
    let address = up.ready();
    let line = up.await_log("serving metrics at http://");
    let metrics = line.split("http://").nth(1).unwrap().trim_end_matches("/metrics").to_owned();
    (up, address, metrics)
}

#[test]
fn a_hot_key_is_named_with_the_program_that_wants_it() {
    let (_up, address, metrics) = up();
    let watch = Process::spawn(&mut pandora(&format!("status --watch --json --cluster {address}")));
    let db = Db::connect(&address).unwrap();
    let table = db.table::<str, u64>("counters").unwrap();
    let is_seen = AtomicBool::new(false);
    let increment = || {
        db.transact(|tx| {
            let count = tx.get(&table, NASTY)?.unwrap_or(0);
            tx.put(&table, NASTY, &(count + 1)).map(|()| count + 1)
        })
    };
    let (status, text) = thread::scope(|scope| {
        let deadline = std::time::Instant::now() + PATIENCE;
        let is_over = {
            let is_seen = &is_seen;
            move || is_seen.load(Relaxed) || std::time::Instant::now() > deadline
        };
        for _ in 0..3 {
            scope.spawn(move || while !is_over() && increment().is_ok() {});
        }
        let mut status = Value::Null;
        eventually("the key is hot", || {
            status = serde_json::from_str(&watch.line()).unwrap();
            status["hot_keys"][0]["key"] == NASTY && status["conflicts_per_s"].as_f64() > Some(0.0)
        });
        let text = run(&mut pandora(&format!("status --cluster {address}")), "").ok();
        is_seen.store(true, Relaxed);
        (status, text)
    });
    assert_eq!(status["hot_keys"][0]["table"], "counters");
    assert!(status["commits_per_s"].as_f64() > Some(0.0));
    assert_has(status["compute_nodes"][0]["name"].as_str().unwrap(), "processes");
    assert_eq!(status["compute_nodes"][0]["host"], pandora_control::host_name());
    assert_has(&text, r#""a\"\n\u001b[2J"  counters"#);

    // What a process did last is counted though it has left.
    let (count, stats): (Result<u64, Error>, _) = (increment(), db.stats());
    drop(db);
    let metrics = scrape(&metrics);
    assert!(count.unwrap() <= stats.commits);
    assert_eq!(value(&metrics, "pandora_commits_total"), stats.commits as f64);
    let by_cause =
        |cause| value(&metrics, &format!("pandora_conflicts_total{{cause=\"{cause}\"}}"));
    assert_eq!(
        pandora_control::Counts::CAUSES.map(by_cause).iter().sum::<f64>(),
        stats.conflicts as f64
    );
    let timed = value(&metrics, "pandora_transaction_seconds_count");
    assert!((0.5..1.1).contains(&(timed / stats.commits as f64)), "{timed} of {stats:?}");
    assert_eq!(value(&metrics, "pandora_transaction_seconds_bucket{le=\"+Inf\"}"), timed);
    assert_eq!(value(&metrics, "pandora_transaction_seconds_bucket{le=\"0.000001\"}"), 0.0);
}

#[test]
fn a_cluster_that_refuses_writes_as_full_says_so() {
    let cluster = Cluster::new("shm");
    cluster.fill(50);
    assert!(!cluster.status()["notes"].to_string().contains("% full"));
    cluster.fill(100);
    assert_has(&cluster.status()["notes"].to_string(), "% full");
}

#[test]
fn the_example_alerts_use_only_metrics_that_exist() {
    let (_up, address, metrics) = up();
    Db::connect(&address).unwrap().table::<u8, u8>("table").unwrap();
    let metrics = scrape(&metrics);
    assert!(value(&metrics, "pandora_used_bytes") < value(&metrics, "pandora_capacity_bytes"));
    let rules = concat!(env!("CARGO_MANIFEST_DIR"), "/../deploy/prometheus/alerts.yml");
    let rules = std::fs::read_to_string(rules).unwrap();
    let words = rules.split(|c: char| !c.is_alphanumeric() && c != '_');
    let names = BTreeSet::from_iter(words.filter(|word| word.starts_with("pandora_")));
    assert!(names.len() > 5);
    names.iter().for_each(|name| assert_has(&metrics, &format!("\n{name}")));
}
