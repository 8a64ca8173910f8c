//! Tells how two views are related: whether they belong to the same cluster, and whether one comes
//! from the other.
//!
//! Addresses get reused, so the node that answers at a member's address may belong to another
//! cluster. A view therefore has an *identity*, which is set once and copied into each successor.
//! Two views belong to the same cluster if they have the same identity, or most of their members in
//! common. The second rule covers the views of routers that are too old to keep an identity, and
//! routers that started at the same time on the same empty nodes and each made an identity.

use super::view::{Member, View};

impl View {
    /// Whether `other` is a view of the same cluster.
    pub(super) fn is_same_cluster_as(&self, other: &Self) -> bool {
        let has_same_identity = match (self.identity, other.identity) {
            (Some(ours), Some(theirs)) => ours == theirs,
            _ => self.is_ancestor_or_descendant_of(other),
        };
        has_same_identity || self.shares_most_members_with(other)
    }

    /// Whether a starting router that has chosen the view `ours` may continue from this view
    /// instead, because this view belongs to the same cluster or comes from `ours`.
    pub(super) fn may_replace(&self, ours: &Self) -> bool {
        self.is_same_cluster_as(ours) || self.comes_from(ours.epoch)
    }

    /// Whether the two views are the same, or either has the other in its history.
    pub(super) fn is_ancestor_or_descendant_of(&self, other: &Self) -> bool {
        self.comes_from(other.epoch) || other.comes_from(self.epoch)
    }

    /// Whether the two views have a common ancestor, but neither comes from the other.
    pub(super) fn has_diverged_from(&self, other: &Self) -> bool {
        !self.is_ancestor_or_descendant_of(other)
            && other.history.iter().any(|&epoch| self.comes_from(epoch))
    }

    /// Whether `other` is older than every view in this view's history.
    ///
    /// This is asked about a view of the same cluster that is not in the history. If the answer is
    /// yes, `other` is taken for an ancestor that has dropped out of the history. Otherwise it is a
    /// fork, under which there may have been writes that this view's nodes have missed.
    pub(super) fn history_starts_after(&self, other: &Self) -> bool {
        self.history.first().is_some_and(|oldest| other.serial() < oldest.serial())
    }

    /// Whether more than half of the members of each view are in the other view too.
    fn shares_most_members_with(&self, other: &Self) -> bool {
        let is_shared = |ours: &&Member| {
            other.member(&ours.name).is_some_and(|theirs| is_same_node(ours, theirs))
        };
        let shared = self.members.iter().filter(is_shared).count();
        2 * shared > self.members.len().max(other.members.len())
    }
}

/// Whether two members of the same name are the same node. A name alone says little, since many
/// clusters have a node called `a`. So the boot ids must match, or the addresses if a boot id is
/// unknown.
fn is_same_node(ours: &Member, theirs: &Member) -> bool {
    match (ours.boot, theirs.boot) {
        (Some(our_boot), Some(their_boot)) => our_boot == their_boot,
        _ => ours.address == theirs.address,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::address::NodeSpec;
    use ringcache_common::ids::BootId;

    /// The first view of a router on the nodes a, b and c. A boot id of 0 means that the node did
    /// not answer.
    fn first_view(boots: [u64; 3]) -> View {
        let mut view = View::default().draft();
        view.apply_start_settings(&NodeSpec::parse_list("a=h:1 b=h:2 c=h:3").unwrap(), 1, 1);
        for (index, boot) in boots.into_iter().enumerate().filter(|&(_, boot)| boot != 0) {
            view.admit(index, BootId(boot), None);
        }
        view.finalize()
    }

    #[test]
    fn routers_that_start_at_once_on_the_same_nodes_form_one_cluster() {
        assert!(first_view([1, 2, 0]).is_same_cluster_as(&first_view([0, 2, 3])));
    }

    #[test]
    fn the_same_names_and_addresses_and_one_shared_process_do_not_make_one_cluster() {
        assert!(!first_view([1, 2, 3]).is_same_cluster_as(&first_view([1, 5, 6])));
    }

    #[test]
    fn a_cluster_stays_the_same_when_every_node_has_restarted() {
        for identity in [first_view([1, 2, 3]).identity, None] {
            let first = View { identity, ..first_view([1, 2, 3]) };
            let mut next = first.draft();
            (0..3).for_each(|index| next.admit(index, BootId(10 + index as u64), None));
            let next = next.finalize();
            assert!(
                next.is_same_cluster_as(&first)
                    && first.is_same_cluster_as(&next)
                    && next.identity.is_some()
            );
        }
    }
}
