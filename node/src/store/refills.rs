//! Detects the values that are stored in a race with a delete, for groups with a `refill_window`.
//! This module only gives verdicts, and touches no entry.
//!
//! The race goes like this:
//!
//! 1. A reader misses key k, and loads a row from the database.
//! 2. A writer changes the row, and deletes k.
//! 3. The reader stores the old row under k.
//!
//! A store does not say which miss it follows. So this module counts each key's misses, and takes
//! any store as the *answer* to one of them. A miss stops counting after one window. A delete that
//! finds an unanswered miss makes the key *suspect* for one window. A value that is stored while
//! its key is suspect is removed as soon as every miss has been answered, and otherwise expires
//! when the suspicion ends.

use ahash::AHashMap;
use ringcache_common::link::{Assignment, Op, Terms};
use ringcache_common::ranges::Ranges;
use ringcache_common::ring::key_hash;
use std::collections::hash_map::Entry;

/// The most keys whose unanswered misses are counted. The misses of further keys are noted in the
/// overflow slots. At their limits, all the tables of this module together take 2.3 MiB.
const MAX_MISSED_KEYS: usize = 28_000;
/// The most keys that have their own record of a suspicion. The suspicions of further keys are
/// noted in the overflow slots.
const MAX_SUSPECT_KEYS: usize = 14_000;
/// The number of overflow slots. A miss or a suspicion in a slot applies to all the keys that share
/// the slot, so an overflow can make keys suspect needlessly. It hides a race only if the store
/// after such a miss is taken for the answer to a later, counted miss of the same key.
const OVERFLOW_SLOTS: usize = 4096;
/// The shortest time between two searches for misses and suspicions that have ended.
const EXPIRY_CHECK_MS: u64 = 100;

/// An op in a group that has a `refill_window`, with the current time and the length of that
/// window.
#[derive(Clone, Copy)]
pub struct RefillOp<'a> {
    pub op: &'a Op,
    pub now_ms: u64,
    pub window_ms: u64,
}

impl RefillOp<'_> {
    /// Returns the verdict on a copy from the key's primary, which has the lifetime in `terms`.
    ///
    /// The copy does not say whether the primary stored the value as suspect. That is possible if
    /// its TTL is at most one window and it has no grace period. The TTL counts from the copy's
    /// arrival, so the copy would outlast the suspicion by its time in transit. To make up for
    /// that, such a copy expires a tenth of the window early.
    pub fn judge_copy(self, terms: &Terms) -> Verdict {
        let may_be_suspect = |&ttl_ms: &u64| ttl_ms <= self.window_ms && terms.grace.is_zero();
        match terms.ttl.map(|ttl| ttl.as_millis() as u64).filter(may_be_suspect) {
            Some(ttl_ms) => {
                Verdict::KeepUntil(self.now_ms + ttl_ms.saturating_sub(self.window_ms / 10))
            }
            None => Verdict::Keep,
        }
    }
}

/// What the store should do with a value that is being written.
#[derive(Debug, PartialEq)]
pub enum Verdict {
    /// The value is not suspect, and keeps its own expiry.
    Keep,
    /// The value may be stale, and must expire by this time in milliseconds. It is served until
    /// then, because removing it at once would send all the following readers to the database.
    KeepUntil(u64),
    /// The value may be stale, and no other store is expected. Removing it lets the next reader
    /// load a current value.
    Remove,
}

/// The unanswered misses of a key.
struct Misses {
    count: u32,
    /// When the misses stop counting, which is one window after the latest.
    until_ms: u64,
}

/// The period in which a value that is stored under a key may be stale.
struct Suspicion {
    until_ms: u64,
    /// Whether every miss from before the delete is in the key's [`Misses`]. Only then can the
    /// suspicion end early, when the last miss is answered.
    are_misses_counted: bool,
}

/// An overflow slot, which stands for all the keys that map to it and did not fit in the tables.
#[derive(Clone, Copy, Default)]
struct Overflow {
    /// Until when some key of the slot may have an unanswered miss.
    misses_until_ms: u64,
    /// Until when all the keys of the slot are suspect.
    suspect_until_ms: u64,
}

