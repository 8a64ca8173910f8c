//! What can be done to one key.

use super::DEFAULT_GROUP;
use crate::ids::{Order, Permit, Tag};
use crate::key::{Key, fingerprint};
use crate::text::printable;
use bytes::Bytes;
use std::time::Duration;

/// A group, as nodes know it. The group `default` has the empty name, which costs nothing to send.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct GroupName(pub Bytes);

impl GroupName {
    /// The group that users call `label`.
    pub fn new(label: &str) -> Self {
        match label {
            DEFAULT_GROUP => Self::default(),
            _ => Self(Bytes::copy_from_slice(label.as_bytes())),
        }
    }

    /// What users call it.
    pub fn label(&self) -> String {
        if self.0.is_empty() { DEFAULT_GROUP.into() } else { printable(&self.0) }
    }
}

/// One operation on one key.
#[derive(Clone, Debug, PartialEq)]
pub struct Op {
    /// The key's group.
    pub group: GroupName,
    /// The key.
    pub key: Key,
    /// What to do with it.
    pub action: Action,
}

impl Op {
    /// Another op on the same key.
    pub fn with(&self, action: Action) -> Self {
        Self { group: self.group.clone(), key: self.key.clone(), action }
    }

    /// The [`fingerprint`] of its key.
    pub fn fingerprint(&self) -> u64 {
        fingerprint(&self.group.0, self.key.as_bytes())
    }

    /// Roughly the bytes that it adds to a batch.
    #[inline]
    pub fn weight(&self) -> usize {
        let tags = match self.action.condition() {
            Condition::Matches(tags) => tags.len(),
            _ => 0,
        };
        let value = self.action.value().map_or(0, Bytes::len);
        self.group.0.len() + self.key.as_bytes().len() + value + 8 * tags + 64
    }
}

/// What an [`Op`] does.
///
/// Wherever a wrong default would go unnoticed, matches on this list every variant. The compiler
/// then leads whoever adds one to each place that needs a decision.
#[derive(Clone, Debug, PartialEq)]
#[allow(missing_docs, reason = "each variant's line explains its fields")]
pub enum Action {
    /// Reads the value. One over [`LARGE_VALUE`](super::LARGE_VALUE) comes only if `room` allows.
    /// With `counts_miss`, the reader may store the value after a miss, which `refill_window` notes.
    Get { room: Option<u64>, counts_miss: bool },
    /// Reads all but the bytes of the value. A node up to version 0.3 takes it for a plain read.
    Describe,
    /// Stores a value under a new tag. With `keeps_ttl`, the TTL in `terms` applies only if that
    /// creates the key.
    Set { value: Bytes, terms: Terms, keeps_ttl: bool, condition: Condition },
    /// Removes the value.
    Delete { condition: Condition },
    /// Adds to a decimal value. The TTL in `terms` applies only if that creates the key.
    Increment { by: i64, digits: Digits, terms: Terms, condition: Condition },
    /// Gives the value the TTL in `terms`. It keeps its tag and its flags.
    Expire { terms: Terms, condition: Condition },
    /// Reads the value and removes it, if the batch has room for it.
    GetAndDelete,
    /// Reads the value and does as [`Self::Expire`], if the batch has room for it.
    GetAndExpire { terms: Terms },
    /// Asks whether there is a value, and leaves no trace.
    Exists,
    /// Makes the entry the most recently used.
    MarkUsed,

    /// Reads a fresh value, or else asks for a permit to load one, which lasts for `term`.
    AskToLoad { term: Duration },
    /// Stores what was loaded, unless a write has cancelled the permit.
    Fill { permit: Permit, content: Content, terms: Terms },
    /// Hands a permit back unused.
    GiveUpLoad { permit: Permit },

    /// Reads the value in order to copy it, if it fits in `room`.
    Fetch { room: u64 },
    /// Stores a copy, unless the node knows of something later.
    PutCopy(Replica),
    /// Removes a copy as of `order`, unless the node knows of something later.
    DropCopy { order: Order },
}

impl Action {
    /// A plain read.
    pub const GET: Self = Self::Get { room: None, counts_miss: false };

