//! What memory nodes take of their hosts.

use std::collections::HashSet;
use std::fs;

use rustix::fs::{SeekFrom, seek};

use crate::support::*;

const PAGE_BYTES: u64 = 4096;

on_shm_and_tcp!(the_pages_of_a_dropped_table_go_back_to_the_host);

/// The offsets of the pages that a `shm` node's region has.
fn shared_pages(pid: u32) -> HashSet<u64> {
    let files = fs::read_dir(format!("/proc/{pid}/fd")).unwrap().flatten().map(|file| file.path());
    let region = files.max_by_key(|file| fs::metadata(file).map_or(0, |file| file.len())).unwrap();
    let region = fs::File::open(region).unwrap();
    let mut pages = HashSet::new();
    let mut end = 0;
    while let Ok(start) = seek(&region, SeekFrom::Data(end)) {
        end = seek(&region, SeekFrom::Hole(start)).unwrap();
        pages.extend((start..end).step_by(PAGE_BYTES as usize));
    }
    pages
}

fn resident_bytes(pid: u32) -> u64 {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let kib = |name: &str| {
        let line = status.lines().find_map(|line| line.strip_prefix(name)).unwrap();
        line.trim_end_matches("kB").trim().parse::<u64>().unwrap()
    };
    (kib("RssAnon:") + kib("RssShmem:")) << 10
}

/// Returns a way to tell how many bytes a node has given back since this call.
///
/// A `shm` node may at any moment round what it uses up to huge pages, so its total says too little.
fn meter(pid: u32, transport: &str) -> Box<dyn Fn() -> u64> {
    if transport == "shm" {
        let before = shared_pages(pid);
        Box::new(move || PAGE_BYTES * before.difference(&shared_pages(pid)).count() as u64)
    } else {
        let before = resident_bytes(pid);
        Box::new(move || before.saturating_sub(resident_bytes(pid)))
    }
}

fn the_pages_of_a_dropped_table_go_back_to_the_host(transport: &str) {
    let cluster = Cluster::with(transport, 2, "");
    let data_bytes = 8000 * cluster.fill(75);
    let meters = Vec::from_iter(cluster.nodes.iter().map(|node| meter(node.pid(), transport)));
    cluster.db().drop_table("ballast").unwrap();
    let freed: u64 = meters.iter().map(|given_back| given_back()).sum();
    assert!(freed > 2 * data_bytes * 9 / 10, "{freed} bytes, for {data_bytes} of data");
    cluster.assert_ballast(cluster.fill(75));
    cluster.assert_sound();
}
