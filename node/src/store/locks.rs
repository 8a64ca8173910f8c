//! Locks keep other ops off a key while a router updates several keys.
//!
//! A lock ends when the router writes the key or releases the lock. If the router does neither and
//! does not renew the lock, the lock *lapses*, so a dead router blocks nobody for long. However,
//! that router may have written some of its keys and not the others. In a group with
//! `protect_indexes`, a lapsed lock is therefore *abandoned*: it keeps blocking its key, and the
//! node asks the routers to empty the group.
//!
//! The node does not queue a blocked op. The op's router sends it again every few milliseconds, so
//! a series of long locks could starve it. A lock that has kept ops waiting is therefore followed
//! by a *break*, in which the key takes no new lock and the waiting ops get their turn.

use super::context::OpContext;
use super::tables::unpacked_table;
use super::{Forget, Store};
use crate::clock::Now;
use ahash::AHashMap;
use bytes::Bytes;
use ringcache_common::link::{
    Action, GroupName, LARGE_VALUE, LOCK_TERM, Level, Lock, LockGrant, LockId, MAX_BREAK, Outcome,
};
use ringcache_common::lru::ListId;
use ringcache_common::ring::key_hash;
use ringcache_common::table::MAX_PACKED;
use std::collections::BTreeSet;
use std::num::NonZeroU64;

/// The most keys that can be locked at a time. At this limit, a new lock is refused with
/// [`Outcome::OverCapacity`]. The full table takes under 11 MiB.
const MAX_LOCKS: usize = 114_688;
/// A break lasts for the time that ops have waited divided by this number, and at most for
/// [`MAX_BREAK`].
const BREAK_DIVISOR: u64 = 4;
/// The most breaks that are tracked at a time. At this limit, a lock ends without a break.
const MAX_BREAKS: usize = 4096;
/// When no key is locked, the table of locks shrinks to a capacity of about this many.
const IDLE_TABLE_CAPACITY: usize = 1024;
/// An upper bound on the bytes that an entry takes besides its key, its value, and a sixteenth of
/// its value's size.
const MAX_ENTRY_OVERHEAD: u64 = 256;

/// A lock that has been granted on a key.
struct Granted {
    id: LockId,
    /// When the lock lapses, unless it is renewed.
    until_ms: u64,
    /// The key's position on the ring, for telling whether an assignment takes the key away.
    ring_hash: u32,
    group: ListId,
    /// Whether this node is not the key's primary, but is locked because it may become the primary.
    /// A spare lock does not block copies.
    is_spare: bool,
    /// Whether the node has been told to forget the key since the lock was granted. Other nodes may
    /// then have taken writes of the key, so the lock's owner may not write it here.
    is_invalidated: bool,
    /// When the lock first blocked another op, or `None` if it has blocked none.
    contended_at_ms: Option<NonZeroU64>,
}

/// A period in which a key takes no new lock.
struct Break {
    /// The middle of the break. From then on, an update that has already waited for long
    /// ([`Lock::is_overdue`]) may lock the key, ahead of the others.
    overdue_from_ms: u64,
    /// The end of the break, from when any update may lock the key.
    until_ms: u64,
}

/// The locks and the breaks of all keys, by the key's fingerprint.
#[derive(Default)]
pub struct Locks {
    granted: AHashMap<u64, Granted>,
    breaks: AHashMap<u64, Break>,
}

/// Returns when a lock that is granted or renewed at `now` lapses.
fn end_of_term(now: Now) -> u64 {
    now.ms + LOCK_TERM.as_millis() as u64
}

impl Locks {
    /// Restarts the term of the key's lock. [`Store::refusal_by_locks`] has already checked that
    /// the lock is the one which the op names.
    pub fn renew(&mut self, context: &OpContext) -> Outcome {
        if let Some(granted) = self.granted.get_mut(&context.op.fingerprint()) {
            granted.until_ms = end_of_term(context.now);
        }
        Outcome::Done
    }

