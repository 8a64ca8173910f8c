//! Inserts entries while keeping each group within its budget, and the node within its capacity.
//!
//! When memory is short, a write first frees dead entries, which are forgotten or past their grace
//! period, and then evicts the least recently used entries. Indexes are pinned in the LRU and never
//! evicted, so they may take only a part of the memory.
//!
//! An entry's *charge* is the bytes that it counts for: its key, its value and its overhead.

use super::Store;
use super::context::OpContext;
use super::meta::EntryMeta;
use crate::clock::Now;
use ringcache_common::link::{Level, Outcome};
use ringcache_common::lru::{Entry, Handle, ListId, Value};

/// A write stops looking for dead entries, and evicts live ones instead, once it has swept this
/// many pages that freed no memory which it can use.
const FRUITLESS_PAGES: u32 = 8;

/// Returns the most bytes that indexes may take of a group's or the node's `capacity`. A write of
/// an index past this limit is refused.
fn index_limit(capacity: u64) -> u64 {
    capacity / 2
}

/// Returns the higher limit on indexes that applies while forgotten indexes may still take memory,
/// because the sweep has not yet freed them. The limit also applies while a state file is loaded.
pub(super) fn index_limit_while_forgetting(capacity: u64) -> u64 {
    capacity / 4 * 3
}

impl Store {
    /// Sets the most bytes that a group may take on this node. With `None`, only the node's
    /// capacity limits the group. If the group is over its new budget, the sweep evicts the excess.
    pub(super) fn set_budget(&mut self, list: ListId, budget: Option<u64>) {
        let capacity = self.settings.capacity;
        self.groups[list].budget = budget;
        self.lru.set_capacity(list, budget.map_or(capacity, |budget| budget.min(capacity)));
        self.may_be_over_budget |= self.is_over_budget(list);
    }

    /// Stores `value` under the op's key, pinned if `is_index`, and cancels the key's permit.
    /// Returns [`Outcome::Stored`], or the outcome that names the limit which the value exceeds.
    ///
    /// A full group evicts its own entries, and a full node evicts those of its largest group.
    pub(super) fn insert(
        &mut self,
        context: &OpContext,
        value: Value,
        meta: EntryMeta,
        is_index: bool,
    ) -> Outcome {
        if matches!(value, Value::Bytes(bytes) if bytes.len() as u64 > self.settings.max_value) {
            return Outcome::OverMaxValue { limit: self.settings.max_value };
        }
        if !self.overwrite(context, value, meta, is_index)
            && let Err(refusal) = self.evict_and_put(context, value, meta, is_index)
        {
            return refusal;
        }
        self.has_had_sets |= meta.flags.kind.level() >= Level::Tables;
        self.permits.cancel(context.op);
        Outcome::Stored { tag: meta.tag, ttl: meta.ttl(context.now.ms) }
    }

    /// Tries to replace the existing entry in place, which is the fast path of a write. Returns
    /// `false`, and leaves the entry as it was, if the key has no entry, the entry becomes or stops
    /// being an index, or the new value needs a slot of another size or an eviction.
    #[inline]
    fn overwrite(
        &mut self,
        context: &OpContext,
        value: Value,
        meta: EntryMeta,
        is_index: bool,
    ) -> bool {
        let Some(old) = context.found.filter(|old| self.lru.is_pinned(old.handle) == is_index)
        else {
            return false;
        };
        let Some(free) = self.free_bytes(context.list, is_index) else { return false };
        let used_before = self.lru.used();
        let is_done = self.lru.overwrite(old.handle, value, meta, free);
        self.turnover += match value {
            Value::Bytes(bytes) if is_done => bytes.len() as u64,
            _ => self.lru.used().abs_diff(used_before),
        };
        is_done
    }

    /// Returns the bytes by which an entry of `list` can grow without an eviction and, if
    /// `is_index`, without exceeding the limit on indexes. Returns `None` if a limit is already
    /// exceeded.
    #[inline]
    fn free_bytes(&self, list: ListId, is_index: bool) -> Option<u64> {
        let group = self.lru.list(list);
        let capacity = self.settings.capacity;
        let for_any_entry =
            group.capacity().checked_sub(group.used())?.min(capacity.checked_sub(self.lru.used())?);
        if !is_index {
            return Some(for_any_entry);
        }
        let in_group = index_limit(group.capacity()).checked_sub(group.pinned())?;
        let in_node = index_limit(capacity).checked_sub(self.lru.pinned())?;
        Some(for_any_entry.min(in_group).min(in_node))
    }

