//! Fixed seeds, which must pass, and between them reach every mark.
//!
//! A change to the protocol changes what a seed does. To find another for a mark, use
//! `cargo run -- sim --marks --seeds 2000`, with the flag for its kind of run.

use std::ops::Range;
use std::sync::Arc;

use fastrand::Rng;
use pandora::AsyncTx;
use pandora_control::Load;
use pandora_marks::{Counts, assert_reached};
use pandora_txn::DiskHealth;

use super::*;
use crate::sim::config::{Config, Hardware};
use crate::sim::run::{Run, play};
use crate::sim::workload::Verdict;
use crate::sim::world::{World, is_monitor, is_node};

#[derive(Clone, Copy, Debug)]
enum Kind {
    Faults(FaultSet),
    Bystanders,
    Crowds,
    Applications,
    /// For what random clients hardly ever do.
    Script(fn(&mut Run) -> Verdict),
}

const COMPUTE: Kind = Kind::Faults(FaultSet::Compute);
const ALL: Kind = Kind::Faults(FaultSet::All);
const OPERATOR: Kind = Kind::Faults(FaultSet::Operator);
const DURABILITY: Kind = Kind::Faults(FaultSet::Durability);
const PARTITIONS: Kind = Kind::Faults(FaultSet::Partitions);
const BYSTANDERS: Kind = Kind::Bystanders;
const CROWDS: Kind = Kind::Crowds;

/// The scenarios in which faults have been found, and others that few seeds have.
const PINNED: &[(&str, Kind, u64)] = &[
    // Nothing may be placed on a new node that follows the leader from before a salvage.
    ("node-missed-salvage", OPERATOR, 61),
    ("forced-load-waits-for-undecided-archive", DURABILITY, 375),
    ("latched-leaf-leads-to-freed-record", DURABILITY, 0),
    ("data-lost-before-first-load", DURABILITY, 14),
    // A power cut has undone the trimming of a journal that another follows.
    ("finished-journal-trimmed-late", DURABILITY, 4),
    // The disk is still at work after a visitor's rest.
    ("visit-with-small-pieces", DURABILITY, 21_003_868),
    // One of two nodes comes back just as the other becomes a suspect.
    ("leader-finds-itself-cut-off", PARTITIONS, 23_010_410),
    ("leader-gives-way", PARTITIONS, 0),
    ("hole-in-log", DURABILITY, 255),
    ("log-space-reserved", Kind::Script(fill_the_log_over_slow_links), 0),
    ("priority-refused", OPERATOR, 218),
    ("reader-ahead-of-saved-image", PARTITIONS, 92),
    ("snapshots-expired-on-request", OPERATOR, 116),
    ("no-room-for-saved-image", OPERATOR, 116),
    ("newcomer-reached-by-others", PARTITIONS, 25),
    ("sweep-recalls-latch", Kind::Script(drop_a_table_under_an_idle_latch), 0),
    ("copy-recalls-latch", Kind::Script(rebuild_under_an_idle_latch), 0),
    ("load-outlasts-cut", Kind::Script(cut_off_the_monitor_during_a_load), 0),
    ("sweep-recalls-latch", Kind::Script(sweep_twice_at_once_over_slow_links), 1),
    ("slab-waits-for-archive", Kind::Script(need_a_slab_with_a_full_log), 0),
    ("slab-waits-for-archive", Kind::Script(read_beside_a_writer_that_needs_a_slab), 0),
    // A commit takes a record that it has latched for a free slot.
    ("own-latch-has-queue", COMPUTE, 7904),
    ("leader-finds-itself-cut-off", Kind::Script(lose_nodes_that_are_being_probed), 0),
];

fn idle_with_a_latch(run: &mut Run) -> Verdict {
    let (_, compute) = run.world.start_compute();
    let (handle, is_latched) = (compute.handle.clone(), Rc::new(Cell::new(false)));
    let latched = is_latched.clone();
    compute.spawn(async move {
        let table = handle.db.table_async::<u8, u8>("table").await.unwrap();
        handle.db.transact_async(async |tx| tx.put(&table, &0, &0)).await.unwrap();
        let mut tx = handle.db.begin_async().await.unwrap();
        tx.get_for_update(&table, &0).await.unwrap();
        latched.set(true);
        handle.sleep(Duration::from_secs(60)).await;
    });
    run.until("the latch", |_| is_latched.get())
}

