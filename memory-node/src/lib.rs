//! Internal to Pandora, with no stable API: the memory node, and how links to it are opened.
