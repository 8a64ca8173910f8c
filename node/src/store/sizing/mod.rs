//! Estimates how many of the recent reads would have been hits at half, twice and four times the
//! node's capacity. The estimates are only reported, and decide nothing.
//!
//! The keys whose hash is below a threshold are *sampled*. The estimator tracks them in a stack in
//! the order of their last use, even after the real cache has evicted them. A key's depth in the
//! stack shows which capacities would still have it. If one key in a hundred is sampled, each read
//! of a sampled key stands for a hundred reads. This is SHARDS (Waldspurger and others, FAST 2015),
//! with two changes:
//!
//! - Only the difference from the real hits is estimated. It then does not matter whether the few
//!   hottest keys happen to be sampled, since they are hits at any capacity.
//! - Depth is counted in keys, as if every entry had the mean size. If each had its own size, one
//!   large value that happened to be sampled would push all the others out of the stack.
//!
//! A group whose budget is below the node's capacity gains nothing from a larger node, so its keys
//! are not sampled.

mod stack;

use super::Store;
use super::context::OpContext;
use super::forget::Forget;
use crate::clock::Now;
use ringcache_common::link::{Action, GroupName, Sizing, Stats};
use ringcache_common::lru::{ListId, Meta};
use stack::{Depth, Stack};
use std::hash::{BuildHasher, Hasher};

/// The sampling rate is chosen so that about this many of the entries in a full cache are sampled.
/// The stack holds four times as many keys.
const SAMPLED_KEYS_AT_CAPACITY: f64 = 1536.0;
/// The most ops on sampled keys between two reviews. A review adjusts the sampling rate to the
/// current mean size of the entries.
const OPS_BETWEEN_REVIEWS: u32 = 256;
/// The sweep starts a review if there has been none for this long.
const REVIEW_INTERVAL_MS: u64 = 1000;
/// The estimates cover the current period and the one before. A period ends once it is this old and
/// has [`MIN_SAMPLES_PER_PERIOD`] sampled reads.
const SHORTEST_PERIOD_MS: u64 = 5 * 60_000;
/// The sampled reads that a period needs in order to end before [`LONGEST_PERIOD_MS`].
const MIN_SAMPLES_PER_PERIOD: u64 = 2000;
/// A period ends at this age, however few reads it has sampled.
const LONGEST_PERIOD_MS: u64 = 60 * 60_000;

/// The node's running totals of reads.
#[derive(Clone, Copy, Default)]
struct Reads {
    hits: u64,
    misses: u64,
    /// The read ops, hits and misses alike, in the groups whose keys are sampled. A read that
    /// several clients have shared counts once here.
    in_sampled_groups: u64,
}

/// A group's running totals of read ops. Comparing them before and after an op shows whether the op
/// was a hit, a miss, or no read.
#[derive(Clone, Copy)]
pub(super) struct GroupReads {
    hits: u64,
    misses: u64,
}

/// The combined size of the groups whose keys are sampled.
struct SampledGroups {
    /// The bytes of the node's capacity that the other groups do not use.
    capacity: u64,
    entries: usize,
    /// The memory that the entries take.
    bytes: u64,
}

/// The estimates for the current period.
#[derive(Default)]
struct Period {
    /// When the period began, or `None` before the first review.
    began_ms: Option<u64>,
    /// The node's totals when the period began.
    reads_before: Reads,
    /// The hits that would have been misses at half the capacity.
    lost_at_half: f64,
    /// The misses that would have been hits at twice the capacity.
    gained_at_twice: f64,
    /// The misses that would have been hits at four times the capacity.
    gained_at_four_times: f64,
}

/// The sampled keys, and the estimates that have been made from their reads.
pub(super) struct Estimator {
    hasher: ahash::RandomState,
    /// A key is sampled if its hash is at most this number.
    threshold: u64,
    stack: Stack,
    /// How many more ops on sampled keys may run before the next review.
    ops_until_review: u32,
    /// When the last review took place.
    reviewed_ms: u64,
    current: Period,
    /// The final estimates of the period before the current one.
    previous: Sizing,
}

impl Estimator {
    pub fn new(seed: u64) -> Self {
        Self {
            // The seeds differ from those of the LRU's hash table. Otherwise all the sampled keys
            // would lie in a few of its buckets.
            hasher: ahash::RandomState::with_seeds(!seed, 1, seed.rotate_left(32), 2),
            threshold: u64::MAX,
            stack: Stack::default(),
            ops_until_review: 0,
            reviewed_ms: 0,
            current: Period::default(),
            previous: Sizing::default(),
        }
    }

