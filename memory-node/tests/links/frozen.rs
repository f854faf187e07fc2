//! A process that stops in the middle of a `shm` verb and has no restartable sequences, so that no
//! revocation can reach it.

use std::os::unix::process::ExitStatusExt;

use pandora_control::ProcessId;
use pandora_rdma::{Batch, Port};
use rustix::process::{Pid, Signal, WaitOptions, kill_process, waitpid};

use crate::harness::*;

const WRITER: ProcessId = ProcessId(1);
const BYTES: usize = 8 << 20;

/// Fills the start of the region with one byte after another, until the link fails.
fn write_until_revoked(brief: &str) -> ! {
    let mut port = dial_briefed(brief, process(WRITER.0));
    let mut batch = Box::<Batch>::default();
    (1..=2).for_each(|fill| batch.write(LINK, 0, &vec![fill; BYTES]));
    while batch.failed().is_empty() {
        port.post(batch);
        batch = complete(&mut port);
    }
    std::process::exit(0)
}

fn signal(twin: &Twin, signal: Signal) {
    kill_process(Pid::from_child(&twin.0), signal).unwrap();
}

/// Whether the region shows a WRITE half done.
fn is_torn(rig: &Sockets, witness: &mut Port) -> bool {
    rig.load(witness, 0) != rig.load(witness, BYTES as u64 - 8)
}

/// A node, a writer frozen inside a verb and then revoked, and another process's link.
fn freeze_and_revoke(kill: bool) -> (Sockets, Twin, Port) {
    if let Some(brief) = Twin::brief() {
        write_until_revoked(&brief);
    }
    let rig = Sockets::start_with(Transport::Shm, |config| config.shm_fence_kill = kill);
    let mut witness = rig.link(process(2));
    let twin = Twin::spawn_under(&["GLIBC_TUNABLES=glibc.pthread.rseq=0"], &rig.brief());
    eventually("the writer to stop inside a verb", || {
        signal(&twin, Signal::STOP);
        waitpid(Some(Pid::from_child(&twin.0)), WaitOptions::UNTRACED).unwrap();
        is_torn(&rig, &mut witness).then_some(()).or_else(|| {
            signal(&twin, Signal::CONT);
            None
        })
    });
    rig.order(|orders| orders.revoke = vec![WRITER]);
    (rig, twin, witness)
}

#[test]
fn a_frozen_process_is_waited_for_until_its_verb_ends() {
    let (rig, mut twin, mut witness) = freeze_and_revoke(false);
    rig.await_report(|report| report.waiting_for == [WRITER]);
    rig.revoke(3);
    let report = rig.await_report(|_| true);
    assert_eq!((report.waiting_for, report.revoked), (vec![WRITER], vec![ProcessId(3)]));

    let fill = rig.read(&mut witness, 0, 8).unwrap()[0];
    signal(&twin, Signal::CONT);
    rig.await_report(|report| report.revoked.contains(&WRITER) && report.waiting_for.is_empty());
    assert!(rig.read(&mut witness, 0, BYTES).unwrap().iter().all(|&byte| byte == fill));
    assert!(eventually("the writer to fail", || twin.0.try_wait().unwrap()).success());
}

#[test]
fn a_process_that_dies_inside_a_verb_is_revoked() {
    let (rig, twin, mut witness) = freeze_and_revoke(false);
    rig.await_report(|report| report.waiting_for == [WRITER]);
    signal(&twin, Signal::KILL);
    rig.await_report(|report| report.revoked == [WRITER]);
    assert!(is_torn(&rig, &mut witness));
}

#[test]
fn a_frozen_process_is_killed_if_the_node_is_set_to() {
    let (rig, mut twin, _) = freeze_and_revoke(true);
    rig.await_report(|report| report.revoked == [WRITER]);
    let status = eventually("the writer to die", || twin.0.try_wait().unwrap());
    assert_eq!(status.signal(), Some(Signal::KILL.as_raw()));
}
