//! Failures on an RDMA device. The machine is emulated, so scales are small and time-outs long.

use crate::support::*;

const CLUSTER: &str = "--transport verbs --memory 128MiB";

fn smallbank_survives_the_death_of(victim: &str) {
    let load = "--scale 1000 --coordinators 8 --duration 4s --suspect-after 10s";
    let args = format!("bench smallbank {CLUSTER} {load} --kill {victim}@2s --json");
    let result = run(&mut pandora(&args), "").json();
    assert_eq!(result["verified"], true);
    assert!(result["committed_per_s"].as_f64() > Some(0.0), "{result}");
    assert!(
        result["faults"][0]["kind"] == victim && result["faults"][0]["total_us"].is_u64(),
        "{result}"
    );
}

#[test]
#[ignore = "needs an RDMA device; run by scripts/test"]
fn smallbank_survives_the_death_of_a_compute_node() {
    smallbank_survives_the_death_of("compute");
}

#[test]
#[ignore = "needs an RDMA device; run by scripts/test"]
fn smallbank_survives_the_death_of_a_memory_node() {
    smallbank_survives_the_death_of("memory");
}

#[test]
#[ignore = "needs an RDMA device; run by scripts/test"]
fn litmus_tests_pass_under_kills_and_pauses() {
    let args = format!("litmus {CLUSTER} --suspect-after 3s --compute-nodes 2 --faults 6 --json");
    assert_eq!(run(&mut pandora(&args), "").json()["verified"], true);
}

#[test]
#[ignore = "needs an RDMA device; run by scripts/test"]
fn the_doctor_names_the_address_that_works() {
    let report =
        run(&mut pandora("doctor --transport verbs --memory 32MiB --listen 127.0.0.1:0"), "");
    assert_has(&report.ok(), " port 1 GID ");
}
