//! The switches of planted bugs.

/// Whether the bug of this name is switched on.
#[cfg(feature = "planted")]
#[macro_export]
macro_rules! planted {
    ($name:literal) => {{
        $crate::inventory::submit!($crate::bugs::Bug($name));
        $crate::bugs::is_on($name)
    }};
}

/// False, since this build has no planted bugs.
#[cfg(not(feature = "planted"))]
#[macro_export]
macro_rules! planted {
    ($name:literal) => {
        $crate::bugs::never()
    };
}

#[doc(hidden)]
#[inline(always)]
pub const fn never() -> bool {
    false
}

#[cfg(feature = "planted")]
pub use switches::*;

#[cfg(feature = "planted")]
mod switches {
    use std::cell::Cell;
    use std::collections::BTreeSet;

    thread_local! {
        static ON: Cell<Option<&'static str>> = const { Cell::new(None) };
    }

    #[doc(hidden)]
    pub struct Bug(pub &'static str);

    inventory::collect!(Bug);

    #[doc(hidden)]
    #[inline]
    pub fn is_on(name: &str) -> bool {
        ON.get() == Some(name)
    }

    /// Gives this thread one bug, or none.
    pub fn switch_on(name: Option<&'static str>) {
        ON.set(name);
    }

    /// Every bug in the program.
    pub fn all() -> BTreeSet<&'static str> {
        inventory::iter::<Bug>().map(|bug| bug.0).collect()
    }
}
