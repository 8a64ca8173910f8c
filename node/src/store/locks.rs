//! Holds keep other ops off a key while a router updates several keys.
//!
//! A hold ends with its write or its release. If neither comes, the hold lapses, so a router that has
//! died blocks nobody for long. That router may have written some keys and not others. So in a
//! protected group a lapsed hold is *abandoned*: it stays, and routers are told to empty the group.
//!
//! The ops that a hold keeps waiting ask again every few milliseconds. So that a series of long holds
//! cannot starve them, such a hold is followed by a *break*, in which the key takes no new hold.

use super::ops::Visit;
use super::tables::indexed;
use super::{Forget, Store};
use crate::clock::Now;
use ahash::AHashMap;
use bytes::Bytes;
use ringcache_common::link::{
    Action, GroupName, LARGE_VALUE, LOCK_TERM, LONGEST_BREAK, Level, Lock, LockGrant, LockId,
    Outcome,
};
use ringcache_common::lru::ListId;
use ringcache_common::ring::key_hash;
use ringcache_common::table::MAX_PACKED;
use std::collections::BTreeSet;
use std::num::NonZeroU64;

/// The table of so many holds takes under 11 MiB.
const MAX_LOCKS: usize = 114_688;
/// A break lasts for this part of the time that ops have waited.
const BREAK_SHARE: u64 = 4;
const MAX_BREAKS: usize = 4096;
/// A table with room for more gives its memory back once it is empty.
const IDLE_LOCKS: usize = 1024;
/// An entry takes less than this besides its key and its value, and a 16th more than its value.
const MOST_OVERHEAD: u64 = 256;

struct Granted {
    id: LockId,
    until_ms: u64,
    ring_hash: u32,
    group: ListId,
    is_spare: bool,
    /// The node has been told to forget the key, so other nodes may have taken writes of it.
    is_void: bool,
    /// When it first kept another op waiting.
    contended_at_ms: Option<NonZeroU64>,
}

/// When a key takes holds again: first those that are overdue, and then any.
struct Break {
    overdue_from_ms: u64,
    until_ms: u64,
}

/// By the key's fingerprint.
#[derive(Default)]
pub struct Locks {
    granted: AHashMap<u64, Granted>,
    breaks: AHashMap<u64, Break>,
}

fn end_of_term(now: Now) -> u64 {
    now.ms + LOCK_TERM.as_millis() as u64
}

impl Locks {
    /// Renews the hold that `visit` names, which the key is known to have.
    pub fn renew(&mut self, visit: &Visit) -> Outcome {
        let held = self.granted.get_mut(&visit.op.fingerprint());
        held.into_iter().for_each(|held| held.until_ms = end_of_term(visit.now));
        Outcome::Done
    }

    /// Ends the hold that `visit` names, if the key has that hold.
    pub fn release(&mut self, visit: &Visit) {
        let (key, now_ms) = (visit.op.fingerprint(), visit.now.ms);
        let Some(held) = self.granted.get(&key).filter(|held| Some(held.id) == visit.op.lock)
        else {
            return;
        };
        let waited_ms = held.contended_at_ms.map_or(0, |at| now_ms.saturating_sub(at.get()));
        let length_ms = (waited_ms / BREAK_SHARE).min(LONGEST_BREAK.as_millis() as u64);
        if length_ms > 0 && self.breaks.len() < MAX_BREAKS {
            let (overdue_from_ms, until_ms) = (now_ms + length_ms / 2, now_ms + length_ms);
            self.breaks.insert(key, Break { overdue_from_ms, until_ms });
        }
        self.granted.remove(&key);
    }

    fn is_in_a_break(&self, key: u64, lock: Lock, now: Now) -> bool {
        let end_ms = |it: &Break| if lock.is_overdue { it.overdue_from_ms } else { it.until_ms };
        self.breaks.get(&key).is_some_and(|it| now.ms < end_ms(it))
    }

    /// Notes that the hold of `key` keeps an op waiting, and returns what to tell that op.
    fn keep_waiting(&mut self, key: u64, visit: &Visit) -> Outcome {
        if let Some(held) = self.granted.get_mut(&key) {
            held.contended_at_ms = held.contended_at_ms.or(NonZeroU64::new(visit.now.ms));
        }
        // A router of version 0.3 knows no other way to be told so.
        if visit.level < Level::Tables { Outcome::Again } else { Outcome::Locked }
    }
}

