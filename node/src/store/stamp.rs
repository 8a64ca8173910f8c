//! What the node keeps with each entry, in 24 bytes.

use ringcache_common::ids::Tag;
use ringcache_common::link::Terms;
use ringcache_common::lru::Meta;
use ringcache_common::units::MAX_DURATION;
use std::time::Duration;

const NEVER: u64 = (1 << 48) - 1;

/// How an entry got here.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Via {
    /// A router's write, which this node took as the key's first owner.
    Router,
    /// A copy of another node's entry.
    Copy,
    /// A client that came without a router.
    Client,
}

#[derive(Clone, Copy, Debug)]
pub struct Stamp {
    pub tag: Tag,
    /// The end of freshness, in 48 bits.
    expires_ms: u64,
    grace_ms: u32,
    /// The count of assignments when it was written.
    pub generation: u32,
    pub via: Via,
    /// It records that the origin has no such key, and has no value.
    pub is_absence: bool,
}

impl Stamp {
    pub fn new(tag: Tag, generation: u32, via: Via) -> Self {
        Self { tag, expires_ms: NEVER, grace_ms: 0, generation, via, is_absence: false }
    }

    /// Sets the lifetime.
    pub fn lasting(self, terms: &Terms, now_ms: u64) -> Self {
        let Some(ttl) = terms.ttl else { return self };
        let expires_ms = now_ms + ttl.min(MAX_DURATION).as_millis() as u64;
        Self { expires_ms, grace_ms: terms.grace.as_millis() as u32, ..self }
    }

    pub fn is_fresh(self, now_ms: u64) -> bool {
        now_ms < self.expires_ms
    }

    /// Whether a client's write would find a value here.
    pub fn is_value(self, now_ms: u64) -> bool {
        self.is_fresh(now_ms) && !self.is_absence
    }

    /// The time until it expires, or since it did, unless it never does.
    pub fn ttl(self, now_ms: u64) -> Option<Duration> {
        (self.expires_ms != NEVER).then(|| Duration::from_millis(self.expires_ms.abs_diff(now_ms)))
    }

    pub fn grace(self) -> Duration {
        Duration::from_millis(self.grace_ms.into())
    }
}

impl Meta for Stamp {
    const SIZE: usize = 24;

    fn write(self, bytes: &mut [u8]) {
        let words = [
            self.tag.0,
            self.expires_ms | (self.via as u64) << 48 | u64::from(self.is_absence) << 56,
            u64::from(self.grace_ms) | u64::from(self.generation) << 32,
        ];
        bytes.copy_from_slice(words.map(u64::to_le_bytes).as_flattened());
    }

    #[inline]
    fn read(bytes: &[u8]) -> Self {
        let words = bytes.as_chunks().0;
        let [tag, life, counts] = [0, 1, 2].map(|at| u64::from_le_bytes(words[at]));
        Self {
            tag: Tag(tag),
            expires_ms: life & NEVER,
            grace_ms: counts as u32,
            generation: (counts >> 32) as u32,
            via: match (life >> 48) as u8 {
                0 => Via::Router,
                1 => Via::Copy,
                _ => Via::Client,
            },
            is_absence: life >> 56 != 0,
        }
    }

    fn due(self) -> u64 {
        self.expires_ms + u64::from(self.grace_ms)
    }
}
