mod coverage;

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use pandora_rdma::{Op, Transport};
use pandora_txn::{Intent, Tx, catalog};

use super::world::Moment;
use super::*;

#[test]
fn a_seed_replays_exactly_and_another_differs() {
    let run = |seed, traced| {
        simulate(seed, FaultSet::All, traced).unwrap_or_else(|failure| panic!("{failure}"))
    };
    for seed in 0..20 {
        let traced = run(seed, true);
        assert_eq!(traced, run(seed, true));
        assert_eq!(traced.digest, run(seed, false).digest);
        assert_ne!(traced.digest, run(seed + 20, false).digest);
    }
}

#[test]
fn a_commit_survives_a_crash_at_each_verb() {
    let tally = crash_sweep(1, 7).unwrap_or_else(|failure| panic!("{failure}"));
    assert!(tally.runs > 200 && tally.faults > 2 * tally.runs, "{tally:?}");
}

#[test]
fn the_monitor_keeps_no_more_after_many_joins_than_after_few() {
    let [early, late] = joins_and_exits(8000).unwrap_or_else(|failure| panic!("{failure}"));
    assert!(early > 0 && late <= early + early / 10, "{early}, then {late}");
}

#[test]
fn a_large_cluster_needs_no_more_verbs_and_spreads_them_evenly() {
    let [small, large] =
        [(2, 2), (64, 16)].map(|(c, m)| spread(c, m).unwrap_or_else(|failure| panic!("{failure}")));
    assert!(large.verbs_per_txn <= 1.05 * small.verbs_per_txn, "{small:?} {large:?}");
    assert!(large.busiest_over_mean <= 1.3, "{large:?}");
}

#[test]
fn an_archive_that_is_leaving_does_not_count_as_current() {
    let config = config::Config::random(&mut fastrand::Rng::with_seed(1), FaultSet::Durability);
    let outcome = run::play(&config, &fastrand::Rng::with_seed(1), false, |run| {
        run.until("the cluster to form", |world| world.is_at_rest())?;
        run.add_archive()?;
        run.world.leave(run.world.sites[0].pid.unwrap());
        assert!(!run.world.are_archives_current());
        Ok(())
    });
    outcome.unwrap_or_else(|failure| panic!("{failure}"));
}

/// Otherwise a rebuilder's copy that had timed out could land on top of a later commit.
#[test]
fn a_transaction_keeps_its_latches_while_a_verb_that_failed_may_still_land() {
    let config = config::Config::calm();
    for broken in 0..config.nodes {
        let outcome = run::play(&config, &fastrand::Rng::with_seed(1), false, |run| {
            run.until("the cluster to form", |world| world.is_at_rest())?;
            let (pid, compute) = run.world.start_compute();
            let (handle, is_latched) = (compute.handle.clone(), Rc::new(Cell::new(false)));
            let latched = is_latched.clone();
            compute.spawn(async move {
                let table = handle.db.table_async::<[u8], u8>("table").await.unwrap();
                handle.db.transact_async(async |tx| tx.put(&table, b"key", &1)).await.unwrap();
                let id = catalog::open(&handle.engine, "table").await.unwrap().id;
                let mut tx = Tx::begin(&handle.engine).await.unwrap();
                let record = tx.want(id, b"key", Intent::Update).unwrap();
                tx.fetch(&[record]).await.unwrap();
                handle.sleep(Duration::from_millis(1)).await;
                latched.set(true);
                handle.sleep(Duration::from_millis(1)).await;
                assert!(tx.probe().await.is_err());
            });
            run.until("the latch", |_| is_latched.get())?;

            // With no monitor, nobody fences the process or removes the node.
            let world = &mut run.world;
            world.kill(world.leader().unwrap(), false);
            let mut links = world.routes.iter().filter(|(_, route)| route.owner == pid);
            world.fabric.break_link(*links.nth(broken).unwrap().0, &mut world.rng);
            world.stir();
            world.single_step = true;
            let end = world.now() + Duration::from_millis(20);
            while world.now() < end {
                assert_ne!(world.step(), Moment::Verb(pid, Op::Write), "it has unlatched");
            }
            assert!(world.compute(pid).unwrap().is_idle());
            Ok(())
        });
        outcome.unwrap_or_else(|failure| panic!("{failure}"));
    }
}

/// Mellanox firmware takes over a quarter of a second for each lost packet.
#[test]
fn a_link_that_is_silent_for_seconds_costs_a_process_its_membership_only_without_a_nic() {
    for (transport, rejoins) in [(Transport::Verbs, false), (Transport::Tcp, true)] {
        let timeout = Duration::from_secs(10);
        let config = config::Config { transport, timeout, ..config::Config::calm() };
        let outcome = run::play(&config, &fastrand::Rng::with_seed(1), false, |run| {
            run.until("the cluster to form", |world| world.is_at_rest())?;
            let (pid, compute) = run.world.start_compute();
            let (handle, commits) = (compute.handle.clone(), Rc::new(Cell::new(0)));
            let counter = commits.clone();
            compute.spawn(async move {
                let table = handle.db.table_async::<u8, u8>("table").await.unwrap();
                for value in 0..20 {
                    let put = handle.db.transact_async(async |tx| tx.put(&table, &0, &value)).await;
                    assert!(put.is_ok() || rejoins, "{put:?}");
                    counter.set(value);
                }
            });
            run.until("a few commits", |_| commits.get() == 10)?;

            let world = &mut run.world;
            let joins = |world: &world::World| world.ensemble.view.as_ref().unwrap().next_process;
            let (before, end) = (joins(world), world.now() + Duration::from_secs(3));
            let links = world.routes.values_mut().filter(|route| route.owner == pid);
            links.for_each(|route| route.stalled_until = end);
            while world.now() < end {
                world.step();
            }
            run.until("the rest", |_| commits.get() == 19)?;
            assert_eq!(joins(&run.world) != before, rejoins, "on {transport}");
            Ok(())
        });
        outcome.unwrap_or_else(|failure| panic!("{failure}"));
    }
}
