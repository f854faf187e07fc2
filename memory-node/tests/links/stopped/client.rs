//! A busy client in a process of its own, and what a test does to it through the region.

use std::thread;

use pandora_control::ProcessId;
use pandora_rdma::{Batch, Port};
use rustix::process::{Pid, Signal, WaitOptions, kill_process_group, waitpid};

use crate::harness::*;

/// Where the client says under which process id it runs, then on which thread, then its lap.
const ID: u64 = 0;
const THREAD: u64 = 8;
const LAP: u64 = 16;
/// One long WRITE, then a word for a CAS, then one for a short WRITE.
const LONG_BYTES: usize = 16 << 10;
const AREA_BYTES: usize = LONG_BYTES + 16;
pub const WITNESS: u64 = 1 << 40;

/// Consecutive ids use different areas, so that a late verb is not hidden by those of the next id.
fn area(id: u64) -> u64 {
    (1 + id % 2) << 20
}

/// Runs verbs until it is revoked, and then again under the next id. Each link is first used by one
/// thread, and then handed to another.
fn work(brief: &str) -> ! {
    for id in 1.. {
        let mut port = dial_briefed(brief, process(id));
        let mut batch = Box::<Batch>::default();
        batch.write(LINK, area(id), &[0; AREA_BYTES]);
        port.post(batch);
        assert!(complete(&mut port).failed().is_empty(), "{:?}", port.error(LINK));
        thread::spawn(move || run_laps(port, id)).join().unwrap();
    }
    unreachable!()
}

fn run_laps(mut port: Port, id: u64) {
    let task = std::fs::read_link("/proc/thread-self").unwrap();
    let thread: u64 = task.file_name().unwrap().to_str().unwrap().parse().unwrap();
    let mut batch = Batch::default();
    batch.write(LINK, THREAD, &thread.to_le_bytes());
    batch.write(LINK, ID, &id.to_le_bytes());
    port.run(&mut batch);

    batch.clear();
    for fill in [1, 2] {
        batch.write(LINK, area(id), &[fill; LONG_BYTES]);
        for _ in 0..50 {
            batch.cas(LINK, area(id) + LONG_BYTES as u64, 0, 1);
            batch.write(LINK, area(id) + LONG_BYTES as u64 + 8, &[fill; 8]);
            batch.write(LINK, area(id) + LONG_BYTES as u64, &[0; 8]);
            batch.read(LINK, area(id), 64);
        }
    }
    let lap = batch.reserve(8);
    batch.write_span(LINK, LAP, lap);
    for count in 1u64.. {
        batch.bytes_mut(lap).copy_from_slice(&count.to_le_bytes());
        port.run(&mut batch);
        if !batch.failed().is_empty() {
            return;
        }
    }
}

/// Stops a twin as a shell stops a job.
pub fn stop(twin: &Twin, signal: Signal) {
    let pid = Pid::from_child(&twin.0);
    kill_process_group(pid, signal).unwrap();
    let (_, status) = eventually("the twin to stop", || {
        waitpid(Some(pid), WaitOptions::UNTRACED | WaitOptions::NOHANG).unwrap()
    });
    assert!(status.stopped(), "the twin has ended");
}

pub fn resume(twin: &Twin) {
    kill_process_group(Pid::from_child(&twin.0), Signal::CONT).unwrap();
}

/// A node with a busy client.
pub struct Scene {
    pub twin: Twin,
    rig: Sockets,
    witness: Port,
    id: u64,
}

impl Scene {
    /// The node would kill a client that it cannot fence if `kill` is set.
    pub fn start(wrapper: &[&str], kill: bool) -> Scene {
        if let Some(brief) = Twin::brief() {
            work(&brief);
        }
        pandora_soft_rdma::shm::check_fencing().unwrap();
        let rig = Sockets::start_with(Transport::Shm, |config| config.shm_fence_kill = kill);
        let witness = rig.link(process(WITNESS));
        let twin = Twin::spawn_under(wrapper, &rig.brief());
        let mut scene = Scene { twin, rig, witness, id: 0 };
        scene.await_next_id();
        scene
    }

    fn await_next_id(&mut self) {
        self.id += 1;
        eventually("the client to run", || (self.load(ID) == self.id).then_some(()));
    }

    fn load(&mut self, offset: u64) -> u64 {
        self.rig.load(&mut self.witness, offset).unwrap()
    }

    /// The thread that runs the verbs.
    pub fn thread(&mut self) -> Pid {
        Pid::from_raw(self.load(THREAD) as i32).unwrap()
    }

    pub fn lap(&mut self) -> u64 {
        self.load(LAP)
    }

    /// Whether the long WRITE is half done.
    pub fn is_torn(&mut self) -> bool {
        self.load(area(self.id)) != self.load(area(self.id) + LONG_BYTES as u64 - 8)
    }

    /// Orders the client's revocation. Returns whether the node has confirmed it yet.
    pub fn try_revoke(&self) -> bool {
        let id = ProcessId(self.id);
        self.rig.order(|orders| orders.revoke = vec![id]);
        let has_heard = |ids: &[ProcessId]| ids.contains(&id);
        let report = self.rig.await_report(|r| has_heard(&r.revoked) || has_heard(&r.waiting_for));
        has_heard(&report.revoked)
    }

    /// Revokes the client, lets `wake` set it going, and asserts that it stores nothing more.
    pub fn assert_fenced(&mut self, wake: impl FnOnce(&Twin)) {
        let id = self.id;
        self.rig.revoke(id);
        // A late CAS shows only on a free latch, and a late unlatch only on one that is held.
        let mut marks = [9; AREA_BYTES];
        let latch = &mut marks[LONG_BYTES..LONG_BYTES + 8];
        latch.fill(if id.is_multiple_of(2) { 0 } else { 9 });
        self.rig.write(&mut self.witness, area(id), &marks).unwrap();
        wake(&self.twin);
        self.await_next_id();
        let found = self.rig.read(&mut self.witness, area(id), AREA_BYTES).unwrap();
        assert!(found == marks, "process {id} stored after its revocation was confirmed");
    }
}
