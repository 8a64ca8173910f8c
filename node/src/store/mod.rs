//! The entries: a list in the LRU for each group, under one capacity.
//!
//! | module | question |
//! |---|---|
//! | `ops` | what does each op do? |
//! | `tables` | what do the steps of a query or an edit do to a collection? |
//! | `copies` | does a copy apply, or has something later been here? |
//! | `early` | which copies of edits wait for the edit before them? |
//! | `scan` | which entries come next, for a router that moves or lists them? |
//! | `saving` | what goes into a state file, and what comes back from one? |
//! | `room` | what gives way when memory is short? |
//! | `sizing` | would more memory help? |
//! | `forget` | which entries may no longer be served? |
//! | `permits` | who may store a load from the origin? |
//! | `locks` | is this key held for an update of several keys? |
//! | `rules` | is this entry an index, and may it be kept? |
//! | `refills` | was this value stored in a race with a delete? |
//! | `tombstones` | was this key deleted lately? |
//! | `tags` | what is the next tag? |
//! | `groups`, `stamp` | what is kept with each group, and with each entry? |

mod copies;
mod early;
mod forget;
mod groups;
mod locks;
mod ops;
mod permits;
mod refills;
mod room;
mod rules;
mod saving;
mod scan;
mod sizing;
mod stamp;
mod tables;
mod tags;
mod tombstones;

pub use forget::Forget;
pub use ops::{Caller, at_least_large};
pub use stamp::{Stamp, Via};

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

/// An entry that is neither forgotten nor past its grace.
#[derive(Clone, Copy)]
struct Found {
    handle: Handle,
    stamp: Stamp,
}

pub struct Store {
    settings: Settings,
    lru: Lru<Stamp>,
    groups: Groups,
    /// A group's budget was lowered, and the sweep has yet to find all groups within theirs.
    may_be_over_budget: bool,
    pub tags: TagClock,
    generation: u32,
    forgotten: Forgotten,
    tombstones: Tombstones,
    /// Those of the removals that were of a table's last member, by an edit.
    emptied_tables: Tombstones,
    permits: Permits,
    locks: Locks,
    refills: Refills,
    early_edits: EarlyEdits,
    estimator: Estimator,
    /// A set or a sorted set has been stored, which older releases could not read from a state file.
    has_had_sets: bool,
    turnover: u64,
    /// Holds small values on their way into a reply.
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
        store.group(&GroupName::default());
        store
    }

    /// Roughly the bytes ever stored or freed.
    pub fn turnover(&self) -> u64 {
        self.turnover
    }

    pub fn stats(&self, now: Now) -> Stats {
        let total = self.groups.lists().map(|list| self.stats_of(list, now)).sum();
        Stats { capacity_bytes: self.settings.capacity, ..total }
    }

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

    /// Speeds up the next ops of a batch that are in the same group as its first.
    pub fn prefetch(&self, ops: &[Option<Op>]) {
        if let [Some(first), _, ..] = ops
            && let Some(list) = self.groups.find(&first.group)
        {
            let alike = ops.iter().flatten().filter(|op| op.group.0.len() == first.group.0.len());
            self.lru.prefetch(list, alike.map(|op| op.key.as_bytes()));
        }
    }

    /// Marks the start of a new assignment, which cancels the edits that wait, and the loads and
    /// the holds that it may have overtaken.
    pub fn begin_generation(&mut self, assignment: &Assignment) {
        if self.generation == stamp::MAX_GENERATION {
            // Generations start again, so no entry of the old ones may stay.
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
            // The node has been out of the ring, where no release could reach it.
            self.locks = Locks::default();
        }
        if assignment.keeps_permits {
            let emptied = assignment.emptied.iter().filter_map(|name| self.groups.find(name));
            emptied.for_each(|list| self.permits.cancel_group(list));
        } else {
            self.permits = Permits::default();
        }
    }

    pub fn forget(&mut self, rule: Forget, now: Now) {
        self.forget_locks(&rule);
        self.forget_followed(&rule);
        // Forgetting everything would lose indexes, and no router would know. A pause is the lesser harm.
        if self.lru.pinned() > 0 && self.forgotten.is_too_full_for(&rule) {
            while self.is_forgetting() && self.sweep(now) {}
        }
        if self.forgotten.add(self.generation, rule) {
            self.lru.mark_all_due();
        }
    }

    pub fn forget_everything(&mut self) {
        self.forget_locks(&Forget::Everything);
        self.forget_followed(&Forget::Everything);
        self.forgotten.add(self.generation, Forget::Everything);
        self.lru.mark_all_due();
    }

    /// Whether the counts include entries that are forgotten.
    pub fn is_forgetting(&self) -> bool {
        self.lru.is_due(0)
    }

    /// Applies budgets without waiting for a write to bring them.
    pub fn set_budgets(&mut self, budgets: &[GroupBudget]) {
        for GroupBudget { group, bytes } in budgets {
            if let Some(list) = self.groups.find(group) {
                self.set_budget(list, *bytes);
            }
        }
    }

    /// The list of a group, which is made if there is room for one more.
    #[inline]
    fn group(&mut self, name: &GroupName) -> Option<ListId> {
        let known = self.groups.find(name);
        known.or_else(|| self.groups.add(name, &mut self.lru, self.settings.capacity))
    }

    /// Looks for an entry, and removes it if it is dead.
    fn find(&mut self, list: ListId, key: &[u8], now: Now) -> Option<Found> {
        let handle = self.lru.find(list, key)?;
        let entry = self.lru.peek(handle);
        if room::survives(entry, &mut self.groups, &self.forgotten, now) {
            return Some(Found { handle, stamp: entry.meta });
        }
        self.lru.remove(handle);
        None
    }
}

#[cfg(test)]
mod tests;
