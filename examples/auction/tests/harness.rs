//! The example gets every part of the harness from its one call.

use std::process::Command;

fn auction(args: &str) -> String {
    let output =
        Command::new(env!("CARGO_BIN_EXE_auction")).args(args.split(' ')).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn it_verifies_after_real_faults() {
    let faults = "--kill compute@200ms --kill memory@500ms";
    let output =
        auction(&format!("bench auction --scale 1000 --zipf 0.9 --duration 800ms {faults}"));
    for part in ["Bid ", "zipf 0.9", "kill compute", "kill memory", "; verified"] {
        assert!(output.contains(part), "no {part:?} in {output}");
    }
}

#[test]
fn it_is_swept_and_simulated() {
    let sweep = auction("bench auction --scale 1000 --duration 100ms --sweep write-share=0,1");
    assert!(sweep.contains("2 runs, all verified"), "{sweep}");
    assert!(auction("sim --seeds 20").starts_with("20 runs passed"));
    let [usual, own, other] = ["", " --workload auction", " --workload micro"]
        .map(|flag| auction(&format!("sim --seed 1 --trace{flag}")));
    assert!(usual == own && usual != other);
}
