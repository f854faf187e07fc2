//! Finding addresses at which a mapping can grow in place, without reserving them.
//!
//! Reserved addresses count against `ulimit -v` like any others. But nearly all of an address space is
//! empty, and the kernel fills its gaps from their ends, so the middle of the widest one stays free.

use std::hash::{BuildHasher, RandomState};

/// An address with nothing mapped for a long way above it, unless another thread is quicker.
pub(crate) fn find() -> usize {
    // The kernel's own pages lie above the stacks, beyond a gap in which nothing can be mapped.
    let top = std::ptr::from_ref(&std::hint::black_box(0u8)).addr();
    let maps = std::fs::read("/proc/self/maps").unwrap_or_default();
    let guess = || top / 8 + RandomState::new().hash_one(0) as usize % (top / 8);
    middle_of_widest_gap(&String::from_utf8_lossy(&maps), top.next_power_of_two())
        .unwrap_or_else(guess)
}

fn middle_of_widest_gap(maps: &str, top: usize) -> Option<usize> {
    let mappings = maps.lines().filter_map(|line| {
        let (start, end) = line.split_once(' ')?.0.split_once('-')?;
        Some(usize::from_str_radix(start, 16).ok()?..usize::from_str_radix(end, 16).ok()?)
    });
    let mut last_end = 0;
    let gaps = mappings
        .take_while(|mapping| mapping.start < top)
        .map(|mapping| std::mem::replace(&mut last_end, mapping.end)..mapping.start);
    gaps.max_by_key(ExactSizeIterator::len).map(|gap| gap.start.midpoint(gap.end))
}

#[test]
fn the_widest_gap_below_the_kernel_is_halved() {
    let maps =
        "1000-2000 r--p 0 0:0 0 /bin/a-b\n8000-9000 rw-p\nb000-c000 rw-p\nff000-ff100 --xp\n";
    assert_eq!(middle_of_widest_gap(maps, 0x10000), Some(0x5000));
    assert_eq!(middle_of_widest_gap("", 0x10000), None);
}
