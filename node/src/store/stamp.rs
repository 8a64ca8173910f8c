//! What the node keeps with each entry. An entry pays only for the parts that it has.
//!
//! ```text
//! | marks u8 | generation u24 | tag u64 | expiry u48? | grace u32? | flags u32? | version u64? |
//! ```

use bytes::Bytes;
use ringcache_common::ids::{Tag, Timestamp};
use ringcache_common::link::{Entry, EntryKind, Flags, Terms};
use ringcache_common::lru::Meta;
use ringcache_common::units::MAX_DURATION;
use std::time::Duration;

pub const MAX_GENERATION: u32 = (1 << 24) - 1;
const NEVER: u64 = (1 << 48) - 1;
const FIXED_BYTES: usize = 12;

/// The marks, above the two bits of [`Via`].
const NATURE: u8 = 3 << 2;
/// The values of those two bits, which are 0 for a plain string.
const ABSENCE: u8 = 1 << 2;
const PLACEHOLDER: u8 = 2 << 2;
/// A collection has no flags of a client's, so their part says which kind it is.
const COLLECTION: u8 = 3 << 2;
/// The first of four, which say which optional parts follow.
const FIRST_PART: u8 = 1 << 4;
/// The bytes of each of those: expiry, grace, flags, version.
const PART_BYTES: [usize; 4] = [6, 4, 4, 8];

/// How an entry got here.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Via {
    /// A router's write, which this node took as the key's primary.
    Router,
    /// A copy of another node's entry.
    Copy,
    /// A client that came without a router.
    Client,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Stamp {
    pub tag: Tag,
    /// When it last changed: the order of its tag, unless its expiry has changed since.
    pub version: Timestamp,
    /// The end of freshness.
    expires_ms: u64,
    grace_ms: u32,
    /// The count of assignments when it was written.
    pub generation: u32,
    pub flags: Flags,
    pub via: Via,
    /// It records that the origin has no such key, and has no value.
    pub is_absence: bool,
}

impl Stamp {
    pub fn new(tag: Tag, generation: u32, via: Via) -> Self {
        let (version, flags) = (tag.timestamp(), Flags::NONE);
        Self {
            tag,
            version,
            expires_ms: NEVER,
            grace_ms: 0,
            generation,
            flags,
            via,
            is_absence: false,
        }
    }

    /// Sets the lifetime.
    pub fn lasting(self, terms: &Terms, now_ms: u64) -> Self {
        let Some(ttl) = terms.ttl else { return Self { expires_ms: NEVER, grace_ms: 0, ..self } };
        let expires_ms = now_ms + ttl.min(MAX_DURATION).as_millis() as u64;
        Self { expires_ms, grace_ms: terms.grace.as_millis() as u32, ..self }
    }

    /// Takes the lifetime of `other`.
    pub fn lasting_like(self, other: Self) -> Self {
        Self { expires_ms: other.expires_ms, grace_ms: other.grace_ms, ..self }
    }

    /// Makes it end at `end_ms`, with no grace, unless it ends before.
    pub fn ending_by(self, end_ms: u64) -> Self {
        Self { expires_ms: self.expires_ms.min(end_ms), grace_ms: 0, ..self }
    }

    /// The milliseconds until it expires, which are negative once it has.
    pub fn expires_in(self, now_ms: u64) -> Option<i64> {
        (self.expires_ms != NEVER).then(|| self.expires_ms as i64 - now_ms as i64)
    }

    /// The reverse of that.
    pub fn expiring_in(self, ms: i64, grace: Duration, now_ms: u64) -> Self {
        let expiry = ms.min(MAX_DURATION.as_millis() as i64).saturating_add_unsigned(now_ms);
        let grace_ms = if expiry < 0 { 0 } else { grace.as_millis() as u32 };
        Self { expires_ms: expiry.max(0) as u64, grace_ms, ..self }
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

    /// The entry as a router is told of it.
    pub fn entry_with(self, value: Bytes, ttl: Option<Duration>) -> Entry {
        Entry { value, tag: self.tag, version: self.version, ttl, flags: self.flags }
    }

    pub fn grace(self) -> Duration {
        Duration::from_millis(self.grace_ms.into())
    }

    /// The optional parts, where they differ from what their absence means.
    #[inline]
    fn parts(self) -> [Option<u64>; 4] {
        let flags = self.flags.bits | self.flags.kind.number_as_collection();
        [
            (self.expires_ms != NEVER).then_some(self.expires_ms),
            (self.grace_ms != 0).then_some(self.grace_ms.into()),
            (flags != 0).then_some(flags.into()),
            (self.version != self.tag.timestamp()).then_some(self.version.0),
        ]
    }
}

impl Meta for Stamp {
    #[inline]
    fn size(self) -> usize {
        let parts = self.parts().into_iter().zip(PART_BYTES);
        FIXED_BYTES
            + parts.map(|(part, bytes)| if part.is_some() { bytes } else { 0 }).sum::<usize>()
    }

