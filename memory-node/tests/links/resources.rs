//! What a node holds of its process's resources. Each test has a process to itself.

use std::fs;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::door::assert_says;
use crate::harness::*;

fn alone(test: fn()) {
    match Twin::brief() {
        Some(_) => test(),
        None => assert!(Twin::spawn("alone").0.wait().unwrap().success()),
    }
}

/// Descriptors, threads, and mappings of shared memory.
fn held() -> [usize; 3] {
    let count = |folder| fs::read_dir(folder).unwrap().count();
    [count("/proc/self/fd"), count("/proc/self/task"), mappings("memfd:pandora")]
}

fn mappings(name: &str) -> usize {
    fs::read_to_string("/proc/self/maps").unwrap().matches(name).count()
}

fn leaks_nothing(transport: Transport) {
    let at_start = held();
    let rig = Sockets::start(transport);
    let when_idle = held();
    (1..=10_000).for_each(|id| drop(rig.link(process(id))));
    eventually("the links to be freed", || (held() == when_idle).then_some(()));
    drop(rig);
    eventually("the node to be freed", || (held() == at_start).then_some(()));
}

#[test]
fn ten_thousand_shm_links_leak_nothing() {
    alone(|| leaks_nothing(Transport::Shm));
}

#[test]
fn ten_thousand_tcp_links_leak_nothing() {
    alone(|| leaks_nothing(Transport::Tcp));
}

#[test]
fn links_share_one_mapping_of_a_region() {
    alone(|| {
        let rig = Sockets::start(Transport::Shm);
        let _ports = [1, 2, 3].map(|id| rig.link(process(id)));
        assert_eq!(mappings("memfd:pandora-region"), 1);
    });
}

#[test]
fn a_node_short_of_descriptors_says_so_and_recovers() {
    alone(|| {
        let limit = Rlimit { current: Some(128), ..getrlimit(Resource::Nofile) };
        setrlimit(Resource::Nofile, limit).unwrap();
        let rig = Sockets::start(Transport::Tcp);
        let mut ports = Vec::new();
        let refused = loop {
            let mut port = rig.dial(process(1));
            match rig.load(&mut port, 0) {
                Some(_) => ports.push(port),
                None => break port,
            }
        };
        assert_says(refused.error(LINK).unwrap(), "its limit is 128; raise it with ulimit -n");
        ports.clear();
        eventually("a link", || rig.load(&mut rig.dial(process(1)), 0));
    });
}