    /// Stores `value` under the op's key, freeing or evicting other entries as necessary. If the
    /// value cannot fit, the error is the op's outcome.
    fn evict_and_put(
        &mut self,
        &OpContext { list, op, now, found, .. }: &OpContext,
        value: Value,
        meta: EntryMeta,
        is_index: bool,
    ) -> Result<(), Outcome> {
        let key = op.key.as_bytes();
        // An edit of a large table needs only as much free memory as the table has grown by.
        let replaced = match (value, found) {
            (Value::Structure(_), Some(old)) => self.lru.charge_of(old.handle),
            _ => 0,
        };
        let charge = self.lru.charge(key.len(), value.size(), meta);
        self.free_dead_entries(list, charge.saturating_sub(replaced), now);
        // Removing entries moves others within the LRU, so the old handle may be invalid.
        let old = found.and_then(|_| self.lru.find(list, key));
        if (is_index || self.lru.pinned() > 0)
            && let Some(refusal) = self.refusal_due_to_indexes(list, old, charge, is_index)
        {
            return Err(refusal);
        }
        let note_evicted = |entry: Entry<EntryMeta>| self.groups.note_evicted(entry);
        let Ok(handle) = self.lru.put(list, old, key, value, meta, note_evicted) else {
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

    /// Checks a new entry of `charge` bytes, which replaces `old`, against the memory that indexes
    /// take. Returns the op's outcome if an ordinary entry cannot fit beside the node's indexes, or
    /// if an index would grow past the limit of its group or of the node. Returns `None` if the
    /// entry may be stored.
    fn refusal_due_to_indexes(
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
        // Forgotten indexes count as pinned until the sweep has freed them.
        let share = if self.is_forgetting() { index_limit_while_forgetting } else { index_limit };
        let group = self.lru.list(list);
        [(group.pinned(), group.capacity()), (self.lru.pinned(), self.settings.capacity)]
            .into_iter()
            .find(|&(pinned, capacity)| charge > freed && pinned - freed + charge > share(capacity))
            .map(|(_, capacity)| Outcome::OverIndexShare { limit: index_limit(capacity) })
    }

    /// Evicts entries until the node is within its capacity. The newest entry of the list
    /// `just_written` is spared, so that a write does not evict its own value.
    #[inline]
    pub(super) fn fit_into_capacity(&mut self, just_written: Option<ListId>) {
        while self.lru.used() > self.settings.capacity && self.evict_from_largest(just_written) {}
    }

    /// Sweeps some pages ahead of the upkeep thread, if storing `charge` more bytes in `list` would
    /// otherwise evict a live entry.
    fn free_dead_entries(&mut self, list: ListId, charge: u64, now: Now) {
        let mut shortage = self.shortage(list, charge);
        let mut fruitless = 0;
        while shortage > 0 && fruitless < FRUITLESS_PAGES && self.sweep_page(now) {
            let remaining = self.shortage(list, charge);
            if remaining == shortage {
                fruitless += 1;
            }
            shortage = remaining;
        }
    }

    /// Returns how many of `charge` further bytes would not fit in the group or in the node.
    fn shortage(&self, list: ListId, charge: u64) -> u64 {
        let group = self.lru.list(list);
        let in_group = (group.used() + charge).saturating_sub(group.capacity());
        let in_node = (self.lru.used() + charge).saturating_sub(self.settings.capacity);
        in_group.max(in_node).min(charge)
    }

    /// Returns whether a group takes more than its budget, and has an entry that can be evicted.
    pub(super) fn is_over_budget(&self, list: ListId) -> bool {
        let group = self.lru.list(list);
        group.used() > group.capacity() && group.has_unpinned()
    }

    /// Evicts one entry from the largest group that has an evictable entry, sparing the newest
    /// entry of `just_written`. Returns `false` if there is nothing to evict.
    fn evict_from_largest(&mut self, just_written: Option<ListId>) -> bool {
        let has_evictable = |&list: &ListId| match self.lru.list(list) {
            group if Some(list) == just_written => group.has_several_unpinned(),
            group => group.has_unpinned(),
        };
        let candidates = self.groups.lists().filter(has_evictable);
        let largest = candidates.max_by_key(|&list| self.lru.list(list).used());
        largest.is_some_and(|list| self.evict(list))
    }

    /// Evicts the least recently used entry of `list`. Returns `false` if the list has only
    /// indexes, or is empty.
    pub(super) fn evict(&mut self, list: ListId) -> bool {
        self.lru.evict(list, |entry| self.groups.note_evicted(entry))
    }
}
