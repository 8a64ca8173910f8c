//! Holds keep other ops off a key while a router updates several keys.
//!
//! A hold ends with its write or its release. If neither comes, the hold lapses, so a router that has
//! died blocks nobody for long. That router may have written some keys and not others. So in a
//! protected group a lapsed hold is *abandoned*: it stays, and routers are told to empty the group.

use super::ops::Visit;
use super::tables::indexed;
use super::{Forget, Store};
use crate::clock::Now;
use ahash::AHashMap;
use bytes::Bytes;
use ringcache_common::link::{
    Action, GroupName, HOLD_TERM, Hold, HoldId, Holding, LARGE_VALUE, Level, Outcome,
};
use ringcache_common::lru::ListId;
use ringcache_common::ring::key_hash;
use ringcache_common::table::MAX_PACKED;
use std::collections::BTreeSet;

/// The table of so many holds takes under 9 MiB.
const MAX_HOLDS: usize = 114_688;
/// A table with room for more gives its memory back once it is empty.
const IDLE_HOLDS: usize = 1024;
/// An entry takes less than this besides its key and its value, and a 16th more than its value.
const MOST_OVERHEAD: u64 = 256;

struct Granted {
    id: HoldId,
    until_ms: u64,
    ring_hash: u32,
    group: ListId,
    is_spare: bool,
    /// The node has been told to forget the key, so other nodes may have taken writes of it.
    is_void: bool,
}

/// By the key's fingerprint.
#[derive(Default)]
pub struct Holds(AHashMap<u64, Granted>);

impl Holds {
    /// Ends the hold that `visit` names, if the key has that hold.
    pub fn release(&mut self, visit: &Visit) {
        let key = visit.op.fingerprint();
        if self.0.get(&key).is_some_and(|held| Some(held.id) == visit.op.hold) {
            self.0.remove(&key);
        }
    }
}

impl Store {
    /// The outcome of an op that must not run, given the holds of its key.
    #[inline]
    pub(super) fn refusal_by_holds(&mut self, visit: &Visit) -> Option<Outcome> {
        if self.holds.0.is_empty() && visit.op.hold.is_none() {
            return None;
        }
        // These tell no client of a value, and change no entry.
        if let Action::MarkUsed
        | Action::Exists
        | Action::Fetch { .. }
        | Action::GiveUpLoad { .. }
        | Action::Release = visit.op.action
        {
            return None;
        }
        let is_a_copy = visit.op.action.is_a_copy();
        let needs_its_hold =
            visit.op.hold.is_some() && !is_a_copy && !matches!(visit.op.action, Action::Hold(_));
        let held = self.holds.0.get(&visit.op.fingerprint());
        let blocking = held.filter(|held| self.is_blocking(held, visit.now));
        let is_own = blocking.is_some_and(|held| Some(held.id) == visit.op.hold);
        let is_sound = blocking.is_some_and(|held| !held.is_void && visit.now.ms < held.until_ms);
        match blocking {
            _ if is_own && (is_sound || is_a_copy) => None,
            _ if is_own || needs_its_hold => Some(Outcome::NotHeld),
            None => None,
            Some(held) if held.is_spare && is_a_copy => None,
            // A router of version 0.3 knows no other way to be told so.
            Some(_) if visit.level < Level::Tables => Some(Outcome::Again),
            Some(_) => Some(Outcome::Held),
        }
    }

    fn is_blocking(&self, held: &Granted, now: Now) -> bool {
        now.ms < held.until_ms || self.is_protected(held.group)
    }

    /// Grants a hold that no other stands in the way of.
    pub(super) fn hold(&mut self, visit: &Visit, Hold { room, is_spare }: Hold) -> Outcome {
        let (Some(id), key) = (visit.op.hold, visit.op.fingerprint()) else {
            return Outcome::Unsupported;
        };
        if self.holds.0.len() >= MAX_HOLDS && !self.holds.0.contains_key(&key) {
            return Outcome::OverCapacity { limit: MAX_HOLDS as u64 };
        }
        let granted = Granted {
            id,
            until_ms: visit.now.ms + HOLD_TERM.as_millis() as u64,
            ring_hash: key_hash(visit.op.key.as_bytes()),
            group: visit.list,
            is_spare,
            is_void: false,
        };
        self.holds.0.insert(key, granted);

        let max_size = self.largest_value(visit).try_into().unwrap_or(u32::MAX);
        let Some(found) = visit.value() else {
            return Outcome::Holding(Holding { entry: None, size: 0, max_size });
        };
        self.lru.promote(found.handle);
        let stored = self.lru.peek(found.handle);
        let size = indexed(stored).map_or(stored.size(), |table| table.lock().size());
        let most = if found.stamp.flags.is_collection() { MAX_PACKED } else { LARGE_VALUE };
        let has_room = stored.size() <= most && size as u64 <= visit.room.min(room.into());
        let value = if has_room { stored.to_bytes_in(&mut self.arena) } else { Bytes::new() };
        let entry = found.stamp.entry_with(value, found.stamp.ttl(visit.now.ms));
        Outcome::Holding(Holding { entry: Some(entry), size: size as u32, max_size })
    }

    /// The size of the largest string that is sure to be stored under the key of `visit`.
    fn largest_value(&self, visit: &Visit) -> u64 {
        let group = self.lru.list(visit.list);
        let in_group = group.capacity().saturating_sub(group.pinned());
        let room = in_group.min(self.settings.capacity.saturating_sub(self.lru.pinned()));
        let overhead = MOST_OVERHEAD + visit.op.key.as_bytes().len() as u64 + room / 16;
        self.settings.max_value.min(room.saturating_sub(overhead))
    }

    /// Whatever makes the node forget an entry also keeps the holder of its key from writing.
    pub(super) fn forget_holds(&mut self, rule: &Forget) {
        let groups = &self.groups;
        self.holds.0.retain(|key, held| {
            held.is_void |= match rule {
                Forget::Everything => true,
                Forget::Outside(keep) => !keep.contains(held.ring_hash),
                Forget::Keys(keys) => keys.contains(key),
                Forget::Groups(names) => {
                    return !names.iter().any(|name| *name == groups[held.group].name.0);
                }
            };
            true
        });
    }

    /// Frees the holds that have lapsed, except those that are abandoned.
    pub(super) fn expire_holds(&mut self, now: Now) {
        let mut holds = std::mem::take(&mut self.holds.0);
        holds.retain(|_, held| self.is_blocking(held, now));
        if holds.is_empty() {
            holds.shrink_to(IDLE_HOLDS);
        }
        self.holds.0 = holds;
    }

    /// The protected groups in which a hold has lapsed.
    pub fn groups_with_abandoned_holds(&self, now: Now) -> Vec<GroupName> {
        let lapsed = self.holds.0.values().filter(|held| held.until_ms <= now.ms);
        let groups = lapsed.map(|held| held.group).filter(|&group| self.is_protected(group));
        let names = BTreeSet::from_iter(groups.map(|group| &self.groups[group].name));
        names.into_iter().cloned().collect()
    }
}
