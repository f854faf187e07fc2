//! What this release makes of earlier ones: their monitors' state, and their processes.

use std::io::Write;
use std::net::TcpListener;
use std::{fs, thread};

use crate::support::*;

const HOW_TO_UPGRADE: &str = "run `pandora dump` of the old release";

fn start_on(state: &[u8]) -> Cluster {
    let mut cluster = Cluster::with("shm", 0, "");
    cluster.monitors[0].kill();
    fs::write(cluster.state_file(), state).unwrap();
    cluster.restart_monitor(0);
    cluster
}

#[test]
fn a_state_of_version_1_that_may_have_data_opens_and_is_never_changed() {
    let fixture = include_bytes!("fixtures/view-1");
    let mut cluster = start_on(fixture);
    let status = cluster.await_note(HOW_TO_UPGRADE);
    assert_eq!(status["healthy"], false);
    assert_eq!(status["replicas"], 3);
    assert_eq!(status["memory_nodes"][2]["capacity_bytes"], 32 << 20);
    assert!(status["partitions"].as_u64() > Some(0));

    cluster.spawn_node("").end().fails(1, HOW_TO_UPGRADE);
    cluster.run("shell").fails(1, HOW_TO_UPGRADE);
    cluster.monitors[0].signal(Signal::TERM);
    cluster.monitors[0].end().ok();
    cluster.respawn_monitor(0, "--salvage").end().fails(1, "state is not empty");
    assert_eq!(fs::read(cluster.state_file()).unwrap(), fixture);
}

#[test]
fn the_state_of_a_cluster_of_memory_layout_2_opens_and_is_never_changed() {
    let fixture = include_bytes!("fixtures/view-2");
    let mut cluster = start_on(fixture);
    let status = cluster.await_note(HOW_TO_UPGRADE);
    assert_eq!(status["memory_nodes"][2]["capacity_bytes"], 32 << 20);
    cluster.run("shell").fails(1, "archive on the same folder");
    cluster.monitors[0].signal(Signal::TERM);
    cluster.monitors[0].end().ok();
    assert_eq!(fs::read(cluster.state_file()).unwrap(), fixture);
}

#[test]
fn a_state_of_version_1_that_never_had_data_is_taken_over() {
    let mut cluster = start_on(include_bytes!("fixtures/view-1-unformed"));
    (0..2).for_each(|_| cluster.add_node());
    cluster.await_healthy();
    cluster.shell().ok("create t; put t k v");
    cluster.restart_monitor(0);
    cluster.shell().assert_value("get t k", "v");
}

#[test]
fn a_peer_of_protocol_version_1_is_refused_with_the_way_to_upgrade() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let old_monitor = thread::spawn(move || {
        let (mut stream, _) = listener.accept().unwrap();
        stream.write_all(b"PANDORA\0\x01\0").unwrap();
        stream
    });
    run(&mut pandora(&format!("status --cluster {address}")), "").fails(1, HOW_TO_UPGRADE);
    old_monitor.join().unwrap();
}

#[test]
fn the_typed_tables_that_the_first_release_dumped_open_and_verify() {
    let cluster = Cluster::new("shm");
    run(&mut cluster.command("restore -"), include_str!("fixtures/dump-1-tatp.jsonl")).ok();
    let verify = format!("bench tatp --phase verify --cluster {}", cluster.address);
    assert_has(&cluster.run(&verify).ok(), "verified");
}

/// The library's tests compare every row of these folders.
#[test]
fn a_cluster_starts_on_a_folder_of_ceea049_and_again_on_what_it_has_made_of_that() {
    for name in ["closed", "killed"] {
        let dir = tempfile::tempdir().unwrap();
        let fixture = fs::canonicalize(env!("CARGO_MANIFEST_DIR"))
            .unwrap()
            .join("../archive/tests/fixtures/ceea049");
        for file in fs::read_dir(fixture.join(name)).unwrap().flatten() {
            fs::copy(file.path(), dir.path().join(file.file_name())).unwrap();
        }
        for apples in ["9", "10"] {
            let mut up = Process::spawn(
                pandora("up --listen 127.0.0.1:0 --memory 32MiB --dir").arg(dir.path()),
            );
            let mut shell = pandora(&format!("shell --typed --cluster {}", up.ready()));
            let replies =
                run(&mut shell, "get stock apples\ncount orders\ncount jobs\nadd stock apples 1\n")
                    .ok();
            assert!(replies.lines().take(3).eq([apples, "101", "2"]), "{replies}");
            up.signal(Signal::TERM);
            up.end().ok();
        }
    }
}
