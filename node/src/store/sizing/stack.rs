//! Some keys in the order of their last use, as deep as a cache of four times the capacity.

use ahash::AHashMap;
use ringcache_common::lru::ListId;
use std::collections::BTreeMap;

/// The smallest of three caches that would still have a key.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Depth {
    Half,
    Twice,
    FourTimes,
}

impl Depth {
    const ALL: [Self; 3] = [Self::Half, Self::Twice, Self::FourTimes];

    /// How many keys have this depth, as a multiple of what the real cache holds.
    fn share(self) -> f64 {
        [0.5, 1.5, 2.0][self as usize]
    }
}

#[derive(Clone, Copy)]
pub struct Followed {
    pub list: ListId,
    /// When its entry ends, or would have.
    pub due_ms: u64,
    pub depth: Depth,
    /// The number of its last use.
    last_use: u64,
}

/// A key is known here by its hash.
#[derive(Default)]
pub struct Stack {
    keys: AHashMap<u64, Followed>,
    /// For each depth, its keys by their last use.
    by_use: [BTreeMap<u64, u64>; Depth::ALL.len()],
    /// For each depth, the most keys that it takes.
    room: [usize; Depth::ALL.len()],
    uses: u64,
}

impl Stack {
    /// Says how many of the followed keys the real cache can hold.
    pub fn resize(&mut self, keys_at_capacity: f64) {
        self.room = Depth::ALL.map(|depth| (keys_at_capacity * depth.share()).ceil() as usize);
        // Where there is more room now, the keys below move up into it.
        for (upper, lower) in [(0, 1), (0, 2), (1, 2)] {
            while self.by_use[upper].len() < self.room[upper]
                && let Some((last_use, hash)) = self.by_use[lower].pop_last()
            {
                self.place(hash, last_use, Depth::ALL[upper]);
            }
        }
        self.push_down();
    }

    pub fn get(&self, hash: u64) -> Option<Followed> {
        self.keys.get(&hash).copied()
    }

    /// Whether a cache of half the capacity would have had to evict by now.
    pub fn is_half_full(&self) -> bool {
        self.by_use[Depth::Half as usize].len() >= self.room[Depth::Half as usize]
    }

    /// Puts a key on top.
    pub fn touch(&mut self, hash: u64, list: ListId, due_ms: u64) {
        // A hot key is near the top anyway, and moving it each time would be most of the cost.
        let near_the_top = self.room[Depth::Half as usize] as u64 / 32;
        if let Some(known) = self.keys.get_mut(&hash)
            && self.uses - known.last_use <= near_the_top
        {
            known.due_ms = due_ms;
            return;
        }
        self.remove(hash);
        self.uses += 1;
        self.keys.insert(hash, Followed { list, due_ms, depth: Depth::Half, last_use: self.uses });
        self.by_use[Depth::Half as usize].insert(self.uses, hash);
        self.push_down();
    }

    pub fn remove(&mut self, hash: u64) {
        if let Some(Followed { depth, last_use, .. }) = self.keys.remove(&hash) {
            self.by_use[depth as usize].remove(&last_use);
        }
    }

    pub fn retain(&mut self, mut keep: impl FnMut(u64, &Followed) -> bool) {
        for (_, gone) in self.keys.extract_if(|&hash, followed| !keep(hash, followed)) {
            self.by_use[gone.depth as usize].remove(&gone.last_use);
        }
    }

    fn place(&mut self, hash: u64, last_use: u64, depth: Depth) {
        self.keys.entry(hash).and_modify(|followed| followed.depth = depth);
        self.by_use[depth as usize].insert(last_use, hash);
    }

    /// Moves the oldest keys of each depth that has too many to the next, or out.
    fn push_down(&mut self) {
        for at in 0..Depth::ALL.len() {
            while self.by_use[at].len() > self.room[at]
                && let Some((last_use, hash)) = self.by_use[at].pop_first()
            {
                match Depth::ALL.get(at + 1) {
                    Some(&deeper) => self.place(hash, last_use, deeper),
                    None => drop(self.keys.remove(&hash)),
                }
            }
        }
    }
}