    /// The value that it stores, if any.
    #[inline]
    pub fn value(&self) -> Option<&Bytes> {
        match self {
            Self::Set { value, .. }
            | Self::Fill { content: Content::Value(value), .. }
            | Self::PutCopy(Replica { content: Content::Value(value), .. }) => Some(value),
            Self::Get { .. }
            | Self::Describe
            | Self::GetAndDelete
            | Self::GetAndExpire { .. }
            | Self::Exists
            | Self::MarkUsed
            | Self::AskToLoad { .. }
            | Self::GiveUpLoad { .. }
            | Self::Fetch { .. }
            | Self::DropCopy { .. }
            | Self::Fill { .. }
            | Self::PutCopy(_)
            | Self::Delete { .. }
            | Self::Increment { .. }
            | Self::Expire { .. } => None,
        }
    }

    /// As [`Self::value`], to replace it.
    #[inline]
    pub fn value_mut(&mut self) -> Option<&mut Bytes> {
        match self {
            Self::Set { value, .. }
            | Self::Fill { content: Content::Value(value), .. }
            | Self::PutCopy(Replica { content: Content::Value(value), .. }) => Some(value),
            Self::Get { .. }
            | Self::Describe
            | Self::GetAndDelete
            | Self::GetAndExpire { .. }
            | Self::Exists
            | Self::MarkUsed
            | Self::AskToLoad { .. }
            | Self::GiveUpLoad { .. }
            | Self::Fetch { .. }
            | Self::DropCopy { .. }
            | Self::Fill { .. }
            | Self::PutCopy(_)
            | Self::Delete { .. }
            | Self::Increment { .. }
            | Self::Expire { .. } => None,
        }
    }

    /// The size of the largest value that it asks for, where that may be a large one.
    #[inline]
    pub fn room(&self) -> Option<u64> {
        match *self {
            Self::Get { room, .. } => room,
            Self::Fetch { room } => Some(room),
            _ => None,
        }
    }

    /// The flags that it stores.
    #[inline]
    pub fn flags(&self) -> Flags {
        match self {
            Self::Set { terms, .. }
            | Self::Fill { terms, .. }
            | Self::PutCopy(Replica { terms, .. }) => terms.flags,
            _ => Flags::NONE,
        }
    }

    /// The least that a node must be for this. One of an earlier level would drop a field that it
    /// does not know, and so get it wrong without saying so.
    #[inline]
    pub fn level(&self) -> Level {
        let own = match self {
            Self::GetAndDelete | Self::GetAndExpire { .. } => Level::OneTrip,
            Self::Expire { .. } | Self::Exists | Self::Set { keeps_ttl: true, .. } => Level::Full,
            _ if matches!(self.condition(), Condition::Unchanged(_)) => Level::Full,
            _ => Level::Basic,
        };
        own.max(self.flags().level())
    }

    /// When it applies.
    #[inline]
    pub fn condition(&self) -> &Condition {
        match self {
            Self::Set { condition, .. }
            | Self::Delete { condition }
            | Self::Expire { condition, .. }
            | Self::Increment { condition, .. } => condition,
            Self::Get { .. }
            | Self::Describe
            | Self::GetAndDelete
            | Self::GetAndExpire { .. }
            | Self::Exists
            | Self::MarkUsed
            | Self::AskToLoad { .. }
            | Self::GiveUpLoad { .. }
            | Self::Fetch { .. }
            | Self::DropCopy { .. }
            | Self::Fill { .. }
            | Self::PutCopy(_) => &Condition::Always,
        }
    }
}

/// When a write applies.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Condition {
    /// Always.
    #[default]
    Always,
    /// If the key has no value.
    Absent,
    /// If the key has a value.
    Present,
    /// If the key has no value, or a hash.
    NoString,
    /// If the key has a value that is no hash.
    AString,
    /// If the value has one of these tags.
    Matches(Vec<Tag>),
    /// If the entry has this [version](Entry::version).
    Unchanged(Order),
}

