//! What all threads of a router share.

use super::change::Change;
use super::events::{Event, Request};
use super::journal::Journal;
use super::ledger::Ledger;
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
    pub(super) events: mpsc::Sender<Event>,
    latest_timestamp: AtomicU64,
    pub(crate) journal: Journal,
    pub(super) ledger: Mutex<Ledger>,
    pub(crate) moving: Mutex<Option<Moving>>,
    /// The budgets of the groups, which supervisors pass on to their nodes.
    pub(crate) budgets: Mutex<Arc<[GroupBudget]>>,
    /// Numbers the links.
    pub(crate) links: AtomicU64,
    /// Counts the work of the batches sent for clients, by which the mover sets its pace.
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
            ledger: Ledger::new().into(),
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
    pub async fn settled(&self, serial: Serial) {
        loop {
            let snapshot = self.snapshot();
            if snapshot.settled.as_ref().is_some_and(|settled| settled.view.serial() >= serial) {
                return;
            }
            self.changed(snapshot.version).await;
        }
    }

    /// Changes the view, and returns the serial of one that has the change.
    pub async fn change(&self, change: Change) -> Result<Serial, Error> {
        let (reply, result) = oneshot::channel();
        let busy = || Error::Unavailable("the router cannot change the view just now".into());
        self.events.try_send(Event::Asked(Request::new(change, reply))).map_err(|_| busy())?;
        result.await.map_err(|_| busy())?
    }

    /// Has the view follow a new config.
    pub async fn set_rules(&self, rules: RulesByGroup) {
        let _ = self.events.send(Event::Configured(rules)).await;
    }

    /// Empties `group` if it is protected, and returns the serial of a view that has done so. While
    /// the view cannot change, this waits.
    pub(crate) async fn lose_indexes(&self, group: String, loss: Loss) -> Result<Serial, Error> {
        let (emptied, result) = oneshot::channel();
        let _ = self.events.send(Event::Lost { group, loss, emptied }).await;
        result.await.map_err(|_| Error::Unavailable("the router is stopping".into()))?
    }

    /// The latest clock seen on any node. Passing it on keeps tags rising across a failover.
    pub(crate) fn latest_timestamp(&self) -> Timestamp {
        Timestamp(self.latest_timestamp.load(Relaxed))
    }

    pub(crate) fn observe(&self, clock: Timestamp) {
        if clock > self.latest_timestamp() {
            self.latest_timestamp.fetch_max(clock.0, Relaxed);
        }
    }

    /// The mover has filled every owner of the view with this epoch.
    pub(crate) async fn filled(&self, epoch: Epoch) {
        let _ = self.events.send(Event::Filled(epoch)).await;
    }

    /// Runs `action` if `epoch` is current, and keeps it current meanwhile.
    ///
    /// Missed writes are noted and reported under this. Otherwise a write could be noted just
    /// after the report for a returning node was taken, and the node would keep the old value.
    pub(crate) fn while_at<T>(&self, epoch: Epoch, action: impl FnOnce() -> T) -> Option<T> {
        let snapshot = self.snapshot.lock();
        (snapshot.placement.view.epoch == epoch).then(action)
    }

    pub(super) fn publish(&self, snapshot: Snapshot) {
        let mut current = self.snapshot.lock();
        self.version.store(snapshot.version, Release);
        *current = Arc::new(snapshot);
        drop(current);
        self.changed.notify_waiters();
    }
}
