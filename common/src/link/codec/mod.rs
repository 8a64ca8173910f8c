//! The bytes of the link: the protobuf messages of `link.proto`.
//!
//! Only here do messages have their flat form, in which any op has every field and 0 means "none".
//! Within a version, fields and values are only ever added.
//!
//! | module | job |
//! |---|---|
//! | `fields` | reads and writes protobuf fields in place, with no allocation |
//! | `ops`, `outcomes` | the two messages that every request pays for, on top of `fields` |
//! | `batch` | batches and replies |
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

/// Some bytes are not the message that they should be.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Malformed {
    /// They are not protobuf, or a field has the wrong type.
    #[error("not a message of the link protocol")]
    Encoding,
    /// They are a batch with too many ops.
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

/// A call, or an answer that can be read without knowing the call.
pub trait Message: Sized {
    /// Its bytes.
    fn encode(&self) -> Vec<u8>;
    /// Reads them. Keys and values stay slices of `bytes`.
    fn decode(bytes: &Bytes) -> Result<Self, Malformed>;
}

#[inline]
fn nonzero(number: u64) -> Option<u64> {
    (number != 0).then_some(number)
}

/// The shortest TTL is still one, and not "none".
#[inline]
fn ttl_to_ms(ttl: Option<Duration>) -> u64 {
    ttl.map_or(0, |ttl| (ttl.as_millis() as u64).max(1))
}

#[inline]
fn ttl_from_ms(ms: u64) -> Option<Duration> {
    nonzero(ms).map(Duration::from_millis)
}

#[inline]
fn level_from(number: u64) -> Level {
    match number {
        0 => Level::Basic,
        1 => Level::Full,
        2 => Level::OneTrip,
        3 => Level::Hashes,
        _ => Level::Tables,
    }
}

#[inline]
fn flags_to_number(flags: Flags) -> u64 {
    if flags.is_collection() {
        return 1 << 33 | u64::from(flags.kind.number_as_collection()) << 34;
    }
    u64::from(flags.bits) | u64::from(flags.is_placeholder) << 32
}

#[inline]
fn flags_from(number: u64) -> Flags {
    if number >> 33 & 1 == 1 {
        // A later kind is sent only to programs of a later level.
        let kind = EntryKind::COLLECTIONS.get((number >> 34) as usize);
        return kind.map_or(Flags::HASH, |&kind| Flags::of(kind));
    }
    Flags { is_placeholder: number >> 32 & 1 == 1, ..Flags::from(number as u32) }
}

/// A version is left out where it is that of the tag.
#[inline]
fn version_to_number(version: Timestamp, tag: Tag) -> u64 {
    if version == tag.timestamp() { 0 } else { version.0 }
}

#[inline]
fn version_from(number: u64, tag: Tag) -> Timestamp {
    nonzero(number).map_or(tag.timestamp(), Timestamp)
}
