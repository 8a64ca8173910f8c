//! One thread's way into the cluster.

use super::link::{Link, LinkContext, Pending, QueuedOp};
use super::routes::Routes;
use crate::cluster::{Cluster, Snapshot};
use crate::net::Network;
use bytes::Bytes;
use ringcache_common::budget::{Budget, Pace, Reservation};
use ringcache_common::error::Error;
use ringcache_common::link::{Action, BATCH_BYTES, LARGE_VALUE, Level, Op};
use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;
use tokio::time::{Instant, timeout};

/// The longest single wait before an op looks again.
const TICK: Duration = Duration::from_millis(50);

/// The bounds on a client's work.
#[derive(Clone, Debug)]
pub struct Limits {
    /// `--max-queue`.
    pub max_queue: usize,
    /// `--max-value`.
    pub max_value: u64,
    /// Values are read only with room in this.
    pub budget: Budget,
}

impl Limits {
    /// Refuses a value that is over `--max-value`.
    #[inline]
    pub fn check_value(&self, length: usize) -> Result<(), Error> {
        if length as u64 > self.max_value {
            return Err(Error::too_large("--max-value", self.max_value));
        }
        Ok(())
    }

    /// `--max-value`, which is never over 32 bits.
    #[inline]
    pub fn max_size(&self) -> u32 {
        self.max_value.try_into().unwrap_or(u32::MAX)
    }

    /// Makes a value of `length` bytes, if that is allowed and there is room. `fill` gets zeros.
    pub fn new_value(&self, length: usize, fill: impl FnOnce(&mut [u8])) -> Result<Bytes, Error> {
        self.check_value(length)?;
        let (reservation, mut value) = (self.budget.reserve(length as u64)?, vec![0; length]);
        fill(&mut value);
        Ok(reservation.attach(value))
    }

    /// Makes a value of two others, one after the other.
    pub fn joined(&self, first: &[u8], second: &[u8]) -> Result<Bytes, Error> {
        self.new_value(first.len() + second.len(), |value| {
            value[..first.len()].copy_from_slice(first);
            value[first.len()..].copy_from_slice(second);
        })
    }
}

/// One thread's way into the cluster.
pub struct Client {
    pub(super) cluster: Arc<Cluster>,
    /// Its bounds.
    pub limits: Limits,
    pub(super) link_context: Rc<LinkContext>,
    routes: RefCell<Rc<Routes>>,
    /// When an op last gave up, and how long it had waited.
    last_given_up: Cell<Option<(Instant, Duration)>>,
}

/// An op whose batch has yet to leave, so that a later op on its key can travel with it.
///
/// The caller must finish the two in order. If they are parted, the later one is sent only then.
#[derive(Clone, Copy)]
pub struct Predecessor<'a>(pub(super) &'a Pending);

impl<'a> Predecessor<'a> {
    pub(super) fn of(pending: &'a Pending) -> Option<Self> {
        pending.is_queued().then_some(Self(pending))
    }

    pub(super) fn is_an_edit(self) -> bool {
        matches!(self.0.op().action, Action::Edit(_))
    }
}

/// How long an op has waited for the cluster to be ready for it.
#[derive(Default)]
pub(super) struct Waited(Duration);

impl Client {
    /// Makes a client, and spawns the task that closes its links to failed nodes.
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
            last_given_up: None.into(),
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

    /// The routes for the current snapshot.
    #[inline]
    pub(super) fn routes(&self) -> Rc<Routes> {
        let mut routes = self.routes.borrow_mut();
        if routes.snapshot.version != self.cluster.version() {
            *routes = Rc::new(Routes::new(self.cluster.snapshot(), Some(&routes)));
        }
        routes.clone()
    }

    /// Queues `op`, whose key has this ring hash, for member `at`.
    #[inline(always)]
    pub(super) fn send(&self, routes: &Routes, at: usize, op: Op, hash: u32) -> Pending {
        self.send_after(None, routes, at, op, hash)
    }

    /// The same. With `earlier`, it runs after that op or is handed back unsent.
    #[inline(always)]
    pub(super) fn send_after(
        &self,
        earlier: Option<&Pending>,
        routes: &Routes,
        at: usize,
        op: Op,
        hash: u32,
    ) -> Pending {
        let (queued_op, pending) = QueuedOp::new(op, hash, routes.snapshot.placement.view.epoch);
        self.queue(routes, at, queued_op, earlier);
        pending
    }

    /// Whether the nodes know how to keep the ops of one key in order, and the other ways of saving
    /// a round trip.
    #[inline]
    pub fn has_one_trip_nodes(&self) -> bool {
        self.routes().snapshot.level >= Level::OneTrip
    }

