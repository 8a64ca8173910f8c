//! The groups that a node has seen. Each group has its own list in the LRU, and is identified
//! within the store by the id of that list.

use super::meta::EntryMeta;
use super::rules::GroupRules;
use bytes::Bytes;
use ringcache_common::ids::Timestamp;
use ringcache_common::link::{GroupName, MAX_GROUPS, Stats};
use ringcache_common::lru::{Entry, ListId, Lru};
use std::collections::BTreeMap;
use std::ops::{Index, IndexMut};

/// What the node keeps for one group besides its entries.
pub struct Group {
    pub name: GroupName,
    /// The most bytes that the group may take on this node, as a router last said. `None` means
    /// that only the node's capacity limits the group.
    pub budget: Option<u64>,
    /// The group's hits, misses, evictions and expirations. The other fields of [`Stats`] are
    /// filled in from the LRU when they are asked for.
    pub counts: Stats,
    /// The highest version of any of the group's entries that has been evicted or has expired.
    /// Those removals leave no tombstone, so an older copy of a missing key may be outdated.
    pub latest_dropped_version: Timestamp,
    /// The group's `protect_indexes` and `refill_window`, or `None` if it has neither.
    pub rules: Option<Box<GroupRules>>,
}

/// All groups, which can be found by name or indexed by the id of their list.
#[derive(Default)]
pub struct Groups {
    by_name: BTreeMap<GroupName, ListId>,
    by_list: Vec<Group>,
    /// The list of the default group, which is kept here to save a search of `by_name`.
    default_list: Option<ListId>,
    /// The highest [`Group::latest_dropped_version`] of the groups that have been replaced. A new
    /// group starts from this version, because it may be one of those groups coming back.
    latest_version_of_replaced: Timestamp,
}

impl Groups {
    #[inline]
    pub fn find(&self, name: &GroupName) -> Option<ListId> {
        // Most ops are for the default group, whose name is empty.
        match self.default_list {
            Some(list) if name.0.is_empty() => Some(list),
            _ => self.by_name.get(name).copied(),
        }
    }

    /// Adds the group `name`, and returns its list, which may hold up to `capacity` bytes.
    ///
    /// A node keeps up to twice [`MAX_GROUPS`], to allow for groups that are left from old configs.
    /// At that limit, the new group replaces one that has no entries and no rules. Returns `None`
    /// if there is no such group.
    pub fn add(
        &mut self,
        name: &GroupName,
        lru: &mut Lru<EntryMeta>,
        capacity: u64,
    ) -> Option<ListId> {
        let name = GroupName(Bytes::copy_from_slice(&name.0));
        let group = Group {
            name: name.clone(),
            budget: None,
            counts: Stats::default(),
            latest_dropped_version: self.latest_version_of_replaced,
            rules: None,
        };
        let list = if self.by_list.len() < 2 * MAX_GROUPS {
            self.by_list.push(group);
            lru.add_list(capacity)?
        } else {
            let list = self
                .lists()
                .find(|&list| lru.list(list).is_empty() && self[list].rules.is_none())?;
            let old = std::mem::replace(&mut self[list], group);
            self.by_name.remove(&old.name);
            self.latest_version_of_replaced =
                self.latest_version_of_replaced.max(old.latest_dropped_version);
            lru.set_capacity(list, capacity);
            list
        };
        self.by_name.insert(name, list);
        self.default_list = self.by_name.get(&GroupName::default()).copied();
        Some(list)
    }

    /// Returns the list of each group, in the order of the groups' names.
    pub fn lists(&self) -> impl Iterator<Item = ListId> {
        self.by_name.values().copied()
    }

    /// Counts the eviction of `entry`, and remembers that an entry of its version is gone.
    pub fn note_evicted(&mut self, entry: Entry<EntryMeta>) {
        let group = &mut self[entry.list];
        group.counts.evictions += 1;
        group.latest_dropped_version = group.latest_dropped_version.max(entry.meta.version);
    }

    /// Counts the expiration of `entry`, and remembers that an entry of its version is gone.
    pub fn note_expired(&mut self, entry: Entry<EntryMeta>) {
        let group = &mut self[entry.list];
        group.counts.expired += 1;
        group.latest_dropped_version = group.latest_dropped_version.max(entry.meta.version);
    }
}

impl Index<ListId> for Groups {
    type Output = Group;

    #[inline]
    fn index(&self, list: ListId) -> &Group {
        &self.by_list[list.index()]
    }
}

impl IndexMut<ListId> for Groups {
    #[inline]
    fn index_mut(&mut self, list: ListId) -> &mut Group {
        &mut self.by_list[list.index()]
    }
}
