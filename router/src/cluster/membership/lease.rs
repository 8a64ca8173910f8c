//! Until when may this router serve from its view, given that another router could replace the
//! view?
//!
//! The router has a *lease* on its view, which runs for [`LEASE`] after etcd or the nodes last
//! confirmed that there is no newer view. A router that takes keys away from a node waits for that
//! long before it writes them. So by the time router A writes key k to its new owner, router B has
//! stopped reading k from the old owner, even if B has not heard of the new view.

use super::roster::{Roster, Row};
use crate::cluster::clock::Moment;
use crate::cluster::view::Member;
use std::time::Duration;

/// How long a router may serve from its view after the view was last confirmed.
pub const LEASE: Duration = Duration::from_millis(600);

/// The end of the lease, or `None` if the view has not been confirmed. `confirmed_by_etcd` is when
/// etcd last confirmed the view. In a strict cluster, the nodes' confirmation does not count.
pub fn end(roster: &Roster, confirmed_by_etcd: Option<Moment>) -> Option<Moment> {
    let by_nodes = if roster.view().strict { None } else { confirmed_by_nodes(roster) };
    Some(by_nodes.max(confirmed_by_etcd)? + LEASE)
}

/// The latest time at which more than half of the ring's nodes are known to have had no newer view.
///
/// At least one of those nodes must be staying, unless all are leaving. A leaving node is never
/// sent the view that removes it, so leaving nodes alone would confirm an old view for ever.
fn confirmed_by_nodes(roster: &Roster) -> Option<Moment> {
    let has_nothing_newer = |row: &Row| {
        row.answer_from_ring().is_some_and(|answer| answer.epoch <= roster.view().epoch)
    };
    let agreeing = roster.ring().filter(has_nothing_newer);

    let mut newest_first: Vec<_> =
        agreeing.clone().filter_map(|row| row.health.last_probe_sent_at()).collect();
    newest_first.sort_unstable_by(|a, b| b.cmp(a));
    let by_a_majority = *newest_first.get(roster.ring().count() / 2)?;

    let all_are_leaving = !roster.view().members.iter().any(Member::stays);
    let staying = agreeing.filter(|row| row.member.stays() || all_are_leaving);
    let by_one_that_stays = staying.filter_map(|row| row.health.last_probe_sent_at()).max()?;
    Some(by_a_majority.min(by_one_that_stays))
}
