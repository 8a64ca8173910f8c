//! One thread's links, for one snapshot.

use super::Client;
use super::link::{Link, Target, Ticket};
use crate::cluster::{NodeState, Snapshot};
use ringcache_common::wire::{Kind, LARGE_VALUE, Op};
use std::cell::OnceCell;
use std::rc::Rc;
use std::sync::Arc;

pub(super) struct Routes {
    pub snapshot: Arc<Snapshot>,
    /// For each member that is in the ring and has not failed.
    nodes: Vec<Option<Rc<Lanes>>>,
}

/// The links to one node: one for small values and one for large, each opened when first used.
struct Lanes {
    target: Target,
    links: [OnceCell<Link>; 2],
}

impl Routes {
    /// Keeps the links of `old` that are still good, and ends the rest.
    pub fn new(snapshot: Arc<Snapshot>, old: Option<&Self>) -> Self {
        let view = &snapshot.placement.view;
        let lanes = view.members.iter().zip(&snapshot.nodes).map(|(member, node)| {
            let NodeState { peer, address, session, failed, .. } = node.clone();
            let target = Target { peer, address, boot: member.boot, session };
            (!member.down && !failed).then(|| Rc::new(Lanes { target, links: Default::default() }))
        });
        let mut nodes: Vec<_> = lanes.collect();
        for (member, lanes) in
            old.iter().flat_map(|old| old.snapshot.placement.view.members.iter().zip(&old.nodes))
        {
            let Some(lanes) = lanes else { continue };
            let links = lanes.links.iter().map(|link| link.get_or_init(Link::closed));
            match view.position(&member.name).map(|at| &mut nodes[at]) {
                Some(Some(new)) if new.target == lanes.target => *new = lanes.clone(),
                Some(_) => links.for_each(Link::close),
                // It was drained, and may yet say how its last writes went.
                None => links.for_each(Link::retire),
            }
        }
        Self { snapshot, nodes }
    }

    /// Whether member `at` takes ops now.
    #[inline]
    pub fn is_ready(&self, at: usize) -> bool {
        self.snapshot.nodes[at].ready
    }
}

impl Client {
    /// Queues `op`, whose key has this ring hash, for member `at`.
    #[inline]
    pub(super) fn send(&self, routes: &Routes, at: usize, op: Op, hash: u32) -> Ticket {
        let Some(lanes) = &routes.nodes[at] else { return Link::closed().send(op, hash, 0) };
        self.activity.update(|count| count + 1);
        let is_read = matches!(op.kind(), Kind::Get | Kind::Fetch);
        let size = if is_read { op.limit } else { op.value.len() as u64 };
        let open = || Link::open(self, lanes.target.clone());
        let link = lanes.links[usize::from(size > LARGE_VALUE as u64)].get_or_init(open);
        link.send(op, hash, routes.snapshot.placement.view.epoch)
    }
}
