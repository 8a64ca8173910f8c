//! Until when may this router serve from its view, where another router could change it?
//!
//! For a [`LEASE`] after the view was last confirmed to be the latest. A router that takes keys
//! away from a node waits that long before it writes them, so the two never overlap.

use super::roster::{Roster, Row};
use crate::cluster::clock::Moment;
use crate::cluster::view::Member;
use std::time::Duration;

pub const LEASE: Duration = Duration::from_millis(600);

/// The end of the lease, given when etcd last confirmed the view.
pub fn end(roster: &Roster, confirmed_by_etcd: Option<Moment>) -> Option<Moment> {
    let by_nodes = if roster.view().strict { None } else { confirmed_by_nodes(roster) };
    Some(by_nodes.max(confirmed_by_etcd)? + LEASE)
}

/// The latest time at which most nodes of the ring had no newer view.
///
/// One of them must be staying, if any is: a node that leaves never hears of the view that
/// removes it.
fn confirmed_by_nodes(roster: &Roster) -> Option<Moment> {
    let has_nothing_newer = |row: &Row| {
        row.answer_from_ring().is_some_and(|answer| answer.epoch <= roster.view().epoch)
    };
    let agreeing = roster.ring().filter(has_nothing_newer);

    let mut newest_first: Vec<_> = agreeing.clone().filter_map(|row| row.health.asked()).collect();
    newest_first.sort_unstable_by(|a, b| b.cmp(a));
    let by_a_majority = *newest_first.get(roster.ring().count() / 2)?;

    let all_are_leaving = !roster.view().members.iter().any(Member::stays);
    let staying = agreeing.filter(|row| row.member.stays() || all_are_leaving);
    let by_one_that_stays = staying.filter_map(|row| row.health.asked()).max()?;
    Some(by_a_majority.min(by_one_that_stays))
}
