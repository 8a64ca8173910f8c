//! Finds the values that are stored in a race with a delete. Nothing here touches an entry.
//!
//! A reader misses and loads a row. A writer changes the row and deletes the key. The reader then
//! stores the old row. Nothing says which store answers which miss, so this counts the misses that
//! await their store. A delete that finds any puts the key *in doubt*. A value that is stored in
//! doubt goes once every miss has been answered, or else when the doubt ends.

use ahash::AHashMap;
use ringcache_common::link::{Assignment, Op, Terms};
use ringcache_common::ranges::Ranges;
use ringcache_common::ring::key_hash;
use std::collections::hash_map::Entry;

/// The most keys with unanswered misses, and the most in doubt. All this takes up to 2.3 MiB.
const MAX_MISSED: usize = 28_000;
const MAX_DOUBTED: usize = 14_000;
/// What has no room in those tables is noted for all keys that share one of so many slots.
const SLOTS: usize = 4096;
/// How often to look for records that have ended.
const EXPIRY_CHECK_MS: u64 = 100;

/// An op in a group with a `refill_window`.
#[derive(Clone, Copy)]
pub struct Refill<'a> {
    pub op: &'a Op,
    pub now_ms: u64,
    pub window_ms: u64,
}

impl Refill<'_> {
    /// What becomes of a copy. Its TTL is counted from its arrival, so a value that was stored in doubt
    /// would outlast the window by its time on the way. Such a copy ends a tenth of the window early.
    pub fn judge_copy(self, terms: &Terms) -> Verdict {
        let may_be_in_doubt = |&ttl_ms: &u64| ttl_ms <= self.window_ms && terms.grace.is_zero();
        match terms.ttl.map(|ttl| ttl.as_millis() as u64).filter(may_be_in_doubt) {
            Some(ttl_ms) => {
                Verdict::KeepUntil(self.now_ms + ttl_ms.saturating_sub(self.window_ms / 10))
            }
            None => Verdict::Keep,
        }
    }
}

/// What becomes of a value.
#[derive(Debug, PartialEq)]
pub enum Verdict {
    Keep,
    /// It may be old, but removing it now would send the readers that follow to the database.
    KeepUntil(u64),
    Remove,
}

/// The unanswered misses of a key.
struct Misses {
    count: u32,
    /// A window after the latest.
    until_ms: u64,
}

struct Doubt {
    until_ms: u64,
    /// Every miss from before the delete has been counted, so the doubt can end early.
    is_counted: bool,
}

/// Until when some key of a slot has misses, or is in doubt, with no record of its own.
#[derive(Clone, Copy, Default)]
struct Overflow {
    misses_until_ms: u64,
    doubt_until_ms: u64,
}

#[derive(Default)]
pub struct Refills {
    /// Both are by the key's fingerprint.
    misses: AHashMap<u64, Misses>,
    doubts: AHashMap<u64, Doubt>,
    /// Empty until something has overflowed.
    overflows: Vec<Overflow>,
    /// The keys that another node may have served until `gained_at_ms`. They are in doubt for a window.
    gained: Ranges,
    gained_at_ms: u64,
    expiry_check_due_ms: u64,
}

fn slot(key: u64) -> usize {
    (key ^ key >> 32) as usize % SLOTS
}

impl Refills {
    /// Takes in a new assignment. No group's window is longer than `longest_window_ms`.
    pub fn begin_view(&mut self, assignment: &Assignment, longest_window_ms: u64, now_ms: u64) {
        if !assignment.gained.as_slice().is_empty() {
            if now_ms >= self.gained_at_ms + longest_window_ms {
                self.gained = Ranges::default();
            }
            self.gained = self.gained.union(&assignment.gained);
            self.gained_at_ms = now_ms + u64::from(assignment.lease_ms);
        }
        // Emptying a group deletes its keys. The fingerprints do not say which those are.
        if assignment.emptied.iter().any(|group| assignment.rules.contains_key(&group.label())) {
            for (key, until_ms) in
                Vec::from_iter(self.misses.iter().map(|(&key, it)| (key, it.until_ms)))
            {
                self.doubt(key, Doubt { until_ms, is_counted: false });
            }
            for overflow in &mut self.overflows {
                overflow.doubt_until_ms = overflow.doubt_until_ms.max(overflow.misses_until_ms);
            }
        }
    }

