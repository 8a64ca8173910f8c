//! What the commands of all threads have in common.

use super::flushes::Flushes;
use super::gates::Gates;
use super::hot_keys::HotKeys;
use super::indexes::Refusals;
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

/// The cache, as the threads of one router share it.
pub struct Cache {
    /// Its nodes.
    pub cluster: Arc<Cluster>,
    /// Its bounds.
    pub limits: Limits,
    pub(super) loads: Loads,
    pub(super) hot_keys: HotKeys,
    pub(super) updates: Arc<Queues<Draft>>,
    pub(super) updates_of_several: Arc<Queues<Drafts>>,
    pub(super) gates: Arc<Gates>,
    pub(super) flushes: Mutex<Flushes>,
    pub(super) refusals: Mutex<Refusals>,
    /// The reads that watch a lease on behalf of all that wait for it.
    pub(super) lease_watchers: Flights<(Permit, Key), ()>,
    pub(super) has_warned_of_sets: AtomicBool,
    groups: Mutex<Groups>,
    /// Rises when `groups` changes.
    reloads: AtomicU64,
}

impl Cache {
    /// One with these groups.
    pub fn new(cluster: Arc<Cluster>, limits: Limits, groups: Groups) -> Arc<Self> {
        let (loads, hot_keys, updates, gates, flushes, no_groups, reloads) = Default::default();
        let cache = Self {
            cluster,
            limits,
            loads,
            hot_keys,
            updates,
            updates_of_several: Arc::default(),
            gates,
            flushes,
            refusals: Mutex::default(),
            lease_watchers: Flights::default(),
            has_warned_of_sets: false.into(),
            groups: no_groups,
            reloads,
        };
        cache.set_groups(groups);
        Arc::new(cache)
    }

    /// Replaces the groups, on all threads.
    pub fn set_groups(&self, groups: Groups) {
        *self.cluster.budgets.lock() = groups.values().map(Group::budget).collect();
        for group in groups.values().filter(|group| group.origin.is_some()) {
            self.cluster.counters.expect_loads(&group.name);
        }
        for group in groups.values().filter(|group| group.is_protected()) {
            self.cluster.counters.expect_losses(&group.name);
        }
        *self.groups.lock() = groups;
        self.reloads.fetch_add(1, Release);
    }
}

/// One thread's copy of the groups, so that a request takes no lock for its own.
pub struct ThreadGroups {
    reloads: u64,
    /// Most requests are for this one, so it is looked at first.
    pub default: Option<Rc<Group>>,
    pub by_name: BTreeMap<Vec<u8>, Rc<Group>>,
    pub by_number: BTreeMap<u32, Rc<Group>>,
}

impl ThreadGroups {
    pub fn of(cache: &Cache) -> Self {
        let reloads = cache.reloads.load(Acquire);
        let entry = |group: &Group| (group.name.clone().into_bytes(), Rc::new(group.clone()));
        let by_name: BTreeMap<_, _> = cache.groups.lock().values().map(entry).collect();
        let by_number =
            by_name.values().filter_map(|group| Some((group.database?, group.clone()))).collect();
        Self {
            reloads,
            default: by_name.get(DEFAULT_GROUP.as_bytes()).cloned(),
            by_name,
            by_number,
        }
    }

    #[inline]
    pub fn current(&mut self, cache: &Cache) -> &Self {
        if self.reloads != cache.reloads.load(Acquire) {
            *self = Self::of(cache);
        }
        self
    }
}
