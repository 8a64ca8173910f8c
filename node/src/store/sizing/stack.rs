//! The sampled keys in the order of their last use, as far back as a cache of four times the node's
//! capacity would keep them.
//!
//! The estimates need only a key's rough position. So the stack is cut into three segments, one for
//! each [`Depth`], and a key that drops out of one segment enters the next.

use ahash::AHashMap;
use ringcache_common::lru::ListId;
use std::collections::BTreeMap;

/// The smallest capacity, relative to the node's, at which a key would still be cached.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Depth {
    Half,
    Twice,
    FourTimes,
}

impl Depth {
    const ALL: [Self; 3] = [Self::Half, Self::Twice, Self::FourTimes];

    /// Returns the size of this depth's segment, as a multiple of the sampled keys that fit in the
    /// real cache. The sizes add up to a half, two and four.
    fn relative_size(self) -> f64 {
        [0.5, 1.5, 2.0][self as usize]
    }
}

/// What the stack knows about one key.
#[derive(Clone, Copy)]
pub struct SampledKey {
    /// The LRU list of the key's group.
    pub list: ListId,
    /// When the key's entry reaches the end of its grace period, or would have if it had not been
    /// evicted.
    pub due_ms: u64,
    pub depth: Depth,
    /// The value of [`Stack::use_count`] when the key was last moved to the top.
    last_use: u64,
}

/// An LRU stack of the sampled keys, each of which is identified by its hash.
#[derive(Default)]
pub struct Stack {
    keys: AHashMap<u64, SampledKey>,
    /// For each depth, a map from [`SampledKey::last_use`] to the key's hash.
    by_use: [BTreeMap<u64, u64>; Depth::ALL.len()],
    /// For each depth, the most keys that its segment holds.
    limits: [usize; Depth::ALL.len()],
    /// How many times a key has been moved to the top.
    use_count: u64,
}

impl Stack {
    /// Sizes the segments for a real cache that has space for `keys_at_capacity` sampled keys, and
    /// moves keys between the segments to match.
    pub fn resize(&mut self, keys_at_capacity: f64) {
        self.limits =
            Depth::ALL.map(|depth| (keys_at_capacity * depth.relative_size()).ceil() as usize);
        // A segment with free space takes the most recently used keys from the segments below it.
        for (upper, lower) in [(0, 1), (0, 2), (1, 2)] {
            while self.by_use[upper].len() < self.limits[upper]
                && let Some((last_use, hash)) = self.by_use[lower].pop_last()
            {
                self.place(hash, last_use, Depth::ALL[upper]);
            }
        }
        self.push_down();
    }

    pub fn get(&self, hash: u64) -> Option<SampledKey> {
        self.keys.get(&hash).copied()
    }

    /// Returns whether the top segment is full, so that a cache of half the capacity would be
    /// evicting.
    pub fn is_half_full(&self) -> bool {
        self.by_use[Depth::Half as usize].len() >= self.limits[Depth::Half as usize]
    }

    /// Records a use of the key with this `hash`, which adds the key or moves it to the top.
    pub fn touch(&mut self, hash: u64, list: ListId, due_ms: u64) {
        // A key that is already near the top stays where it is. Moving the hot keys on every use
        // would be most of the estimator's cost.
        let near_the_top = self.limits[Depth::Half as usize] as u64 / 32;
        if let Some(sampled) = self.keys.get_mut(&hash)
            && self.use_count - sampled.last_use <= near_the_top
        {
            sampled.due_ms = due_ms;
            return;
        }
        self.remove(hash);
        self.use_count += 1;
        self.keys.insert(
            hash,
            SampledKey { list, due_ms, depth: Depth::Half, last_use: self.use_count },
        );
        self.by_use[Depth::Half as usize].insert(self.use_count, hash);
        self.push_down();
    }

    pub fn remove(&mut self, hash: u64) {
        if let Some(SampledKey { depth, last_use, .. }) = self.keys.remove(&hash) {
            self.by_use[depth as usize].remove(&last_use);
        }
    }

    pub fn retain(&mut self, mut keep: impl FnMut(u64, &SampledKey) -> bool) {
        for (_, removed) in self.keys.extract_if(|&hash, sampled| !keep(hash, sampled)) {
            self.by_use[removed.depth as usize].remove(&removed.last_use);
        }
    }

    /// Adds a key to the segment of `depth`. The caller has removed it from its previous segment.
    fn place(&mut self, hash: u64, last_use: u64, depth: Depth) {
        self.keys.entry(hash).and_modify(|sampled| sampled.depth = depth);
        self.by_use[depth as usize].insert(last_use, hash);
    }

    /// Moves the oldest keys of each overfull segment to the next segment. Keys that drop out of
    /// the last segment leave the stack.
    fn push_down(&mut self) {
        for index in 0..Depth::ALL.len() {
            while self.by_use[index].len() > self.limits[index]
                && let Some((last_use, hash)) = self.by_use[index].pop_first()
            {
                match Depth::ALL.get(index + 1) {
                    Some(&deeper) => self.place(hash, last_use, deeper),
                    None => {
                        self.keys.remove(&hash);
                    }
                }
            }
        }
    }
}