/// The unanswered misses and the suspicions of all groups.
#[derive(Default)]
pub struct Refills {
    /// The unanswered misses, by the key's fingerprint.
    misses: AHashMap<u64, Misses>,
    /// The suspicions, by the key's fingerprint.
    suspicions: AHashMap<u64, Suspicion>,
    /// The overflow slots, which are allocated when a table first overflows.
    overflows: Vec<Overflow>,
    /// The ranges of the ring that this node has recently taken over. It has not seen the earlier
    /// misses and deletes of their keys, so those keys are suspect until one window after
    /// `old_owner_until_ms`.
    gained: Ranges,
    /// Until when another node may have served the keys in `gained`, to routers that still had the
    /// previous view.
    old_owner_until_ms: u64,
    /// The earliest time at which [`Self::expire`] searches the tables again.
    expiry_check_due_ms: u64,
}

fn slot(fingerprint: u64) -> usize {
    (fingerprint ^ fingerprint >> 32) as usize % OVERFLOW_SLOTS
}

impl Refills {
    /// Marks as suspect the keys that `assignment` gives to this node, and the keys that are
    /// affected if it empties a group. `longest_window_ms` is the longest `refill_window` of any
    /// group.
    pub fn begin_view(&mut self, assignment: &Assignment, longest_window_ms: u64, now_ms: u64) {
        if !assignment.gained.as_slice().is_empty() {
            if now_ms >= self.old_owner_until_ms + longest_window_ms {
                self.gained = Ranges::default();
            }
            self.gained = self.gained.union(&assignment.gained);
            self.old_owner_until_ms = now_ms + u64::from(assignment.lease_ms);
        }
        // Emptying a group counts as a delete of all its keys. A fingerprint does not reveal its
        // key's group, so the keys of the other groups are affected too.
        if assignment.emptied.iter().any(|group| assignment.rules.contains_key(&group.label())) {
            self.suspect_all_missed_keys();
        }
    }

    /// Makes every key that has an unanswered miss suspect, until that miss stops counting.
    fn suspect_all_missed_keys(&mut self) {
        let missed =
            Vec::from_iter(self.misses.iter().map(|(&key, misses)| (key, misses.until_ms)));
        for (key, until_ms) in missed {
            self.add_suspicion(key, Suspicion { until_ms, are_misses_counted: false });
        }
        for overflow in &mut self.overflows {
            overflow.suspect_until_ms = overflow.suspect_until_ms.max(overflow.misses_until_ms);
        }
    }

    /// Records that a reader has missed the op's key, and may store a value for it.
    pub fn note_miss(&mut self, RefillOp { op, now_ms, window_ms }: RefillOp) {
        let key = op.fingerprint();
        let until_ms = now_ms + window_ms;
        if self.misses.len() >= MAX_MISSED_KEYS {
            self.expire(now_ms);
        }
        let has_room = self.misses.len() < MAX_MISSED_KEYS;
        match self.misses.get_mut(&key) {
            Some(misses) => {
                let earlier = if now_ms < misses.until_ms { misses.count } else { 0 };
                *misses = Misses { count: earlier.saturating_add(1), until_ms };
            }
            None if has_room => {
                self.misses.insert(key, Misses { count: 1, until_ms });
            }
            None => {
                let overflow = self.overflow_mut(key);
                overflow.misses_until_ms = overflow.misses_until_ms.max(until_ms);
            }
        }
    }

    /// Records a delete of the op's key. The key becomes suspect if it has an unanswered miss, or
    /// if it may have one that this node has not counted.
    pub fn note_delete(&mut self, refill @ RefillOp { op, now_ms, window_ms }: RefillOp) {
        let key = op.fingerprint();
        let are_misses_counted = now_ms >= self.overflow(key).misses_until_ms
            && self.gained_key_suspect_until_ms(refill).is_none();
        if !are_misses_counted
            || self.misses.get(&key).is_some_and(|misses| now_ms < misses.until_ms)
        {
            let earlier = self.suspicions.get(&key).filter(|suspicion| now_ms < suspicion.until_ms);
            let are_misses_counted =
                are_misses_counted && earlier.is_none_or(|suspicion| suspicion.are_misses_counted);
            self.add_suspicion(key, Suspicion { until_ms: now_ms + window_ms, are_misses_counted });
        }
    }

