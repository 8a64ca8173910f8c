//! The metadata that the node keeps with each entry, and its encoding in the LRU. A part that is
//! marked `?` is stored only if it differs from its default, so most entries take few bytes.
//!
//! ```text
//! | marks u8 | generation u24 | tag u64 | expiry u48? | grace u32? | flags u32? | version u64? |
//! ```
//!
//! In `marks`, bits 0 and 1 hold the [`Via`], bits 2 and 3 the type of the content, and bits 4 to 7
//! say which of the four optional parts follow.

use bytes::Bytes;
use ringcache_common::ids::{Tag, Timestamp};
use ringcache_common::link::{Entry, EntryKind, Flags, Terms};
use ringcache_common::lru::Meta;
use ringcache_common::units::MAX_DURATION;
use std::time::Duration;

/// The highest generation that fits in the encoding. When the store reaches it, the store drops all
/// entries and counts from the start.
pub const MAX_GENERATION: u32 = (1 << 24) - 1;
/// The expiry time of an entry that never expires.
const NEVER: u64 = (1 << 48) - 1;
/// The size of the parts that every entry has: the marks, the generation and the tag.
const FIXED_BYTES: usize = 12;

/// The bits of the marks that hold the [`Via`].
const VIA_MASK: u8 = 3;
/// The bits of the marks that hold the type of the content. They are 0 for a plain string.
const CONTENT_MASK: u8 = 3 << 2;
/// The content type of an entry which records that the origin has no such key.
const ABSENCE: u8 = 1 << 2;
/// The content type of a string that only reserves the key while a client computes the real value.
const PLACEHOLDER: u8 = 2 << 2;
/// The content type of a collection. A collection has no client flags, so the `flags` part holds
/// its kind instead.
const COLLECTION: u8 = 3 << 2;
/// The bit of the marks that is set if the first optional part is stored. The next three bits
/// belong to the other parts.
const FIRST_PART_BIT: u8 = 1 << 4;
/// The size of each optional part: the expiry, the grace period, the flags and the version.
const PART_BYTES: [usize; 4] = [6, 4, 4, 8];

/// How an entry or an op has reached this node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Via {
    /// From a router. For an entry, this means that the node took the write as the key's primary.
    Router,
    /// As a copy of another node's entry.
    Copy,
    /// From a client that talks to the node without a router.
    Client,
}

/// The metadata of one entry.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct EntryMeta {
    pub tag: Tag,
    /// When the entry last changed. This is the timestamp of its tag, unless its expiry has been
    /// changed since the value was written.
    pub version: Timestamp,
    /// When the entry stops being fresh, on the clock of `Now::ms`, or [`NEVER`].
    expires_ms: u64,
    /// How long the entry is kept after it has expired, so that it can be served as stale.
    grace_ms: u32,
    /// How many assignments the node had taken when the entry was written.
    pub generation: u32,
    pub flags: Flags,
    pub via: Via,
    /// Whether the entry has no value, and only records that the origin has no such key.
    pub is_absence: bool,
}

impl EntryMeta {
    /// Returns the metadata of a plain string that never expires.
    pub fn new(tag: Tag, generation: u32, via: Via) -> Self {
        Self {
            tag,
            version: tag.timestamp(),
            expires_ms: NEVER,
            grace_ms: 0,
            generation,
            flags: Flags::NONE,
            via,
            is_absence: false,
        }
    }

    /// Returns this metadata with the TTL and the grace period of `terms`. The TTL counts from
    /// `now_ms`.
    pub fn with_lifetime(self, terms: &Terms, now_ms: u64) -> Self {
        let Some(ttl) = terms.ttl else { return Self { expires_ms: NEVER, grace_ms: 0, ..self } };
        let expires_ms = now_ms + ttl.min(MAX_DURATION).as_millis() as u64;
        Self { expires_ms, grace_ms: terms.grace.as_millis() as u32, ..self }
    }

    /// Returns this metadata with the expiry time and the grace period of `other`.
    pub fn with_lifetime_of(self, other: Self) -> Self {
        Self { expires_ms: other.expires_ms, grace_ms: other.grace_ms, ..self }
    }

    /// Returns this metadata with no grace period, and an expiry time no later than `end_ms`.
    pub fn ending_no_later_than(self, end_ms: u64) -> Self {
        Self { expires_ms: self.expires_ms.min(end_ms), grace_ms: 0, ..self }
    }

    /// Returns the milliseconds until the entry expires, which are negative once it has expired.
    /// Returns `None` if the entry never expires.
    pub fn expires_in(self, now_ms: u64) -> Option<i64> {
        (self.expires_ms != NEVER).then(|| self.expires_ms as i64 - now_ms as i64)
    }

