//! Encodes and decodes the link's messages, as the protobuf messages of `link.proto`.
//!
//! On the wire a message is *flat*: every op has the same fields whatever its action, and 0 means
//! "none". Only this module sees that form, and the rest of the code uses enums and options. Within
//! a version of the protocol, fields and values may be added, but never changed or removed.
//!
//! | module | job |
//! |---|---|
//! | `fields` | reads and writes protobuf fields in place, with no allocation |
//! | `ops`, `outcomes` | the two messages that every request needs, built on `fields` for speed |
//! | `batch` | the lists of ops and outcomes: batches, replies and chunks |
//! | `calls` | the rarer messages, through prost |

mod batch;
mod calls;
mod fields;
mod ops;
mod outcomes;

pub use batch::BatchWriter;

use super::{BATCH_OPS, EntryKind, Flags, Level};
use crate::error::Error;
use crate::ids::{Tag, Timestamp};
use bytes::Bytes;
use std::time::Duration;

/// The field `flags` has the client's bits in its low 32 bits. This bit marks a placeholder.
const PLACEHOLDER_BIT: u32 = 32;
/// This bit of the field `flags` marks a collection.
const COLLECTION_BIT: u32 = 33;
/// From this bit up, the field `flags` has the collection's index in [`EntryKind::COLLECTIONS`].
const KIND_SHIFT: u32 = 34;

/// Why some bytes could not be decoded as a message.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Malformed {
    /// The bytes are not protobuf, or a field has the wrong type or an impossible value.
    #[error("not a message of the link protocol")]
    Encoding,
    /// The batch has more than [`BATCH_OPS`] ops.
    #[error("a batch holds at most {BATCH_OPS} ops")]
    TooManyOps,
}

impl From<prost::DecodeError> for Malformed {
    fn from(_: prost::DecodeError) -> Self {
        Self::Encoding
    }
}

impl From<Malformed> for Error {
    fn from(malformed: Malformed) -> Self {
        Self::Invalid(malformed.to_string())
    }
}

/// A message that can be decoded from its bytes alone. That is every call and every answer but a
/// [`Reply`](super::Reply), which can be decoded only with the actions of its batch.
pub trait Message: Sized {
    /// Returns the message's bytes.
    fn encode(&self) -> Vec<u8>;
    /// Decodes a message. Its keys and values are slices of `bytes`, and not copies.
    fn decode(bytes: &Bytes) -> Result<Self, Malformed>;
}

#[inline]
fn nonzero(number: u64) -> Option<u64> {
    (number != 0).then_some(number)
}

/// Encodes a TTL in milliseconds. A TTL of under a millisecond becomes 1, since 0 means "none".
#[inline]
fn ttl_to_ms(ttl: Option<Duration>) -> u64 {
    ttl.map_or(0, |ttl| (ttl.as_millis() as u64).max(1))
}

#[inline]
fn ttl_from_ms(ms: u64) -> Option<Duration> {
    nonzero(ms).map(Duration::from_millis)
}

/// Decodes a protocol level. A level above the highest that this build knows counts as the highest.
#[inline]
fn level_from(number: u64) -> Level {
    match number {
        0 => Level::Basic,
        1 => Level::Full,
        2 => Level::OrderedBatches,
        3 => Level::Hashes,
        _ => Level::Tables,
    }
}

#[inline]
fn flags_to_number(flags: Flags) -> u64 {
    if flags.is_collection() {
        return 1 << COLLECTION_BIT | u64::from(flags.kind.number_as_collection()) << KIND_SHIFT;
    }
    u64::from(flags.bits) | u64::from(flags.is_placeholder) << PLACEHOLDER_BIT
}

#[inline]
fn flags_from(number: u64) -> Flags {
    if number >> COLLECTION_BIT & 1 == 1 {
        // An unknown kind should never arrive: a new kind is sent only to programs whose protocol
        // level includes it.
        let kind = EntryKind::COLLECTIONS.get((number >> KIND_SHIFT) as usize);
        return kind.map_or(Flags::HASH, |&kind| Flags::of(kind));
    }
    Flags { is_placeholder: number >> PLACEHOLDER_BIT & 1 == 1, ..Flags::from(number as u32) }
}

/// Encodes an entry's version. A version that equals the tag's timestamp, as most do, becomes 0 and
/// so takes no bytes.
#[inline]
fn version_to_number(version: Timestamp, tag: Tag) -> u64 {
    if version == tag.timestamp() { 0 } else { version.0 }
}

/// Decodes what [`version_to_number`] has encoded.
#[inline]
fn version_from(number: u64, tag: Tag) -> Timestamp {
    nonzero(number).map_or(tag.timestamp(), Timestamp)
}
