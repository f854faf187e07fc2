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
fn random_runs_pass_and_exercise_every_kind_of_recovery() {
    let mut tally = Tally::default();
    for (seed, faults) in (100..300).zip([FaultSet::Compute, FaultSet::All].into_iter().cycle()) {
        tally += simulate(seed, faults, false)
            .unwrap_or_else(|failure| panic!("{failure}\nseed {seed}"))
            .tally;
    }
    assert!(
        tally.evictions > 100 && tally.barriers > 100 && tally.unknown_outcomes > 10,
        "{tally:?}"
    );
    assert!(tally.runs_with_lost_data < 10, "{tally:?}");
}

#[test]
fn a_commit_survives_a_crash_at_each_verb() {
    let tally = crash_sweep(1, 23).unwrap_or_else(|failure| panic!("{failure}"));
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
