//! Internal to Pandora, with no stable API: litmus tests, the history checker and the simulator.

#![forbid(unsafe_code)]

pub mod history;
pub mod litmus;
pub mod sim;

use pandora::Error;

/// Whether a crash or a partition is reason enough for `error`.
fn is_excusable(error: &Error) -> bool {
    matches!(
        error,
        Error::Conflict(_)
            | Error::Unavailable(_)
            | Error::UnknownOutcome(_)
            | Error::RolledBack
            | Error::Expired(_)
    )
}
