//! Makes room: dead entries give way first, and then the least recently used.

use super::Store;
use super::forget::Forgotten;
use super::groups::Groups;
use super::stamp::Stamp;
use crate::clock::Now;
use bytes::Bytes;
use ringcache_common::link::{Op, Outcome};
use ringcache_common::lru::{Entry, ListId, Meta};

/// The most evictions in one step of a sweep, which then holds the lock for well under 1 ms.
const TRIM_ENTRIES: usize = 256;
/// A write gives up looking for dead entries after this many pages that were of no help to it.
const FRUITLESS_PAGES: u32 = 8;

/// Whether an entry is neither past its grace nor forgotten. If it is not, it must be removed.
#[inline]
pub(super) fn survives(
    entry: Entry<Stamp>,
    groups: &mut Groups,
    forgotten: &Forgotten,
    now: Now,
) -> bool {
    if entry.meta.due() <= now.ms {
        groups.note_expired(entry);
        return false;
    }
    !forgotten.covers(&groups[entry.list].name, entry.key, entry.meta)
}

impl Store {
    /// Frees a page's worth of dead entries, and some of any group that is over its budget.
    /// Returns whether there may be more.
    pub fn sweep(&mut self, now: Now) -> bool {
        let before = self.lru.used();
        let has_worked = self.sweep_page(now) | self.trim_to_budget();
        self.turnover += before - self.lru.used();
        if !self.lru.is_due(0) {
            self.forgotten.applied();
        }
        if !has_worked {
            self.permits.expire(now.ms);
        }
        has_worked
    }

    /// Sets a group's bound on this node.
    pub(super) fn set_budget(&mut self, list: ListId, budget: Option<u64>) {
        let capacity = self.settings.capacity;
        self.groups[list].budget = budget;
        self.lru.set_capacity(list, budget.map_or(capacity, |budget| budget.min(capacity)));
        self.may_be_over_budget |= self.is_over_budget(list);
    }

    /// Stores `value` under the key of `op`. A full group evicts its own entries, and a full
    /// node those of its largest group.
    pub(super) fn insert(
        &mut self,
        list: ListId,
        op: &Op,
        value: &Bytes,
        stamp: Stamp,
        now: Now,
    ) -> Outcome {
        if value.len() as u64 > self.settings.max_value {
            return Outcome::OverMaxValue { limit: self.settings.max_value };
        }
        let charge = self.lru.charge(op.key.as_bytes().len(), value.len(), stamp);
        self.free_dead_entries(list, charge, now);
        let note_evicted = |entry: Entry<Stamp>| self.groups.note_evicted(entry);
        if self.lru.insert(list, op.key.as_bytes(), value, stamp, note_evicted).is_err() {
            return Outcome::OverCapacity { limit: self.lru.list(list).capacity() };
        }
        self.turnover += charge;
        self.permits.cancel(op);
        self.fit_into_capacity(list);
        Outcome::Stored { tag: stamp.tag, ttl: stamp.ttl(now.ms) }
    }

    /// Evicts until the node is within its capacity, after a write to `written`.
    #[inline]
    pub(super) fn fit_into_capacity(&mut self, written: ListId) {
        while self.lru.used() > self.settings.capacity && self.evict_from_largest(written) {}
    }

    /// Does the sweep's work early, if `charge` more bytes would otherwise evict a live entry.
    fn free_dead_entries(&mut self, list: ListId, charge: u64, now: Now) {
        let (mut shortage, mut fruitless) = (self.shortage(list, charge), 0);
        while shortage > 0 && fruitless < FRUITLESS_PAGES && self.sweep_page(now) {
            let before = std::mem::replace(&mut shortage, self.shortage(list, charge));
            fruitless += u32::from(shortage == before);
        }
    }

    /// The bytes that are missing, in the group or in the node, for `charge` more.
    fn shortage(&self, list: ListId, charge: u64) -> u64 {
        let group = self.lru.list(list);
        let in_group = (group.used() + charge).saturating_sub(group.capacity());
        let in_node = (self.lru.used() + charge).saturating_sub(self.settings.capacity);
        in_group.max(in_node).min(charge)
    }

    fn sweep_page(&mut self, now: Now) -> bool {
        self.lru.sweep(now.ms, |entry| survives(entry, &mut self.groups, &self.forgotten, now))
    }

    fn is_over_budget(&self, list: ListId) -> bool {
        self.lru.list(list).used() > self.lru.list(list).capacity()
    }

    /// Evicts some entries of a group whose budget was lowered. Returns whether there was one.
    fn trim_to_budget(&mut self) -> bool {
        if !self.may_be_over_budget {
            return false;
        }
        let Some(list) = self.groups.lists().find(|&list| self.is_over_budget(list)) else {
            self.may_be_over_budget = false;
            return false;
        };
        for _ in 0..TRIM_ENTRIES {
            if self.is_over_budget(list) {
                self.evict(list);
            }
        }
        true
    }

    /// Spares the entry that was just written to `written`. Returns whether it evicted another.
    fn evict_from_largest(&mut self, written: ListId) -> bool {
        let has_others = |&list: &ListId| list != written || self.lru.list(list).len() > 1;
        let candidates = self.groups.lists().filter(has_others);
        let largest = candidates.max_by_key(|&list| self.lru.list(list).used());
        largest.is_some_and(|list| self.evict(list))
    }

    fn evict(&mut self, list: ListId) -> bool {
        self.lru.evict(list, |entry| self.groups.note_evicted(entry))
    }
}