/// How much of the link a program knows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Level {
    /// That of version 0.1.
    #[default]
    Basic,
    /// Also flags, versions, changes of expiry and lists of keys.
    Full,
    /// Also what saves round trips: ordered batches, reads that write, and room for large values.
    OneTrip,
    /// Also the [kind](EntryKind) of an entry. To a router that does not, a hash is a miss.
    Hashes,
    /// Also the [rules](super::Rules) of groups.
    Rules,
}

impl Level {
    /// That of this version.
    pub const LATEST: Self = Self::Rules;

    /// The release that has it, for telling an operator what to upgrade.
    pub fn release(self) -> &'static str {
        match self {
            Self::Basic => "0.1",
            Self::Full => "0.2",
            Self::OneTrip | Self::Hashes => "0.3",
            Self::Rules => "0.4",
        }
    }
}

/// Which values count as numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Digits {
    /// Also ones such as `+5` and `007`.
    Loose,
    /// Only those that are written as a sum would be.
    Canonical,
}

/// What the bytes of a value stand for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum EntryKind {
    /// Themselves.
    #[default]
    String,
    /// The fields of a hash, in an encoding that only routers know.
    Hash,
}

/// What is kept with a value, and needed in order to read it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Flags {
    /// They mean nothing to the cache.
    pub bits: u32,
    /// The value only holds the place of one that some client is working out.
    pub is_placeholder: bool,
    /// A hash has no other flag.
    pub kind: EntryKind,
}

impl Flags {
    /// Those of most values.
    pub const NONE: Self = Self { bits: 0, is_placeholder: false, kind: EntryKind::String };
    /// Those of a hash.
    pub const HASH: Self = Self { kind: EntryKind::Hash, ..Self::NONE };

    /// Whether the value is a hash.
    #[inline]
    pub fn is_hash(self) -> bool {
        self.kind == EntryKind::Hash
    }

    /// The least that a program must be in order to keep them.
    #[inline]
    pub fn level(self) -> Level {
        match self {
            Self::NONE => Level::Basic,
            Self { kind: EntryKind::String, .. } => Level::Full,
            Self { kind: EntryKind::Hash, .. } => Level::Hashes,
        }
    }
}

impl From<u32> for Flags {
    fn from(bits: u32) -> Self {
        Self { bits, ..Self::NONE }
    }
}

/// How an entry is kept.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Terms {
    /// How long it is fresh, if not for ever.
    pub ttl: Option<Duration>,
    /// How long it is kept after that.
    pub grace: Duration,
    /// The memory that its group may take on the node, if that is limited.
    pub budget: Option<u64>,
    /// Its flags.
    pub flags: Flags,
}

/// What an entry holds.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Content {
    /// A value.
    Value(Bytes),
    /// The fact that the origin has no such key.
    Absence,
}

/// An entry on its way from the key's first owner to another.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Replica {
    /// What it holds.
    pub content: Content,
    /// Its tag.
    pub tag: Tag,
    /// As in [`Entry::version`].
    pub version: Order,
    /// The first owner's clock when it had this entry.
    pub order: Order,
    /// What is left of its terms.
    pub terms: Terms,
}

/// A fresh value, as a node has it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    /// Its bytes.
    pub value: Bytes,
    /// Its tag.
    pub tag: Tag,
    /// When it last changed: the order of its tag, unless its expiry has changed since.
    pub version: Order,
    /// How long it stays fresh, if it expires at all.
    pub ttl: Option<Duration>,
    /// Its flags.
    pub flags: Flags,
}

/// All that an [`Entry`] has, but the bytes of its value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Description {
    /// The size of the value in bytes.
    pub size: u64,
    /// As in [`Entry::tag`].
    pub tag: Tag,
    /// As in [`Entry::version`].
    pub version: Order,
    /// As in [`Entry::ttl`].
    pub ttl: Option<Duration>,
    /// As in [`Entry::flags`].
    pub flags: Flags,
}

impl From<&Entry> for Description {
    fn from(&Entry { ref value, tag, version, ttl, flags }: &Entry) -> Self {
        Self { size: value.len() as u64, tag, version, ttl, flags }
    }
}
