//! The entries, to and from the records of a state file.

use super::Store;
use crate::clock::Now;
use crate::state::format::Record;
use ringcache_common::ids::Order;
use ringcache_common::link::{GroupBudget, Stats};
use ringcache_common::lru::{ListId, Meta};
use std::io;

/// A table is made ahead for no more entries than would fit at this size. That bounds what is
/// wasted if they turn out not to fit.
const BYTES_FOR_A_BUCKET: u64 = 128;

impl Store {
    /// Shows `write` each group, and then its live entries from the oldest on. Returns their number.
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
            for entry in self.lru.oldest_first(list) {
                if entry.meta.due() > now.ms
                    && !self.forgotten.covers(&group.name, entry.key, entry.meta)
                {
                    write(Record::Entry {
                        key: entry.key,
                        value: entry.value(),
                        stamp: entry.meta,
                    })?;
                    count += 1;
                }
            }
        }
        Ok(count)
    }

    /// Takes in the next record. `list` is that of the latest group. Where room is short, newer
    /// entries push out older ones as they would in use.
    pub fn restore(&mut self, record: Record, list: &mut Option<ListId>, now: Now) {
        match (record, *list) {
            (Record::Group(GroupBudget { group, bytes }, count), _) => {
                *list = self.group(&group).inspect(|&list| {
                    self.set_budget(list, bytes);
                    let room = self
                        .lru
                        .list(list)
                        .capacity()
                        .min(self.settings.capacity - self.lru.used());
                    self.lru.reserve(list, count.min(room / BYTES_FOR_A_BUCKET) as usize);
                });
            }
            (Record::Entry { key, value, stamp }, Some(list)) if stamp.due() > now.ms => {
                // A file has no key twice, which saves a search.
                let _ = self.lru.put(
                    list,
                    None,
                    key,
                    &bytes::Bytes::copy_from_slice(value),
                    stamp,
                    |_| (),
                );
                self.fit_into_capacity(list);
            }
            (Record::Entry { .. }, _) => {}
        }
    }

    /// Ends a restore from a node whose clock had come to `clock`.
    pub fn finish_restore(&mut self, clock: Order, now: Now) {
        self.tags.observe(clock, now);
        for list in Vec::from_iter(self.groups.lists()) {
            self.lru.shrink_table(list);
            // Its memory of deletes is gone, so any key may have had a later entry.
            (self.groups[list].departed, self.groups[list].counts) = (clock, Stats::default());
        }
    }
}
