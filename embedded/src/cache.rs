//! A group's entries: those that it loaded, and those of its peers that it reads often.

use bytes::Bytes;
use ringcache_common::lru::{Entry, Lru, Options};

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

pub struct Cache {
    own: Lru<()>,
    hot: Lru<()>,
    pub counts: Stats,
}

impl Cache {
    pub fn new(capacity: u64) -> Self {
        // No value is stored inline, so a hit shares it instead of copying it.
        let lru = |capacity| Lru::new(capacity, Options { inline_limit: 0, ..Options::default() });
        Self { own: lru(capacity), hot: lru(capacity / 8), counts: Stats::default() }
    }

    #[inline]
    pub fn get(&mut self, key: &str) -> Option<Bytes> {
        let key = key.as_bytes();
        self.own.get(key).or_else(|| self.hot.get(key)).map(|entry| entry.to_bytes())
    }

    /// Keeps a value if it fits at all, and shows `on_evict` what makes room for it.
    pub fn insert(
        &mut self,
        key: &str,
        value: &Bytes,
        is_hot: bool,
        mut on_evict: impl FnMut(Entry<()>),
    ) {
        let mut on_evict = |entry: Entry<()>| {
            self.counts.evictions += 1;
            on_evict(entry);
        };
        let lru = if is_hot { &mut self.hot } else { &mut self.own };
        let _ = lru.insert(key.as_bytes(), value, (), &mut on_evict);
        while self.own.used() + self.hot.used() > self.own.capacity() {
            let lru = if is_hot || self.own.len() > 1 { &mut self.own } else { &mut self.hot };
            lru.evict(&mut on_evict);
        }
    }

    pub fn stats(&self) -> Stats {
        let (items, used_bytes) =
            (self.own.len() + self.hot.len(), self.own.used() + self.hot.used());
        Stats { items: items as u64, used_bytes, ..self.counts }
    }
}