    /// Returns the hash that identifies the key in the stack, or `None` if the key is not sampled.
    #[inline]
    pub fn hash_if_sampled(&self, list: ListId, key: &[u8]) -> Option<u64> {
        let mut hasher = self.hasher.build_hasher();
        hasher.write(key);
        let hash = hasher.finish();
        // The group is mixed into the lowest bits only, which tells apart the same key in two
        // groups without a second round of hashing.
        (hash <= self.threshold).then_some(hash ^ list.index() as u64)
    }

    /// Returns the share of all keys that are sampled, from 0 to 1.
    fn sampling_rate(&self) -> f64 {
        self.threshold as f64 / u64::MAX as f64
    }

    /// Adjusts the sampling rate and the stack to a cache that has space for `entries` entries. The
    /// rate changes only when it is far from the ideal.
    fn fit_to(&mut self, entries: f64) {
        let wanted = (SAMPLED_KEYS_AT_CAPACITY / entries).min(1.0);
        let rate = self.sampling_rate();
        if wanted < rate * 0.75 || wanted > rate * 4.0 {
            let threshold = ((wanted * u64::MAX as f64) as u64).max(1);
            // A lower rate only drops some keys from the stack. A higher rate adds keys whose
            // earlier uses are unknown, so the stack then starts empty.
            self.stack.retain(|hash, _| wanted < rate && hash <= threshold);
            self.threshold = threshold;
        }
        self.stack.resize(entries * self.sampling_rate());
    }

    /// Returns the estimates of the current period, given the node's current `totals`.
    fn current_sizing(&self, totals: Reads) -> Sizing {
        let Period { reads_before, .. } = self.current;
        let hits = totals.hits.saturating_sub(reads_before.hits);
        let reads = hits + totals.misses.saturating_sub(reads_before.misses);
        let could_be_sampled =
            totals.in_sampled_groups.saturating_sub(reads_before.in_sampled_groups);
        Sizing {
            reads,
            hits,
            sampled_reads: (could_be_sampled as f64 * self.sampling_rate()) as u64,
            lost_at_half: self.current.lost_at_half as u64,
            gained_at_twice: self.current.gained_at_twice as u64,
            gained_at_four_times: self.current.gained_at_four_times as u64,
        }
    }

    /// Counts a hit on a sampled key as lost at half the capacity, if the key lies too deep for
    /// such a cache. `depth` is `None` if the key is not in the stack.
    fn count_hit(&mut self, depth: Option<Depth>) {
        // A key that is not in the stack was last used before all the keys that are.
        let is_too_deep = depth.map_or(self.stack.is_half_full(), |depth| depth != Depth::Half);
        if is_too_deep {
            self.current.lost_at_half += 1.0 / self.sampling_rate();
        }
    }

    /// Counts a miss on a sampled key that the real cache has evicted as a gain for each larger
    /// capacity that would still have a key at this `depth`.
    fn count_miss_after_eviction(&mut self, depth: Depth) {
        let weight = 1.0 / self.sampling_rate();
        self.current.gained_at_four_times += weight;
        if depth != Depth::FourTimes {
            self.current.gained_at_twice += weight;
        }
    }

    fn end_period_if_due(&mut self, reads: Reads, now: Now) {
        let age = now.ms.saturating_sub(*self.current.began_ms.get_or_insert(now.ms));
        let sizing = self.current_sizing(reads);
        let has_enough =
            age >= SHORTEST_PERIOD_MS && sizing.sampled_reads >= MIN_SAMPLES_PER_PERIOD;
        if has_enough || age >= LONGEST_PERIOD_MS {
            self.previous = sizing;
            self.current =
                Period { began_ms: Some(now.ms), reads_before: reads, ..Period::default() };
        }
    }
}

impl Store {
    /// Returns the estimates for the reads of the current period and the one before.
    pub fn sizing(&self) -> Sizing {
        [self.estimator.previous, self.estimator.current_sizing(self.total_reads())]
            .into_iter()
            .sum()
    }

    #[inline]
    pub(super) fn reads_of(&self, list: ListId) -> GroupReads {
        let counts = &self.groups[list].counts;
        GroupReads { hits: counts.hits, misses: counts.misses }
    }

    /// Returns the node's totals of reads. The hits and the misses include every client that has
    /// shared a read.
    fn total_reads(&self) -> Reads {
        let mut reads = Reads::default();
        for list in self.groups.lists() {
            let Stats { hits, shared_hits, misses, shared_misses, .. } = self.groups[list].counts;
            reads.hits += hits + shared_hits;
            reads.misses += misses + shared_misses;
            reads.in_sampled_groups +=
                if self.has_smaller_budget(list) { 0 } else { hits + misses };
        }
        reads
    }

