//! The groups that a node has seen, each with its list in the LRU.

use super::rules::GroupRules;
use super::stamp::Stamp;
use bytes::Bytes;
use ringcache_common::ids::Timestamp;
use ringcache_common::link::{GroupName, MAX_GROUPS, Stats};
use ringcache_common::lru::{Entry, ListId, Lru};
use std::collections::BTreeMap;
use std::ops::{Index, IndexMut};

pub struct Group {
    pub name: GroupName,
    /// The budget that a router gave last.
    pub budget: Option<u64>,
    pub counts: Stats,
    /// The latest write whose entry was evicted or has expired.
    pub departed: Timestamp,
    pub rules: Option<Box<GroupRules>>,
}

#[derive(Default)]
pub struct Groups {
    by_name: BTreeMap<GroupName, ListId>,
    by_list: Vec<Group>,
    default_list: Option<ListId>,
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

    /// Adds a group. Past the bound on their number, it takes the list of one that is empty.
    pub fn add(&mut self, name: &GroupName, lru: &mut Lru<Stamp>, capacity: u64) -> Option<ListId> {
        let name = GroupName(Bytes::copy_from_slice(&name.0));
        let group = Group {
            name: name.clone(),
            budget: None,
            counts: Stats::default(),
            departed: Timestamp::default(),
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
            lru.set_capacity(list, capacity);
            list
        };
        self.by_name.insert(name, list);
        self.default_list = self.by_name.get(&GroupName::default()).copied();
        Some(list)
    }

    /// The list of each group, in the order of their names.
    pub fn lists(&self) -> impl Iterator<Item = ListId> {
        self.by_name.values().copied()
    }

    pub fn note_evicted(&mut self, entry: Entry<Stamp>) {
        let group = &mut self[entry.list];
        group.counts.evictions += 1;
        group.departed = group.departed.max(entry.meta.version);
    }

    pub fn note_expired(&mut self, entry: Entry<Stamp>) {
        let group = &mut self[entry.list];
        group.counts.expired += 1;
        group.departed = group.departed.max(entry.meta.version);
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
