//! Estimates how the recent reads would have gone at half, twice and four times the capacity.
//!
//! The keys whose hash is below a threshold are followed through an LRU stack, also after their
//! eviction. A read of such a key stands for as many reads as there are keys for each followed one.
//! This is SHARDS (Waldspurger and others, FAST 2015), with two changes:
//!
//! - Only the difference from what really happened is estimated. Whether the few hottest keys happen
//!   to be followed then makes no difference, since they are hits at any capacity.
//! - Depth is counted in keys, and every key has the mean size of all entries. With its own size, one
//!   large value that happened to be followed would push all the others out.
//!
//! A group with a smaller capacity of its own gains nothing from a larger node, so its keys are not followed.

mod stack;

use super::Store;
use super::forget::Forget;
use super::ops::Visit;
use crate::clock::Now;
use ringcache_common::link::{Action, GroupName, Sizing, Stats};
use ringcache_common::lru::{ListId, Meta};
use stack::{Depth, Stack};
use std::hash::{BuildHasher, Hasher};

/// About this many of the keys that the cache can hold are followed, and four times as many in all.
const FOLLOWED_AT_CAPACITY: f64 = 1536.0;
/// The share of keys that are followed is looked at again after this many ops on them, and this often.
const OPS_BETWEEN_REVIEWS: u32 = 256;
const REVIEW_INTERVAL_MS: u64 = 1000;
/// The estimates cover the current period and the one before. A period ends when it is this old
/// and has this many samples, and at the latest when it is that old.
const SHORTEST_PERIOD_MS: u64 = 5 * 60_000;
const SAMPLES_OF_A_PERIOD: u64 = 2000;
const LONGEST_PERIOD_MS: u64 = 60 * 60_000;

/// The node's counts of all reads so far.
#[derive(Clone, Copy, Default)]
struct Reads {
    hits: u64,
    misses: u64,
    /// Those of both that were in groups whose keys are followed.
    in_followed_groups: u64,
}

/// A group's counts of the ops that have read.
#[derive(Clone, Copy)]
pub(super) struct GroupReads {
    hits: u64,
    misses: u64,
}

/// The estimated reads of the current period that would have gone otherwise.
#[derive(Default)]
struct Period {
    began_ms: Option<u64>,
    reads_before: Reads,
    lost_at_half: f64,
    gained_at_twice: f64,
    gained_at_four_times: f64,
}

pub(super) struct Estimator {
    hasher: ahash::RandomState,
    /// A key is followed if its hash is at most this.
    threshold: u64,
    stack: Stack,
    ops_until_review: u32,
    reviewed_ms: u64,
    current: Period,
    previous: Sizing,
}

impl Estimator {
    pub fn new(seed: u64) -> Self {
        Self {
            // Not the seeds of the LRU's table, or the followed keys would lie in a few of its buckets.
            hasher: ahash::RandomState::with_seeds(!seed, 1, seed.rotate_left(32), 2),
            threshold: u64::MAX,
            stack: Stack::default(),
            ops_until_review: 0,
            reviewed_ms: 0,
            current: Period::default(),
            previous: Sizing::default(),
        }
    }

    /// The hash of a key, if the key is followed.
    #[inline]
    pub fn followed(&self, list: ListId, key: &[u8]) -> Option<u64> {
        let mut hasher = self.hasher.build_hasher();
        hasher.write(key);
        let hash = hasher.finish();
        // The group changes only the lowest bits, so that it costs no second round of hashing.
        (hash <= self.threshold).then_some(hash ^ list.index() as u64)
    }

    /// The part of all keys that are followed.
    fn share(&self) -> f64 {
        self.threshold as f64 / u64::MAX as f64
    }

    /// Follows as many keys as suit a cache that can hold `entries`.
    fn fit_to(&mut self, entries: f64) {
        let (wanted, share) = ((FOLLOWED_AT_CAPACITY / entries).min(1.0), self.share());
        if wanted < share * 0.75 || wanted > share * 4.0 {
            let threshold = ((wanted * u64::MAX as f64) as u64).max(1);
            // Nothing is known of the keys that are followed only from now on, so then the stack starts anew.
            self.stack.retain(|hash, _| wanted < share && hash <= threshold);
            self.threshold = threshold;
        }
        self.stack.resize(entries * self.share());
    }

    fn current_sizing(&self, now: Reads) -> Sizing {
        let Period { reads_before, .. } = self.current;
        let hits = now.hits.saturating_sub(reads_before.hits);
        let reads = hits + now.misses.saturating_sub(reads_before.misses);
        let could_be_sampled =
            now.in_followed_groups.saturating_sub(reads_before.in_followed_groups);
        Sizing {
            reads,
            hits,
            sampled_reads: (could_be_sampled as f64 * self.share()) as u64,
            lost_at_half: self.current.lost_at_half as u64,
            gained_at_twice: self.current.gained_at_twice as u64,
            gained_at_four_times: self.current.gained_at_four_times as u64,
        }
    }

    fn end_period_if_due(&mut self, reads: Reads, now: Now) {
        let age = now.ms.saturating_sub(*self.current.began_ms.get_or_insert(now.ms));
        let sizing = self.current_sizing(reads);
        let has_enough = age >= SHORTEST_PERIOD_MS && sizing.sampled_reads >= SAMPLES_OF_A_PERIOD;
        if has_enough || age >= LONGEST_PERIOD_MS {
            self.previous = sizing;
            self.current =
                Period { began_ms: Some(now.ms), reads_before: reads, ..Period::default() };
        }
    }
}