    /// A reader has missed the key.
    pub fn miss(&mut self, Refill { op, now_ms, window_ms }: Refill) {
        let (key, until_ms) = (op.fingerprint(), now_ms + window_ms);
        if self.misses.len() >= MAX_MISSED {
            self.expire(now_ms);
        }
        let has_room = self.misses.len() < MAX_MISSED;
        match self.misses.get_mut(&key) {
            Some(misses) => {
                let earlier = if now_ms < misses.until_ms { misses.count } else { 0 };
                *misses = Misses { count: earlier.saturating_add(1), until_ms };
            }
            None if has_room => _ = self.misses.insert(key, Misses { count: 1, until_ms }),
            None => {
                let overflow = self.overflow_mut(key);
                overflow.misses_until_ms = overflow.misses_until_ms.max(until_ms);
            }
        }
    }

    /// The key has been deleted.
    pub fn delete(&mut self, refill @ Refill { op, now_ms, window_ms }: Refill) {
        let key = op.fingerprint();
        let is_counted =
            now_ms >= self.overflow(key).misses_until_ms && self.end_as_gained(refill).is_none();
        if !is_counted || self.misses.get(&key).is_some_and(|misses| now_ms < misses.until_ms) {
            let earlier = self.doubts.get(&key).filter(|doubt| now_ms < doubt.until_ms);
            let is_counted = is_counted && earlier.is_none_or(|doubt| doubt.is_counted);
            self.doubt(key, Doubt { until_ms: now_ms + window_ms, is_counted });
        }
    }

