//! The state that the commands of all threads of a router share, and each thread's copy of the
//! groups.

use super::flushes::Flushes;
use super::gates::Gates;
use super::hot_keys::HotKeys;
use super::indexes::PendingLosses;
use super::update::{Draft, Drafts, Queues};
use crate::cluster::Cluster;
use crate::data::{Limits, Loads};
use crate::group::{Group, Groups};
use parking_lot::Mutex;
use ringcache_common::flight::Flights;
use ringcache_common::ids::Permit;
use ringcache_common::key::Key;
use ringcache_common::link::DEFAULT_GROUP;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};

/// The state that all threads of one router share.
pub struct Cache {
    /// The cluster's membership, and the health of its nodes.
    pub cluster: Arc<Cluster>,
    /// The router's limits on values, queues and memory.
    pub limits: Limits,
    pub(super) loads: Loads,
    pub(super) hot_keys: HotKeys,
    /// The queues of the updates of one key.
    pub(super) updates: Arc<Queues<Draft>>,
    /// The queues of the updates of several keys, by the lowest key of each update.
    pub(super) updates_of_several: Arc<Queues<Drafts>>,
    pub(super) gates: Arc<Gates>,
    pub(super) flushes: Mutex<Flushes>,
    pub(super) pending_losses: Mutex<PendingLosses>,
    /// For each lease that reads are waiting for, the one read that polls the node on behalf of the
    /// others.
    pub(super) lease_watchers: Flights<(Permit, Key), ()>,
    /// Whether the router has warned of a set or a sorted set in a group that is not protected.
    pub(super) has_warned_of_sets: AtomicBool,
    groups: Mutex<Groups>,
    /// Rises each time that `groups` is replaced, which tells each thread to renew its copy.
    groups_version: AtomicU64,
}

impl Cache {
    /// Makes the shared state of a router that serves `groups`.
    pub fn new(cluster: Arc<Cluster>, limits: Limits, groups: Groups) -> Arc<Self> {
        let cache = Self {
            cluster,
            limits,
            loads: Loads::default(),
            hot_keys: HotKeys::default(),
            updates: Arc::default(),
            updates_of_several: Arc::default(),
            gates: Arc::default(),
            flushes: Mutex::default(),
            pending_losses: Mutex::default(),
            lease_watchers: Flights::default(),
            has_warned_of_sets: false.into(),
            groups: Mutex::default(),
            groups_version: AtomicU64::new(0),
        };
        cache.set_groups(groups);
        Arc::new(cache)
    }

    /// Replaces the groups. Each thread sees the new groups when it next looks one up.
    pub fn set_groups(&self, groups: Groups) {
        *self.cluster.budgets.lock() = groups.values().map(Group::budget).collect();
        for group in groups.values().filter(|group| group.origin.is_some()) {
            self.cluster.counters.init_load_series(&group.name);
        }
        for group in groups.values().filter(|group| group.is_protected()) {
            self.cluster.counters.init_loss_series(&group.name);
        }
        *self.groups.lock() = groups;
        self.groups_version.fetch_add(1, Release);
    }
}

/// One thread's copy of the groups, so that a request can find its group without locking a mutex.
pub struct ThreadGroups {
    /// The value of [`Cache::groups_version`] when this copy was made.
    groups_version: u64,
    /// The default group. Most requests are for this group, and this field saves them a search of
    /// `by_name`.
    pub default: Option<Rc<Group>>,
    pub by_name: BTreeMap<Vec<u8>, Rc<Group>>,
    /// The groups that have a Redis database number, by that number.
    pub by_number: BTreeMap<u32, Rc<Group>>,
}

impl ThreadGroups {
    pub fn of(cache: &Cache) -> Self {
        let groups_version = cache.groups_version.load(Acquire);
        let entry = |group: &Group| (group.name.clone().into_bytes(), Rc::new(group.clone()));
        let by_name: BTreeMap<_, _> = cache.groups.lock().values().map(entry).collect();
        let by_number =
            by_name.values().filter_map(|group| Some((group.database?, group.clone()))).collect();
        Self {
            groups_version,
            default: by_name.get(DEFAULT_GROUP.as_bytes()).cloned(),
            by_name,
            by_number,
        }
    }

    /// Returns this copy, after renewing it if the groups have been replaced.
    #[inline]
    pub fn current(&mut self, cache: &Cache) -> &Self {
        if self.groups_version != cache.groups_version.load(Acquire) {
            *self = Self::of(cache);
        }
        self
    }
}