    /// Returns whether the group's budget is below the node's capacity, which excludes its keys
    /// from sampling.
    fn has_smaller_budget(&self, list: ListId) -> bool {
        self.lru.list(list).capacity() < self.settings.capacity
    }

    /// Updates the estimates and the stack after an op on a sampled key has run. `hash` identifies
    /// the key in the stack, and `before` has the totals of the key's group from before the op.
    #[cold]
    pub(super) fn record_sample(
        &mut self,
        &OpContext { op, list, now, found, .. }: &OpContext,
        hash: u64,
        before: GroupReads,
    ) {
        if self.has_smaller_budget(list) || op.action == Action::Exists {
            return;
        }
        let after = self.reads_of(list);
        let handle = self.lru.find(list, op.key.as_bytes());
        let in_stack = self.estimator.stack.get(hash).filter(|sampled| sampled.due_ms > now.ms);
        // An index is never evicted, so it is a hit at any capacity.
        if after.hits > before.hits && !handle.is_some_and(|handle| self.lru.is_pinned(handle)) {
            self.estimator.count_hit(in_stack.map(|sampled| sampled.depth));
        }
        // A key that is unexpired in the stack, but had no entry, counts as evicted.
        let evicted = in_stack.filter(|_| found.is_none());
        if after.misses > before.misses
            && let Some(evicted) = evicted
        {
            self.estimator.count_miss_after_eviction(evicted.depth);
        }

        let is_a_delete = matches!(
            op.action,
            Action::Delete { .. } | Action::GetAndDelete | Action::DropCopy { .. }
        );
        // An evicted key stays in the stack, since a larger cache would still have its entry.
        let due_ms = match handle {
            Some(handle) => Some(self.lru.peek(handle).meta.due()),
            None if is_a_delete => None,
            None => evicted.map(|evicted| evicted.due_ms),
        };
        self.count_down_to_review(now);
        // The review may have lowered the threshold, so that this key is not sampled any more.
        match due_ms.filter(|_| hash <= self.estimator.threshold) {
            Some(due_ms) => self.estimator.stack.touch(hash, list, due_ms),
            None => self.estimator.stack.remove(hash),
        }
    }

    /// Counts an op on a sampled key, and reviews the estimator if enough such ops have run.
    fn count_down_to_review(&mut self, now: Now) {
        match self.estimator.ops_until_review.checked_sub(1) {
            Some(left) => self.estimator.ops_until_review = left,
            None => self.review_estimator(now),
        }
    }

    pub(super) fn review_estimator_if_due(&mut self, now: Now) {
        if now.ms >= self.estimator.reviewed_ms + REVIEW_INTERVAL_MS {
            self.review_estimator(now);
        }
    }

    /// Drops the expired keys from the stack, fits the sampling rate to the current mean size of
    /// the entries, and ends the period if that is due.
    fn review_estimator(&mut self, now: Now) {
        let SampledGroups { capacity, entries, bytes } = self.sampled_groups();
        let reads = self.total_reads();
        let estimator = &mut self.estimator;
        estimator.stack.retain(|_, sampled| sampled.due_ms > now.ms);
        if bytes > 0 {
            estimator.fit_to((capacity as f64 * entries as f64 / bytes as f64).max(1.0));
        }
        estimator.end_period_if_due(reads, now);
        estimator.reviewed_ms = now.ms;
        // While there are few entries, each new one can change the mean size a lot, so reviews come
        // sooner.
        estimator.ops_until_review = OPS_BETWEEN_REVIEWS.min(entries as u32);
    }

    fn sampled_groups(&self) -> SampledGroups {
        let mut total = SampledGroups { capacity: self.settings.capacity, entries: 0, bytes: 0 };
        for list in self.groups.lists() {
            let group = self.lru.list(list);
            if self.has_smaller_budget(list) {
                total.capacity = total.capacity.saturating_sub(group.used());
            } else {
                total.entries += group.len();
                total.bytes += group.used();
            }
        }
        total
    }

    /// Removes keys from the stack when `forget` empties whole groups or the whole node, since a
    /// cache of any size would have lost those keys. Single keys and parts of the ring are left in
    /// the stack, which knows its keys only by their sampling hash.
    pub(super) fn forget_samples(&mut self, forget: &Forget) {
        match forget {
            Forget::Groups(names) if !names.is_empty() => {
                let list_of = |name: &Vec<u8>| self.groups.find(&GroupName(name.clone().into()));
                let lists = Vec::from_iter(names.iter().filter_map(list_of));
                self.estimator.stack.retain(|_, sampled| !lists.contains(&sampled.list));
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
