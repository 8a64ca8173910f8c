//! Pairs a snapshot with one thread's links to the snapshot's nodes.

use super::link::{Link, Target};
use crate::cluster::view::Member;
use crate::cluster::{NodeState, Snapshot};
use crate::net::Connection;
use ringcache_common::link::Op;
use std::cell::OnceCell;
use std::rc::Rc;
use std::sync::Arc;

/// A snapshot, and the links by which one thread reaches its members. An op in progress may keep
/// its routes after the snapshot has been replaced.
pub(super) struct Routes {
    pub snapshot: Arc<Snapshot>,
    /// The links to each member, in the view's order. `None` for a member that is out of the ring,
    /// has failed, or has never answered.
    links: Vec<Option<Rc<NodeLinks>>>,
}

/// One thread's links to one node. Each is opened when it is first used.
pub(super) struct NodeLinks {
    pub target: Target,
    /// The link for most ops.
    pub small: OnceCell<Link>,
    /// The link for ops with large values, which would delay the other ops.
    pub large: OnceCell<Link>,
    /// The connection on which the node is asked for lists of keys.
    pub listing: OnceCell<Box<dyn Connection>>,
}

impl NodeLinks {
    /// Returns unopened links to `member`, or `None` if no op can be sent to the member.
    fn new(member: &Member, node: &NodeState) -> Option<Self> {
        let NodeState { peer, address, session, failed, .. } = node.clone();
        let target = Target { peer, address, boot: member.boot?, session };
        (!member.down && !failed).then(|| Self {
            target,
            small: OnceCell::new(),
            large: OnceCell::new(),
            listing: OnceCell::new(),
        })
    }

    /// Ends both links with `end`. A link that was never opened is created closed, so that an op
    /// which still has the old routes cannot open it.
    fn end_with(&self, end: fn(&Link)) {
        end(self.small.get_or_init(Link::closed));
        end(self.large.get_or_init(Link::closed));
    }
}

impl Routes {
    /// Builds the routes for `snapshot`. The links of `old` whose [`Target`] is unchanged are kept,
    /// and its other links are ended.
    pub fn new(snapshot: Arc<Snapshot>, old: Option<&Self>) -> Self {
        let members = snapshot.placement.view.members.iter().zip(&snapshot.nodes);
        let links =
            members.map(|(member, node)| NodeLinks::new(member, node).map(Rc::new)).collect();
        let mut routes = Self { snapshot, links };
        if let Some(old) = old {
            routes.keep_or_end_links_of(old);
        }
        routes
    }

    fn keep_or_end_links_of(&mut self, old: &Self) {
        let view = &self.snapshot.placement.view;
        for (member, old_links) in old.snapshot.placement.view.members.iter().zip(&old.links) {
            let Some(old_links) = old_links else { continue };
            match view.position(&member.name).map(|index| &mut self.links[index]) {
                Some(Some(links)) if links.target == old_links.target => *links = old_links.clone(),
                Some(_) => old_links.end_with(Link::close),
                // The member was drained. Its node may yet answer the batches in flight, which
                // saves their writes from being left in doubt.
                None => old_links.end_with(Link::retire),
            }
        }
    }

    /// The links to a member, or `None` if it is out of the ring, has failed, or has never
    /// answered.
    #[inline]
    pub fn links_to(&self, member_index: usize) -> Option<&NodeLinks> {
        self.links[member_index].as_deref()
    }

    /// Returns the index of the key's owner if a write can simply be sent there as one op: the key
    /// has no other owner, and nothing makes the write wait or fail. Otherwise returns `None`.
    #[inline]
    pub fn sole_writer(&self, hash: u32, op: &Op) -> Option<usize> {
        let snapshot = &self.snapshot;
        snapshot.placement.sole_owner(hash).filter(|&owner| {
            self.is_ready(owner)
                && snapshot.is_settled()
                && snapshot.is_leased()
                && !snapshot.holds_back(&op.group)
                && snapshot.check_versions(&op.action).is_ok()
        })
    }

    /// Whether a member accepts batches under the snapshot's view.
    #[inline]
    pub fn is_ready(&self, member_index: usize) -> bool {
        self.snapshot.nodes[member_index].ready
    }
}
