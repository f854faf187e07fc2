//! The emulated network of a process that `bench` has started with `--delay` or `--cut`.

use std::time::Duration;

use anyhow::Result;
use pandora_rdma::emulation;
use signal_hook::consts::{SIGUSR1, SIGUSR2};
use signal_hook::iterator::Signals;

/// Does nothing without a `delay`. With one, SIGUSR1 begins a cut and SIGUSR2 ends it.
pub fn emulate(delay: Option<Duration>) -> Result<()> {
    let Some(delay) = delay else { return Ok(()) };
    emulation::enable(delay);
    let mut signals = Signals::new([SIGUSR1, SIGUSR2])?;
    let follow = move || signals.forever().for_each(|signal| emulation::set_cut(signal == SIGUSR1));
    pandora_control::io::spawn("pandora-cuts", follow)?;
    Ok(())
}

/// The flag that makes a child do so.
pub fn flag(delay: Option<Duration>) -> Option<String> {
    delay.map(|delay| format!("--emulate={delay:?}"))
}
