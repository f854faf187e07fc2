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

#[test]
#[ignore = "needs an RDMA device; run by scripts/test"]
fn the_doctor_finds_the_fabric_fit_and_says_that_it_is_emulated() {
    let cluster = Cluster::with("verbs", 2, "--suspect-after 10s");
    let flags = format!("--memory 32MiB --listen 127.0.0.1:0 --cluster {}", cluster.address);
    let report = cluster.run(&format!("doctor --transport verbs {flags}")).ok();
    assert_eq!(report.matches("emulated by soft-RoCE").count(), 12, "{report}");
}
