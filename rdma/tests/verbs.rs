//! What only the libibverbs back end has to get right. The suite that all back ends share is in
//! the memory node's crate.

use std::io::{self, Read};
use std::net::{TcpListener, TcpStream};
use std::process::Command;
use std::time::{Duration, Instant};

use pandora_rdma::verbs::{Options, Region, Service, connect, is_emulated};
use pandora_rdma::{Batch, Caller, Export, Link, LinkId, Port, ProcessId};

const NODE: LinkId = LinkId(0);
const CALLER: Caller = Caller::Process(ProcessId(1));
const PATIENCE: Duration = Duration::from_secs(60);

fn region(bytes: u64) -> Region {
    Region::new(&Options::default(), bytes).unwrap()
}

/// The caller's end of a link that `region` has granted.
fn grant(region: &Region, caller: Caller) -> TcpStream {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let stream = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    region.grant(caller, listener.accept().unwrap().0).unwrap();
    stream
}

fn open(region: &Region, caller: Caller) -> Port {
    let mut port = Port::default();
    port.attach(NODE, connect(&Options::default(), grant(region, caller)).unwrap());
    port
}

fn refusal(link: io::Result<Box<dyn Link>>) -> String {
    link.err().expect("no link is opened").to_string()
}

/// Sleeps whenever the port allows it, so that a lost wake-up misses the deadline.
fn run(port: &mut Port, batch: Batch) -> Box<Batch> {
    let deadline = Instant::now() + PATIENCE;
    port.post(Box::new(batch));
    port.send();
    loop {
        let mut sources = Vec::new();
        if port.arm(&mut sources) {
            pandora_rdma::wait(&sources, Some(PATIENCE));
        }
        assert!(Instant::now() < deadline, "the batch never completed");
        port.receive();
        if let Some(batch) = port.completed() {
            return batch;
        }
    }
}

/// How many queue pairs the kernel holds for this process.
fn queue_pairs() -> usize {
    let listing = Command::new("rdma").args(["resource", "show", "qp"]).output().unwrap().stdout;
    let is_ours = |thread: &&str| std::fs::exists(format!("/proc/self/task/{thread}")).unwrap();
    let listing = String::from_utf8(listing).unwrap();
    listing.split(" pid ").skip(1).filter_map(|rest| rest.split(' ').next()).filter(is_ours).count()
}

