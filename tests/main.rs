//! Tests of real `pandora` processes. They belong to the `pandora-cli` package, which builds the
//! executable: `cargo test -p pandora-cli --test processes`.

/// Runs each function as one test for `shm` and one for `tcp`.
macro_rules! on_shm_and_tcp {
    ($($test:ident),* $(,)?) => {$(
        mod $test {
            #[test]
            fn shm() {
                super::$test("shm");
            }

            #[test]
            fn tcp() {
                super::$test("tcp");
            }
        }
    )*};
}

mod backup;
mod bench;
mod commands;
mod compute_failure;
mod doctor;
mod doors;
mod durability;
mod experiments;
mod going_back;
mod import;
mod joining;
mod litmus;
mod memory_failure;
mod migrations;
mod monitor_failure;
mod netns;
mod newcomers;
mod queues;
mod rebuilding;
mod redundancy;
mod salvage;
mod sharing;
mod shell;
mod snapshots;
mod space;
#[cfg(all(target_arch = "x86_64", target_env = "gnu"))]
mod stopped_client;
mod stopping;
mod support;
mod typed_shell;
mod upgrades;
mod verbs;
mod watching;
mod zookeeper;
