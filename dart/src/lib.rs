//! Internal to Pandora, with no stable API: litmus tests, the history checker and the simulator.

#![forbid(unsafe_code)]

pub mod history;
