//! Links to real memory nodes, opened the way that members open them.

mod conformance;
mod door;
mod frozen;
mod harness;
mod resources;
mod simulated;
#[cfg(all(target_arch = "x86_64", target_env = "gnu"))]
mod stopped;

/// Runs every case on every transport, as `TRANSPORT::CASE`. A row is anything that is a `Rig`.
macro_rules! conformance {
    ($($row:ident $(#[$attribute:meta])? = $rig:expr;)*) => {$(
        mod $row {
            use crate::harness::*;
            conformance! { @cases $rig, [$(#[$attribute])?],
                a_region_begins_as_zeros_and_keeps_what_is_written
                verbs_after_a_write_and_reads_after_a_cas_see_it
                a_write_is_seen_no_later_than_those_posted_after_it
                a_read_posted_after_a_write_does_not_overtake_it
                racing_links_lose_no_cas
                large_verbs_in_both_directions_at_once_arrive_whole
                many_verbs_complete_in_order
                a_verb_out_of_bounds_or_misaligned_fails_its_link_for_good
                a_revoked_process_loses_every_link_and_gets_no_other
                a_writer_in_full_flight_changes_nothing_once_revoked
                a_process_that_has_left_is_cut_off
                lower_terms_are_cut_off
                a_discard_clears_its_range_and_no_more
                a_discard_keeps_its_place_among_writes
                a_discarder_in_full_flight_changes_nothing_once_revoked
                a_wipe_clears_its_range_and_no_more
                a_removed_node_comes_back_empty_and_without_its_links
            }
        }
    )*};
    (@cases $rig:expr, $attributes:tt, $($case:ident)*) => {
        $(conformance! { @case $rig, $attributes, $case })*
    };
    (@case $rig:expr, [$(#[$attribute:meta])?], $case:ident) => {
        #[test]
        $(#[$attribute])?
        fn $case() {
            crate::conformance::$case(&$rig);
        }
    };
}

conformance! {
    shm = Sockets::start(Transport::Shm);
    tcp = Sockets::start(Transport::Tcp);
    sim = Simulated::start();
    verbs #[ignore = "needs an RDMA device; run by scripts/test"] = Sockets::start(Transport::Verbs);
}
