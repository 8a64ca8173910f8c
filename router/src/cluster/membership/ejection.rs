//! Which failed nodes may be taken out of the ring now?

use super::admission::Candidate;
use super::health::Health;
use super::roster::{Roster, Row};
use crate::cluster::placement::Placement;
use crate::cluster::view::{Member, View};
use std::sync::Arc;

/// The indices of the members to eject. `candidates` are the members that the same view admits, and
/// `older_views` are the views that another router may still be using.
pub fn to_eject(
    roster: &Roster,
    candidates: &[Candidate],
    older_views: &[Arc<Placement>],
) -> Vec<usize> {
    let may_eject = |failed: &Row| {
        another_node_answered(roster, candidates, failed.health)
            && !may_be_on_the_larger_side(roster, older_views, failed.health)
    };
    roster.ring().filter(Row::has_failed).filter(may_eject).map(|row| row.index).collect()
}

/// Whether a node that will be in the next view's ring has answered while the `failed` node failed.
///
/// If no node answers, the fault is more likely this router's than the nodes', so none is ejected.
fn another_node_answered(roster: &Roster, candidates: &[Candidate], failed: &Health) -> bool {
    let mut next_ring =
        roster.ring().chain(candidates.iter().map(|candidate| roster.row(candidate.index)));
    next_ring.any(|row| answered_throughout(row.health, failed))
}

/// Whether the node `other` has answered both before and after one of the failed probes of the node
/// `failed`.
fn answered_throughout(other: &Health, failed: &Health) -> bool {
    let (Some(success), Some(failure)) = (&other.last, &failed.last) else { return false };
    other.answer().is_some() && success.since <= failure.sent_at && success.sent_at >= failure.since
}

/// Whether the failed node may belong to a majority of the ring that is cut off from this router,
/// in the current view or in one of `older_views`. It must then not be ejected.
///
/// For example, a partition leaves router A with etcd and node a, and router B with nodes b and c.
/// Those two nodes are a majority, so they keep renewing B's lease. If A ejected them and wrote
/// their keys to node a, B would go on serving the old values.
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
    let is_accounted_for = |member: &&Member| is_not_on_the_other_side(roster, member, failed);
    let has_silent_majority = |view: &View| {
        let ring = view.members.iter().filter(|member| !member.down);
        2 * ring.clone().filter(is_accounted_for).count() < ring.count()
    };
    has_silent_majority(view) || older_views.iter().any(|older| has_silent_majority(&older.view))
}

/// Whether `member`, which may come from an older view, is known not to be on the other side of a
/// partition, together with the `failed` node.
fn is_not_on_the_other_side(roster: &Roster, member: &Member, failed: &Health) -> bool {
    let Some(current) = roster.find(&member.name) else { return false };
    if is_gone(current.health) {
        true
    } else if current.is_in_ring() {
        // For a member of the ring, a restart proves nothing. Its new process may be in a view that
        // this router has missed, and that a router on the other side still uses.
        let has_answered = answered_throughout(current.health, failed);
        if !has_answered && current.member.boot != member.boot {
            log::trace!("a member that has restarted may be on the other side of a partition");
        }
        has_answered
    } else {
        // The member is down. If it has had a new process since, the old process has ended.
        current.member.boot != member.boot
    }
}

fn is_gone(health: &Health) -> bool {
    health.failure().is_some_and(|failure| failure.is_gone)
}
