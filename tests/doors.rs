//! Secrets, stray bytes and silent peers.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;

use crate::support::*;

on_shm_and_tcp!(only_those_who_know_the_secret_get_in, stray_bytes_and_silent_peers_stop_no_server);

fn only_those_who_know_the_secret_get_in(transport: &str) {
    let mut file = tempfile::NamedTempFile::new().unwrap();
    writeln!(file, "open sesame").unwrap();
    let flag = format!("--secret-file {}", file.path().display());
    let args = format!("up --listen 127.0.0.1:0 --memory 32MiB --transport {transport} {flag}");
    let mut up = Process::spawn(pandora(&args).env("PANDORA_LOG", "debug"));
    let address = up.ready();
    let command = |args: &str| pandora(&format!("{args} --cluster {address}"));

    Shell::start(&mut command(&format!("shell --json {flag}"))).ok("create t; put t k v");
    Shell::start(command("shell --json").env("PANDORA_SECRET", "open sesame"))
        .assert_value("get t k", "v");
    run(command("check").env("PANDORA_SECRET_FILE", file.path()), "").ok();
    for args in ["status", "shell", "dump -"] {
        run(&mut command(args), "").fails(1, "PANDORA_SECRET");
        run(command(args).env("PANDORA_SECRET", "guess"), "")
            .fails(1, "a different cluster secret");
    }
    up.signal(Signal::TERM);
    assert!(!up.end().stderr.contains("sesame"));
}

#[test]
fn the_secret_is_rotated_with_no_restart() {
    let directory = tempfile::tempdir().unwrap();
    let file = directory.path().join("secret");
    fs::write(&file, "old secret\n").unwrap();
    let args =
        "up --listen 127.0.0.1:0 --memory 32MiB --transport tcp --secret-file secret --dir data";
    let up = Process::spawn(pandora(args).current_dir(&directory));
    let address = up.ready();
    let command = |args: &str| pandora(&format!("{args} --cluster {address}"));
    let shell = Shell::start(command("shell --json").env("PANDORA_SECRET_FILE", &file));
    shell.ok("create t; put t k v");
    let status = || run(command("status --json").env("PANDORA_SECRET_FILE", &file), "").json();
    let nodes = |status: serde_json::Value| pids(&status["memory_nodes"]);
    let before = nodes(status());

    for (text, accepted) in [
        ("old secret\nnew secret\n", [true, true]),
        // An editor may leave the file like this for a moment.
        ("", [true, true]),
        ("new secret\nold secret\n", [true, true]),
        ("new secret\n", [false, true]),
    ] {
        fs::write(&file, text).unwrap();
        for (secret, is_accepted) in ["old secret", "new secret"].into_iter().zip(accepted) {
            let get = run(command("shell").env("PANDORA_SECRET", secret), "get t k\n");
            match is_accepted {
                true => assert_has(&get.ok(), "v"),
                false => get.fails(1, "a different cluster secret"),
            }
        }
        shell.ok("put t k v");
    }

    // A node that is replaced makes the monitor, the rebuilder, the archive and the shell open new links.
    let mut node = command("memory-node --transport tcp --memory 32MiB");
    let node = Process::spawn(node.env("PANDORA_SECRET", "new secret"));
    node.ready();
    assert_eq!(nodes(status()).len(), before.len() + 1);
    signal(before[0], Signal::KILL);
    eventually("the cluster is whole again", || {
        let status = status();
        let is_sound = status["healthy"] == true && status["durable"] == true;
        is_sound && !nodes(status).contains(&before[0])
    });
    shell.assert_value("get t k", "v");
}

#[test]
fn a_secret_from_a_pipe_reaches_every_process_of_a_local_cluster() {
    let args = "up --listen 127.0.0.1:0 --memory 32MiB --secret-file /dev/stdin";
    let mut up = Process::spawn(&mut pandora(args));
    writeln!(up.stdin.take().unwrap(), "open sesame").unwrap();
    let status = format!("status --cluster {}", up.ready());
    run(pandora(&status).env("PANDORA_SECRET", "open sesame"), "").ok();
    run(&mut pandora(&status), "").fails(1, "PANDORA_SECRET");
}

#[test]
fn listening_beyond_loopback_needs_a_real_secret() {
    let cluster = Cluster::with("tcp", 0, "");
    for args in ["monitor --dir other", "memory-node --memory 32MiB", "up"] {
        cluster.run(&format!("{args} --listen 0.0.0.0:0")).fails(1, "needs a secret");
    }
    fs::write(cluster.directory.path().join("blank"), "\n").unwrap();
    cluster.run("status --secret-file blank").fails(1, "is blank");
    cluster.run("status --secret-file missing").fails(1, "cannot read the secret file missing");
}

fn stray_bytes_and_silent_peers_stop_no_server(transport: &str) {
    let cluster = Cluster::new(transport);
    let bank = Bank::open(cluster.db());
    let node = cluster.status()["memory_nodes"][0]["address"].as_str().unwrap().to_owned();
    let (mut rng, mut silent) = (fastrand::Rng::with_seed(1), Vec::new());
    for address in [&cluster.address, &node] {
        for _ in 0..50 {
            let noise = Vec::from_iter((0..rng.usize(..5000)).map(|_| rng.u8(..)));
            let _ = TcpStream::connect(address).unwrap().write_all(&noise);
            silent.push(TcpStream::connect(address).unwrap());
        }
    }
    cluster.shell().ok("create t; put t k v");
    for mut stream in silent {
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.read_to_end(&mut Vec::new()).expect("the server hangs up on a silent peer");
    }
    cluster.run(&format!("status --cluster {node}")).fails(1, "a memory node, not a monitor");
    bank.audit();
    cluster.assert_sound();
}

#[test]
fn a_monitor_that_is_out_of_descriptors_says_so_and_recovers() {
    use pandora_control::io::{Service, greet, write_frame};
    use rustix::process::{Pid, Resource, Rlimit, prlimit};

    let cluster = Cluster::with("tcp", 0, "");
    let monitor = &cluster.monitors[0];

    let limit = Rlimit { current: Some(40), maximum: Some(40) };
    prlimit(Pid::from_raw(monitor.pid() as i32), Resource::Nofile, limit).unwrap();
    let connect = |_| TcpStream::connect(&cluster.address).unwrap();
    let silent = Vec::from_iter((0..100).map(connect));
    cluster.status();
    drop(silent);

    // Members are not turned out for a newcomer, who waits until its handshake times out.
    let members = Vec::from_iter((0..100).map(connect).map_while(|mut stream| {
        greet(&mut stream, Service::Monitor, None).ok()?;
        write_frame(&mut stream, &pandora_control::Message::AskStatus).ok().map(|()| stream)
    }));
    let complaints = monitor.log().matches("too few file descriptors").count();
    assert!((1..1000).contains(&complaints), "{complaints} complaints");
    drop(members);
    cluster.status();
}
