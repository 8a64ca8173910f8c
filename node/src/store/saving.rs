//! Converts the store's groups and entries to and from the records of a state file.

use super::capacity::index_limit_while_forgetting;
use super::tables::unpacked_table;
use super::{EntryMeta, Store};
use crate::clock::Now;
use crate::state::Unusable;
use crate::state::format::Record;
use bytes::Bytes;
use ringcache_common::ids::Timestamp;
use ringcache_common::link::{GroupBudget, Level, Stats};
use ringcache_common::lru::{ListId, Meta, Value};
use std::io;

/// Before a group's entries are loaded, its hash table is sized for at most one entry for each this
/// many bytes of available memory. That bounds the waste if the entries turn out not to fit.
const BYTES_PER_RESERVED_ENTRY: u64 = 128;

impl Store {
    /// Passes `write` a record for each group, followed by the group's indexes, and then its other
    /// entries from the least recently used on. Entries that are forgotten or past their grace
    /// period are left out. Returns the number of entries written.
    pub fn save(
        &self,
        now: Now,
        mut write: impl FnMut(Record) -> io::Result<()>,
    ) -> io::Result<u64> {
        let mut count = 0;
        for list in self.groups.lists() {
            let group = &self.groups[list];
            let budget = GroupBudget { group: group.name.clone(), bytes: group.budget };
            write(Record::Group { budget, max_entries: self.lru.list(list).len() as u64 })?;
            let indexes = self.lru.pinned_in(list).map(|entry| (entry, true));
            let others = self.lru.oldest_first(list).map(|entry| (entry, false));
            for (entry, is_index) in indexes.chain(others) {
                let (key, meta) = (entry.key, entry.meta);
                if meta.due() > now.ms && !self.forgotten.covers(&group.name, key, meta) {
                    let packed = unpacked_table(entry).map(|table| table.lock().to_packed());
                    let value = packed.as_deref().unwrap_or(entry.value());
                    write(Record::Entry { key, value, meta, is_index })?;
                    count += 1;
                }
            }
        }
        Ok(count)
    }

    /// Returns whether the store may have an index, a set or a sorted set, which only format 3 of
    /// the state file can hold.
    pub fn may_have_indexes_or_sets(&self) -> bool {
        self.lru.pinned() > 0 || self.has_had_sets
    }

    /// Loads the next record of a state file. `current_list` carries the list of the last group
    /// record from one call to the next, and is `None` if the node could not add that group.
    ///
    /// If memory is short, the more recently used entries of a group evict the others, since they
    /// come later in the file. Fails if an index does not fit.
    pub fn restore(
        &mut self,
        record: Record,
        current_list: &mut Option<ListId>,
        now: Now,
    ) -> Result<(), Unusable> {
        match record {
            Record::Group { budget, max_entries } => {
                *current_list = self.restore_group(budget, max_entries);
            }
            Record::Entry { key, value, meta, is_index } => {
                if let Some(list) = *current_list
                    && meta.due() > now.ms
                {
                    let is_stored = self.restore_entry(list, key, value, meta, is_index);
                    if is_index && !is_stored {
                        return Err(Unusable::NoRoomForIndexes);
                    }
                }
            }
        }
        Ok(())
    }

    /// Adds a group with its budget, and sizes its hash table for up to `max_entries`. Returns the
    /// group's list, or `None` if the node cannot take another group.
    fn restore_group(&mut self, budget: GroupBudget, max_entries: u64) -> Option<ListId> {
        let list = self.find_or_add_group(&budget.group)?;
        self.set_budget(list, budget.bytes);
        let free = self.settings.capacity - self.lru.used();
        let available = self.lru.list(list).capacity().min(free);
        self.lru.reserve(list, max_entries.min(available / BYTES_PER_RESERVED_ENTRY) as usize);
        Some(list)
    }

    /// Stores an entry from a state file. Returns `false` if the entry does not fit.
    fn restore_entry(
        &mut self,
        list: ListId,
        key: &[u8],
        value: &[u8],
        meta: EntryMeta,
        is_index: bool,
    ) -> bool {
        let capacity = self.settings.capacity;
        let charge = self.lru.charge(key.len(), value.len(), meta);
        let limit = if is_index { index_limit_while_forgetting(capacity) } else { capacity };
        if self.lru.pinned() + charge > limit {
            return false;
        }
        let value = Bytes::copy_from_slice(value);
        // A state file has each key only once, so there is no old entry to look for.
        let put = self.lru.put(list, None, key, Value::Bytes(&value), meta, |_| ());
        self.has_had_sets |= meta.flags.kind.level() >= Level::Tables;
        let Ok(handle) = put else { return false };
        if is_index {
            self.lru.pin(handle);
        }
        self.fit_into_capacity((!is_index).then_some(list));
        true
    }

    /// Completes the loading of a state file. `clock` is the latest timestamp of the node that
    /// wrote the file.
    pub fn finish_restore(&mut self, clock: Timestamp, now: Now) {
        self.tags.observe(clock, now);
        for list in Vec::from_iter(self.groups.lists()) {
            self.lru.shrink_table(list);
            let group = &mut self.groups[list];
            // Tombstones are not saved, so any missing key may have been deleted as late as
            // `clock`.
            group.latest_dropped_version = clock;
            // Evictions during the load are not counted.
            group.counts = Stats::default();
        }
    }
}
