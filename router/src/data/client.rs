//! [`Client`] is one thread's handle on the cluster. This module holds its state, and puts each op
//! on the right link. The other modules of `data` add the methods for reading, writing and listing.

use super::limits::Limits;
use super::link::{Link, LinkContext, Pending, QueuedOp};
use super::routes::Routes;
use super::waiting::FailedWait;
use crate::cluster::Cluster;
use crate::net::Network;
use ringcache_common::error::Error;
use ringcache_common::link::{Action, BATCH_BYTES, LARGE_VALUE, Level, Op};
use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

/// One thread's handle on the cluster, through which that thread sends all its ops to the nodes.
pub struct Client {
    pub(super) cluster: Arc<Cluster>,
    /// The bounds on queues, values and memory.
    pub limits: Limits,
    pub(super) link_context: Rc<LinkContext>,
    /// The routes as of their last use. [`Self::routes`] brings them up to date.
    routes: RefCell<Rc<Routes>>,
    /// The latest wait on this thread that failed its op. See [`Self::waited_in_line`].
    pub(super) last_failed_wait: Cell<Option<FailedWait>>,
}

/// A handle on an op that still waits for a batch. A later op on the same key can be queued behind
/// that op, so that the two run in order and usually share a round trip.
///
/// The caller must finish the earlier op before the later op. If the later op cannot travel behind
/// its predecessor, it is *postponed*: it is sent only when the caller comes to finish it.
#[derive(Clone, Copy)]
pub struct Predecessor<'a>(pub(super) &'a Pending);

impl<'a> Predecessor<'a> {
    /// Returns `None` if the op has already left its link's queue.
    pub(super) fn of(pending: &'a Pending) -> Option<Self> {
        pending.is_queued().then_some(Self(pending))
    }

    pub(super) fn is_an_edit(self) -> bool {
        matches!(self.0.op().action, Action::Edit(_))
    }
}

impl Client {
    /// Creates a client. Also spawns a task that refreshes the client's routes at each new
    /// snapshot, so that the links to a failed node are closed even if no further op comes.
    pub fn new(cluster: Arc<Cluster>, network: Rc<dyn Network>, limits: Limits) -> Rc<Self> {
        let routes = RefCell::new(Rc::new(Routes::new(cluster.snapshot(), None)));
        let link_context = Rc::new(LinkContext::new(
            cluster.clone(),
            network,
            limits.budget.clone(),
            limits.max_queue,
        ));
        let client = Rc::new(Self {
            cluster: cluster.clone(),
            limits,
            link_context,
            routes,
            last_failed_wait: Cell::new(None),
        });
        let weak = Rc::downgrade(&client);
        tokio::task::spawn_local(async move {
            while let Some(version) = weak.upgrade().map(|client| client.routes().snapshot.version)
            {
                cluster.changed(version).await;
            }
        });
        client
    }

    /// Returns the routes for the current snapshot. If the snapshot has changed since the last
    /// call, this also ends the links that the new snapshot has no use for.
    #[inline]
    pub(super) fn routes(&self) -> Rc<Routes> {
        let mut routes = self.routes.borrow_mut();
        if routes.snapshot.version != self.cluster.version() {
            *routes = Rc::new(Routes::new(self.cluster.snapshot(), Some(&routes)));
        }
        routes.clone()
    }

    /// Whether every node is at [`Level::OrderedBatches`] or above. Such nodes keep the ops of one
    /// key in order within a batch, and answer an update's wrong guess with the true entry.
    #[inline]
    pub fn nodes_keep_batch_order(&self) -> bool {
        self.routes().snapshot.level >= Level::OrderedBatches
    }

    /// Whether every node and every router is at [`Level::Tables`] or above, and so supports locks
    /// and the ops that read or edit a table on its node.
    #[inline]
    pub fn supports_tables_and_locks(&self) -> bool {
        let snapshot = &self.routes().snapshot;
        snapshot.level >= Level::Tables
            && snapshot.other_routers.lowest_level.is_none_or(|level| level >= Level::Tables)
    }

    /// Fails if a node or a router of the cluster is too old to support locks, which an update of
    /// several keys needs.
    pub fn check_lock_support(&self) -> Result<(), Error> {
        self.routes().snapshot.check_lock_support()
    }

    /// Whether tables are edited on their nodes and a key may have more than one owner, so that an
    /// edit may have to be copied.
    pub fn copies_edits(&self) -> bool {
        self.supports_tables_and_locks() && !self.routes().snapshot.placement.is_plain
    }

    /// Queues `op` for the member at `member_index` in the view of `routes`. `hash` is the ring
    /// hash of the op's key.
    #[inline(always)]
    pub(super) fn send(&self, routes: &Routes, member_index: usize, op: Op, hash: u32) -> Pending {
        self.send_after(None, routes, member_index, op, hash)
    }

    /// Queues `op` as [`Self::send`] does. If an `earlier` op is given, `op` either runs after that
    /// op or is postponed.
    #[inline(always)]
    pub(super) fn send_after(
        &self,
        earlier: Option<&Pending>,
        routes: &Routes,
        member_index: usize,
        op: Op,
        hash: u32,
    ) -> Pending {
        let (queued_op, pending) = QueuedOp::new(op, hash, routes.snapshot.placement.view.epoch);
        self.queue(routes, member_index, queued_op, earlier);
        pending
    }

    /// Queues `op` behind its predecessor. Postpones `op` instead unless its key has a single
    /// owner, which is ready for writes and can keep the two ops in order.
    pub(super) fn follow(
        &self,
        Predecessor(earlier): Predecessor,
        routes: &Routes,
        op: Op,
        hash: u32,
    ) -> Pending {
        if let Some(owner) = routes.sole_writer(hash, &op)
            && routes.snapshot.nodes[owner].level >= Level::OrderedBatches
        {
            return self.send_after(Some(earlier), routes, owner, op, hash);
        }
        let (queued_op, pending) = QueuedOp::new(op, hash, routes.snapshot.placement.view.epoch);
        queued_op.postpone();
        pending
    }

    /// Puts an op on the member's link for small values or on its link for large values. The op
    /// ends as not run if the member has no links.
    fn queue(
        &self,
        routes: &Routes,
        member_index: usize,
        queued_op: QueuedOp,
        earlier: Option<&Pending>,
    ) {
        let Some(links) = routes.links_to(member_index) else { return queued_op.not_run() };
        self.link_context.note_activity();
        let action = &queued_op.op().action;
        // The larger of the value that the op sends and the value that it asks for.
        let size = action.reply_limit().max(action.value().map(|value| value.len() as u64));
        let uses_large_link = match earlier {
            // Two ops stay in order only on the same link, so the op takes its predecessor's link.
            Some(earlier) if size <= Some(BATCH_BYTES as u64) => {
                links.large.get().is_some_and(|link| link.has_queued(earlier))
            }
            _ => size > Some(LARGE_VALUE as u64),
        };
        let link = if uses_large_link { &links.large } else { &links.small };
        link.get_or_init(|| Link::open(&self.link_context, links.target.clone()))
            .send(queued_op, earlier);
    }
}
