//! What can be done to one key.

use super::{DEFAULT_GROUP, Edit, EditCopy, Flags, Lock, LockId, MAX_VALUE, Query};
use crate::ids::{Permit, Tag, Timestamp};
use crate::key::{Key, fingerprint};
use crate::text::printable;
use bytes::Bytes;
use std::cmp::Ordering;
use std::hash::{Hash, Hasher};
use std::time::Duration;

/// A group, as nodes know it. The group `default` has the empty name, which costs nothing to send.
#[derive(Clone, Debug, Default, Eq)]
pub struct GroupName(pub Bytes);

/// Comparing two empty slices in the usual way is slow: the processor takes their dangling pointers
/// for a fault.
impl Ord for GroupName {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        match self.0.is_empty() || other.0.is_empty() {
            true => self.0.len().cmp(&other.0.len()),
            false => self.0.cmp(&other.0),
        }
    }
}

impl PartialOrd for GroupName {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for GroupName {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Hash for GroupName {
    #[inline]
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.hash(state);
    }
}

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
    /// The hold that the op takes, ends, or runs under.
    pub lock: Option<LockId>,
}

impl Op {
    /// An op under no hold.
    #[inline]
    pub fn new(group: GroupName, key: Key, action: Action) -> Self {
        Self { group, key, action, lock: None }
    }

    /// Another op on the same key, under the same hold.
    pub fn with(&self, action: Action) -> Self {
        Self { group: self.group.clone(), key: self.key.clone(), action, lock: self.lock }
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
    /// A large table stays on the node unless the reader `wants_whole` tables: see [`Entry::value`].
    Get { room: Option<u64>, counts_miss: bool, wants_whole: bool },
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
    /// Reads some members of a table.
    Query(Query),
    /// Changes some members of a table.
    Edit(Edit),

    /// Keeps other ops off the key, and reads the entry.
    Lock(Lock),
    /// Begins the term of a hold anew, if the key still has that hold.
    Renew,
    /// Ends a hold with no write.
    Release,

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
    /// Changes a copy of a table as the primary has changed its own.
    EditCopy(EditCopy),
    /// Removes a copy as of `timestamp`, unless the node knows of something later.
    DropCopy { timestamp: Timestamp },
}

impl Action {
    /// A plain read.
    pub const GET: Self = Self::Get { room: None, counts_miss: false, wants_whole: false };

    /// The value that it stores, or the steps that it runs.
    #[inline]
    pub fn value(&self) -> Option<&Bytes> {
        match self {
            Self::Set { value, .. }
            | Self::Query(Query { steps: value, .. })
            | Self::Edit(Edit { steps: value, .. })
            | Self::EditCopy(EditCopy { steps: value, .. })
            | Self::Fill { content: Content::Value(value), .. }
            | Self::PutCopy(Replica { content: Content::Value(value), .. }) => Some(value),
            Self::Get { .. }
            | Self::Describe
            | Self::GetAndDelete
            | Self::GetAndExpire { .. }
            | Self::Exists
            | Self::MarkUsed
            | Self::Lock(_)
            | Self::Renew
            | Self::Release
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
            | Self::Query(Query { steps: value, .. })
            | Self::Edit(Edit { steps: value, .. })
            | Self::EditCopy(EditCopy { steps: value, .. })
            | Self::Fill { content: Content::Value(value), .. }
            | Self::PutCopy(Replica { content: Content::Value(value), .. }) => Some(value),
            Self::Get { .. }
            | Self::Describe
            | Self::GetAndDelete
            | Self::GetAndExpire { .. }
            | Self::Exists
            | Self::MarkUsed
            | Self::Lock(_)
            | Self::Renew
            | Self::Release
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
            Self::Query(Query { room, .. }) | Self::Edit(Edit { room, .. }) => room.map(u64::from),
            Self::Fetch { room } => Some(room),
            _ => None,
        }
    }

    /// Whether it makes sense to ask for a value of `size` bytes, which a node has said it has.
    pub fn can_use_room(&self, size: u64) -> bool {
        let can_ask = self.is_a_read() || matches!(self, Self::Edit(_));
        can_ask && Some(size) > self.room() && size <= 2 * MAX_VALUE
    }

    /// Has it ask for a value of `size` bytes, after [`Outcome::NeedsRoom`](super::Outcome::NeedsRoom).
    pub fn ask_for_room(&mut self, size: u64) {
        match self {
            Self::Get { room, .. } => *room = Some(size),
            Self::Query(Query { room, .. }) | Self::Edit(Edit { room, .. }) => {
                *room = Some(size.try_into().unwrap_or(u32::MAX));
            }
            _ => {}
        }
    }

    /// Whether it is a read that brings a value.
    #[inline]
    pub fn is_a_read(&self) -> bool {
        matches!(self, Self::Get { .. } | Self::Query(_))
    }

