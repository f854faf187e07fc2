//! Two ways in which the protocol's code shows that its tests work. Internal to Pandora, with no
//! stable API.
//!
//! - [`mark!`] names a rare branch, so that a test can assert that it got there. Marks are counted only
//!   in a build with debug assertions.
//! - [`planted!`] names a bug, which the simulator must find. Bugs are compiled in only with the
//!   feature `planted`.
//!
//! Both are kept for each thread, since tests share a process, and a simulated cluster has one thread.

// This crate is built first.
#[cfg(not(target_os = "linux"))]
compile_error!("Pandora runs only on Linux; on this system, build it in a container or a VM");

pub mod bugs;

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};

#[doc(hidden)]
pub use inventory;

/// Whether this build counts marks.
pub const ARE_COUNTED: bool = cfg!(debug_assertions);

/// How often each mark was reached. Those that were not are left out.
pub type Counts = BTreeMap<&'static str, u64>;

thread_local! {
    static COUNTS: RefCell<Counts> = const { RefCell::new(BTreeMap::new()) };
}

#[doc(hidden)]
pub struct Mark(pub &'static str);

inventory::collect!(Mark);

/// Counts a pass through this branch. With `if`, it counts only when the condition holds. That must have
/// no effect, because a release build does not evaluate it.
#[cfg(debug_assertions)]
#[macro_export]
macro_rules! mark {
    ($name:literal $(if $condition:expr)?) => {{
        $crate::inventory::submit!($crate::Mark($name));
        if true $(&& $condition)? {
            $crate::count($name);
        }
    }};
}

/// Does nothing in this build.
#[cfg(not(debug_assertions))]
#[macro_export]
macro_rules! mark {
    ($name:literal $(if $condition:expr)?) => {{
        $(let _ = false && $condition;)?
    }};
}

#[doc(hidden)]
#[cold]
pub fn count(name: &'static str) {
    // A thread that is ending has nobody left to ask.
    let _ = COUNTS.try_with(|counts| *counts.borrow_mut().entry(name).or_default() += 1);
}

/// Every mark in the program.
pub fn all() -> BTreeSet<&'static str> {
    inventory::iter::<Mark>().map(|mark| mark.0).collect()
}

/// The marks that this thread has reached since the last call.
pub fn take() -> Counts {
    COUNTS.take()
}

/// Panics unless `counts` has the mark `name`. It can say nothing in a build that counts no marks.
#[track_caller]
pub fn assert_reached(counts: &Counts, name: &str) {
    assert!(!ARE_COUNTED || counts.contains_key(name), "{name} was not reached, only {counts:?}");
}

#[cfg(all(test, debug_assertions))]
mod tests {
    #[test]
    fn a_mark_is_listed_always_and_counted_when_it_is_reached() {
        for number in 0..6 {
            mark!("even" if number % 2 == 0);
            mark!("negative" if number < 0);
        }
        assert!(super::all().into_iter().eq(["even", "negative"]));
        assert!(super::take().into_iter().eq([("even", 3)]));
        assert!(super::take().is_empty());
    }
}