/// Runs the calling test again in a process of its own, under `wrapper`. Returns true in that one.
fn is_alone(wrapper: &[&str]) -> bool {
    if std::env::var_os("PANDORA_TEST_ALONE").is_some() {
        return true;
    }
    let output = Command::new("env")
        .arg("PANDORA_TEST_ALONE=1")
        .args(wrapper)
        .arg(std::env::current_exe().unwrap())
        .args(["--ignored", "--exact", std::thread::current().name().unwrap()])
        .output()
        .unwrap();
    let (out, err) =
        (String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
    assert!(out.contains("ok. 1 passed"), "{out}{err}");
    false
}

#[test]
#[ignore = "needs an RDMA device; run by scripts/test"]
fn verbs_of_every_length_stream_through_the_ring_and_the_send_queue() {
    let region = region(8 << 20);
    let mut port = open(&region, CALLER);
    let edges = [0, 184, 192, (32 << 10) - 8, 32 << 10, (32 << 10) + 8, 128 << 10, (2 << 20) + 8];
    let lengths = edges.into_iter().chain((0..600).map(|index| index * 8));

    let (mut batch, mut offset, mut expected) = (Batch::default(), 8, Vec::new());
    for len in lengths {
        let bytes: Vec<u8> = (offset..offset + len).map(|at| (at % 251) as u8).collect();
        batch.write(NODE, offset as u64, &bytes);
        expected.push((batch.read(NODE, offset as u64, len), bytes));
        offset += len;
    }
    let batch = run(&mut port, batch);
    assert!(batch.failed().is_empty(), "{:?}", port.error(NODE));
    for (span, bytes) in expected {
        assert!(batch.bytes(span) == bytes, "{} bytes came back changed", bytes.len());
    }
}

#[test]
#[ignore = "needs an RDMA device; run by scripts/test"]
fn more_atomics_than_the_device_can_have_outstanding_use_little_endian_words() {
    const FIRST: u64 = 0x0102_0304_0506_0708;
    let region = region(4096);
    let mut batch = Batch::default();
    batch.write(NODE, 0, &[FIRST.to_le_bytes(); 512].concat());
    let swaps: Vec<_> = (0..512).map(|word| batch.cas(NODE, word * 8, FIRST, word)).collect();
    let words = batch.read(NODE, 0, 4096);

    let batch = run(&mut open(&region, CALLER), batch);
    assert!(swaps.into_iter().all(|swap| batch.found(swap) == FIRST));
    assert_eq!(batch.bytes(words), (0..512).flat_map(u64::to_le_bytes).collect::<Vec<_>>());
}

#[test]
#[ignore = "needs an RDMA device; run by scripts/test"]
fn a_handshake_that_ends_after_revocation_opens_no_link() {
    let mut region = region(4096);
    let stream = grant(&region, CALLER);
    assert_eq!(region.revoke(&|caller| caller == CALLER), []);
    assert!(refusal(connect(&Options::default(), stream)).contains("withdrew the link"));
}

#[test]
#[ignore = "needs an RDMA device; run by scripts/test"]
fn a_silent_caller_delays_nobody_and_is_dropped() {
    let region = region(4096);
    let mut silent = grant(&region, CALLER);
    open(&region, CALLER);
    silent.set_read_timeout(Some(PATIENCE)).unwrap();
    assert_eq!(silent.read(&mut [0]).unwrap(), 0);
}

#[test]
#[ignore = "needs an RDMA device; run by scripts/test"]
fn the_queue_pairs_of_closed_links_are_freed() {
    if is_alone(&[]) {
        let mut region = region(4096);
        let ports = [open(&region, CALLER), open(&region, Caller::Process(ProcessId(2)))];
        region.revoke(&|caller| caller == CALLER);
        assert_eq!(queue_pairs(), 4);
        drop(ports);
        let deadline = Instant::now() + PATIENCE;
        while queue_pairs() > 0 {
            assert!(Instant::now() < deadline, "a queue pair outlived its link");
        }
    }
}

#[test]
#[ignore = "needs an RDMA device; run by scripts/test"]
fn a_gid_that_cannot_reach_the_peer_is_reported_with_the_others() {
    // On the test machine GID 0 is an IPv6 address, and the region answers from an IPv4 one.
    let options = Options { gid_index: Some(0), ..Options::default() };
    let region = region(4096);
    let error = refusal(connect(&options, grant(&region, CALLER)));
    for part in ["cannot reach", "PANDORA_RDMA_GID_INDEX", "GID 1 (RoCE v2, 127.0.0.1)"] {
        assert!(error.contains(part), "{error}");
    }
}

#[test]
#[ignore = "needs an RDMA device; run by scripts/test"]
fn a_low_memlock_limit_is_reported_with_what_is_needed() {
    if is_alone(&["prlimit", "--memlock=8388608", "setpriv", "--bounding-set=-ipc_lock"]) {
        let error = Region::new(&Options::default(), 64 << 20).err().unwrap().to_string();
        for part in ["needs 64 MiB", "limit is 8 MiB", "ulimit -l"] {
            assert!(error.contains(part), "{error}");
        }
    }
}

#[test]
#[ignore = "needs an RDMA device; run by scripts/test"]
fn a_region_takes_reserved_huge_pages_while_there_are_enough() {
    for (bytes, pages) in [(3 << 20, "reserved 2 MiB pages"), (16 << 20, "ordinary pages")] {
        let region = region(bytes);
        assert!(region.describe().contains(pages), "{}", region.describe());
        let mut batch = Batch::default();
        batch.write(NODE, bytes - 8, &[7; 8]);
        let last = batch.read(NODE, bytes - 8, 8);
        assert_eq!(run(&mut open(&region, CALLER), batch).bytes(last), [7; 8]);
    }
}

#[test]
#[ignore = "needs an RDMA device; run by scripts/test"]
fn a_link_works_with_the_service_that_its_node_names() {
    let asking = |partition_key| {
        let service = Service { traffic_class: Some(106), level: Some(3), partition_key };
        Region::new(&Options { service, ..Options::default() }, 4096)
    };
    assert!(is_emulated(&Options::default()).unwrap());
    open(&asking(Some(0x7fff)).unwrap(), CALLER);
    let error = asking(Some(0x8001)).err().unwrap().to_string();
    assert!(error.contains("is not in the partition 0x8001"), "{error}");
}