    /// Says that it may have run once already.
    pub fn mark_as_a_repeat(&mut self) {
        if let Self::Set { terms, .. } | Self::Edit(Edit { terms, .. }) = self {
            terms.is_a_repeat = true;
        }
    }

    /// Whether it brings the result of the key's primary to another.
    #[inline]
    pub fn is_a_copy(&self) -> bool {
        matches!(self, Self::PutCopy(_) | Self::EditCopy(_) | Self::DropCopy { .. })
    }

    /// Whether it is the copy of the edit that made its table. Like a whole value, that needs no
    /// version before it.
    pub fn makes_a_table(&self) -> bool {
        matches!(self, Self::EditCopy(edit) if edit.base == Timestamp::default())
    }

    /// When the write that it is the copy of ran on the primary.
    pub fn version_of_copy(&self) -> Option<Timestamp> {
        match *self {
            Self::PutCopy(Replica { version, .. }) | Self::EditCopy(EditCopy { version, .. }) => {
                Some(version)
            }
            Self::DropCopy { timestamp } => Some(timestamp),
            _ => None,
        }
    }

    /// The terms of the entry that it stores, if it is a copy.
    pub fn terms_of_copy(&self) -> Option<&Terms> {
        match self {
            Self::PutCopy(Replica { terms, .. }) | Self::EditCopy(EditCopy { terms, .. }) => {
                Some(terms)
            }
            _ => None,
        }
    }

    /// The flags that it stores.
    #[inline]
    pub fn flags(&self) -> Flags {
        match self {
            Self::Set { terms, .. }
            | Self::Fill { terms, .. }
            | Self::Edit(Edit { terms, .. })
            | Self::EditCopy(EditCopy { terms, .. })
            | Self::PutCopy(Replica { terms, .. }) => terms.flags,
            _ => Flags::NONE,
        }
    }

    /// The least that a node must be for this. One of an earlier level would drop a field that it
    /// does not know, and so get it wrong without saying so.
    #[inline]
    pub fn level(&self) -> Level {
        let own = match self {
            Self::Query(_)
            | Self::Edit(_)
            | Self::EditCopy(_)
            | Self::Lock(_)
            | Self::Renew
            | Self::Release => Level::Tables,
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
            | Self::Lock(_)
            | Self::Renew
            | Self::Release
            | Self::AskToLoad { .. }
            | Self::GiveUpLoad { .. }
            | Self::Fetch { .. }
            | Self::DropCopy { .. }
            | Self::Fill { .. }
            | Self::Query(_)
            | Self::Edit(_)
            | Self::EditCopy(_)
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
    /// If the key has no value, or a collection.
    NoString,
    /// If the key has a string.
    AString,
    /// If the value has one of these tags.
    Matches(Vec<Tag>),
    /// If the entry has this [version](Entry::version).
    Unchanged(Timestamp),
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
    /// Also the [kind](super::EntryKind) of an entry. To a router that does not, a hash is a miss.
    Hashes,
    /// Also sets, sorted sets, edits of tables in place, holds, and the [rules](super::Rules) of groups.
    Tables,
}

impl Level {
    /// That of this version.
    pub const LATEST: Self = Self::Tables;

    /// The release that has it, for telling an operator what to upgrade.
    pub fn release(self) -> &'static str {
        match self {
            Self::Basic => "0.1",
            Self::Full => "0.2",
            Self::OneTrip | Self::Hashes => "0.3",
            Self::Tables => "0.4",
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
    /// The write may have run once already, so a `refill_window` cannot tell which miss it answers.
    pub is_a_repeat: bool,
}

/// What an entry holds.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Content {
    /// A value.
    Value(Bytes),
    /// The fact that the origin has no such key.
    Absence,
}

/// An entry on its way from the key's primary to another.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Replica {
    /// What it holds.
    pub content: Content,
    /// Its tag.
    pub tag: Tag,
    /// As in [`Entry::version`].
    pub version: Timestamp,
    /// The primary's clock when it had this entry.
    pub timestamp: Timestamp,
    /// What is left of its terms.
    pub terms: Terms,
}

/// A fresh value, as a node has it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    /// Its bytes. They are empty for a table that has stayed on the node, as no table's bytes are.
    pub value: Bytes,
    /// Its tag.
    pub tag: Tag,
    /// When it last changed: the order of its tag, unless its expiry has changed since.
    pub version: Timestamp,
    /// How long it stays fresh, if it expires at all.
    pub ttl: Option<Duration>,
    /// Its flags.
    pub flags: Flags,
}

/// All that an [`Entry`] has, but the bytes of its value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Description {
    /// The size of the value in bytes. For a table that has an index, the size of its memory.
    pub size: u64,
    /// As in [`Entry::tag`].
    pub tag: Tag,
    /// As in [`Entry::version`].
    pub version: Timestamp,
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
