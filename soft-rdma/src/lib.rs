//! Internal to Pandora, with no stable API: one-sided verbs over shared memory, TCP and a simulated network.
