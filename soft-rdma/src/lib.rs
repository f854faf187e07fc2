//! One-sided verbs over shared memory, TCP and a simulated network. Internal to Pandora, with no
//! stable API.

mod fork;
mod gate;
mod malloc;
mod memory;
mod remote_fence;
mod room;
pub mod shm;
pub mod sim;
pub mod tcp;
mod vacancy;

use std::io;

/// How many links a region serves at once.
const MAX_LINKS: usize = 16 * 1024;

fn check_link_count(links: usize) -> io::Result<()> {
    if links >= MAX_LINKS {
        return Err(io::Error::other(format!("it already serves {MAX_LINKS} links")));
    }
    Ok(())
}

pub use fork::{close_descriptors_on_exec, forks};
pub use malloc::{limit_malloc_arenas, trim_heap};
pub use memory::prefer_huge_pages;
pub use room::Room;
