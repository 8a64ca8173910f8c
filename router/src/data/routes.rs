//! One thread's links, for one snapshot.

use super::Client;
use super::link::{Link, Target, Ticket};
use crate::cluster::Snapshot;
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
    /// Keeps the links of `old` that are still good, and closes the rest, which fails their ops.
    pub fn new(snapshot: Arc<Snapshot>, old: Option<&Self>) -> Self {
        let members = snapshot.placement.view.members.iter();
        let mut kept = vec![false; old.map_or(0, |old| old.nodes.len())];
        let nodes = members.zip(&snapshot.nodes).map(|(member, node)| {
            if member.down || node.failed {
                return None;
            }
            let target = Target {
                peer: node.peer.clone(),
                address: node.address.clone(),
                boot: member.boot,
                session: node.session,
            };
            let same = old.and_then(|old| {
                let at = old.snapshot.placement.view.position(&member.name)?;
                old.nodes[at]
                    .clone()
                    .filter(|lanes| lanes.target == target)
                    .inspect(|_| kept[at] = true)
            });
            Some(same.unwrap_or_else(|| Rc::new(Lanes { target, links: Default::default() })))
        });
        let nodes = nodes.collect();
        for (lanes, _) in old.iter().flat_map(|old| &old.nodes).zip(kept).filter(|(_, kept)| !kept)
        {
            for link in lanes.iter().flat_map(|lanes| &lanes.links) {
                link.get_or_init(Link::closed).close();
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
        let is_read = matches!(op.kind(), Kind::Get | Kind::Fetch);
        let size = if is_read { op.limit } else { op.value.len() as u64 };
        let open = || Link::open(self, lanes.target.clone());
        let link = lanes.links[usize::from(size > LARGE_VALUE as u64)].get_or_init(open);
        link.send(op, hash, routes.snapshot.placement.view.epoch)
    }
}
