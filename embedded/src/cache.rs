//! A group's entries: those that it has loaded itself, and the hot copies of values from its peers.
//!
//! The entries are spread over shards, each with its own lock, so that hits on different threads
//! seldom wait for each other. The shards still act as one LRU cache. They share one capacity, and
//! each entry records when it was last used, so an eviction can compare the shards' oldest entries.

use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard};
use ringcache_common::lru::{Entry, Handle, ListId, Lru, MAX_CAPACITY, Meta, Options};
use std::time::Instant;

const MAX_SHARDS: u64 = 16;
/// A cache gets one shard for each of this many bytes of capacity, up to [`MAX_SHARDS`]. Each shard
/// allocates its own pages, so many shards would waste the memory of a small cache.
const MIN_BYTES_PER_SHARD: u64 = 1 << 20;

/// A group's counters since it was built, and its present size.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// Reads that were answered from memory, including the reads that peers asked for.
    pub hits: u64,
    /// Reads that did not find their key in memory.
    pub misses: u64,
    /// Calls of the loader.
    pub loads: u64,
    /// Requests to peers that were answered, with a value or with the error of the peer's loader.
    pub peer_loads: u64,
    /// Requests to peers that failed as unreachable, after which the key was loaded here.
    pub peer_errors: u64,
    /// Entries that were removed to stay within the capacity.
    pub evictions: u64,
    /// Entries in memory now.
    pub items: u64,
    /// The bytes that the entries in memory take: keys, values and overhead.
    pub used_bytes: u64,
}

/// Where a value came from.
#[derive(Clone, Copy, PartialEq)]
pub enum Source {
    Loader,
    /// A hot copy of a value that a peer owns. Together these may take an eighth of the capacity.
    Peer,
}

/// When an entry was last stored or read, in nanoseconds since the cache was created.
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

/// The entries for some of the keys. The alignment keeps two shards out of one CPU cache line.
#[repr(align(64))]
struct Shard {
    lru: Lru<LastUse>,
    /// An LRU list for each [`Source`]. The lists have no limit of their own in practice, since
    /// [`Cache::insert`] enforces the capacity over all shards.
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

    /// Returns the last use of this shard's least recently used entry from `source`, if it has one.
    fn oldest_use(&self, source: Source) -> Option<LastUse> {
        Some(self.lru.oldest(self.lists[source as usize])?.meta)
    }
}

/// The figures for the whole cache. Only misses change them, so a hit does not need their lock. To
/// avoid deadlock, take that lock before any shard's lock.
#[derive(Default)]
pub struct Totals {
    /// The counts of loads, peer requests and evictions. [`Cache::stats`] fills in the other
    /// fields.
    pub counts: Stats,
    /// The bytes that the entries from each [`Source`] take.
    used: [u64; 2],
}

/// A sharded LRU cache with a capacity in bytes.
pub struct Cache {
    shards: Vec<Mutex<Shard>>,
    hasher: ahash::RandomState,
    totals: Mutex<Totals>,
    capacity: u64,
    started: Instant,
}

impl Cache {
    pub fn new(capacity: u64) -> Self {
        let shard = |_| Mutex::new(Shard::new());
        Self {
            shards: (0..(capacity / MIN_BYTES_PER_SHARD).clamp(1, MAX_SHARDS)).map(shard).collect(),
            hasher: ahash::RandomState::new(),
            totals: Mutex::default(),
            capacity: capacity.min(MAX_CAPACITY),
            started: Instant::now(),
        }
    }

