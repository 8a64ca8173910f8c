//! The entries, to and from the records of a state file.

use super::room::most_for_indexes;
use super::tables::indexed;
use super::{Stamp, Store};
use crate::clock::Now;
use crate::state::Unusable;
use crate::state::format::Record;
use bytes::Bytes;
use ringcache_common::ids::Timestamp;
use ringcache_common::link::{GroupBudget, Level, Stats};
use ringcache_common::lru::{ListId, Meta, Value};
use std::io;

/// A table is made ahead for no more entries than would fit at this size. That bounds what is
/// wasted if they turn out not to fit.
const BYTES_FOR_A_BUCKET: u64 = 128;

impl Store {
    /// Shows `write` each group, its indexes, and its other live entries from the oldest on.
    /// Returns the number of entries.
    pub fn save(
        &self,
        now: Now,
        mut write: impl FnMut(Record) -> io::Result<()>,
    ) -> io::Result<u64> {
        let mut count = 0;
        for list in self.groups.lists() {
            let group = &self.groups[list];
            let budget = GroupBudget { group: group.name.clone(), bytes: group.budget };
            write(Record::Group(budget, self.lru.list(list).len() as u64))?;
            let indexes = self.lru.pinned_in(list).map(|entry| (entry, true));
            let others = self.lru.oldest_first(list).map(|entry| (entry, false));
            for (entry, is_index) in indexes.chain(others) {
                let (key, stamp) = (entry.key, entry.meta);
                if stamp.due() > now.ms && !self.forgotten.covers(&group.name, key, stamp) {
                    let packed = indexed(entry).map(|table| table.lock().to_packed());
                    let value = packed.as_deref().unwrap_or(entry.value());
                    write(Record::Entry { key, value, stamp, is_index })?;
                    count += 1;
                }
            }
        }
        Ok(count)
    }

    pub fn may_have_indexes_or_sets(&self) -> bool {
        self.lru.pinned() > 0 || self.has_had_sets
    }

    /// Takes in the next record. `list` is that of the latest group. Where room is short, newer
    /// entries push out older ones as they would in use.
    pub fn restore(
        &mut self,
        record: Record,
        list: &mut Option<ListId>,
        now: Now,
    ) -> Result<(), Unusable> {
        match (record, *list) {
            (Record::Group(GroupBudget { group, bytes }, count), _) => {
                *list = self.group(&group).inspect(|&list| {
                    self.set_budget(list, bytes);
                    let free = self.settings.capacity - self.lru.used();
                    let room = self.lru.list(list).capacity().min(free);
                    self.lru.reserve(list, count.min(room / BYTES_FOR_A_BUCKET) as usize);
                });
            }
            (Record::Entry { key, value, stamp, is_index }, Some(list)) if stamp.due() > now.ms => {
                if !self.restore_entry(list, key, value, stamp, is_index) && is_index {
                    return Err(Unusable::NoRoomForIndexes);
                }
            }
            (Record::Entry { .. }, _) => {}
        }
        Ok(())
    }

    /// Returns whether the entry had room.
    fn restore_entry(
        &mut self,
        list: ListId,
        key: &[u8],
        value: &[u8],
        stamp: Stamp,
        is_index: bool,
    ) -> bool {
        let (capacity, charge) =
            (self.settings.capacity, self.lru.charge(key.len(), value.len(), stamp));
        let room = if is_index { most_for_indexes(capacity) } else { capacity };
        if self.lru.pinned() + charge > room {
            return false;
        }
        // A file has no key twice, which saves a search.
        let value = Bytes::copy_from_slice(value);
        let put = self.lru.put(list, None, key, Value::Bytes(&value), stamp, |_| ());
        self.has_had_sets |= stamp.flags.kind.level() >= Level::Tables;
        let Ok(handle) = put else { return false };
        if is_index {
            self.lru.pin(handle);
        }
        self.fit_into_capacity((!is_index).then_some(list));
        true
    }

    /// Ends a restore from a node whose clock had come to `clock`.
    pub fn finish_restore(&mut self, clock: Timestamp, now: Now) {
        self.tags.observe(clock, now);
        for list in Vec::from_iter(self.groups.lists()) {
            self.lru.shrink_table(list);
            // Its memory of deletes is gone, so any key may have had a later entry.
            (self.groups[list].departed, self.groups[list].counts) = (clock, Stats::default());
        }
    }
}
