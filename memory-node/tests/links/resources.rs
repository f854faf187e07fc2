//! What a node holds of its process's resources. Each test has a process to itself.

use std::fs;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;

use pandora_control::{Epoch, Wipe};
use pandora_rdma::Port;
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

/// The memory behind the region. A shared page counts even if this process has not mapped it.
fn resident_bytes(transport: Transport) -> u64 {
    if transport == Transport::Tcp {
        let rollup = fs::read_to_string("/proc/self/smaps_rollup").unwrap();
        let mut words = rollup.split_whitespace().skip_while(|&word| word != "Anonymous:");
        return words.nth(1).unwrap().parse::<u64>().unwrap() << 10;
    }
    let mut descriptors = fs::read_dir("/proc/self/fd").unwrap().map(|entry| entry.unwrap().path());
    let region = descriptors.find(|path| {
        fs::read_link(path).is_ok_and(|file| file.to_string_lossy().contains("pandora-region"))
    });
    fs::metadata(region.unwrap()).unwrap().blocks() * 512
}

/// Fills the region, and has `clear` give back all but the first slab of each MiB, so that no huge
/// page goes whole.
fn gives_pages_back(transport: Transport, clear: fn(&Sockets, &mut Port, Vec<Range<u64>>)) {
    const MIB: u64 = 1 << 20;
    const SLAB_BYTES: u64 = 64 << 10;
    let rig = Sockets::start(transport);
    let mut port = rig.link(process(1));
    for offset in (0..REGION_BYTES).step_by(SLAB_BYTES as usize) {
        rig.write(&mut port, offset, &[1; SLAB_BYTES as usize]).unwrap();
    }
    let when_full = resident_bytes(transport);
    let starts = (0..REGION_BYTES).step_by(MIB as usize);
    clear(&rig, &mut port, starts.clone().map(|start| start + SLAB_BYTES..start + MIB).collect());
    let freed = when_full.saturating_sub(resident_bytes(transport));
    assert!(freed >= REGION_BYTES / 8 * 7, "only {freed} of {when_full} bytes were given back");
    for start in starts {
        assert_eq!(rig.read(&mut port, start, 8).unwrap(), [1; 8]);
    }
}

fn discard(rig: &Sockets, port: &mut Port, ranges: Vec<Range<u64>>) {
    for Range { start, end } in ranges {
        rig.run(port, |batch| batch.discard(LINK, start, (end - start) as usize)).unwrap();
    }
}

fn wipe(rig: &Sockets, _: &mut Port, ranges: Vec<Range<u64>>) {
    let wipes = Vec::from_iter(ranges.into_iter().map(|range| Wipe { range, epoch: Epoch(1) }));
    rig.order(|orders| orders.wipe = wipes.clone());
    rig.await_report(|report| report.wiped == wipes);
}

#[test]
fn a_discard_on_shm_gives_pages_back() {
    alone(|| gives_pages_back(Transport::Shm, discard));
}

#[test]
fn a_discard_on_tcp_gives_pages_back() {
    alone(|| gives_pages_back(Transport::Tcp, discard));
}

#[test]
fn a_wipe_on_shm_gives_pages_back() {
    alone(|| gives_pages_back(Transport::Shm, wipe));
}

#[test]
fn a_wipe_on_tcp_gives_pages_back() {
    alone(|| gives_pages_back(Transport::Tcp, wipe));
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