    /// Ends the key's lock if it is the one that the op names, and starts a break if the lock has
    /// kept other ops waiting.
    pub fn release(&mut self, context: &OpContext) {
        let fingerprint = context.op.fingerprint();
        let now_ms = context.now.ms;
        let Some(granted) =
            self.granted.get(&fingerprint).filter(|granted| Some(granted.id) == context.op.lock)
        else {
            return;
        };
        let waited_ms =
            granted.contended_at_ms.map_or(0, |since| now_ms.saturating_sub(since.get()));
        let length_ms = (waited_ms / BREAK_DIVISOR).min(MAX_BREAK.as_millis() as u64);
        if length_ms > 0 && self.breaks.len() < MAX_BREAKS {
            let overdue_from_ms = now_ms + length_ms / 2;
            let until_ms = now_ms + length_ms;
            self.breaks.insert(fingerprint, Break { overdue_from_ms, until_ms });
        }
        self.granted.remove(&fingerprint);
    }

    /// Returns whether a break keeps the request `lock` from being granted at `now`.
    fn is_in_a_break(&self, fingerprint: u64, lock: Lock, now: Now) -> bool {
        self.breaks.get(&fingerprint).is_some_and(|&Break { overdue_from_ms, until_ms }| {
            now.ms < if lock.is_overdue { overdue_from_ms } else { until_ms }
        })
    }

    /// Notes that the key's lock has blocked an op, and returns the outcome that tells the op's
    /// router to try again.
    fn keep_waiting(&mut self, fingerprint: u64, context: &OpContext) -> Outcome {
        if let Some(granted) = self.granted.get_mut(&fingerprint) {
            granted.contended_at_ms = granted.contended_at_ms.or(NonZeroU64::new(context.now.ms));
        }
        // Routers up to version 0.3 do not know `Locked`, but send an op again after `Again`.
        if context.level < Level::Tables { Outcome::Again } else { Outcome::Locked }
    }
}

impl Store {
    /// Checks the op against the lock on its key. Returns `None` if the op may run. Otherwise
    /// returns its outcome: [`Outcome::LockLost`] if the lock that the op names is not valid, or a
    /// request to try again if another lock blocks the op.
    #[inline]
    pub(super) fn refusal_by_locks(&mut self, context: &OpContext) -> Option<Outcome> {
        if self.locks.granted.is_empty() && context.op.lock.is_none() {
            return None;
        }
        // These actions return no value to a client and change no entry, so no lock blocks them.
        if let Action::MarkUsed
        | Action::Exists
        | Action::Fetch { .. }
        | Action::GiveUpLoad { .. }
        | Action::Release = context.op.action
        {
            return None;
        }
        let is_a_copy = context.op.action.is_a_copy();
        let needs_its_lock = context.op.lock.is_some()
            && !is_a_copy
            && !matches!(context.op.action, Action::Lock(_));
        let fingerprint = context.op.fingerprint();
        let granted = self.locks.granted.get(&fingerprint);
        let blocking = granted.filter(|granted| self.is_blocking(granted, context.now));
        match blocking {
            Some(own) if Some(own.id) == context.op.lock => {
                let is_valid = !own.is_invalidated && context.now.ms < own.until_ms;
                if is_valid || is_a_copy { None } else { Some(Outcome::LockLost) }
            }
            _ if needs_its_lock => Some(Outcome::LockLost),
            None => None,
            Some(granted) if granted.is_spare && is_a_copy => None,
            Some(_) => Some(self.locks.keep_waiting(fingerprint, context)),
        }
    }

    /// Returns whether a lock still blocks its key: either it has not lapsed, or it is abandoned.
    fn is_blocking(&self, granted: &Granted, now: Now) -> bool {
        now.ms < granted.until_ms || self.is_protected(granted.group)
    }

    /// Grants or renews the lock that the op names, and returns the key's entry with the grant.
    /// [`Self::refusal_by_locks`] has already checked that no other lock blocks the key. A new lock
    /// is refused during a break, and at [`MAX_LOCKS`].
    pub(super) fn lock(&mut self, context: &OpContext, lock: Lock) -> Outcome {
        let Some(id) = context.op.lock else { return Outcome::Unsupported };
        let fingerprint = context.op.fingerprint();
        let own = self.locks.granted.get(&fingerprint).filter(|granted| granted.id == id);
        if own.is_none() && self.locks.is_in_a_break(fingerprint, lock, context.now) {
            return Outcome::Locked;
        } else if own.is_none() && self.locks.granted.len() >= MAX_LOCKS {
            return Outcome::OverCapacity { limit: MAX_LOCKS as u64 };
        }
        let granted = Granted {
            id,
            until_ms: end_of_term(context.now),
            ring_hash: key_hash(context.op.key.as_bytes()),
            group: context.list,
            is_spare: lock.is_spare,
            is_invalidated: false,
            contended_at_ms: own.and_then(|own| own.contended_at_ms),
        };
        self.locks.granted.insert(fingerprint, granted);
        Outcome::LockGrant(self.read_for_grant(context, lock))
    }

