//! The router's record of the lock on one key, and the ops that go to the nodes which have that lock.

use super::GroupKey;
use crate::data::client::Client;
use crate::data::link::{Delivery, Pending};
use crate::data::routes::Routes;
use crate::data::waiting::Waited;
use ringcache_common::ids::BootId;
use ringcache_common::link::{Action, Lock, LockId, Op};
use ringcache_common::ring::key_hash;
use smallvec::SmallVec;
use std::num::NonZeroU64;
use std::time::Duration;
use tokio::time::Instant;

/// A lock is *fresh* for this long after it was asked for. `Locks::take` renews older locks
/// before it returns, so that the update's writes have the rest of the term in which to arrive.
const FRESH_FOR: Duration = Duration::from_millis(500);

/// The lock of one key. It counts from the moment that it is asked for, since a node may have
/// granted it even if no answer comes.
pub struct KeyLock {
    pub id: LockId,
    /// When the primary was last asked for the lock. The term on the node began no earlier.
    pub asked_at: Instant,
    /// The processes that have been asked for the lock, and that must therefore be sent a release.
    pub nodes: SmallVec<[BootId; 2]>,
    /// Whether the primary has granted the latest request, and the caller has been given the grant.
    pub is_granted: bool,
    /// Whether the key is moving, and its other owners have not all granted a spare lock.
    pub lacks_spares: bool,
}

/// An op under a lock, and the process that the op is for.
pub struct NodeOp {
    node: BootId,
    op: Op,
}

impl KeyLock {
    /// Creates a lock with a random id, which no node has been asked for yet.
    pub fn new() -> Self {
        Self {
            id: LockId(NonZeroU64::new(fastrand::u64(..)).unwrap_or(NonZeroU64::MIN)),
            asked_at: Instant::now(),
            nodes: SmallVec::new(),
            is_granted: false,
            lacks_spares: false,
        }
    }

    pub fn is_fresh(&self, now: Instant) -> bool {
        now < self.asked_at + FRESH_FOR
    }

    /// Builds an op with `action` under this lock, for each node that may have the lock.
    pub fn ops(&self, (group, key): &GroupKey, action: Action) -> impl Iterator<Item = NodeOp> {
        let op = Op { group: group.clone(), key: key.clone(), action, lock: Some(self.id) };
        self.nodes.iter().map(move |&node| NodeOp { node, op: op.clone() })
    }

    /// Asks a member for this lock, and remembers that the member's process may have the lock.
    pub fn ask(
        &mut self,
        client: &Client,
        routes: &Routes,
        member_index: usize,
        group_key: &GroupKey,
        request: Lock,
    ) -> Pending {
        if let Some(boot) = routes.snapshot.placement.view.members[member_index].boot
            && !self.nodes.contains(&boot)
        {
            self.nodes.push(boot);
        }
        let (group, key) = group_key.clone();
        let hash = key_hash(key.as_bytes());
        let op = Op { group, key, action: Action::Lock(request), lock: Some(self.id) };
        client.send(routes, member_index, op, hash)
    }
}

impl NodeOp {
    /// Queues the op for its process. Returns `None` if that process is no longer in the ring.
    pub fn send(self, client: &Client, routes: &Routes) -> Option<Pending> {
        let members = &routes.snapshot.placement.view.members;
        let member_index = members.iter().position(|member| member.is_in_ring_as(self.node))?;
        let hash = key_hash(self.op.key.as_bytes());
        Some(client.send(routes, member_index, self.op, hash))
    }
}

/// Sends each release to its node, and sends it again after a failure or a change of view. Gives up
/// on a node that has left the ring, and on all nodes if the cluster stays unavailable.
pub async fn send_releases(client: &Client, mut releases: Vec<NodeOp>) {
    let mut waited = Waited::default();
    loop {
        let routes = client.routes();
        let send = |release: NodeOp| Some((release.node, release.send(client, &routes)?));
        let sent = Vec::from_iter(releases.drain(..).filter_map(send));
        for (node, pending) in sent {
            if let Delivery::NotRun(op) | Delivery::Unknown(op) = pending.delivery().await {
                releases.push(NodeOp { node, op });
            }
        }
        if releases.is_empty() || client.wait(&routes, &mut waited).await.is_err() {
            return;
        }
    }
}
