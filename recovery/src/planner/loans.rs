//! Lending free seats to busy members, as rings that are larger than their own.
//!
//! Seats are taken from the bottom and lent from the upper half. A ring can change only between epochs,
//! so the first few clients get a loan when they join, and need no barrier for it.

use std::ops::Range;

use pandora_control::{Geometry, Member, ProcessId, Seat, View};

/// No loan is more than this part of the seats that can be lent.
const LEAST_SHARES: u16 = 4;
/// A smaller loan would be no more than a member has.
const LEAST_SEATS: u16 = 2;
/// After a barrier, one seat in so many is free above the highest that is taken.
const MARGIN_DIVISOR: u16 = 16;

fn is_free(view: &View, seat: Seat) -> bool {
    let has_it = |member: &Member| {
        member.seat == Some(seat) || member.loan.as_ref().is_some_and(|loan| loan.contains(&seat))
    };
    !view.members.iter().any(has_it)
}

/// The lowest seat that is neither taken nor lent.
pub(crate) fn free_seat(view: &View, geometry: &Geometry) -> Option<Seat> {
    (0..geometry.seats).map(Seat).find(|&seat| is_free(view, seat))
}

/// A loan for a client that has just been seated, if there are seats to spare.
pub(crate) fn first_loan(view: &View, geometry: &Geometry) -> Option<Range<Seat>> {
    let share = geometry.seats / 2 / LEAST_SHARES;
    if !view.durability.is_archived || share < LEAST_SEATS {
        return None;
    }
    let mut loans = (0..LEAST_SHARES).map(|at| nth_loan(geometry, share, at));
    loans.find(|loan| (loan.start.0..loan.end.0).all(|seat| is_free(view, Seat(seat))))
}

fn nth_loan(geometry: &Geometry, share: u16, index: u16) -> Range<Seat> {
    let end = geometry.seats - index * share;
    Seat(end - share)..Seat(end)
}

/// The loans for an archived epoch that follows `view`. Those who are `busy` come first.
pub(crate) fn loans(view: &View, busy: &[ProcessId]) -> Vec<(ProcessId, Range<Seat>)> {
    let Some(geometry) = view.geometry else { return Vec::new() };
    let above_taken =
        view.members.iter().filter_map(|it| it.seat).max().map_or(0, |seat| seat.0 + 1);
    let lowest = (above_taken + geometry.seats / MARGIN_DIVISOR).max(geometry.seats / 2);
    let spare = geometry.seats.saturating_sub(lowest);

    let mut clients =
        Vec::from_iter(view.members.iter().filter(|it| it.seat.is_some()).map(|it| it.id));
    clients.sort_by_key(|id| !busy.contains(id));
    let shares = (clients.iter().filter(|id| busy.contains(id)).count() as u16).max(LEAST_SHARES);
    let share = (spare / shares).max(LEAST_SEATS);
    let loans = (0..shares.min(spare / share)).map(|at| nth_loan(&geometry, share, at));
    clients.into_iter().zip(loans).collect()
}

#[cfg(test)]
mod tests {
    use pandora_control::{Applicant, ClusterId, Role, Token};

    use super::*;

    fn cluster_of(clients: u16) -> View {
        let client = |seat: u16| Member {
            id: ProcessId(seat.into()),
            applicant: Applicant {
                token: Token(0),
                pid: 0,
                host: String::new(),
                role: Role::Client,
            },
            seat: Some(Seat(seat)),
            loan: None,
            header: seat,
            log_nodes: Vec::new(),
        };
        let geometry = Some(Geometry::for_region(1 << 30));
        View { geometry, members: (0..clients).map(client).collect(), ..View::new(ClusterId(1), 1) }
    }

    #[test]
    fn loans_overlap_nothing_go_to_the_busy_and_leave_a_seat_for_the_next_client() {
        for clients in 1..=256 {
            for busy in [0, 1, clients / 2, clients] {
                let mut view = cluster_of(clients);
                let busy = Vec::from_iter((clients - busy..clients).map(|id| ProcessId(id.into())));
                let loans = loans(&view, &busy);
                let served = loans.iter().filter(|(id, _)| busy.contains(id)).count();
                assert_eq!(served, loans.len().min(busy.len()));
                assert!(clients > 64 || served == busy.len());
                for (id, loan) in loans {
                    assert!((loan.start.0..loan.end.0).all(|seat| is_free(&view, Seat(seat))));
                    view.members[id.0 as usize].loan = Some(loan);
                }
                assert_eq!(free_seat(&view, &view.geometry.unwrap()).is_some(), clients < 256);
            }
        }
    }
}