impl Store {
    /// The outcome of an op that must not run, given the holds of its key.
    #[inline]
    pub(super) fn refusal_by_locks(&mut self, visit: &Visit) -> Option<Outcome> {
        if self.locks.granted.is_empty() && visit.op.lock.is_none() {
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
        let needs_its_lock =
            visit.op.lock.is_some() && !is_a_copy && !matches!(visit.op.action, Action::Lock(_));
        let key = visit.op.fingerprint();
        let held = self.locks.granted.get(&key);
        let blocking = held.filter(|held| self.is_blocking(held, visit.now));
        let is_own = blocking.is_some_and(|held| Some(held.id) == visit.op.lock);
        let is_sound = blocking.is_some_and(|held| !held.is_void && visit.now.ms < held.until_ms);
        match blocking {
            _ if is_own && (is_sound || is_a_copy) => None,
            _ if is_own || needs_its_lock => Some(Outcome::LockLost),
            None => None,
            Some(held) if held.is_spare && is_a_copy => None,
            Some(_) => Some(self.locks.keep_waiting(key, visit)),
        }
    }

    fn is_blocking(&self, held: &Granted, now: Now) -> bool {
        now.ms < held.until_ms || self.is_protected(held.group)
    }

    /// Grants a hold that no other stands in the way of.
    pub(super) fn lock(&mut self, visit: &Visit, lock: Lock) -> Outcome {
        let (Some(id), key) = (visit.op.lock, visit.op.fingerprint()) else {
            return Outcome::Unsupported;
        };
        let own = self.locks.granted.get(&key).filter(|held| held.id == id);
        if own.is_none() && self.locks.is_in_a_break(key, lock, visit.now) {
            return Outcome::Locked;
        } else if own.is_none() && self.locks.granted.len() >= MAX_LOCKS {
            return Outcome::OverCapacity { limit: MAX_LOCKS as u64 };
        }
        let granted = Granted {
            id,
            until_ms: end_of_term(visit.now),
            ring_hash: key_hash(visit.op.key.as_bytes()),
            group: visit.list,
            is_spare: lock.is_spare,
            is_void: false,
            contended_at_ms: own.and_then(|own| own.contended_at_ms),
        };
        self.locks.granted.insert(key, granted);

        let max_size = self.largest_value(visit).try_into().unwrap_or(u32::MAX);
        let Some(found) = visit.value() else {
            return Outcome::LockGrant(LockGrant { entry: None, size: 0, max_size });
        };
        self.lru.promote(found.handle);
        let stored = self.lru.peek(found.handle);
        let size = indexed(stored).map_or(stored.size(), |table| table.lock().size());
        let most = if found.stamp.flags.is_collection() { MAX_PACKED } else { LARGE_VALUE };
        let has_room = stored.size() <= most && size as u64 <= visit.room.min(lock.room.into());
        let value = if has_room { stored.to_bytes_in(&mut self.arena) } else { Bytes::new() };
        let entry = found.stamp.entry_with(value, found.stamp.ttl(visit.now.ms));
        Outcome::LockGrant(LockGrant { entry: Some(entry), size: size as u32, max_size })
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
    pub(super) fn forget_locks(&mut self, rule: &Forget) {
        let groups = &self.groups;
        self.locks.granted.retain(|key, held| {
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
    pub(super) fn expire_locks(&mut self, now: Now) {
        let mut locks = std::mem::take(&mut self.locks.granted);
        locks.retain(|_, held| self.is_blocking(held, now));
        if locks.is_empty() {
            locks.shrink_to(IDLE_LOCKS);
        }
        self.locks.granted = locks;
        self.locks.breaks.retain(|_, it| now.ms < it.until_ms);
    }

    /// The protected groups in which a hold has lapsed.
    pub fn groups_with_abandoned_locks(&self, now: Now) -> Vec<GroupName> {
        let lapsed = self.locks.granted.values().filter(|held| held.until_ms <= now.ms);
        let groups = lapsed.map(|held| held.group).filter(|&group| self.is_protected(group));
        let names = BTreeSet::from_iter(groups.map(|group| &self.groups[group].name));
        names.into_iter().cloned().collect()
    }
}
