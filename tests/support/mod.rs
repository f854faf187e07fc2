//! Processes, clusters and workloads for the tests. Every wait has a deadline, and every process
//! ends with the test that started it.

mod bank;
mod cluster;
mod hosts;
mod process;
mod shell;

use std::thread;
use std::time::{Duration, Instant};

pub use bank::Bank;
pub use cluster::{Cluster, pids};
pub use hosts::{Host, Network};
pub use process::{
    Ended, Process, flag_of, is_alive, is_stopped, note_for_this_test, pandora, pandora_under, run,
    signal, this_test,
};
pub use rustix::process::Signal;
pub use shell::Shell;

/// Far longer than anything should take, even on a busy machine.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// The addresses of the ZooKeeper servers that the test script has started.
pub fn ensemble() -> String {
    std::env::var("PANDORA_TEST_ZOOKEEPER").expect("run this under scripts/with-zookeeper")
}

#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !condition() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        thread::sleep(Duration::from_millis(20));
    }
}

#[track_caller]
pub fn assert_has(text: &str, part: &str) {
    assert!(text.contains(part), "expected {part:?} in {text:?}");
}
