//! What memory nodes take of their hosts.

use std::fs;
use std::os::unix::fs::MetadataExt;

use crate::support::*;

on_shm_and_tcp!(the_pages_of_a_dropped_table_go_back_to_the_host);

/// How much memory a node's region takes. A `shm` node maps pages that only its clients touch.
fn region_bytes(pid: u32, transport: &str) -> u64 {
    if transport == "shm" {
        let files = fs::read_dir(format!("/proc/{pid}/fd")).unwrap().flatten();
        let sizes = files.filter_map(|file| fs::metadata(file.path()).ok());
        return sizes.map(|file| 512 * file.blocks()).max().unwrap();
    }
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let kib = |name: &str| {
        let line = status.lines().find_map(|line| line.strip_prefix(name)).unwrap();
        line.trim_end_matches("kB").trim().parse::<u64>().unwrap()
    };
    (kib("RssAnon:") + kib("RssShmem:")) << 10
}

fn the_pages_of_a_dropped_table_go_back_to_the_host(transport: &str) {
    let cluster = Cluster::with(transport, 2, "");
    let taken =
        || cluster.nodes.iter().map(|node| region_bytes(node.pid(), transport)).sum::<u64>();
    let data_bytes = 8000 * cluster.fill(75);
    let full = taken();
    cluster.db().drop_table("ballast").unwrap();
    let freed = full.saturating_sub(taken());
    assert!(freed > 2 * data_bytes * 9 / 10, "{freed} of {full} bytes, for {data_bytes} of data");
    cluster.assert_ballast(cluster.fill(75));
    cluster.assert_sound();
}
