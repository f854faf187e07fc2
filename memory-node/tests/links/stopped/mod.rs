//! A process that is stopped in the middle of a `shm` verb, and is fenced there because the verb is
//! a restartable sequence.

mod client;
mod tracer;

use std::time::Instant;

use client::{Scene, WITNESS, resume, stop};
use pandora_rdma::Batch;
use rustix::process::Signal;
use tracer::Traced;

use crate::harness::*;

/// A shell without job control may have left Ctrl-Z ignored.
const STOPPABLE: &[&str] = &["--default-signal=TSTP"];

/// Repeats `round`, which says whether its stop fell within a WRITE, as often as `PANDORA_TEST_STOPS`
/// says, and until one has.
fn repeat(mut round: impl FnMut(u32) -> bool) {
    let least = std::env::var("PANDORA_TEST_STOPS").map_or(60, |count| count.parse().unwrap());
    let mut stops = 0;
    let mut torn = 0;
    while stops < least || torn == 0 {
        assert!(stops < least + 1000, "no stop fell within a WRITE");
        torn += u32::from(round(stops));
        stops += 1;
    }
    println!("{torn} of {stops} stops fell within a long WRITE");
}

fn stop_and_fence(scene: &mut Scene, signal: Signal) -> bool {
    stop(&scene.twin, signal);
    let is_torn = scene.is_torn();
    scene.assert_fenced(resume);
    is_torn
}

#[test]
fn a_process_that_a_signal_has_stopped_is_fenced_without_running() {
    let mut scene = Scene::start(STOPPABLE, false);
    // Each kind of stop meets both states of the latch, which alternate.
    let signals = [Signal::STOP, Signal::STOP, Signal::TSTP, Signal::TSTP];
    repeat(|round| stop_and_fence(&mut scene, signals[round as usize % signals.len()]));
}

#[test]
fn a_process_that_can_be_fenced_is_not_killed() {
    let mut scene = Scene::start(&[], true);
    eventually("a stop within a WRITE", || stop_and_fence(&mut scene, Signal::STOP).then_some(()));
    assert!(scene.twin.0.try_wait().unwrap().is_none());
}

#[test]
#[ignore = "needs user namespaces; run by scripts/test"]
fn a_stopped_process_in_a_pid_namespace_of_its_own_is_fenced() {
    let unshare = ["unshare", "--user", "--map-root-user", "--pid", "--kill-child"];
    let mut scene = Scene::start(&unshare, false);
    repeat(|_| stop_and_fence(&mut scene, Signal::STOP));
}

#[test]
fn a_thread_that_a_debugger_has_stopped_is_fenced_without_running() {
    let mut scene = Scene::start(&[], false);
    repeat(|_| {
        let traced = Traced::interrupt(scene.thread());
        let is_torn = scene.is_torn();
        scene.assert_fenced(|_| drop(traced));
        is_torn
    });
}

#[test]
fn a_debugger_can_step_through_every_verb() {
    let mut scene = Scene::start(&[], false);
    let traced = Traced::interrupt(scene.thread());
    let began = Instant::now();
    // The first lap that ends may have been nearly over.
    for _ in 0..2 {
        let lap = scene.lap();
        while scene.lap() == lap {
            assert!(began.elapsed() < DEADLINE, "the thread gets nowhere");
            (0..1000).for_each(|_| traced.step());
        }
    }
}

/// Stepping soon drives a verb out of its sequence, and the node must then wait for it.
#[test]
fn a_thread_that_is_being_stepped_stores_nothing_once_revoked() {
    let mut scene = Scene::start(&[], false);
    let mut rng = fastrand::Rng::with_seed(1);
    repeat(|_| {
        let traced = Traced::interrupt(scene.thread());
        (0..rng.u32(..400)).for_each(|_| traced.step());
        let is_torn = scene.is_torn();
        eventually("the revocation", || {
            scene.try_revoke().then_some(()).or_else(|| {
                (0..100).for_each(|_| traced.step());
                None
            })
        });
        scene.assert_fenced(|_| {
            (0..20).for_each(|_| traced.step());
            drop(traced);
        });
        is_torn
    });
}

const COUNTER: u64 = 0;
const LATCH: u64 = 64;
/// The last value that the test has taken out of [`LATCH`].
const TAKEN: u64 = 128;

/// Panics if one of its CASes or one-word WRITEs has run twice.
fn count_for_ever(brief: &str) -> ! {
    let mut port = dial_briefed(brief, process(1));
    let mut batch = Box::<Batch>::default();
    for lap in 1u64.. {
        batch.clear();
        let count = batch.cas(LINK, COUNTER, lap - 1, lap);
        batch.write(LINK, LATCH, &lap.to_le_bytes());
        let take = batch.cas(LINK, LATCH, lap, 0);
        let taken = batch.read(LINK, TAKEN, 8);
        port.post(batch);
        batch = complete(&mut port);
        assert!(batch.swapped(count), "a CAS ran twice");
        assert_ne!(batch.swapped(take), word(batch.bytes(taken)) == lap, "a verb ran twice");
    }
    unreachable!()
}

#[test]
fn no_cas_and_no_write_of_one_word_runs_twice() {
    if let Some(brief) = Twin::brief() {
        count_for_ever(&brief);
    }
    let rig = Sockets::start(Transport::Shm);
    let mut witness = rig.link(process(WITNESS));
    let twin = Twin::spawn(&rig.brief());
    let mut count = 0;
    let mut takes = 0;
    eventually("enough stops just after the WRITE", || {
        stop(&twin, Signal::STOP);
        let latch = rig.load(&mut witness, LATCH).unwrap();
        if latch != 0 {
            rig.write(&mut witness, LATCH, &[0; 8]).unwrap();
            rig.write(&mut witness, TAKEN, &latch.to_le_bytes()).unwrap();
            takes += 1;
        }
        count = rig.load(&mut witness, COUNTER).unwrap();
        resume(&twin);
        (takes == 100).then_some(())
    });
    eventually("another lap", || rig.load(&mut witness, COUNTER).filter(|&now| now > count + 1));
}
