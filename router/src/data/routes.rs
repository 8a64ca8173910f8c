//! One thread's links, for one snapshot.

use super::link::{Link, Target};
use crate::cluster::{NodeState, Snapshot};
use crate::net::Connection;
use ringcache_common::link::Op;
use std::cell::OnceCell;
use std::rc::Rc;
use std::sync::Arc;

pub(super) struct Routes {
    pub snapshot: Arc<Snapshot>,
    /// For each member that is in the ring and has not failed.
    nodes: Vec<Option<Rc<Lanes>>>,
}

/// The links to one node, each opened when first used.
pub(super) struct Lanes {
    pub target: Target,
    pub small: OnceCell<Link>,
    /// For large values, which would hold up the small ones.
    pub large: OnceCell<Link>,
    /// For lists of keys.
    pub listing: OnceCell<Box<dyn Connection>>,
}

impl Routes {
    /// Keeps the links of `old` that are still good, and ends the rest.
    pub fn new(snapshot: Arc<Snapshot>, old: Option<&Self>) -> Self {
        let view = &snapshot.placement.view;
        let lanes = view.members.iter().zip(&snapshot.nodes).map(|(member, node)| {
            let NodeState { peer, address, session, failed, .. } = node.clone();
            let target = Target { peer, address, boot: member.boot?, session };
            (!member.down && !failed).then(|| {
                Rc::new(Lanes {
                    target,
                    small: OnceCell::new(),
                    large: OnceCell::new(),
                    listing: OnceCell::new(),
                })
            })
        });
        let mut nodes: Vec<_> = lanes.collect();
        for (member, lanes) in
            old.iter().flat_map(|old| old.snapshot.placement.view.members.iter().zip(&old.nodes))
        {
            let Some(lanes) = lanes else { continue };
            let links =
                [&lanes.small, &lanes.large].into_iter().map(|link| link.get_or_init(Link::closed));
            match view.position(&member.name).map(|at| &mut nodes[at]) {
                Some(Some(new)) if new.target == lanes.target => *new = lanes.clone(),
                Some(_) => links.for_each(Link::close),
                // It was drained, and may yet say how its last writes went.
                None => links.for_each(Link::retire),
            }
        }
        Self { snapshot, nodes }
    }

    /// The links to member `at`, unless it is out of the ring or has failed.
    #[inline]
    pub fn lanes(&self, at: usize) -> Option<&Lanes> {
        self.nodes[at].as_deref()
    }

    /// The key's one owner, if all is well, so that a write is just one op.
    #[inline]
    pub fn sole_writer(&self, hash: u32, op: &Op) -> Option<usize> {
        let snapshot = &self.snapshot;
        snapshot.placement.sole_owner(hash).filter(|&at| {
            self.is_ready(at)
                && snapshot.is_settled()
                && snapshot.is_leased()
                && !snapshot.holds_back(&op.group)
                && snapshot.check_versions(&op.action).is_ok()
        })
    }

    /// Whether member `at` takes ops now.
    #[inline]
    pub fn is_ready(&self, at: usize) -> bool {
        self.snapshot.nodes[at].ready
    }
}
