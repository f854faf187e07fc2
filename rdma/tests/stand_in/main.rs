//! What the libibverbs back end asks of cards that the tests do not have, as a stand-in library records it.

use std::collections::BTreeSet;
use std::net::{TcpListener, TcpStream};
use std::process::Command;
use std::time::{Duration, Instant};
use std::{env, fs, io, thread};

use pandora_rdma::verbs::{Options, Region, Service, connect};
use pandora_rdma::{Caller, Export, Link, ProcessId};

const CALLER: Caller = Caller::Process(ProcessId(1));

/// Runs the calling test again in a process that loads the stand-in. Returns true in that one.
fn has_stand_in() -> bool {
    if env::var_os("STAND_IN_LOG").is_some() {
        return true;
    }
    let folder = tempfile::tempdir().unwrap();
    let built = Command::new("cc")
        .args(["-std=gnu2x", "-Wall", "-Wextra", "-Werror", "-shared", "-fPIC", "-o"])
        .arg(folder.path().join("libibverbs.so.1"))
        .arg(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/stand_in/libibverbs.c"))
        .output()
        .unwrap();
    assert!(built.status.success(), "{}", String::from_utf8_lossy(&built.stderr));
    let output = Command::new("timeout")
        .arg("60")
        .arg(env::current_exe().unwrap())
        .args(["--ignored", "--exact", thread::current().name().unwrap()])
        .env("LD_LIBRARY_PATH", folder.path())
        .env("STAND_IN_LOG", folder.path().join("log"))
        .env("STAND_IN_HOLD", folder.path().join("hold"))
        .output()
        .unwrap();
    let said = String::from_utf8_lossy(&output.stdout);
    assert!(said.contains("ok. 1 passed"), "{}: {said}", output.status);
    false
}

/// The stand-in's notes that begin so.
fn notes(start: &str) -> Vec<String> {
    let log = fs::read_to_string(env::var("STAND_IN_LOG").unwrap()).unwrap();
    log.lines().filter(|line| line.starts_with(start)).map(String::from).collect()
}

fn grant(region: &Region) -> TcpStream {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let stream = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    region.grant(CALLER, listener.accept().unwrap().0).unwrap();
    stream
}

fn link(node: &Options, caller: &Options) -> io::Result<Box<dyn Link>> {
    let region = Region::new(node, 4096)?;
    connect(caller, grant(&region))
}

#[test]
#[ignore = "needs libibverbs-dev; run by scripts/test"]
fn further_links_open_no_device_and_spread_over_the_vectors() {
    if has_stand_in() {
        let region = Region::new(&Options::default(), 4096).unwrap();
        let open = || connect(&Options::default(), grant(&region)).unwrap();
        let first = open();
        let opened = notes("open");
        let _more = [open(), open(), open()];
        assert_eq!(notes("open"), opened);
        assert_eq!(BTreeSet::from_iter(notes("vector")).len(), 4);
        assert_eq!(notes("")[0], "fork_init", "it comes before anything is pinned");
        assert!(!first.sends_by_system_call());
        // A thread that loses its processor may be too late to poll.
        assert!(notes("arm").len() < 4, "an answer that comes at once needs no interrupt");
    }
}

#[test]
#[ignore = "needs libibverbs-dev; run by scripts/test"]
fn a_revocation_waits_for_no_pair_that_is_being_made_and_its_caller_gets_none() {
    if has_stand_in() {
        let hold = env::var("STAND_IN_HOLD").unwrap();
        fs::write(&hold, "").unwrap();
        let mut region = Region::new(&Options::default(), 4096).unwrap();
        let stream = grant(&region);
        let caller = thread::spawn(|| connect(&Options::default(), stream).map(drop));
        let deadline = Instant::now() + Duration::from_secs(30);
        while notes("making").is_empty() {
            assert!(Instant::now() < deadline, "the node makes no pair");
            thread::yield_now();
        }
        assert_eq!(region.revoke(&|caller| caller == CALLER), []);
        fs::remove_file(hold).unwrap();
        let error = caller.join().unwrap().unwrap_err().to_string();
        assert!(error.contains("withdrew the link"), "{error}");
    }
}

#[test]
#[ignore = "needs libibverbs-dev; run by scripts/test"]
fn both_ends_take_the_path_that_either_needs() {
    if has_stand_in() {
        let on = |device: &str, service| Options {
            device: Some(device.into()),
            service,
            ..Options::default()
        };
        let open = Service::default();
        let set = Service { traffic_class: Some(106), level: Some(3), partition_key: Some(1) };
        for (node, caller, path) in [
            (on("mlx5_0", open), on("mlx5_0", open), "global=0 class=0 level=0 partition=-1"),
            (on("mlx5_0", open), on("mlx5_1", open), "global=1 class=0 level=0 partition=-1"),
            (on("mlx5_1", set), on("mlx5_0", open), "global=1 class=106 level=3 partition=5"),
            (on("mlx5_0", open), on("mlx5_0", set), "global=0 class=0 level=3 partition=5"),
        ] {
            link(&node, &caller).unwrap();
            let path = format!("path {path}");
            assert!(notes("path").ends_with(&[path.clone(), path]), "{:?}", notes("path"));
        }
        let other = Service { partition_key: Some(0xffff), ..open };
        let error = link(&on("mlx5_0", set), &on("mlx5_0", other)).err().unwrap().to_string();
        assert!(error.contains("partition key 0x0001 and the other 0xffff"), "{error}");
    }
}
