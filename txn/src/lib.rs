//! Internal to Pandora, with no stable API: objects, commit, allocator, B+tree and catalog.