    /// Reads the key's entry for the grant of `lock`. The value is left out if it is a large string
    /// or a large table, or if it does not fit in the reply.
    fn read_for_grant(&mut self, context: &OpContext, lock: Lock) -> LockGrant {
        let max_size = self.largest_value(context).try_into().unwrap_or(u32::MAX);
        let Some(found) = context.fresh_value() else {
            return LockGrant { entry: None, size: 0, max_size };
        };
        self.lru.promote(found.handle);
        let stored = self.lru.peek(found.handle);
        let size = unpacked_table(stored).map_or(stored.size(), |table| table.lock().size());
        let small_limit = if found.meta.flags.is_collection() { MAX_PACKED } else { LARGE_VALUE };
        let includes_value = stored.size() <= small_limit
            && size as u64 <= context.reply_limit.min(lock.reply_limit.into());
        let value = if includes_value { stored.to_bytes_in(&mut self.arena) } else { Bytes::new() };
        let entry = found.meta.to_entry(value, found.meta.ttl(context.now.ms));
        LockGrant { entry: Some(entry), size: size as u32, max_size }
    }

    /// Returns the size in bytes of the largest string that the node is sure to accept under the
    /// op's key, given `--max-value` and the memory that indexes leave free.
    fn largest_value(&self, context: &OpContext) -> u64 {
        let group = self.lru.list(context.list);
        let in_group = group.capacity().saturating_sub(group.pinned());
        let available = in_group.min(self.settings.capacity.saturating_sub(self.lru.pinned()));
        let overhead = MAX_ENTRY_OVERHEAD + context.op.key.as_bytes().len() as u64 + available / 16;
        self.settings.max_value.min(available.saturating_sub(overhead))
    }

    /// Invalidates the locks on the keys that `forget` selects, so that their owners cannot write a
    /// result that is based on a forgotten entry. The locks of an emptied group are removed
    /// instead, which is also how an abandoned lock ends.
    pub(super) fn invalidate_locks(&mut self, forget: &Forget) {
        let groups = &self.groups;
        self.locks.granted.retain(|fingerprint, granted| {
            match forget {
                Forget::Everything => granted.is_invalidated = true,
                Forget::Outside(keep) => {
                    granted.is_invalidated |= !keep.contains(granted.ring_hash)
                }
                Forget::Keys(keys) => granted.is_invalidated |= keys.contains(fingerprint),
                Forget::Groups(names) => {
                    return !names.iter().any(|name| *name == groups[granted.group].name.0);
                }
            }
            true
        });
    }

    /// Drops the breaks that have ended, and the lapsed locks that are not abandoned.
    pub(super) fn expire_locks(&mut self, now: Now) {
        let mut locks = std::mem::take(&mut self.locks.granted);
        locks.retain(|_, granted| self.is_blocking(granted, now));
        if locks.is_empty() {
            locks.shrink_to(IDLE_TABLE_CAPACITY);
        }
        self.locks.granted = locks;
        self.locks.breaks.retain(|_, period| now.ms < period.until_ms);
    }

    /// Returns the sorted names of the protected groups in which a lock has lapsed. A router that
    /// sees a group in this list empties the group.
    pub fn groups_with_abandoned_locks(&self, now: Now) -> Vec<GroupName> {
        let lapsed = self.locks.granted.values().filter(|granted| granted.until_ms <= now.ms);
        let groups = lapsed.map(|granted| granted.group).filter(|&group| self.is_protected(group));
        let names = BTreeSet::from_iter(groups.map(|group| &self.groups[group].name));
        names.into_iter().cloned().collect()
    }
}
