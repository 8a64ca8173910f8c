//! Makes room: dead entries give way first, and then the least recently used.

use super::Store;
use super::forget::Forgotten;
use super::groups::Groups;
use super::ops::Visit;
use super::stamp::Stamp;
use crate::clock::Now;
use ringcache_common::link::{Level, Outcome};
use ringcache_common::lru::{Entry, Handle, ListId, Meta, Value};

/// The most evictions in one step of a sweep, which then holds the lock for well under 1 ms.
const TRIM_ENTRIES: usize = 256;
/// A write gives up looking for dead entries after this many pages that were of no help to it.
const FRUITLESS_PAGES: u32 = 8;

/// What the indexes of a group, or of all groups, may take of its `capacity`.
fn share_for_indexes(capacity: u64) -> u64 {
    capacity / 2
}

/// The same, with room for forgotten ones that have yet to be freed.
pub(super) fn most_for_indexes(capacity: u64) -> u64 {
    capacity / 4 * 3
}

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
            self.expire_locks(now);
            self.refills.expire(now.ms);
            self.early_edits.expire(now.ms);
            self.review_estimator_if_due(now);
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
    /// node those of its largest group. An index is never evicted.
    pub(super) fn insert(
        &mut self,
        visit: &Visit,
        value: Value,
        stamp: Stamp,
        is_index: bool,
    ) -> Outcome {
        if matches!(value, Value::Bytes(bytes) if bytes.len() as u64 > self.settings.max_value) {
            return Outcome::OverMaxValue { limit: self.settings.max_value };
        }
        if !self.overwrite(visit, value, stamp, is_index)
            && let Err(refusal) = self.make_room_and_put(visit, value, stamp, is_index)
        {
            return refusal;
        }
        self.has_had_sets |= stamp.flags.kind.level() >= Level::Tables;
        self.permits.cancel(visit.op);
        Outcome::Stored { tag: stamp.tag, ttl: stamp.ttl(visit.now.ms) }
    }

    /// Replaces the entry's value where it lies, if nothing has to give way. Returns whether it has.
    #[inline]
    fn overwrite(&mut self, visit: &Visit, value: Value, stamp: Stamp, is_index: bool) -> bool {
        let Some(old) = visit.found.filter(|old| self.lru.is_pinned(old.handle) == is_index) else {
            return false;
        };
        let (Some(room), used) = (self.free_room(visit.list, is_index), self.lru.used()) else {
            return false;
        };
        let is_done = self.lru.overwrite(old.handle, value, stamp, room);
        self.turnover += match value {
            Value::Bytes(bytes) if is_done => bytes.len() as u64,
            _ => self.lru.used().abs_diff(used),
        };
        is_done
    }

    /// The bytes that an entry of `list` may grow by as things are. `None` if a bound is passed already.
    #[inline]
    fn free_room(&self, list: ListId, is_index: bool) -> Option<u64> {
        let (group, capacity) = (self.lru.list(list), self.settings.capacity);
        let for_any =
            group.capacity().checked_sub(group.used())?.min(capacity.checked_sub(self.lru.used())?);
        if !is_index {
            return Some(for_any);
        }
        let in_group = share_for_indexes(group.capacity()).checked_sub(group.pinned())?;
        let in_node = share_for_indexes(capacity).checked_sub(self.lru.pinned())?;
        Some(for_any.min(in_group).min(in_node))
    }

    /// The error is the outcome of the op.
    fn make_room_and_put(
        &mut self,
        &Visit { list, op, now, found, .. }: &Visit,
        value: Value,
        stamp: Stamp,
        is_index: bool,
    ) -> Result<(), Outcome> {
        let key = op.key.as_bytes();
        // An edit of a large table needs only as much room as the table has grown by.
        let replaced = match (value, found) {
            (Value::Structure(_), Some(old)) => self.lru.charge_of(old.handle),
            _ => 0,
        };
        let charge = self.lru.charge(key.len(), value.size(), stamp);
        self.free_dead_entries(list, charge.saturating_sub(replaced), now);
        // That may have moved the entry.
        let old = found.and_then(|_| self.lru.find(list, key));
        if (is_index || self.lru.pinned() > 0)
            && let Some(refusal) = self.lack_of_room_beside_indexes(list, old, charge, is_index)
        {
            return Err(refusal);
        }
        let note_evicted = |entry: Entry<Stamp>| self.groups.note_evicted(entry);
        let Ok(handle) = self.lru.put(list, old, key, value, stamp, note_evicted) else {
            let group = self.lru.list(list);
            return Err(Outcome::OverCapacity {
                limit: group.capacity().saturating_sub(group.pinned()),
            });
        };
        if is_index {
            self.lru.pin(handle);
        }
        self.turnover += charge.abs_diff(replaced);
        self.fit_into_capacity((!is_index).then_some(list));
        Ok(())
    }

    /// The refusal of an entry that takes `charge` in place of `old`, if indexes leave it no room.
    fn lack_of_room_beside_indexes(
        &self,
        list: ListId,
        old: Option<Handle>,
        charge: u64,
        is_index: bool,
    ) -> Option<Outcome> {
        let replaced = old.filter(|&old| self.lru.is_pinned(old));
        let freed = replaced.map_or(0, |old| self.lru.charge_of(old));
        if !is_index {
            let limit = self.settings.capacity - (self.lru.pinned() - freed);
            return (charge > limit).then_some(Outcome::OverCapacity { limit });
        }
        // Indexes that are forgotten still count until the sweep has found them.
        let share = if self.is_forgetting() { most_for_indexes } else { share_for_indexes };
        let group = self.lru.list(list);
        [(group.pinned(), group.capacity()), (self.lru.pinned(), self.settings.capacity)]
            .into_iter()
            .find(|&(pinned, capacity)| charge > freed && pinned - freed + charge > share(capacity))
            .map(|(_, capacity)| Outcome::OverIndexShare { limit: share_for_indexes(capacity) })
    }

    /// Evicts until the node is within its capacity. It spares the newest entry of `written`.
    #[inline]
    pub(super) fn fit_into_capacity(&mut self, written: Option<ListId>) {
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
        let group = self.lru.list(list);
        group.used() > group.capacity() && group.has_unpinned()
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

    /// Spares the newest entry of `written`. Returns whether it evicted another.
    fn evict_from_largest(&mut self, written: Option<ListId>) -> bool {
        let has_any = |&list: &ListId| match self.lru.list(list) {
            group if Some(list) == written => group.has_several_unpinned(),
            group => group.has_unpinned(),
        };
        let candidates = self.groups.lists().filter(has_any);
        let largest = candidates.max_by_key(|&list| self.lru.list(list).used());
        largest.is_some_and(|list| self.evict(list))
    }

    fn evict(&mut self, list: ListId) -> bool {
        self.lru.evict(list, |entry| self.groups.note_evicted(entry))
    }
}