    #[inline]
    fn write(self, bytes: &mut [u8]) {
        let mut marks = self.via as u8;
        marks |= match self.flags {
            _ if self.is_absence => ABSENCE,
            flags if flags.is_collection() => COLLECTION,
            Flags { is_placeholder: true, .. } => PLACEHOLDER,
            _ => 0,
        };
        let mut at = FIXED_BYTES;
        for (n, part) in self.parts().into_iter().enumerate() {
            let Some(number) = part else { continue };
            bytes[at..][..PART_BYTES[n]].copy_from_slice(&number.to_le_bytes()[..PART_BYTES[n]]);
            (marks, at) = (marks | FIRST_PART << n, at + PART_BYTES[n]);
        }
        bytes[..4].copy_from_slice(&(self.generation << 8 | u32::from(marks)).to_le_bytes());
        bytes[4..FIXED_BYTES].copy_from_slice(&self.tag.0.to_le_bytes());
    }

    #[inline]
    fn read(mut bytes: &[u8]) -> Self {
        let mut take = |count: usize| {
            let mut word = [0; 8];
            word[..count].copy_from_slice(&bytes[..count]);
            bytes = &bytes[count..];
            u64::from_le_bytes(word)
        };
        let (first, tag) = (take(4) as u32, take(8));
        let marks = first as u8;
        let mut part = |n: usize| (marks & FIRST_PART << n != 0).then(|| take(PART_BYTES[n]));
        let (expiry, grace, flags, version) = (part(0), part(1), part(2), part(3));
        Self {
            tag: Tag(tag),
            version: Timestamp(version.unwrap_or(tag)),
            expires_ms: expiry.unwrap_or(NEVER),
            grace_ms: grace.unwrap_or(0) as u32,
            generation: first >> 8,
            flags: match (marks & NATURE, flags.unwrap_or(0) as u32) {
                (COLLECTION, number) => Flags::of(
                    EntryKind::COLLECTIONS[number as usize % EntryKind::COLLECTIONS.len()],
                ),
                (nature, bits) => Flags { is_placeholder: nature == PLACEHOLDER, ..bits.into() },
            },
            via: match marks & 3 {
                0 => Via::Router,
                1 => Via::Copy,
                _ => Via::Client,
            },
            is_absence: marks & NATURE == ABSENCE,
        }
    }

    #[inline]
    fn due(self) -> u64 {
        if self.expires_ms == NEVER { u64::MAX } else { self.expires_ms + u64::from(self.grace_ms) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_mix_of_parts_reads_back_and_costs_only_its_own_bytes() {
        for choice in 0..64usize {
            let has = |part: usize| choice >> part & 1 == 1;
            let stamp = Stamp {
                expires_ms: if has(0) { NEVER - 1 } else { NEVER },
                grace_ms: if has(1) { u32::MAX } else { 0 },
                flags: match (choice >> 4, has(2)) {
                    (2, false) => Flags::HASH,
                    (2, true) => Flags::of(EntryKind::COLLECTIONS[1 + choice % 2]),
                    (nature, has_bits) => Flags {
                        is_placeholder: nature == 1,
                        ..Flags::from(if has_bits { u32::MAX } else { 0 })
                    },
                },
                version: Timestamp(if has(3) { u64::MAX } else { 7 }),
                is_absence: choice >> 4 == 3,
                ..Stamp::new(Tag(7), MAX_GENERATION, Via::Client)
            };
            let size =
                12 + (0..4).filter(|&part| has(part)).map(|part| PART_BYTES[part]).sum::<usize>();
            let mut bytes = vec![0; size];
            stamp.write(&mut bytes);
            assert_eq!((Stamp::read(&bytes), stamp.size()), (stamp, size));
        }
    }
}