    /// Returns this metadata with an expiry time `ms` milliseconds after `now_ms`, where `ms` may
    /// be negative. An expiry time before the start of the clock gets no grace period.
    pub fn expiring_in(self, ms: i64, grace: Duration, now_ms: u64) -> Self {
        let expiry = ms.min(MAX_DURATION.as_millis() as i64).saturating_add_unsigned(now_ms);
        let grace_ms = if expiry < 0 { 0 } else { grace.as_millis() as u32 };
        Self { expires_ms: expiry.max(0) as u64, grace_ms, ..self }
    }

    /// Returns whether the entry has not yet expired.
    pub fn is_fresh(self, now_ms: u64) -> bool {
        now_ms < self.expires_ms
    }

    /// Returns whether the entry is a value as far as a client can tell: it has not expired, and is
    /// not an absence.
    pub fn is_fresh_value(self, now_ms: u64) -> bool {
        self.is_fresh(now_ms) && !self.is_absence
    }

    /// Returns the time until the entry expires or, if it has expired, the time since then. Returns
    /// `None` if the entry never expires.
    pub fn ttl(self, now_ms: u64) -> Option<Duration> {
        (self.expires_ms != NEVER).then(|| Duration::from_millis(self.expires_ms.abs_diff(now_ms)))
    }

    /// Combines this metadata with `value` and `ttl` into the entry that an outcome carries.
    pub fn to_entry(self, value: Bytes, ttl: Option<Duration>) -> Entry {
        Entry { value, tag: self.tag, version: self.version, ttl, flags: self.flags }
    }

    pub fn grace(self) -> Duration {
        Duration::from_millis(self.grace_ms.into())
    }

    /// Returns the optional parts in the order of the encoding, with `None` for each part that has
    /// its default and is not stored.
    #[inline]
    fn optional_parts(self) -> [Option<u64>; 4] {
        let flags = self.flags.bits | self.flags.kind.number_as_collection();
        [
            (self.expires_ms != NEVER).then_some(self.expires_ms),
            (self.grace_ms != 0).then_some(self.grace_ms.into()),
            (flags != 0).then_some(flags.into()),
            (self.version != self.tag.timestamp()).then_some(self.version.0),
        ]
    }
}

impl Meta for EntryMeta {
    #[inline]
    fn size(self) -> usize {
        let parts = self.optional_parts().into_iter().zip(PART_BYTES);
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
        let mut offset = FIXED_BYTES;
        for (index, part) in self.optional_parts().into_iter().enumerate() {
            let Some(number) = part else { continue };
            let length = PART_BYTES[index];
            bytes[offset..][..length].copy_from_slice(&number.to_le_bytes()[..length]);
            marks |= FIRST_PART_BIT << index;
            offset += length;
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
        let marks_and_generation = take(4) as u32;
        let tag = take(8);
        let marks = marks_and_generation as u8;
        let mut part =
            |index: usize| (marks & FIRST_PART_BIT << index != 0).then(|| take(PART_BYTES[index]));
        let (expiry, grace, flags, version) = (part(0), part(1), part(2), part(3));
        Self {
            tag: Tag(tag),
            version: Timestamp(version.unwrap_or(tag)),
            expires_ms: expiry.unwrap_or(NEVER),
            grace_ms: grace.unwrap_or(0) as u32,
            generation: marks_and_generation >> 8,
            flags: match (marks & CONTENT_MASK, flags.unwrap_or(0) as u32) {
                (COLLECTION, number) => Flags::of(
                    EntryKind::COLLECTIONS[number as usize % EntryKind::COLLECTIONS.len()],
                ),
                (content, bits) => Flags { is_placeholder: content == PLACEHOLDER, ..bits.into() },
            },
            via: match marks & VIA_MASK {
                0 => Via::Router,
                1 => Via::Copy,
                _ => Via::Client,
            },
            is_absence: marks & CONTENT_MASK == ABSENCE,
        }
    }

    /// Returns the end of the grace period, which is when the sweep should remove the entry.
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
            let meta = EntryMeta {
                expires_ms: if has(0) { NEVER - 1 } else { NEVER },
                grace_ms: if has(1) { u32::MAX } else { 0 },
                flags: match (choice >> 4, has(2)) {
                    (2, false) => Flags::HASH,
                    (2, true) => Flags::of(EntryKind::COLLECTIONS[1 + choice % 2]),
                    (content, has_bits) => Flags {
                        is_placeholder: content == 1,
                        ..Flags::from(if has_bits { u32::MAX } else { 0 })
                    },
                },
                version: Timestamp(if has(3) { u64::MAX } else { 7 }),
                is_absence: choice >> 4 == 3,
                ..EntryMeta::new(Tag(7), MAX_GENERATION, Via::Client)
            };
            let size =
                12 + (0..4).filter(|&part| has(part)).map(|part| PART_BYTES[part]).sum::<usize>();
            let mut bytes = vec![0; size];
            meta.write(&mut bytes);
            assert_eq!((EntryMeta::read(&bytes), meta.size()), (meta, size));
        }
    }
}