/// The latch comes after the last barrier that would have ended it.
fn rebuild_under_an_idle_latch(run: &mut Run) -> Verdict {
    let has = |nodes: usize, replicas: usize| {
        move |world: &mut World| {
            let view = world.ensemble.view.as_ref().expect("the cluster has formed");
            let is_whole = view.placed().all(|(_, it)| it.whole_on().count() == replicas);
            view.nodes.len() == nodes && !view.closing && is_whole
        }
    };
    run.until("the cluster to form", |world| world.is_at_rest())?;
    run.complete("a table", async |handle| {
        Ok(handle.db.table_async::<u8, u8>("table").await.map(drop)?)
    })?;
    for left in [2, 1] {
        run.world.kill(run.world.find(is_node)[0], false);
        run.until("a node to be removed", has(left, left))?;
    }
    idle_with_a_latch(run)?;
    run.world.start_node();
    run.until("the rebuild", has(2, 2))
}

fn cut_off_the_monitor_during_a_load(run: &mut Run) -> Verdict {
    run.until("the cluster to form", |world| world.is_at_rest())?;
    run.add_archive()?;
    run.complete("a table", async |handle| {
        handle.db.table_async::<u8, u8>("table").await?;
        Ok(handle.db.sync_async().await?)
    })?;
    let nodes = run.world.find(is_node).len();
    run.world.lose_nodes(false);
    (0..nodes).for_each(|_| run.world.start_node());
    let view = |world: &World| world.ensemble.view.clone().expect("the cluster has formed");
    run.until("the load", |world| {
        world.tend_archives().expect("the archive starts again");
        matches!(view(world).durability.load, Some(Load::Running(..)))
    })?;
    let cluster = view(&run.world).cluster;
    let monitors = run.world.find(is_monitor);
    let others = run.world.find(|process| !is_monitor(process));
    run.world.partition(&monitors, &others, false, Duration::from_millis(300));
    run.until("the load to end", |world| view(world).durability.load.is_none())?;
    assert_eq!(view(&run.world).cluster, cluster, "the load began again");
    Ok(())
}

fn drop_a_table_under_an_idle_latch(run: &mut Run) -> Verdict {
    run.until("the cluster to form", |world| world.is_at_rest())?;
    idle_with_a_latch(run)?;
    run.complete("the drop", async |handle| {
        Ok(handle.db.drop_table_async("table").await.map(drop)?)
    })
}

/// The commit that takes the slab must hear that the disk is failing, and not wait for its time-out.
fn need_a_slab_with_a_full_log(run: &mut Run) -> Verdict {
    run.until("the cluster to form", |world| world.is_at_rest())?;
    run.add_archive()?;
    run.world.config.timeout = Duration::from_millis(20);
    let queues = run.world.sites[0].queues.clone();
    let (pid, compute) = run.world.start_compute();
    let handle = compute.handle.clone();
    let disk = Arc::<DiskHealth>::default();
    handle.engine.depend_on(disk.clone());
    let is_full = Rc::new(Cell::new(false));
    let full = is_full.clone();
    compute.spawn(async move {
        let table = handle.db.table_async::<u8, [u8]>("table").await.unwrap();
        let put = async |key, bytes| {
            handle.db.transact_async(async |tx| tx.put(&table, &key, &vec![0; bytes][..])).await
        };
        put(0, 100).await.unwrap();
        queues.stalled_until.set(handle.clock.now() + Duration::from_secs(60));
        while put(0, 100).await.is_ok() {}
        full.set(true);
        let error = put(1, 700).await.unwrap_err().to_string();
        assert!(error.contains("nothing reaches the disk"), "{error}");
    });
    run.until("the log to fill", |_| is_full.get())?;
    let fails_at = run.world.now() + Duration::from_millis(8);
    run.until("the disk to fail", |world| world.now() >= fails_at)?;
    disk.give_up("it is broken".into());
    run.until("the error", |world| world.compute(pid).is_some_and(|it| it.is_idle()))
}

