//! The node's entries, and everything that decides what an op does to them. All groups share one
//! LRU and one capacity, and each group has its own list in that LRU.
//!
//! The modules below share these terms:
//!
//! - An entry is *fresh* until its TTL ends. It is then kept for its *grace* period, in which a
//!   router may still serve it as stale.
//! - An *absence* is an entry that has no value, and records that the origin has no such key.
//! - An entry is *forgotten* when an assignment or a report says that it may be stale. It is hidden
//!   at once, and freed later by the *sweep*.
//! - An entry is *dead* if it is forgotten or past its grace period, and otherwise *live*.
//! - The *generation* counts the assignments that the node has taken.
//!
//! | module | job |
//! |---|---|
//! | `ops` | runs each kind of op |
//! | `context` | describes the op that is running, its caller, and the entry under its key |
//! | `tables` | runs the steps of queries and edits on collections |
//! | `copies` | applies the copies that come from a key's primary, unless they are outdated |
//! | `early` | keeps the copies of edits that arrive before the edit that they follow |
//! | `scan` | hands out entries or keys, for a router that moves or lists them |
//! | `saving` | converts entries to and from the records of a state file |
//! | `capacity` | inserts entries, and evicts others when memory is short |
//! | `sweep` | frees dead entries, and trims groups to their budgets |
//! | `sizing` | estimates the hit rate at other capacities |
//! | `forget` | tracks which entries are forgotten but not yet freed |
//! | `permits` | tracks who may store a value that was loaded after a miss |
//! | `locks` | locks keys for an update of several keys |
//! | `rules` | enforces a group's `protect_indexes` and `refill_window` |
//! | `refills` | detects a value that is stored in a race with a delete |
//! | `tombstones` | remembers recent deletes |
//! | `tags` | makes tags and timestamps |
//! | `groups` | keeps the state of each group |
//! | `meta` | encodes the metadata of each entry |

mod capacity;
mod context;
mod copies;
mod early;
mod forget;
mod groups;
mod locks;
mod meta;
mod ops;
mod permits;
mod refills;
mod rules;
mod saving;
mod scan;
mod sizing;
mod sweep;
mod tables;
mod tags;
mod tombstones;

pub use context::{Caller, at_least_large};
pub use forget::Forget;
pub use meta::{EntryMeta, Via};

use crate::clock::Now;
use crate::settings::Settings;
use bytes::BytesMut;
use early::EarlyEdits;
use forget::Forgotten;
use groups::Groups;
use locks::Locks;
use permits::Permits;
use refills::Refills;
use ringcache_common::link::{Assignment, GroupBudget, GroupName, Op, Stats};
use ringcache_common::lru::{Handle, ListId, Lru, Options};
use sizing::Estimator;
use std::collections::BTreeMap;
use tags::TagClock;
use tombstones::Tombstones;

/// An entry that a lookup has found, and that is neither forgotten nor past its grace period. It
/// may have expired, or be an absence.
#[derive(Clone, Copy)]
struct LiveEntry {
    /// The entry's place in the LRU, which is valid only until the next insertion or removal.
    handle: Handle,
    meta: EntryMeta,
}

/// All the entries of a node, with the locks, permits and other state that ops depend on.
pub struct Store {
    settings: Settings,
    lru: Lru<EntryMeta>,
    groups: Groups,
    /// Set when a group is found over its budget after the budget has changed. The sweep clears it
    /// once every group is within its budget.
    may_be_over_budget: bool,
    pub tags: TagClock,
    /// How many assignments the node has taken. Each entry records the generation in which it was
    /// written, so that a [`Forget`] can spare the entries that were written after it.
    generation: u32,
    forgotten: Forgotten,
    /// The recent removals of keys.
    tombstones: Tombstones,
    /// The recent removals in which an edit took away a table's last member. Each is also in
    /// `tombstones`.
    emptied_tables: Tombstones,
    permits: Permits,
    locks: Locks,
    refills: Refills,
    early_edits: EarlyEdits,
    estimator: Estimator,
    /// Whether a set or a sorted set has ever been stored. If so, the state file needs a format
    /// that older releases cannot read.
    has_had_sets: bool,
    /// Roughly the bytes that have ever been written or freed.
    turnover: u64,
    /// The buffer that small values are copied into for a reply, which saves an allocation for each
    /// value.
    arena: BytesMut,
}

impl Store {
    pub fn new(settings: Settings) -> Self {
        let mut store = Self {
            settings,
            lru: Lru::new(Options { seed: settings.hash_seed, ..Options::default() }),
            groups: Groups::default(),
            may_be_over_budget: false,
            tags: TagClock::default(),
            generation: 0,
            forgotten: Forgotten::default(),
            tombstones: Tombstones::default(),
            emptied_tables: Tombstones::default(),
            permits: Permits::default(),
            locks: Locks::default(),
            refills: Refills::default(),
            early_edits: EarlyEdits::default(),
            estimator: Estimator::new(settings.hash_seed),
            has_had_sets: false,
            turnover: 0,
            arena: BytesMut::new(),
        };
        store.find_or_add_group(&GroupName::default());
        store
    }

    /// Returns roughly how many bytes the store has ever written or freed. The upkeep thread uses
    /// this to decide when to return free memory to the system.
    pub fn turnover(&self) -> u64 {
        self.turnover
    }

