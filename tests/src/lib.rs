//! Internal to Pandora, with no stable API: tests of real processes.