    /// Counts a store as the answer to one of its key's misses, if the key has any, and returns the
    /// verdict on the stored value. If that was the last miss of a suspect key, the suspicion ends
    /// with [`Verdict::Remove`].
    ///
    /// A store of a key that this node has just taken over answers no miss. The store may follow a
    /// miss on the former node, and the reader that has missed here would then still be loading.
    #[inline]
    pub fn answer_miss(&mut self, refill: RefillOp) -> Verdict {
        if self.misses.is_empty() {
            return self.judge(refill);
        } else if self.gained_key_suspect_until_ms(refill).is_some() {
            log::trace!("a store may follow a miss on the key's former node");
            return self.judge(refill);
        }
        let key = refill.op.fingerprint();
        let mut was_the_last = false;
        if let Entry::Occupied(mut misses) = self.misses.entry(key) {
            match misses.get().count {
                ..=1 => was_the_last = refill.now_ms < misses.remove().until_ms,
                _ => misses.get_mut().count -= 1,
            }
        }
        let verdict = self.judge(refill);
        let ends_the_suspicion = was_the_last
            && verdict != Verdict::Keep
            && self.suspicions.get(&key).is_some_and(|suspicion| suspicion.are_misses_counted)
            && refill.now_ms >= self.overflow(key).misses_until_ms;
        if ends_the_suspicion {
            self.suspicions.remove(&key);
            return Verdict::Remove;
        }
        verdict
    }

    /// Keeps the key suspect for a further window, which no answer can end early. This is for a
    /// value that was stored as suspect but could not be given an earlier expiry, since it counts
    /// as an index. A later write may turn it into an ordinary entry, whose expiry can be limited.
    pub fn keep_suspect(&mut self, RefillOp { op, now_ms, window_ms }: RefillOp) {
        self.add_suspicion(
            op.fingerprint(),
            Suspicion { until_ms: now_ms + window_ms, are_misses_counted: false },
        );
    }

    /// Returns the verdict on a value that is written under the op's key, without answering a miss.
    /// The verdict is never [`Verdict::Remove`].
    #[inline]
    pub fn judge(&self, refill @ RefillOp { op, now_ms, window_ms }: RefillOp) -> Verdict {
        let mut until_ms = self.gained_key_suspect_until_ms(refill).unwrap_or(0);
        if !self.suspicions.is_empty() || !self.overflows.is_empty() {
            let key = op.fingerprint();
            let own = self.suspicions.get(&key).map_or(0, |suspicion| suspicion.until_ms);
            until_ms = until_ms.max(own).max(self.overflow(key).suspect_until_ms);
        }
        // The suspicion may come from an overflow slot that is shared with a group whose window is
        // longer, so it is limited to this group's window.
        if now_ms < until_ms {
            Verdict::KeepUntil(until_ms.min(now_ms + window_ms))
        } else {
            Verdict::Keep
        }
    }

    /// Drops the misses and the suspicions that have ended. Does nothing if the last search was
    /// less than [`EXPIRY_CHECK_MS`] ago.
    pub fn expire(&mut self, now_ms: u64) {
        if now_ms >= self.expiry_check_due_ms {
            self.expiry_check_due_ms = now_ms + EXPIRY_CHECK_MS;
            self.misses.retain(|_, misses| now_ms < misses.until_ms);
            self.suspicions.retain(|_, suspicion| now_ms < suspicion.until_ms);
        }
    }

    /// Returns until when the key is suspect because this node has taken it over from another, or
    /// `None` if it is not suspect for that reason.
    #[inline]
    fn gained_key_suspect_until_ms(
        &self,
        RefillOp { op, now_ms, window_ms }: RefillOp,
    ) -> Option<u64> {
        let until_ms = self.old_owner_until_ms + window_ms;
        (now_ms < until_ms && self.gained.contains(key_hash(op.key.as_bytes()))).then_some(until_ms)
    }

    /// Records `suspicion` for the key with the fingerprint `key`, or in the key's overflow slot if
    /// the table is full. An existing suspicion is never shortened.
    fn add_suspicion(&mut self, key: u64, suspicion: Suspicion) {
        if let Some(earlier) = self.suspicions.get_mut(&key) {
            *earlier =
                Suspicion { until_ms: earlier.until_ms.max(suspicion.until_ms), ..suspicion };
        } else if self.suspicions.len() < MAX_SUSPECT_KEYS {
            self.suspicions.insert(key, suspicion);
        } else {
            let overflow = self.overflow_mut(key);
            overflow.suspect_until_ms = overflow.suspect_until_ms.max(suspicion.until_ms);
        }
    }

    fn overflow(&self, key: u64) -> Overflow {
        self.overflows.get(slot(key)).copied().unwrap_or_default()
    }

