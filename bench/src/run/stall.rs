//! The longest time in which nothing committed.

use std::ops::Range;
use std::time::Duration;

use super::board::TICK_NS;

/// The longest gap between commits that overlaps `window`, in full even where it reaches outside.
/// `ticks` gives the busy ticks of each of the run's `length_ms` milliseconds.
pub fn longest(
    window: Range<Duration>,
    length_ms: usize,
    ticks: impl Fn(usize) -> u64,
) -> Duration {
    let length = length_ms as u64 * 64;
    let tick = |time: Duration| (time.as_nanos() as u64 / TICK_NS).min(length);
    let is_busy = |tick: &u64| ticks((tick / 64) as usize) >> (tick % 64) & 1 == 1;
    let mut previous = (0..tick(window.start)).rev().find(is_busy).unwrap_or(0);
    let mut longest = 0;
    while previous < tick(window.end) {
        let next = (previous + 1..length).find(is_busy).unwrap_or(length);
        (longest, previous) = (longest.max(next - previous), next);
    }
    Duration::from_nanos(longest * TICK_NS)
}

#[test]
fn a_stall_counts_in_full_if_it_touches_the_window() {
    let ms = Duration::from_millis;
    let ticks = |ms| match ms {
        10..20 | 90.. => 0,
        50 => u64::MAX << 32,
        _ => u64::MAX,
    };
    let longest_us = |window| longest(window, 100, ticks).as_micros();
    assert_eq!(longest_us(ms(15)..ms(16)), 10_015);
    assert_eq!(longest_us(ms(30)..ms(40)), 15);
    assert_eq!(longest_us(ms(30)..ms(60)), 515);
    assert_eq!(longest_us(ms(80)..ms(500)), 10_015);
}