    /// A store has come, which answers one miss if any is waiting.
    #[inline]
    pub fn answer(&mut self, refill: Refill) -> Verdict {
        if self.misses.is_empty() {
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
        let ends_the_doubt = was_the_last
            && verdict != Verdict::Keep
            && self.doubts.get(&key).is_some_and(|doubt| doubt.is_counted)
            && refill.now_ms >= self.overflow(key).misses_until_ms;
        if ends_the_doubt {
            self.doubts.remove(&key);
            return Verdict::Remove;
        }
        verdict
    }

    /// A value has been stored in doubt, and could not be shortened. A later write may allow that.
    pub fn keep_in_doubt(&mut self, Refill { op, now_ms, window_ms }: Refill) {
        self.doubt(op.fingerprint(), Doubt { until_ms: now_ms + window_ms, is_counted: false });
    }

    /// What becomes of a value that is written now, by a write that answers no miss.
    #[inline]
    pub fn judge(&self, refill @ Refill { op, now_ms, window_ms }: Refill) -> Verdict {
        let mut until_ms = self.end_as_gained(refill).unwrap_or(0);
        if !self.doubts.is_empty() || !self.overflows.is_empty() {
            let key = op.fingerprint();
            let own = self.doubts.get(&key).map_or(0, |doubt| doubt.until_ms);
            until_ms = until_ms.max(own).max(self.overflow(key).doubt_until_ms);
        }
        // A slot may be shared with a group whose window is longer.
        if now_ms < until_ms {
            Verdict::KeepUntil(until_ms.min(now_ms + window_ms))
        } else {
            Verdict::Keep
        }
    }

    /// Drops the records that have ended, unless that was done a moment ago.
    pub fn expire(&mut self, now_ms: u64) {
        if now_ms >= self.expiry_check_due_ms {
            self.expiry_check_due_ms = now_ms + EXPIRY_CHECK_MS;
            self.misses.retain(|_, misses| now_ms < misses.until_ms);
            self.doubts.retain(|_, doubt| now_ms < doubt.until_ms);
        }
    }

    /// Until when the key is in doubt because it has come from another owner, if it is.
    #[inline]
    fn end_as_gained(&self, Refill { op, now_ms, window_ms }: Refill) -> Option<u64> {
        let until_ms = self.gained_at_ms + window_ms;
        (now_ms < until_ms && self.gained.contains(key_hash(op.key.as_bytes()))).then_some(until_ms)
    }

    fn doubt(&mut self, key: u64, doubt: Doubt) {
        if let Some(earlier) = self.doubts.get_mut(&key) {
            *earlier = Doubt { until_ms: earlier.until_ms.max(doubt.until_ms), ..doubt };
        } else if self.doubts.len() < MAX_DOUBTED {
            self.doubts.insert(key, doubt);
        } else {
            let overflow = self.overflow_mut(key);
            overflow.doubt_until_ms = overflow.doubt_until_ms.max(doubt.until_ms);
        }
    }

    fn overflow(&self, key: u64) -> Overflow {
        self.overflows.get(slot(key)).copied().unwrap_or_default()
    }

    fn overflow_mut(&mut self, key: u64) -> &mut Overflow {
        self.overflows.resize(SLOTS, Overflow::default());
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

    /// Plays a miss for each `m`, a delete for `d`, a store for `s` and a window's wait for `w`, all
    /// on one key from the time 10,000 on. Returns the verdict on each store.
    fn play(refills: &mut Refills, story: &str) -> Vec<Verdict> {
        let (op, mut now_ms, mut verdicts) = (op("k"), 10_000, Vec::new());
        for event in story.chars() {
            let refill = Refill { op: &op, now_ms, window_ms: WINDOW_MS };
            match event {
                'm' => refills.miss(refill),
                'd' => refills.delete(refill),
                's' => verdicts.push(refills.answer(refill)),
                _ => now_ms += WINDOW_MS,
            }
        }
        verdicts
    }

    #[test]
    fn a_copy_that_may_be_of_a_value_in_doubt_allows_for_its_time_on_the_way() {
        let refill = Refill { op: &op("k"), now_ms: 10_000, window_ms: WINDOW_MS };
        let verdicts = [Some(2000), Some(50), Some(2001), None].map(|ttl_ms| {
            let ttl = ttl_ms.map(std::time::Duration::from_millis);
            refill.judge_copy(&Terms { ttl, ..Terms::default() })
        });
        assert_eq!(verdicts, [KeepUntil(11_800), KeepUntil(10_000), Keep, Keep]);
    }

    #[test]
    fn only_a_delete_between_a_miss_and_its_store_harms_a_value() {
        for (story, verdicts) in [
            ("msds", vec![Keep, Keep]),
            ("dmss", vec![Keep, Keep]),
            ("mwds", vec![Keep]),
            ("mdsms", vec![Remove, Keep]),
            ("mdmsss", vec![KeepUntil(12_000), Remove, Keep]),
            ("mmsds", vec![Keep, Remove]),
            ("mmdsws", vec![KeepUntil(12_000), Keep]),
        ] {
            assert_eq!(play(&mut Refills::default(), story), verdicts, "{story}");
        }
    }

    #[test]
    fn a_key_that_has_come_from_another_owner_is_in_doubt_for_a_window() {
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
        let (emptied, rules) = (vec![GroupName::default()], [("default".into(), rules)].into());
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
        let mut flood = |keys: std::ops::Range<u64>, action: fn(&mut Refills, Refill)| {
            for key in keys {
                action(
                    &mut refills,
                    Refill { op: &op(key), now_ms: 9000 + key / 1000, window_ms: WINDOW_MS },
                );
            }
        };
        flood(0..300_000, Refills::miss);
        flood(300_000..600_000, Refills::delete);
        let bytes = refills.misses.capacity() * 8 / 7 * (size_of::<(u64, Misses)>() + 1)
            + refills.doubts.capacity() * 8 / 7 * (size_of::<(u64, Doubt)>() + 1);
        assert!(bytes < 2 << 20, "{bytes}");
        assert_eq!(play(&mut refills, "mdsws"), [KeepUntil(12_000), Keep]);
    }
}
