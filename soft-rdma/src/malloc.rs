//! Keeping the allocator from spending a limited amount of memory on nothing.
#![allow(unsafe_code)]

/// Under `ulimit -v` or `-d`, keeps glibc to one arena for each GiB of it, unless the user has chosen.
///
/// Each new thread otherwise reserves 64 MiB for an arena of its own, which is lost to the data. One that
/// finds no room for that maps a page for every allocation, however small. And what one arena has once
/// held counts as data for good, though no other can use it.
pub fn limit_malloc_arenas() {
    #[cfg(target_env = "gnu")]
    {
        use rustix::process::{Resource, getrlimit};

        const LIMIT_BYTES_PER_ARENA: u64 = 1 << 30;
        const USUAL_ARENAS_PER_CORE: u64 = 8;
        let limits = [Resource::As, Resource::Data].map(|resource| getrlimit(resource).current);
        let Some(limit) = limits.into_iter().flatten().min() else { return };
        let arenas = (limit / LIMIT_BYTES_PER_ARENA).max(1);
        let cores = std::thread::available_parallelism().map_or(1, usize::from) as u64;
        let is_set = std::env::var_os("MALLOC_ARENA_MAX").is_some()
            || std::env::var("GLIBC_TUNABLES").is_ok_and(|tunables| tunables.contains("arena_max"));
        if !is_set && arenas < USUAL_ARENAS_PER_CORE * cores {
            // SAFETY: this takes the allocator's lock, and affects only arenas that are yet to be made.
            unsafe { libc::mallopt(libc::M_ARENA_MAX, arenas as i32) };
        }
    }
}

/// Has the allocator give back the free memory at the top of its heaps, which would otherwise count as used.
pub fn trim_heap() {
    // SAFETY: this takes the allocator's locks, and touches only what has been freed.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::malloc_trim(0)
    };
}