    /// Returns the value of `key`, marks it as just used, and counts a hit or a miss.
    #[inline]
    pub fn get(&self, key: &str) -> Option<Bytes> {
        let now = self.now();
        let shard = &mut *self.shard(key);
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

    /// Returns the value of `key`, without marking it as used or counting a hit or a miss.
    pub fn peek(&self, key: &str) -> Option<Bytes> {
        let shard = self.shard(key);
        Some(shard.lru.peek(shard.find(key)?).to_bytes())
    }

    /// Stores a value, and then evicts entries until the cache is within its limits. A value that
    /// is by itself over the limit for its `source` is not stored.
    ///
    /// `on_evict` is called for each evicted entry with the cache's locks held, so it must not use
    /// the cache.
    pub fn insert(
        &self,
        key: &str,
        value: &Bytes,
        source: Source,
        mut on_evict: impl FnMut(Entry<LastUse>),
    ) {
        let Totals { counts, used } = &mut *self.totals();
        let mut on_evict = |entry: Entry<LastUse>| {
            counts.evictions += 1;
            on_evict(entry);
        };
        let charge = {
            let Shard { lru, lists, .. } = &mut *self.shard(key);
            let index = source as usize;
            let before = lru.used();
            let charge = lru.charge(key.len(), value.len(), LastUse(0));
            if charge > self.limit(source) {
                return;
            }
            let _ = lru.insert(lists[index], key.as_bytes(), value, self.now(), &mut on_evict);
            // `before` covers both sources, so it may be more than this source has used.
            used[index] = used[index] + lru.used() - before;
            charge
        };
        while let Some(victim) = self.source_to_evict(*used, source, charge) {
            used[victim as usize] -= self.evict(victim, &mut on_evict);
        }
    }

    /// Returns the most bytes that the entries from `source` may take.
    #[inline]
    fn limit(&self, source: Source) -> u64 {
        match source {
            Source::Loader => self.capacity,
            Source::Peer => self.capacity / 8,
        }
    }

    /// Returns the source that must give up an entry, or `None` if the cache is within its limits.
    /// `used` is the bytes from each source, after an entry of `new_bytes` from `new_source` has
    /// been stored.
    #[inline]
    fn source_to_evict(
        &self,
        used: [u64; 2],
        new_source: Source,
        new_bytes: u64,
    ) -> Option<Source> {
        let [loaded, from_peers] = used;
        if from_peers > self.limit(Source::Peer) {
            Some(Source::Peer)
        } else if loaded + from_peers <= self.capacity {
            None
        } else if new_source == Source::Loader && loaded <= new_bytes {
            // The new entry is the only loaded one, and must not evict itself.
            Some(Source::Peer)
        } else {
            Some(Source::Loader)
        }
    }

    pub fn totals(&self) -> MutexGuard<'_, Totals> {
        self.totals.lock()
    }

    pub fn stats(&self) -> Stats {
        let totals = self.totals();
        let mut stats = Stats { used_bytes: totals.used.iter().sum(), ..totals.counts };
        for shard in self.shards.iter().map(Mutex::lock) {
            stats.hits += shard.hits;
            stats.misses += shard.misses;
            stats.items +=
                shard.lists.iter().map(|&list| shard.lru.list(list).len() as u64).sum::<u64>();
        }
        stats
    }

    /// Removes the least recently used entry from `source`, whichever shard it is in. Returns the
    /// bytes that this frees, or 0 if there is no such entry.
    fn evict(&self, source: Source, on_evict: impl FnOnce(Entry<LastUse>)) -> u64 {
        let ages =
            self.shards.iter().filter_map(|shard| Some((shard.lock().oldest_use(source)?, shard)));
        let Some((_, shard)) = ages.min_by_key(|(last_use, _)| *last_use) else { return 0 };
        let Shard { lru, lists, .. } = &mut *shard.lock();
        let before = lru.used();
        lru.evict(lists[source as usize], on_evict);
        before - lru.used()
    }

    /// Locks and returns the shard that `key` belongs to.
    #[inline]
    fn shard(&self, key: &str) -> MutexGuard<'_, Shard> {
        // Scales a 32-bit hash to the number of shards, which is cheaper than a division.
        let scaled = (self.hasher.hash_one(key) >> 32) * self.shards.len() as u64;
        self.shards[(scaled >> 32) as usize].lock()
    }

    #[inline]
    fn now(&self) -> LastUse {
        LastUse(self.started.elapsed().as_nanos() as u64)
    }
}
