//! Which failed nodes may be taken out of the ring now?

use super::admission::Candidate;
use super::health::Health;
use super::roster::{Roster, Row};
use crate::cluster::placement::Placement;
use crate::cluster::view::{Member, View};
use std::sync::Arc;

/// The positions of the members to eject. `older_views` are those that another router may hold.
pub fn to_eject(
    roster: &Roster,
    candidates: &[Candidate],
    older_views: &[Arc<Placement>],
) -> Vec<usize> {
    let may_eject = |failed: &Row| {
        another_node_answered(roster, candidates, failed.health)
            && !may_be_on_the_larger_side(roster, older_views, failed.health)
    };
    roster.ring().filter(Row::has_failed).filter(may_eject).map(|row| row.at).collect()
}

/// Silence from every node says more about this router than about them. So a node is ejected
/// only if another, which will be in the ring, answered while it failed.
fn another_node_answered(roster: &Roster, candidates: &[Candidate], failed: &Health) -> bool {
    let mut next_ring =
        roster.ring().chain(candidates.iter().map(|candidate| roster.row(candidate.at)));
    next_ring.any(|row| answered_throughout(row.health, failed))
}

/// Whether `other` answered both before and after one of the probes that `failed` failed.
fn answered_throughout(other: &Health, failed: &Health) -> bool {
    let (Some(good), Some(bad)) = (&other.last, &failed.last) else { return false };
    other.answer().is_some() && good.since <= bad.asked && good.asked >= bad.since
}

/// Whether the failed node may be part of a majority that is cut off from this router. Such a
/// majority would go on renewing the lease of a router on its own side, which would then serve
/// what this side has overwritten.
fn may_be_on_the_larger_side(
    roster: &Roster,
    older_views: &[Arc<Placement>],
    failed: &Health,
) -> bool {
    let view = roster.view();
    let nodes_renew_leases = view.is_in_etcd() && !view.strict;
    if !nodes_renew_leases || is_gone(failed) {
        return false;
    }
    // Whether a member of some view is known not to be on the other side.
    let is_accounted_for = |then: &&Member| {
        let Some(now) = roster.find(&then.name) else { return false };
        // A restart does not account for a member of the ring: its new process may be in a view that this
        // router has missed, and that another holds.
        is_gone(now.health)
            || match now.is_in_ring() {
                true => answered_throughout(now.health, failed),
                false => now.member.boot != then.boot,
            }
    };
    let has_silent_majority = |view: &View| {
        let ring = view.members.iter().filter(|member| !member.down);
        2 * ring.clone().filter(is_accounted_for).count() < ring.count()
    };
    has_silent_majority(view) || older_views.iter().any(|older| has_silent_majority(&older.view))
}

fn is_gone(health: &Health) -> bool {
    health.failure().is_some_and(|failure| failure.is_gone)
}