    fn overflow_mut(&mut self, key: u64) -> &mut Overflow {
        self.overflows.resize(OVERFLOW_SLOTS, Overflow::default());
        &mut self.overflows[slot(key)]
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use Verdict::{Keep, KeepUntil, Remove};
    use ringcache_common::key::Key;
    use ringcache_common::link::{Action, GroupName, Rules};

    const WINDOW_MS: u64 = 2000;

    fn op(key: impl ToString) -> Op {
        let key = Key::new(key.to_string()).unwrap();
        Op::new(GroupName::default(), key, Action::GET)
    }

    /// Plays `events` on one key, starting at 10,000 ms: `m` is a miss, `d` a delete, `s` a store,
    /// and `w` a wait of one window. Returns the verdict on each store.
    fn play(refills: &mut Refills, events: &str) -> Vec<Verdict> {
        let op = op("k");
        let mut now_ms = 10_000;
        let mut verdicts = Vec::new();
        for event in events.chars() {
            let refill = RefillOp { op: &op, now_ms, window_ms: WINDOW_MS };
            match event {
                'm' => refills.note_miss(refill),
                'd' => refills.note_delete(refill),
                's' => verdicts.push(refills.answer_miss(refill)),
                _ => now_ms += WINDOW_MS,
            }
        }
        verdicts
    }

    #[test]
    fn a_copy_that_may_be_of_a_suspect_value_allows_for_its_time_on_the_way() {
        let refill = RefillOp { op: &op("k"), now_ms: 10_000, window_ms: WINDOW_MS };
        let verdicts = [Some(2000), Some(50), Some(2001), None].map(|ttl_ms| {
            let ttl = ttl_ms.map(std::time::Duration::from_millis);
            refill.judge_copy(&Terms { ttl, ..Terms::default() })
        });
        assert_eq!(verdicts, [KeepUntil(11_800), KeepUntil(10_000), Keep, Keep]);
    }

    #[test]
    fn only_a_delete_between_a_miss_and_its_store_harms_a_value() {
        for (events, verdicts) in [
            ("msds", vec![Keep, Keep]),
            ("dmss", vec![Keep, Keep]),
            ("mwds", vec![Keep]),
            ("mdsms", vec![Remove, Keep]),
            ("mdmsss", vec![KeepUntil(12_000), Remove, Keep]),
            ("mmsds", vec![Keep, Remove]),
            ("mmdsws", vec![KeepUntil(12_000), Keep]),
        ] {
            assert_eq!(play(&mut Refills::default(), events), verdicts, "{events}");
        }
    }

    #[test]
    fn a_key_that_has_come_from_another_owner_is_suspect_for_a_window() {
        let mut refills = Refills::default();
        refills.begin_view(
            &Assignment { gained: Ranges::all(), ..Default::default() },
            WINDOW_MS,
            9000,
        );
        assert_eq!(
            play(&mut refills, "smsdmsws"),
            [KeepUntil(11_000), KeepUntil(11_000), KeepUntil(12_000), Keep]
        );
    }

    #[test]
    fn emptying_a_group_counts_as_a_delete_of_the_keys_that_were_missed() {
        let rules = Rules { refill_window_ms: 2000, ..Rules::default() };
        let emptied = vec![GroupName::default()];
        let rules = [("default".into(), rules)].into();
        let flush = Assignment { emptied, rules, ..Assignment::default() };
        for (before, verdict) in [("m", KeepUntil(12_000)), ("ms", Keep)] {
            let mut refills = Refills::default();
            play(&mut refills, before);
            refills.begin_view(&flush, WINDOW_MS, 10_000);
            assert_eq!(play(&mut refills, "s"), [verdict]);
        }
    }

    #[test]
    fn a_flood_of_misses_takes_bounded_memory_and_hides_no_race() {
        let mut refills = Refills::default();
        let mut flood = |keys: std::ops::Range<u64>, action: fn(&mut Refills, RefillOp)| {
            for key in keys {
                action(
                    &mut refills,
                    RefillOp { op: &op(key), now_ms: 9000 + key / 1000, window_ms: WINDOW_MS },
                );
            }
        };
        flood(0..300_000, Refills::note_miss);
        flood(300_000..600_000, Refills::note_delete);
        let bytes = refills.misses.capacity() * 8 / 7 * (size_of::<(u64, Misses)>() + 1)
            + refills.suspicions.capacity() * 8 / 7 * (size_of::<(u64, Suspicion)>() + 1);
        assert!(bytes < 2 << 20, "{bytes}");
        assert_eq!(play(&mut refills, "mdsws"), [KeepUntil(12_000), Keep]);
    }
}
