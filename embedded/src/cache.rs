//! A group's entries: those that it loaded, and those of its peers that it reads often.
//!
//! They are spread over shards, so that hits on different threads seldom wait for each other. The
//! shards share one capacity, and an eviction takes the entry that was used longest ago in any.

use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard};
use ringcache_common::lru::{Entry, Handle, ListId, Lru, MAX_CAPACITY, Meta, Options};
use std::time::Instant;

const MAX_SHARDS: u64 = 16;
/// A shard has pages of its own, so a small cache gets fewer.
const BYTES_FOR_A_SHARD: u64 = 1 << 20;

/// What a group has done, and what it holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Reads answered from memory, peers' included.
    pub hits: u64,
    /// Reads that were not.
    pub misses: u64,
    /// Calls of the loader.
    pub loads: u64,
    /// Requests that a peer answered.
    pub peer_loads: u64,
    /// Requests to a peer that was unreachable.
    pub peer_errors: u64,
    /// Entries removed to make room.
    pub evictions: u64,
    /// Entries held.
    pub items: u64,
    /// Their keys, values and overhead.
    pub used_bytes: u64,
}

/// Where a value came from.
#[derive(Clone, Copy, PartialEq)]
pub enum Source {
    Loader,
    /// These may take an eighth of the capacity.
    Peer,
}

/// Nanoseconds since the cache was made.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct LastUse(u64);

impl Meta for LastUse {
    fn size(self) -> usize {
        size_of::<u64>()
    }

    fn write(self, bytes: &mut [u8]) {
        bytes.copy_from_slice(&self.0.to_le_bytes());
    }

    fn read(bytes: &[u8]) -> Self {
        Self(bytes.first_chunk().map_or(0, |&word| u64::from_le_bytes(word)))
    }
}

/// Aligned, so that no two share a cache line.
#[repr(align(64))]
struct Shard {
    lru: Lru<LastUse>,
    /// One for each [`Source`].
    lists: [ListId; 2],
    hits: u64,
    misses: u64,
}

impl Shard {
    fn new() -> Self {
        // No value is stored inline, so a hit shares it instead of copying it.
        let mut lru = Lru::new(Options { inline_limit: 0, ..Options::default() });
        let lists = [(); 2].map(|()| lru.add_list(MAX_CAPACITY).expect("a new LRU has room"));
        Self { lru, lists, hits: 0, misses: 0 }
    }

    #[inline]
    fn find(&self, key: &str) -> Option<Handle> {
        self.lists.iter().find_map(|&list| self.lru.find(list, key.as_bytes()))
    }

    fn oldest_use(&self, source: Source) -> Option<LastUse> {
        Some(self.lru.oldest(self.lists[source as usize])?.meta)
    }
}

/// What only misses change. Its lock is taken before any shard's.
#[derive(Default)]
pub struct Ledger {
    pub counts: Stats,
    /// The bytes from each [`Source`].
    used: [u64; 2],
}

pub struct Cache {
    shards: Vec<Mutex<Shard>>,
    hasher: ahash::RandomState,
    ledger: Mutex<Ledger>,
    capacity: u64,
    started: Instant,
}

impl Cache {
    pub fn new(capacity: u64) -> Self {
        let shard = |_| Mutex::new(Shard::new());
        Self {
            shards: (0..(capacity / BYTES_FOR_A_SHARD).clamp(1, MAX_SHARDS)).map(shard).collect(),
            hasher: ahash::RandomState::new(),
            ledger: Mutex::default(),
            capacity: capacity.min(MAX_CAPACITY),
            started: Instant::now(),
        }
    }

    /// Reads a value, and counts a hit or a miss.
    #[inline]
    pub fn get(&self, key: &str) -> Option<Bytes> {
        let (now, shard) = (self.now(), &mut *self.shard(key));
        let Some(handle) = shard.find(key) else {
            shard.misses += 1;
            return None;
        };
        shard.lru.prefetch_neighbours(handle);
        let value = shard.lru.peek(handle).to_bytes();
        shard.lru.promote(handle);
        shard.lru.set_meta(handle, now);
        shard.hits += 1;
        Some(value)
    }

    /// Reads a value, and leaves no trace.
    pub fn peek(&self, key: &str) -> Option<Bytes> {
        let shard = self.shard(key);
        Some(shard.lru.peek(shard.find(key)?).to_bytes())
    }

    /// Keeps a value if it fits at all, and shows `on_evict` what makes room for it.
    pub fn insert(
        &self,
        key: &str,
        value: &Bytes,
        source: Source,
        mut on_evict: impl FnMut(Entry<LastUse>),
    ) {
        let Ledger { counts, used } = &mut *self.ledger();
        let mut on_evict = |entry: Entry<LastUse>| {
            counts.evictions += 1;
            on_evict(entry);
        };
        let limits = [self.capacity, self.capacity / 8];
        let charge = {
            let (Shard { lru, lists, .. }, at) = (&mut *self.shard(key), source as usize);
            let (before, charge) = (lru.used(), lru.charge(key.len(), value.len(), LastUse(0)));
            if charge > limits[at] {
                return;
            }
            let _ = lru.insert(lists[at], key.as_bytes(), value, self.now(), &mut on_evict);
            used[at] = used[at] - before + lru.used();
            charge
        };
        loop {
            let victim = match *used {
                [_, theirs] if theirs > limits[1] => Source::Peer,
                [own, theirs] if own + theirs <= self.capacity => return,
                // The new entry is the only loaded one.
                [own, _] if source == Source::Loader && own <= charge => Source::Peer,
                _ => Source::Loader,
            };
            used[victim as usize] -= self.evict(victim, &mut on_evict);
        }
    }

    pub fn ledger(&self) -> MutexGuard<'_, Ledger> {
        self.ledger.lock()
    }

    pub fn stats(&self) -> Stats {
        let ledger = self.ledger();
        let mut stats = Stats { used_bytes: ledger.used.iter().sum(), ..ledger.counts };
        for shard in self.shards.iter().map(Mutex::lock) {
            stats.hits += shard.hits;
            stats.misses += shard.misses;
            stats.items +=
                shard.lists.iter().map(|&list| shard.lru.list(list).len() as u64).sum::<u64>();
        }
        stats
    }

    /// Removes the oldest entry from `source`, and returns the bytes that this frees.
    fn evict(&self, source: Source, on_evict: impl FnOnce(Entry<LastUse>)) -> u64 {
        let ages =
            self.shards.iter().filter_map(|shard| Some((shard.lock().oldest_use(source)?, shard)));
        let Some((_, shard)) = ages.min_by_key(|(last_use, _)| *last_use) else { return 0 };
        let Shard { lru, lists, .. } = &mut *shard.lock();
        let before = lru.used();
        lru.evict(lists[source as usize], on_evict);
        before - lru.used()
    }

    #[inline]
    fn shard(&self, key: &str) -> MutexGuard<'_, Shard> {
        let at = (self.hasher.hash_one(key) >> 32) * self.shards.len() as u64;
        self.shards[(at >> 32) as usize].lock()
    }

    #[inline]
    fn now(&self) -> LastUse {
        LastUse(self.started.elapsed().as_nanos() as u64)
    }
}
