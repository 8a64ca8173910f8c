//! Are two views of the same cluster?
//!
//! Addresses get reused, so the node that answers at one may belong to another cluster. A view
//! therefore has an *identity*, which is made once and handed down. Views are *kin* if they have the
//! same one, or most of their members in common. The second rule covers views from before there
//! were identities, and routers that started at once on the same empty nodes.

use super::view::{Member, View};

impl View {
    /// Whether `other` is a view of the same cluster.
    pub(super) fn is_same_cluster_as(&self, other: &Self) -> bool {
        let has_same_identity = match (self.identity, other.identity) {
            (Some(ours), Some(theirs)) => ours == theirs,
            _ => self.is_in_line_with(other),
        };
        has_same_identity || self.shares_most_members_with(other)
    }

    /// Whether a router that has `ours` may continue from this view.
    pub(super) fn goes_on_from(&self, ours: &Self) -> bool {
        self.is_same_cluster_as(ours) || self.comes_from(ours.epoch)
    }

    /// Whether one of the two is known to come from the other.
    pub(super) fn is_in_line_with(&self, other: &Self) -> bool {
        self.comes_from(other.epoch) || other.comes_from(self.epoch)
    }

    /// Whether the two have gone different ways from one view.
    pub(super) fn has_parted_from(&self, other: &Self) -> bool {
        !self.is_in_line_with(other) && other.history.iter().any(|&epoch| self.comes_from(epoch))
    }

    /// Whether `other`, a view of this cluster that this one does not come from, is from before the
    /// history that this one keeps. Otherwise it may have been used for writes that this one lacks.
    pub(super) fn has_outlived(&self, other: &Self) -> bool {
        self.history.first().is_some_and(|oldest| other.serial() < oldest.serial())
    }

    fn shares_most_members_with(&self, other: &Self) -> bool {
        let is_shared =
            |ours: &&Member| other.member(&ours.name).is_some_and(|theirs| is_same(ours, theirs));
        let shared = self.members.iter().filter(is_shared).count();
        2 * shared > self.members.len().max(other.members.len())
    }
}

/// Whether two members of one name are one node. A name alone says little: many are called `a`.
fn is_same(ours: &Member, theirs: &Member) -> bool {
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

    /// The first view of a router on a, b and c. A node whose boot is 0 did not answer.
    fn first_view(boots: [u64; 3]) -> View {
        let mut view = View::default().draft();
        view.restart(&NodeSpec::parse_list("a=h:1 b=h:2 c=h:3").unwrap(), 1, 1);
        for (at, boot) in boots.into_iter().enumerate().filter(|&(_, boot)| boot != 0) {
            view.admit(at, BootId(boot), None);
        }
        view.conclude()
    }

    #[test]
    fn routers_that_start_at_once_on_the_same_nodes_are_kin() {
        assert!(first_view([1, 2, 0]).is_same_cluster_as(&first_view([0, 2, 3])));
    }

    #[test]
    fn the_same_names_and_addresses_and_one_shared_process_do_not_make_kin() {
        assert!(!first_view([1, 2, 3]).is_same_cluster_as(&first_view([1, 5, 6])));
    }

    #[test]
    fn a_view_stays_kin_when_every_node_has_restarted() {
        for identity in [first_view([1, 2, 3]).identity, None] {
            let first = View { identity, ..first_view([1, 2, 3]) };
            let mut next = first.draft();
            (0..3).for_each(|at| next.admit(at, BootId(10 + at as u64), None));
            let next = next.conclude();
            assert!(
                next.is_same_cluster_as(&first)
                    && first.is_same_cluster_as(&next)
                    && next.identity.is_some()
            );
        }
    }
}