/// The writer's value has outgrown its slot, and the commit that takes a slab for it finds the log full.
fn read_beside_a_writer_that_needs_a_slab(run: &mut Run) -> Verdict {
    run.until("the cluster to form", |world| world.is_at_rest())?;
    run.add_archive()?;
    run.world.config.timeout = Duration::from_millis(300);
    let queues = run.world.sites[0].queues.clone();
    let (_, compute) = run.world.start_compute();
    let (handle, is_full) = (compute.handle.clone(), Rc::new(Cell::new(false)));
    let full = is_full.clone();
    compute.spawn(async move {
        let table = handle.db.table_async::<u8, [u8]>("table").await.unwrap();
        let put = async |bytes| {
            handle.db.transact_async(async |tx| tx.put(&table, &0, &vec![0; bytes][..])).await
        };
        put(100).await.unwrap();
        queues.stalled_until.set(handle.clock.now() + Duration::from_secs(60));
        while put(100).await.is_ok() {}
        full.set(true);
        put(700).await.unwrap_err();
    });
    run.until("the log to fill", |_| is_full.get())?;
    run.complete("the read", async |handle| {
        let table = handle.db.table_async::<u8, [u8]>("table").await?;
        handle.sleep(Duration::from_millis(10)).await;
        let began = handle.clock.now();
        handle.db.transact_async(async |tx| tx.get(&table, &0).await).await?;
        assert!(handle.clock.now() - began < Duration::from_millis(10));
        Ok(())
    })
}

/// One transaction of a sweep keeps its latches for longer than the other's patience.
fn sweep_twice_at_once_over_slow_links(run: &mut Run) -> Verdict {
    run.until("the cluster to form", |world| world.is_at_rest())?;
    run.complete("the rows", async |handle| {
        let table = handle.db.table_async::<u16, u16>("table").await?;
        let fill = async |tx: &mut AsyncTx| (0..300).try_for_each(|key| tx.put(&table, &key, &0));
        Ok(handle.db.transact_async(fill).await?)
    })?;
    run.world.config.latency = Duration::from_millis(1);
    run.world.config.cache_bytes = 0;
    run.world.config.timeout = Duration::from_secs(10);
    let (_, compute) = run.world.start_compute();
    let handle = compute.handle.clone();
    compute.spawn(async move {
        loop {
            pandora_txn::catalog::sweep(&handle.engine).await.unwrap();
        }
    });
    run.complete("the drop", async |handle| {
        Ok(handle.db.drop_table_async("table").await.map(drop)?)
    })
}

fn fill_the_log_over_slow_links(run: &mut Run) -> Verdict {
    run.until("the cluster to form", |world| world.is_at_rest())?;
    run.world.config.latency = Duration::from_millis(1);
    let (pid, compute) = run.world.start_compute();
    for key in 0..12 {
        let handle = compute.handle.clone();
        compute.spawn(async move {
            let table = handle.db.table_async::<u8, [u8]>("table").await.unwrap();
            for _ in 0..10 {
                handle.db.transact_async(async |tx| tx.put(&table, &key, &[0; 900])).await.unwrap();
            }
        });
    }
    run.until("the commits", |world| world.compute(pid).is_some_and(|it| it.is_idle()))
}

/// Their memory outlives them, so the probes go on succeeding for as long as they keep their links.
fn lose_nodes_that_are_being_probed(run: &mut Run) -> Verdict {
    run.world.config.hardware = Hardware::SharedMemory;
    run.until("the cluster to form", |world| world.is_at_rest())?;
    let (pid, compute) = run.world.start_compute();
    let handle = compute.handle.clone();
    compute.spawn(async move {
        let table = handle.db.table_async::<u8, u8>("table").await.unwrap();
        while handle.db.transact_async(async |tx| tx.put(&table, &0, &0)).await.is_ok() {
            handle.sleep(Duration::from_millis(10)).await;
        }
    });
    let rest = |run: &mut Run| {
        let end = run.world.now() + Duration::from_millis(300);
        run.until("a while", |world| world.now() >= end)
    };
    rest(run)?;
    let (monitors, nodes) = (run.world.find(is_monitor), run.world.find(is_node));
    run.world.partition(&monitors, &nodes, false, Duration::from_secs(60));
    rest(run)?;
    nodes.into_iter().for_each(|node| run.world.kill(node, true));
    run.until("a call to fail", |world| world.compute(pid).is_some_and(|it| it.is_idle()))
}