    /// Returns the counts of all groups added together.
    pub fn stats(&self, now: Now) -> Stats {
        let total = self.groups.lists().map(|list| self.stats_of(list, now)).sum();
        Stats { capacity_bytes: self.settings.capacity, ..total }
    }

    /// Returns the counts of each group, by the name that users know.
    pub fn group_stats(&self, now: Now) -> BTreeMap<String, Stats> {
        let entry = |list| (self.groups[list].name.label(), self.stats_of(list, now));
        self.groups.lists().map(entry).collect()
    }

    fn stats_of(&self, list: ListId, now: Now) -> Stats {
        let size = self.lru.list(list);
        let (expiring, mean_due_ms) = size.timed();
        Stats {
            items: size.len() as u64,
            used_bytes: size.used(),
            capacity_bytes: size.capacity(),
            expiring: expiring as u64,
            time_left_ms: mean_due_ms.saturating_sub(now.ms).saturating_mul(expiring as u64),
            ..self.groups[list].counts
        }
    }

    /// Loads the entries that the first few of `ops` will look up into the processor's cache. It
    /// covers only the group of the first op, and does nothing for a single op.
    pub fn prefetch(&self, ops: &[Option<Op>]) {
        if let [Some(first), _, ..] = ops
            && let Some(list) = self.groups.find(&first.group)
        {
            // Comparing the lengths of the names is enough: a wrong match only wastes a prefetch.
            let in_group =
                ops.iter().flatten().filter(|op| op.group.0.len() == first.group.0.len());
            self.lru.prefetch(list, in_group.map(|op| op.key.as_bytes()));
        }
    }

    /// Starts the generation of a new assignment. This drops the copies of edits that are waiting,
    /// and any locks and permits that the change of view may have made unsafe.
    pub fn begin_generation(&mut self, assignment: &Assignment) {
        if self.generation == meta::MAX_GENERATION {
            // The count is about to start again, and old entries would then look newer than they
            // are. So the store drops them all.
            *self = Self {
                tags: std::mem::take(&mut self.tags),
                turnover: self.turnover,
                ..Self::new(self.settings)
            };
        }
        self.tags.begin_view(assignment.serial);
        self.generation += 1;
        self.early_edits = EarlyEdits::default();
        if !assignment.reporters.is_empty() || assignment.keep.as_slice().is_empty() {
            // The node has been out of the ring, so the release of a lock could not reach it.
            self.locks = Locks::default();
        }
        if assignment.keeps_permits {
            let emptied = assignment.emptied.iter().filter_map(|name| self.groups.find(name));
            for list in emptied {
                self.permits.cancel_group(list);
            }
        } else {
            self.permits = Permits::default();
        }
    }

    /// Forgets the entries of earlier generations that `forget` selects, and invalidates the locks
    /// on the selected keys. Ops stop seeing the entries at once, and the sweep frees them later.
    pub fn forget(&mut self, forget: Forget, now: Now) {
        self.invalidate_locks(&forget);
        self.forget_samples(&forget);
        // When too many requests to forget are pending, they are replaced by one that forgets
        // everything. That would lose indexes without any router knowing. So a node with indexes
        // finishes the sweep here, although that makes requests wait.
        if self.lru.pinned() > 0 && self.forgotten.is_too_full_for(&forget) {
            // The first step runs in any case, since only `sweep` clears the list. Writes that
            // needed memory may have swept the last pages already.
            while self.sweep(now) && self.is_forgetting() {}
        }
        if self.forgotten.add(self.generation, forget) {
            self.lru.mark_all_due();
        }
    }

    /// Forgets every entry of an earlier generation, and invalidates every lock.
    pub fn forget_everything(&mut self) {
        self.invalidate_locks(&Forget::Everything);
        self.forget_samples(&Forget::Everything);
        self.forgotten.add(self.generation, Forget::Everything);
        self.lru.mark_all_due();
    }

    /// Returns whether the sweep has yet to look for some forgotten entries. Until it has, the
    /// store's counts include those entries.
    pub fn is_forgetting(&self) -> bool {
        self.lru.is_due(0)
    }

    /// Sets the memory budgets of the groups that the node knows. Writes carry their group's budget
    /// too, but a group may get no writes.
    pub fn set_budgets(&mut self, budgets: &[GroupBudget]) {
        for GroupBudget { group, bytes } in budgets {
            if let Some(list) = self.groups.find(group) {
                self.set_budget(list, *bytes);
            }
        }
    }

    /// Returns the LRU list of the group `name`, adding the group if it is new. Returns `None` if
    /// the node cannot take another group.
    #[inline]
    fn find_or_add_group(&mut self, name: &GroupName) -> Option<ListId> {
        let known = self.groups.find(name);
        known.or_else(|| self.groups.add(name, &mut self.lru, self.settings.capacity))
    }

    /// Looks up `key`, and returns its entry if that is live. A dead entry is removed on the spot.
    #[inline(always)]
    fn find_live(&mut self, list: ListId, key: &[u8], now: Now) -> Option<LiveEntry> {
        let handle = self.lru.find(list, key)?;
        let entry = self.lru.peek(handle);
        if sweep::check_alive(entry, &mut self.groups, &self.forgotten, now) {
            return Some(LiveEntry { handle, meta: entry.meta });
        }
        self.lru.remove(handle);
        None
    }
}

#[cfg(test)]
mod tests;
