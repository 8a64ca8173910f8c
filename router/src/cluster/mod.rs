//! Membership: which nodes hold which keys, and when that may change.
//!
//! | module | job |
//! |---|---|
//! | [`view`], [`change`] | membership as a value, and the steps from one to the next |
//! | [`placement`] | owners of keys, and what a node may keep |
//! | `membership` | decides on the next view; no I/O and no clock |
//! | `supervisor` | probes one node and brings it up to date |
//! | `coordinator` | feeds `membership`, commits its views and publishes a [`Snapshot`] |
//! | `start` | finds the view to start from |
//! | `clock` | time that counts suspends |
//! | `census` | asks the nodes how things stand just now |
//! | `journal` | tells the operator what changed |

mod census;
pub mod change;
mod clock;
mod coordinator;
mod health;
mod journal;
mod membership;
mod peer;
pub mod placement;
mod snapshot;
mod start;
mod supervisor;
pub mod view;

pub(crate) use census::{Census, CensusTaker};
pub use clock::Clock;
pub use coordinator::Coordinator;
pub use peer::Peer;
pub use snapshot::{NodeState, Snapshot};
pub use start::start;
pub(crate) use supervisor::MAX_SHARED_PROBE_INTERVAL;

use crate::config::address::NodeSpec;
use crate::metrics::Counters;
use change::Command;
use coordinator::Event;
use journal::Journal;
use parking_lot::Mutex;
use ringcache_common::server::Refusal;
use ringcache_common::wire::GroupBudget;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::time::Duration;
use tokio::sync::{Notify, mpsc, oneshot};

/// What a router needs to know to take part in a cluster.
#[derive(Clone, Debug)]
pub struct Settings {
    /// Names this router process. Not 0.
    pub id: u64,
    /// The nodes that it was given.
    pub nodes: Vec<NodeSpec>,
    /// `--vnodes`, if given.
    pub vnodes: Option<u32>,
    /// `--copies`, if given.
    pub copies: Option<u32>,
    /// `--strict`, if given.
    pub strict: Option<bool>,
    /// The name of the view in the registry, if there is a registry.
    pub cluster: Option<String>,
    /// `--timeout`.
    pub timeout: Duration,
    /// `--startup-timeout`.
    pub startup_timeout: Duration,
    /// `--probe-interval`.
    pub probe_interval: Duration,
    /// `--require-all`.
    pub require_all: bool,
    /// `--keep-running`.
    pub keep_running: bool,
    /// What its leases are measured by.
    pub clock: Clock,
}

/// How far the mover has come.
#[derive(Clone, Copy, Debug, Default, serde::Serialize)]
pub struct Moving {
    /// Entries copied.
    pub entries: u64,
    /// The part of the work that is done, from 0 to 1.
    pub done: f64,
}

/// What all threads of a router share.
pub struct Cluster {
    /// How it was started.
    pub settings: Settings,
    /// Its metrics.
    pub counters: Counters,
    snapshot: Mutex<Arc<Snapshot>>,
    version: AtomicU64,
    changed: Notify,
    events: mpsc::Sender<Event>,
    clock: AtomicU64,
    pub(crate) journal: Journal,
    pub(crate) moving: Mutex<Option<Moving>>,
    /// The budgets of the groups, which supervisors pass on to their nodes.
    pub(crate) budgets: Mutex<Arc<[GroupBudget]>>,
    /// Numbers the links.
    pub(crate) links: AtomicU64,
    /// Counts the batches sent for clients, so that the mover can tell when they are about.
    pub(crate) traffic: AtomicU64,
}

impl Cluster {
    /// The current snapshot.
    pub fn snapshot(&self) -> Arc<Snapshot> {
        self.snapshot.lock().clone()
    }

    /// The version of the current snapshot, without the lock.
    #[inline]
    pub fn version(&self) -> u64 {
        self.version.load(Acquire)
    }

    /// Waits until `version` is no longer current.
    pub async fn changed(&self, version: u64) {
        let changed = self.changed.notified();
        if self.version() == version {
            changed.await;
        }
    }

    /// Waits until writes may use the view with this serial, or a later one.
    pub async fn settled(&self, serial: u32) {
        loop {
            let snapshot = self.snapshot();
            if snapshot.settled.as_ref().is_some_and(|settled| settled.view.serial() >= serial) {
                return;
            }
            self.changed(snapshot.version).await;
        }
    }

    /// Changes the view, and returns the serial of one that has the change.
    pub async fn command(&self, command: Command) -> Result<u32, Refusal> {
        let (reply, result) = oneshot::channel();
        let busy = || Refusal::unavailable("the router cannot change the view just now");
        self.events.try_send(Event::Command(command, reply)).map_err(|_| busy())?;
        result.await.map_err(|_| busy())?
    }

    /// The latest clock seen on any node. Passing it on keeps tags rising across a failover.
    pub(crate) fn clock(&self) -> u64 {
        self.clock.load(Relaxed)
    }

    pub(crate) fn observe(&self, clock: u64) {
        if clock > self.clock() {
            self.clock.fetch_max(clock, Relaxed);
        }
    }

    /// The mover has filled every owner of the view with this epoch.
    pub(crate) async fn synced(&self, epoch: u64) {
        let _ = self.events.send(Event::Synced(epoch)).await;
    }

    /// Runs `action` if `epoch` is current, and keeps it current meanwhile.
    ///
    /// Missed writes are noted and reported under this. Otherwise a write could be noted just
    /// after the report for a returning node was taken, and the node would keep the old value.
    pub(crate) fn while_at<T>(&self, epoch: u64, action: impl FnOnce() -> T) -> Option<T> {
        let snapshot = self.snapshot.lock();
        (snapshot.placement.view.epoch == epoch).then(action)
    }

    fn publish(&self, snapshot: Snapshot) {
        let mut current = self.snapshot.lock();
        self.version.store(snapshot.version, Release);
        *current = Arc::new(snapshot);
        drop(current);
        self.changed.notify_waiters();
    }
}