impl Store {
    /// The estimates for the recent reads.
    pub fn sizing(&self) -> Sizing {
        [self.estimator.previous, self.estimator.current_sizing(self.reads())].into_iter().sum()
    }

    #[inline]
    pub(super) fn reads_of(&self, list: ListId) -> GroupReads {
        let counts = &self.groups[list].counts;
        GroupReads { hits: counts.hits, misses: counts.misses }
    }

    /// The reads of clients, of whom several may have shared one op.
    fn reads(&self) -> Reads {
        let mut reads = Reads::default();
        for list in self.groups.lists() {
            let Stats { hits, shared_hits, misses, shared_misses, .. } = self.groups[list].counts;
            reads.hits += hits + shared_hits;
            reads.misses += misses + shared_misses;
            reads.in_followed_groups += if self.has_own_capacity(list) { 0 } else { hits + misses };
        }
        reads
    }

    fn has_own_capacity(&self, list: ListId) -> bool {
        self.lru.list(list).capacity() < self.settings.capacity
    }

    /// An op on the followed key with this `hash` has run. Its group had had so many reads `before`.
    #[cold]
    pub(super) fn follow(
        &mut self,
        &Visit { op, list, now, found, .. }: &Visit,
        hash: u64,
        before: GroupReads,
    ) {
        if self.has_own_capacity(list) || op.action == Action::Exists {
            return;
        }
        let (after, handle) = (self.reads_of(list), self.lru.find(list, op.key.as_bytes()));
        let weight = 1.0 / self.estimator.share();
        let Estimator { stack, current, .. } = &mut self.estimator;
        let known = stack.get(hash).filter(|known| known.due_ms > now.ms);
        if after.hits > before.hits {
            // A key that is not in the stack is older than all that are.
            let is_deep = known.map_or(stack.is_half_full(), |known| known.depth != Depth::Half);
            if is_deep && !handle.is_some_and(|handle| self.lru.is_pinned(handle)) {
                current.lost_at_half += weight;
            }
        }
        let evicted = known.filter(|_| found.is_none());
        if let Some(evicted) = evicted.filter(|_| after.misses > before.misses) {
            current.gained_at_four_times += weight;
            if evicted.depth != Depth::FourTimes {
                current.gained_at_twice += weight;
            }
        }
        let removes = matches!(
            op.action,
            Action::Delete { .. } | Action::GetAndDelete | Action::DropCopy { .. }
        );
        let due_ms = match handle {
            Some(handle) => Some(self.lru.peek(handle).meta.due()),
            None => evicted.filter(|_| !removes).map(|evicted| evicted.due_ms),
        };
        match self.estimator.ops_until_review.checked_sub(1) {
            Some(left) => self.estimator.ops_until_review = left,
            None => self.review_estimator(now),
        }
        // The review may have lowered the threshold.
        match due_ms.filter(|_| hash <= self.estimator.threshold) {
            Some(due_ms) => self.estimator.stack.touch(hash, list, due_ms),
            None => self.estimator.stack.remove(hash),
        }
    }

    pub(super) fn review_estimator_if_due(&mut self, now: Now) {
        if now.ms >= self.estimator.reviewed_ms + REVIEW_INTERVAL_MS {
            self.review_estimator(now);
        }
    }

    /// Drops the keys that have expired, and fits the stack to the size that entries have now.
    fn review_estimator(&mut self, now: Now) {
        let (mut room, mut entries, mut bytes) = (self.settings.capacity, 0, 0);
        for list in self.groups.lists() {
            let group = self.lru.list(list);
            match self.has_own_capacity(list) {
                true => room = room.saturating_sub(group.used()),
                false => (entries, bytes) = (entries + group.len(), bytes + group.used()),
            }
        }
        let (reads, estimator) = (self.reads(), &mut self.estimator);
        estimator.stack.retain(|_, followed| followed.due_ms > now.ms);
        if bytes > 0 {
            estimator.fit_to((room as f64 * entries as f64 / bytes as f64).max(1.0));
        }
        estimator.end_period_if_due(reads, now);
        estimator.reviewed_ms = now.ms;
        // While there are few entries, each one may change their mean size.
        estimator.ops_until_review = OPS_BETWEEN_REVIEWS.min(entries as u32);
    }

    /// A cache of any size would have lost what `rule` forgets wholesale.
    pub(super) fn forget_followed(&mut self, rule: &Forget) {
        match rule {
            Forget::Groups(names) if !names.is_empty() => {
                let list_of = |name: &Vec<u8>| self.groups.find(&GroupName(name.clone().into()));
                let lists = Vec::from_iter(names.iter().filter_map(list_of));
                self.estimator.stack.retain(|_, followed| !lists.contains(&followed.list));
            }
            Forget::Outside(kept) if kept.as_slice().is_empty() => {
                self.estimator.stack.retain(|_, _| false)
            }
            Forget::Everything => self.estimator.stack.retain(|_, _| false),
            Forget::Groups(_) | Forget::Outside(_) | Forget::Keys(_) => {}
        }
    }
}

#[cfg(test)]
mod tests;