/// The abandoned leader gives out the ids that the salvaged cluster will give to the nodes which replace all others.
fn replace_every_node_after_a_salvage(run: &mut Run) -> Verdict {
    let rest = |run: &mut Run| {
        let end = run.world.now() + Duration::from_millis(200);
        run.until("a while", |world| world.now() >= end)
    };
    run.until("the cluster to form", |world| world.is_at_rest())?;
    run.complete("a table", async |handle| {
        Ok(handle.db.table_async::<u8, u8>("table").await.map(drop)?)
    })?;
    let (leader, old) = (run.world.leader().expect("it is at rest"), run.world.find(is_node));
    run.world.lose_state(Some(leader), false).expect("there is a state to lose");
    run.world.partition(&[leader], &old, false, Duration::from_secs(60));
    run.world.drop_connections(leader);
    let strays = [(); 3].map(|()| run.world.start_node_with(true));
    rest(run)?;
    strays.into_iter().for_each(|node| run.world.kill(node, false));
    run.until("the salvage", |world| {
        world.tend_rescue();
        world.rescue.is_none()
    })?;
    let new = [(); 2].map(|()| run.world.start_node_with(true));
    run.world.partition(&[leader], &new, false, Duration::from_millis(300));
    rest(run)?;
    run.until("the old leader to stop", |world| !world.processes.contains_key(&leader))
}

#[test]
fn an_abandoned_leader_stops_on_the_word_of_new_nodes() {
    let config = Config { monitors: 3, ..Config::calm() };
    let report = play(&config, &Rng::with_seed(0), false, replace_every_node_after_a_salvage);
    let report = report.unwrap_or_else(|failure| panic!("{failure}"));
    assert_reached(&report.marks, "superseded-by-unknown-node");
}

fn run(kind: Kind, seed: u64) -> Report {
    let outcome = match kind {
        Kind::Faults(faults) => simulate(seed, faults, false),
        Kind::Bystanders => bystanders(seed, false),
        Kind::Applications => crate::sim::applications(seed, false),
        Kind::Crowds => crowds(seed, false),
        Kind::Script(script) => {
            let random = Config::random(&mut Rng::with_seed(seed), FaultSet::Durability);
            let config = Config { geometry: random.geometry, ..Config::calm() };
            play(&config, &Rng::with_seed(seed), false, script)
        }
    };
    outcome.unwrap_or_else(|failure| panic!("{failure}\nseed {seed} of {kind:?}"))
}

fn run_all(kind: Kind, seeds: Range<u64>, reached: &mut Counts) -> Tally {
    let mut tally = Tally::default();
    for seed in seeds {
        let report = run(kind, seed);
        tally += report.tally;
        reached.extend(report.marks);
    }
    tally
}

#[test]
fn each_pinned_seed_still_has_its_scenario() {
    for &(mark, kind, seed) in PINNED {
        assert_reached(&run(kind, seed).marks, mark);
    }
}

#[test]
fn bystanders_that_were_once_held_up_get_on() {
    for seed in [40_000_013, 40_000_163, 41_011_314, 41_036_300, 94_000_456, 94_004_451] {
        run(BYSTANDERS, seed);
    }
}

#[test]
fn a_call_ends_in_time_though_barriers_are_frequent_and_priority_fails_it_once() {
    run(CROWDS, 4159);
}

#[test]
fn random_runs_pass_and_reach_every_other_mark() {
    let mut reached = Counts::new();
    let mut tally = run_all(COMPUTE, 0..100, &mut reached);
    tally += run_all(ALL, 0..100, &mut reached);
    assert!(tally.evictions > 100 && tally.barriers > 100, "{tally:?}");
    assert!(tally.unknown_outcomes > 10 && tally.runs_with_lost_data < 10, "{tally:?}");
    assert!(tally.runs_with_moved_records > 10 && tally.runs_with_moved_nodes > 10, "{tally:?}");
    assert!(tally.migrations > 10, "{tally:?}");

    let tally = run_all(DURABILITY, 0..100, &mut reached);
    assert!(tally.loads > 50 && tally.bases > 200 && tally.cuts_judged > 1000, "{tally:?}");
    assert!(tally.visits > 30 && tally.refused_writes > 5, "{tally:?}");
    assert!(tally.archive_stops > 40 && tally.failed_archive_stops > 0, "{tally:?}");

    assert!(run_all(OPERATOR, 0..50, &mut reached).salvages > 10);
    assert!(run_all(PARTITIONS, 0..100, &mut reached).faults > 200);
    assert!(run_all(BYSTANDERS, 0..100, &mut reached).operations > 1000);
    assert!(run_all(CROWDS, 0..50, &mut reached).operations > 10_000);

    assert!(run_all(Kind::Applications, 0..100, &mut reached).operations > 10_000);

    let mut missed = pandora_marks::all();
    missed.remove("superseded-by-unknown-node");
    missed.retain(|mark| !reached.contains_key(mark) && PINNED.iter().all(|it| it.0 != *mark));
    assert!(missed.is_empty(), "no seed reaches {missed:?}");
}
