//! An entry as ops and outcomes carry it.

use super::Flags;
use crate::ids::{Tag, Timestamp};
use bytes::Bytes;
use std::time::Duration;

/// How a node is to keep the entry that a write stores.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Terms {
    /// How long the entry is fresh, or `None` if it never expires.
    pub ttl: Option<Duration>,
    /// How long the entry is kept after it expires, so that it can be served stale.
    pub grace: Duration,
    /// The bytes of memory that the entry's group may take on the node, or `None` if only the
    /// node's capacity limits the group.
    pub budget: Option<u64>,
    /// The flags to store with the value.
    pub flags: Flags,
    /// Whether the write may have run once already. A group with a `refill_window` matches each
    /// write to an earlier miss, and cannot tell which miss such a write answers.
    pub is_a_repeat: bool,
}

/// What an entry holds.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Content {
    /// A value.
    Value(Bytes),
    /// A record that the origin has no such key, which spares asking the origin again.
    Absence,
}

/// A whole entry that is being copied to another owner of its key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct EntryCopy {
    /// The entry's value, or the record of its absence.
    pub content: Content,
    /// The entry's tag, which is the same on every owner.
    pub tag: Tag,
    /// When the entry last changed. See [`Entry::version`].
    pub version: Timestamp,
    /// A time on the primary's clock at which the primary had this entry. A node that has removed
    /// the key after this time does not store the copy.
    pub timestamp: Timestamp,
    /// The entry's terms. The TTL in them is the time that is left.
    pub terms: Terms,
}

/// A fresh value that a node has, with its metadata.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    /// The bytes of the value. They are empty if the entry is a large table that the node has not
    /// sent. A table that was sent is never empty, since it starts with a format byte.
    pub value: Bytes,
    /// The tag that the value got when it was written.
    pub tag: Tag,
    /// When the entry last changed. This equals the tag's timestamp, unless the expiry has been
    /// changed since the value was written.
    pub version: Timestamp,
    /// How long the value stays fresh, or `None` if it never expires.
    pub ttl: Option<Duration>,
    /// The entry's kind, and the flags that were stored with the value.
    pub flags: Flags,
}

/// The metadata of an [`Entry`], with the size of the value in place of its bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Description {
    /// The size of the value in bytes. For a large table that the node has indexed, this is the
    /// memory that the table takes.
    pub size: u64,
    /// See [`Entry::tag`].
    pub tag: Tag,
    /// See [`Entry::version`].
    pub version: Timestamp,
    /// See [`Entry::ttl`].
    pub ttl: Option<Duration>,
    /// See [`Entry::flags`].
    pub flags: Flags,
}

impl From<&Entry> for Description {
    fn from(&Entry { ref value, tag, version, ttl, flags }: &Entry) -> Self {
        Self { size: value.len() as u64, tag, version, ttl, flags }
    }
}
