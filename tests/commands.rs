//! `up`, `status`, metrics, and what every command does about wrong usage and closed pipes.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::Path;

use serde_json::{Value, json};

use crate::support::*;

fn up() -> (Process, impl Fn() -> Option<Value>) {
    let up = Process::spawn(&mut pandora("up --listen 127.0.0.1:0 --memory 32MiB"));
    let args = format!("status --json --cluster {}", up.ready());
    (up, move || run(&mut pandora(&args), "").stdout.parse().ok())
}

fn servers(status: &Value) -> Vec<u32> {
    [pids(&status["monitors"]), pids(&status["memory_nodes"])].concat()
}

#[test]
fn up_outlives_its_children_and_an_interrupt_leaves_nothing() {
    let (mut up, status) = up();
    let first = servers(&status().unwrap());
    assert_eq!(first.len(), 4);
    let directory = flag_of(first[0], "--dir");
    first[..2].iter().for_each(|&pid| signal(pid, Signal::KILL));
    let mut rest = Vec::new();
    eventually("the monitor is back and the node is gone", || {
        rest = status().map_or(Vec::new(), |status| servers(&status));
        rest.len() == 3 && rest[0] != first[0]
    });
    up.signal(Signal::INT);
    assert_eq!(up.end().ok(), "");
    assert!(!rest.into_iter().any(is_alive));
    assert!(!Path::new(&directory).exists());
}

#[test]
fn up_leaves_nothing_even_if_it_is_killed_while_one_is_stopped() {
    let (mut up, status) = up();
    let servers = servers(&status().unwrap());
    let directory = flag_of(servers[0], "--dir");
    signal(servers[1], Signal::STOP);
    up.kill();
    eventually("its children are gone", || !servers.iter().copied().any(is_alive));
    eventually("its state is gone", || !Path::new(&directory).exists());
    // Its log ends only when every process that shares it has.
    up.end();
}

#[test]
#[ignore = "needs user namespaces; run by scripts/test"]
fn a_local_cluster_does_without_room_in_dev_shm() {
    let script = r#"mount -t tmpfs -o size=4k tiny /dev/shm && exec "$0" "$@""#;
    let wrapper = ["unshare", "--map-root-user", "--mount", "sh", "-c", script].map(String::from);
    let args = "bench smallbank --scale 1000 --duration 100ms --memory 32MiB";
    run(&mut pandora_under(&wrapper, args), "").ok();
}

#[test]
fn status_lists_every_process_and_measures_memory() {
    let cluster = Cluster::new("tcp");
    let empty = cluster.await_healthy();
    assert_eq!(empty["memory_nodes"][0]["used_bytes"], 0);
    let monitor =
        json!({"address": cluster.address, "pid": cluster.monitors[0].pid(), "leader": true});
    assert_eq!(empty["monitors"], json!([monitor]));

    let shell = cluster.shell();
    shell.ok(&format!("create t; put t k {}", "v".repeat(500_000)));
    let status = cluster.await_status("memory is measured", |status| status["used_bytes"].is_u64());
    assert_eq!(pids(&status["compute_nodes"]), [shell.0.pid()]);
    let nodes = status["memory_nodes"].as_array().unwrap();
    assert!(nodes.iter().all(|node| node["state"] == "up" && node["capacity_bytes"] == 32 << 20));
    let used_bytes: u64 = nodes.iter().map(|node| node["used_bytes"].as_u64().unwrap()).sum();
    assert!((1_000_000..4_000_000).contains(&used_bytes), "{used_bytes}");
    assert_has(&cluster.run("status").ok(), &cluster.address);
}

#[test]
fn a_monitor_serves_metrics() {
    let cluster = Cluster::with("shm", 2, "--metrics 127.0.0.1:0");
    eventually("it logs its address", || cluster.monitors[0].log().contains("/metrics"));
    let log = cluster.monitors[0].log();
    let address = log.split("http://").nth(1).unwrap().split('/').next().unwrap();
    let get = |path: &str| {
        let (mut stream, mut reply) = (TcpStream::connect(address).unwrap(), String::new());
        stream.write_all(format!("GET {path} HTTP/1.1\r\nHost: test\r\n\r\n").as_bytes()).unwrap();
        stream.read_to_string(&mut reply).unwrap();
        reply
    };
    let _silent = TcpStream::connect(address).unwrap();
    cluster.shell().ok("create t");
    eventually("the killed shell is counted", || {
        get("/metrics").contains("\npandora_evictions_total 1\n")
    });
    assert_has(&get("/metrics"), "\npandora_memory_nodes 2\n");
    assert_has(&get("/other"), "404");
}

#[test]
fn wrong_usage_is_status_2_and_names_the_argument() {
    for (args, message) in [
        ("", "Usage"),
        ("frobnicate", "frobnicate"),
        ("up --replicas 4", "--replicas"),
        ("up --listen 127.0.0.1:0 --memory-nodes 1", "2 replicas need 2 memory nodes"),
        ("up --memory lots", "512MiB"),
        ("up --memory 1MiB", "at least 16MiB"),
        ("up --suspect-after 5", "50ms"),
        ("up --transport pigeon", "shm, tcp, verbs"),
        ("monitor --listen 127.0.0.1:0", "--dir"),
        ("status --cluster nowhere", "HOST:PORT"),
        ("restore", "<FILE>"),
    ] {
        run(&mut pandora(args), "").fails(2, message);
    }
}

#[test]
fn a_missing_monitor_and_a_busy_port_are_named() {
    let cluster = Cluster::with("shm", 0, "");
    cluster.run(&format!("up --listen {}", cluster.address)).fails(1, "the port is in use");
    // A port that is held but not listened on refuses callers, and no other test can take it.
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let holder = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    let address = holder.local_addr().unwrap();
    for args in ["status", "shell", "check", "dump -", "restore -"] {
        let message = format!("cannot reach a monitor at {address}");
        cluster.run(&format!("{args} --cluster {address}")).fails(1, &message);
    }
}

#[test]
fn every_command_has_examples_and_completions() {
    let script = run(&mut pandora("completions bash"), "").ok();
    let commands = "up monitor memory-node shell status check dump restore bench doctor litmus sim";
    for command in commands.split(' ') {
        assert_has(&run(&mut pandora(&format!("{command} --help")), "").ok(), "Examples:");
        assert_has(&script, command);
    }
    assert!(script.contains("--secret-file") && !script.contains("litmus-worker"));
}

#[test]
fn a_closed_pipe_ends_a_command_quietly() {
    let cluster = Cluster::new("shm");
    for args in ["status", "check --json", "completions zsh"] {
        let (_, closed) = std::io::pipe().unwrap();
        let output = cluster.command(args).stdout(closed).output().unwrap();
        assert_eq!(String::from_utf8_lossy(&output.stderr), "", "{args}");
    }
}
