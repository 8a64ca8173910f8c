//! The cluster state that all threads of a router share, and their way to reach the coordinator.

use super::change::Change;
use super::events::{Event, Request};
use super::journal::Journal;
use super::node_counters::NodeCounters;
use super::rules::{Loss, RulesByGroup};
use super::settings::Settings;
use super::snapshot::Snapshot;
use crate::metrics::Counters;
use parking_lot::Mutex;
use ringcache_common::error::Error;
use ringcache_common::ids::{Epoch, Serial, Timestamp};
use ringcache_common::link::GroupBudget;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use tokio::sync::{Notify, mpsc, oneshot};

/// The progress of the mover's current run.
#[derive(Clone, Copy, Debug, Default, serde::Serialize)]
pub struct Moving {
    /// The number of entries copied so far.
    pub entries: u64,
    /// The fraction of the work that is done, from 0 to 1.
    pub done: f64,
}

/// The cluster state that all threads of a router share.
pub struct Cluster {
    /// The settings with which the router was started.
    pub settings: Settings,
    /// The router's metrics.
    pub counters: Counters,
    snapshot: Mutex<Arc<Snapshot>>,
    /// The version of `snapshot`, so that a thread can check its own copy without taking the lock.
    version: AtomicU64,
    /// Wakes the tasks that wait for a new snapshot.
    changed: Notify,
    /// The coordinator's queue of events.
    pub(super) events: mpsc::Sender<Event>,
    latest_timestamp: AtomicU64,
    pub(crate) journal: Journal,
    pub(super) node_counters: Mutex<NodeCounters>,
    /// The mover's progress, or `None` if this router is not moving data.
    pub(crate) moving: Mutex<Option<Moving>>,
    /// The memory budgets of the groups, which the supervisors pass on to their nodes.
    pub(crate) budgets: Mutex<Arc<[GroupBudget]>>,
    /// The source of link ids. A node tells this router's links apart by them.
    pub(crate) links: AtomicU64,
    /// A running count of the work in the batches sent for clients. The mover sets its pace by how
    /// fast the count rises.
    pub(crate) client_work: AtomicU64,
}

impl Cluster {
    pub(super) fn new(
        settings: Settings,
        counters: Counters,
        snapshot: Snapshot,
        events: mpsc::Sender<Event>,
    ) -> Self {
        Self {
            settings,
            counters,
            version: snapshot.version.into(),
            snapshot: Mutex::new(Arc::new(snapshot)),
            changed: Notify::new(),
            events,
            latest_timestamp: 0.into(),
            journal: Journal::new(),
            node_counters: NodeCounters::new().into(),
            moving: Mutex::default(),
            budgets: Mutex::default(),
            links: 0.into(),
            client_work: 0.into(),
        }
    }

    /// The current snapshot.
    pub fn snapshot(&self) -> Arc<Snapshot> {
        self.snapshot.lock().clone()
    }

    /// The version of the current snapshot. Reading it takes no lock.
    #[inline]
    pub fn version(&self) -> u64 {
        self.version.load(Acquire)
    }

    /// Waits until a snapshot with another version than `version` is current.
    pub async fn changed(&self, version: u64) {
        let changed = self.changed.notified();
        if self.version() == version {
            changed.await;
        }
    }

    /// Waits until the view with this serial number, or a later view, has settled.
    pub async fn settled(&self, serial: Serial) {
        loop {
            let snapshot = self.snapshot();
            if snapshot.settled.as_ref().is_some_and(|settled| settled.view.serial() >= serial) {
                return;
            }
            self.changed(snapshot.version).await;
        }
    }

    /// Asks the coordinator to make `change`, and returns the serial number of a published view
    /// that includes it. That view may not have settled yet.
    ///
    /// Fails if the change is invalid, if too many changes are waiting, or if etcd cannot be used.
    pub async fn change(&self, change: Change) -> Result<Serial, Error> {
        let (reply, result) = oneshot::channel();
        let busy = || Error::Unavailable("the router cannot change the view just now".into());
        self.events
            .try_send(Event::ChangeRequested(Request::new(change, reply)))
            .map_err(|_| busy())?;
        result.await.map_err(|_| busy())?
    }

    /// Gives the coordinator the groups' rules from a new config. This does not wait for a view
    /// that has them.
    pub async fn set_rules(&self, rules: RulesByGroup) {
        let _ = self.events.send(Event::RulesConfigured(rules)).await;
    }

    /// Empties `group` because of `loss`, if the group is protected, and returns the serial number
    /// of a view that includes the emptying. While the view cannot change, this waits instead of
    /// failing.
    pub(crate) async fn lose_indexes(&self, group: String, loss: Loss) -> Result<Serial, Error> {
        let (reply, result) = oneshot::channel();
        let _ = self.events.send(Event::IndexLost { group, loss, reply }).await;
        result.await.map_err(|_| Error::Unavailable("the router is stopping".into()))?
    }

    /// The highest timestamp seen from any node. Batches carry it to the other nodes, so that a
    /// key's tags keep rising when the key fails over to a node whose clock is behind.
    pub(crate) fn latest_timestamp(&self) -> Timestamp {
        Timestamp(self.latest_timestamp.load(Relaxed))
    }

    /// Raises [`Self::latest_timestamp`] to a timestamp that a node has sent.
    pub(crate) fn observe_timestamp(&self, timestamp: Timestamp) {
        if timestamp > self.latest_timestamp() {
            self.latest_timestamp.fetch_max(timestamp.0, Relaxed);
        }
    }

    /// Tells the coordinator that the mover has filled every owner of the view with this epoch.
    pub(crate) async fn filled(&self, epoch: Epoch) {
        let _ = self.events.send(Event::Filled(epoch)).await;
    }

    /// Runs `action` if the current view has this epoch, and keeps any new snapshot from being
    /// published meanwhile. Returns `None`, without running `action`, if the view has changed.
    ///
    /// Missed writes are both recorded and taken for a report inside this call, which prevents the
    /// following race. A worker thread plans a write of key k under view 5, in which node a is
    /// down. View 6 readmits a, and a's supervisor takes the report. Only then does the worker
    /// record k, so a keeps serving its old value of k.
    pub(crate) fn while_epoch_is<T>(&self, epoch: Epoch, action: impl FnOnce() -> T) -> Option<T> {
        let snapshot = self.snapshot.lock();
        (snapshot.placement.view.epoch == epoch).then(action)
    }

    /// Makes `snapshot` the current one, and wakes the tasks that wait for a change.
    pub(super) fn publish(&self, snapshot: Snapshot) {
        let mut current = self.snapshot.lock();
        self.version.store(snapshot.version, Release);
        *current = Arc::new(snapshot);
        drop(current);
        self.changed.notify_waiters();
    }
}