    /// Whether all nodes and routers know holds, and the ops that work on a table where it lies.
    #[inline]
    pub fn edits_in_place(&self) -> bool {
        let snapshot = &self.routes().snapshot;
        snapshot.level >= Level::Tables
            && snapshot.other_routers.lowest_level.is_none_or(|level| level >= Level::Tables)
    }

    /// Refuses an update of several keys beside a program that knows no holds.
    pub fn check_lock_support(&self) -> Result<(), Error> {
        self.routes().snapshot.check_lock_support()
    }

    /// Whether the edit of a table may have to reach a second owner.
    pub fn copies_edits(&self) -> bool {
        self.edits_in_place() && !self.routes().snapshot.placement.is_plain
    }

    /// Waits for room for a value of `size` bytes that an op has asked for. While the budget is busy,
    /// `pace` keeps other such ops waiting until it is dropped.
    pub(super) async fn find_room(
        &self,
        size: u64,
        pace: &mut Option<Pace>,
    ) -> Result<Reservation, Error> {
        *pace = None;
        *pace = self.limits.budget.pace(size).await?;
        Ok(self.limits.budget.reserve(size)?)
    }

    /// Queues `op` behind an `earlier` one on its key, or postpones it if that cannot be done.
    pub(super) fn follow(
        &self,
        Predecessor(earlier): Predecessor,
        routes: &Routes,
        op: Op,
        hash: u32,
    ) -> Pending {
        let owner = routes.sole_writer(hash, &op);
        if let Some(at) = owner.filter(|&at| routes.snapshot.nodes[at].level >= Level::OneTrip) {
            return self.send_after(Some(earlier), routes, at, op, hash);
        }
        let (queued_op, pending) = QueuedOp::new(op, hash, routes.snapshot.placement.view.epoch);
        queued_op.postpone();
        pending
    }

    fn queue(&self, routes: &Routes, at: usize, queued_op: QueuedOp, earlier: Option<&Pending>) {
        let Some(lanes) = routes.lanes(at) else { return queued_op.not_run() };
        self.link_context.note_activity();
        let action = &queued_op.op().action;
        let size = action.room().max(action.value().map(|value| value.len() as u64));
        let is_large = match earlier {
            // The two must share a link in order to stay in order.
            Some(earlier) if size <= Some(BATCH_BYTES as u64) => {
                lanes.large.get().is_some_and(|link| link.has_queued(earlier))
            }
            _ => size > Some(LARGE_VALUE as u64),
        };
        let lane = if is_large { &lanes.large } else { &lanes.small };
        lane.get_or_init(|| Link::open(&self.link_context, lanes.target.clone()))
            .send(queued_op, earlier);
    }

    /// What an op that has been held up `since` then counts as having waited.
    ///
    /// A door finishes its ops one after another. Those that sat behind one that gave up have
    /// waited with it, or a read of 100 keys could take 100 times as long to fail.
    pub(super) fn waited_in_line(&self, since: Option<Instant>) -> Waited {
        let overlap =
            |(since, (at, waited)): (Instant, (Instant, Duration))| (at - since).min(waited);
        Waited(since.zip(self.last_given_up.get()).map(overlap).unwrap_or_default())
    }

    /// Waits a little for a snapshot newer than that of `routes`, or gives up on the op.
    pub(super) async fn wait(&self, routes: &Routes, waited: &mut Waited) -> Result<(), Error> {
        if let Some(cause) = self.reason_to_give_up(&routes.snapshot, waited.0) {
            self.last_given_up.set(Some((Instant::now(), waited.0)));
            return Err(Error::Unavailable(cause));
        }
        self.cluster.counters.retries.inc();
        let started = Instant::now();
        // Boxed, because the future of every request would otherwise carry the timer.
        let _ = Box::pin(timeout(TICK, self.cluster.changed(routes.snapshot.version))).await;
        // Time for which the router itself was paused does not count.
        waited.0 += started.elapsed().clamp(Duration::from_millis(1), TICK);
        Ok(())
    }

    fn reason_to_give_up(&self, snapshot: &Snapshot, waited: Duration) -> Option<String> {
        let timeout = self.cluster.settings.timeout;
        let is_out_of_time = waited >= 2 * timeout + Duration::from_secs(2);
        let lacks_strict_lease = snapshot.placement.view.strict && !snapshot.is_leased();
        let needs_a_new_view =
            !snapshot.is_healthy() || waited >= timeout && snapshot.has_failed_member();
        let cause = match snapshot.stuck {
            stuck if lacks_strict_lease && (stuck.is_some() || is_out_of_time) => {
                "this router cannot confirm its view with etcd, and is --strict"
            }
            Some(stuck) if needs_a_new_view => return Some(stuck.to_string()),
            _ if !is_out_of_time => return None,
            _ if snapshot.is_leased() => "the key's node is not ready",
            _ => "this router is cut off from etcd and from most nodes, so its view may be old",
        };
        Some(cause.into())
    }
}
