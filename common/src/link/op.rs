//! Ops: the things that a router can ask a node to do to one key.
//!
//! A router must reserve memory before it receives a large value, so a node sends no value that is
//! larger than the router has allowed. That limit, in bytes, is called the *reply limit*. An op
//! that does not name a reply limit of its own has [its batch's](super::BatchHead::reply_limit). If
//! the value is larger, the node answers [`OverReplyLimit`](super::Outcome::OverReplyLimit), and
//! the router reserves the memory and asks again.

use super::{
    Content, Edit, EditCopy, EntryCopy, Flags, GroupName, Level, Lock, LockId, MAX_VALUE, Query,
    Terms,
};
use crate::ids::{Permit, Tag, Timestamp};
use crate::key::{Key, fingerprint};
use bytes::Bytes;
use std::time::Duration;

/// One operation on one key.
#[derive(Clone, Debug, PartialEq)]
pub struct Op {
    /// The key's group.
    pub group: GroupName,
    /// The key that the op acts on.
    pub key: Key,
    /// What to do with the key.
    pub action: Action,
    /// The lock that the op takes, releases or runs under, if any.
    pub lock: Option<LockId>,
}

impl Op {
    /// Creates an op that names no lock.
    #[inline]
    pub fn new(group: GroupName, key: Key, action: Action) -> Self {
        Self { group, key, action, lock: None }
    }

    /// Returns an op with another action on the same key, under the same lock.
    pub fn with(&self, action: Action) -> Self {
        Self { group: self.group.clone(), key: self.key.clone(), action, lock: self.lock }
    }

    /// Returns the [`fingerprint`] of the op's group and key.
    pub fn fingerprint(&self) -> u64 {
        fingerprint(&self.group.0, self.key.as_bytes())
    }

    /// Estimates how many bytes the op adds to a batch.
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
/// Wherever a wrong default would go unnoticed, a `match` on an action lists every variant and has
/// no wildcard. The compiler then shows whoever adds a variant each place that needs a decision.
#[derive(Clone, Debug, PartialEq)]
#[allow(missing_docs, reason = "each variant's line explains its fields")]
// With a tag of a whole word, moving the enum copies whole words, which is faster.
#[repr(u64)]
pub enum Action {
    /// Reads the value.
    ///
    /// - `reply_limit` is the size of the largest value that the reply may carry, in place of the batch's
    ///   limit. A value of up to [`LARGE_VALUE`](super::LARGE_VALUE) bytes is always sent.
    /// - `counts_miss` says that the reader may store a value after a miss, so a group with a
    ///   `refill_window` must count the miss.
    /// - `wants_whole` asks for the bytes of a large table too. Otherwise such a table comes with
    ///   an empty [value](super::Entry::value).
    Get { reply_limit: Option<u64>, counts_miss: bool, wants_whole: bool },
    /// Reads the entry's metadata and the size of its value, without the value. A node up to
    /// version 0.3 treats this as a plain read.
    Describe,
    /// Stores `value` under a new tag, if `condition` is met. With `keeps_ttl`, an existing value
    /// passes its expiry on, and the TTL in `terms` applies only if the key has no value.
    Set { value: Bytes, terms: Terms, keeps_ttl: bool, condition: Condition },
    /// Removes the value, if `condition` is met.
    Delete { condition: Condition },
    /// Adds `by` to a decimal value, if `condition` is met. The TTL in `terms` applies only if the
    /// increment creates the key.
    Increment { by: i64, digits: Digits, terms: Terms, condition: Condition },
    /// Gives the value the TTL in `terms`, if `condition` is met. The value keeps its tag and
    /// flags.
    ///
    /// With a `carried_version`, the op has run on the key's former primary and made that version
    /// there. The node then treats the op as a copy. This needs [`Condition::Unchanged`].
    Expire { terms: Terms, condition: Condition, carried_version: Option<Timestamp> },
    /// Reads the value and removes it. Nothing changes if the value is larger than the batch's
    /// reply limit.
    GetAndDelete,
    /// Reads the value and gives it the TTL in `terms`. Nothing changes if the value is larger than
    /// the batch's reply limit.
    GetAndExpire { terms: Terms },
    /// Asks whether the key has a value. This counts neither as a read nor as a use of the entry.
    Exists,
    /// Makes the entry the most recently used.
    MarkUsed,
    /// Reads some members of a table.
    Query(Query),
    /// Changes some members of a table.
    Edit(Edit),

    /// Locks the key against other ops, and reads the entry.
    Lock(Lock),
    /// Restarts the term of the op's lock, if the key still has that lock.
    Renew,
    /// Releases the op's lock without a write.
    Release,

    /// Reads a fresh value. If the key has none, asks for a permit to load one, which lasts for
    /// `term`.
    AskToLoad { term: Duration },
    /// Stores what was loaded, unless `permit` has run out or a write has cancelled it.
    Fill { permit: Permit, content: Content, terms: Terms },
    /// Hands `permit` back unused, so that another caller may load the key.
    GiveUpLoad { permit: Permit },

    /// Reads the entry in order to copy it to another owner. `reply_limit` is the size of the
    /// largest value that the reply may carry.
    Fetch { reply_limit: u64 },
    /// Stores a copy of an entry, unless the node knows of a later write or removal of the key.
    PutCopy(EntryCopy),
    /// Applies an edit that has run on the primary to this node's copy of the table.
    EditCopy(EditCopy),
    /// Removes this node's copy, because the key had no value on the primary at `timestamp`. An
    /// entry with a later version stays.
    DropCopy { timestamp: Timestamp },
}

impl Action {
    /// A plain read, with no options.
    pub const GET: Self = Self::Get { reply_limit: None, counts_miss: false, wants_whole: false };

    /// Returns the bytes that the action carries: the value that it stores, or the encoded steps
    /// that it runs. Returns `None` if the action carries neither.
    #[inline]
    pub fn value(&self) -> Option<&Bytes> {
        match self {
            Self::Set { value, .. }
            | Self::Query(Query { steps: value, .. })
            | Self::Edit(Edit { steps: value, .. })
            | Self::EditCopy(EditCopy { steps: value, .. })
            | Self::Fill { content: Content::Value(value), .. }
            | Self::PutCopy(EntryCopy { content: Content::Value(value), .. }) => Some(value),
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

    /// Returns the same bytes as [`Self::value`], so that the caller can replace them.
    #[inline]
    pub fn value_mut(&mut self) -> Option<&mut Bytes> {
        match self {
            Self::Set { value, .. }
            | Self::Query(Query { steps: value, .. })
            | Self::Edit(Edit { steps: value, .. })
            | Self::EditCopy(EditCopy { steps: value, .. })
            | Self::Fill { content: Content::Value(value), .. }
            | Self::PutCopy(EntryCopy { content: Content::Value(value), .. }) => Some(value),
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

    /// Returns the size of the largest value or results that the reply to this action may carry, or
    /// `None` if the action names no such size of its own.
    #[inline]
    pub fn reply_limit(&self) -> Option<u64> {
        match *self {
            Self::Get { reply_limit, .. } => reply_limit,
            Self::Query(Query { reply_limit, .. }) | Self::Edit(Edit { reply_limit, .. }) => {
                reply_limit.map(u64::from)
            }
            Self::Fetch { reply_limit } => Some(reply_limit),
            _ => None,
        }
    }

    /// Returns whether to send the action again after a node has said that the reply needs `size`
    /// bytes. That is pointless if the action cannot raise its reply limit, if it has asked for
    /// that much already, or if no real reply could be so large.
    pub fn can_raise_reply_limit(&self, size: u64) -> bool {
        let can_ask = self.is_a_read() || matches!(self, Self::Edit(_));
        can_ask && Some(size) > self.reply_limit() && size <= 2 * MAX_VALUE
    }

    /// Lets the reply carry a value of `size` bytes, after the node has answered
    /// [`OverReplyLimit`](super::Outcome::OverReplyLimit). Does nothing unless the action is a `Get`, a
    /// `Query` or an `Edit`.
    pub fn raise_reply_limit(&mut self, size: u64) {
        match self {
            Self::Get { reply_limit, .. } => *reply_limit = Some(size),
            Self::Query(Query { reply_limit, .. }) | Self::Edit(Edit { reply_limit, .. }) => {
                *reply_limit = Some(size.try_into().unwrap_or(u32::MAX));
            }
            _ => {}
        }
    }

    /// Returns whether the action is a `Get` or a `Query`, the reads that bring a client a value
    /// and change nothing.
    #[inline]
    pub fn is_a_read(&self) -> bool {
        matches!(self, Self::Get { .. } | Self::Query(_))
    }

    /// Sets [`Terms::is_a_repeat`] on a `Set` or an `Edit`, to tell the node that the write may
    /// have run once already. Does nothing to other actions.
    pub fn mark_as_a_repeat(&mut self) {
        if let Self::Set { terms, .. } | Self::Edit(Edit { terms, .. }) = self {
            terms.is_a_repeat = true;
        }
    }

    /// Returns whether the action is a *copy*, which brings the result of a write on the key's
    /// primary to another owner.
    #[inline]
    pub fn is_a_copy(&self) -> bool {
        matches!(self, Self::PutCopy(_) | Self::EditCopy(_) | Self::DropCopy { .. })
    }

    /// Returns whether the action is the copy of an edit that created its table. Like the copy of a
    /// whole value, such a copy does not need the receiver to have any earlier version.
    pub fn makes_a_table(&self) -> bool {
        matches!(self, Self::EditCopy(edit) if edit.base == Timestamp::default())
    }

    /// Returns when the copied write ran on the primary, or `None` if the action is not a copy.
    pub fn version_of_copy(&self) -> Option<Timestamp> {
        match *self {
            Self::PutCopy(EntryCopy { version, .. }) | Self::EditCopy(EditCopy { version, .. }) => {
                Some(version)
            }
            Self::DropCopy { timestamp } => Some(timestamp),
            _ => None,
        }
    }

    /// Returns the terms of the entry that a copy stores, or `None` if the action is not a copy
    /// that stores an entry.
    pub fn terms_of_copy(&self) -> Option<&Terms> {
        match self {
            Self::PutCopy(EntryCopy { terms, .. }) | Self::EditCopy(EditCopy { terms, .. }) => {
                Some(terms)
            }
            _ => None,
        }
    }

    /// Returns the flags that the action stores, or [`Flags::NONE`] if it stores none.
    #[inline]
    pub fn flags(&self) -> Flags {
        match self {
            Self::Set { terms, .. }
            | Self::Fill { terms, .. }
            | Self::Edit(Edit { terms, .. })
            | Self::EditCopy(EditCopy { terms, .. })
            | Self::PutCopy(EntryCopy { terms, .. }) => terms.flags,
            _ => Flags::NONE,
        }
    }

    /// Returns the lowest protocol level of a node that may be sent this action. A node of a lower
    /// level would drop the fields that it does not know, and could silently do the wrong thing.
    #[inline]
    pub fn level(&self) -> Level {
        let level_of_action = match self {
            Self::Query(_)
            | Self::Edit(_)
            | Self::EditCopy(_)
            | Self::Lock(_)
            | Self::Renew
            | Self::Release => Level::Tables,
            Self::GetAndDelete | Self::GetAndExpire { .. } => Level::OrderedBatches,
            Self::Expire { .. } | Self::Exists | Self::Set { keeps_ttl: true, .. } => Level::Full,
            _ if matches!(self.condition(), Condition::Unchanged(_)) => Level::Full,
            _ => Level::Basic,
        };
        level_of_action.max(self.flags().level())
    }

    /// Returns the condition under which the action applies. It is [`Condition::Always`] for an
    /// action that cannot have one.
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

/// What must be true of a key for a write to apply. An expired value counts as no value.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Condition {
    /// The write always applies.
    #[default]
    Always,
    /// The key must have no value.
    Absent,
    /// The key must have a value, of any kind.
    Present,
    /// The key must have either no value or a collection.
    NoString,
    /// The key must have a string.
    AString,
    /// The value must have one of these tags.
    Matches(Vec<Tag>),
    /// The entry must have this [version](super::Entry::version).
    Unchanged(Timestamp),
}

/// Which spellings of a stored value an increment accepts as a number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Digits {
    /// A plus sign and leading zeros are accepted, as in `+5` and `007`.
    Loose,
    /// A number must be written as an increment would write it, with no plus sign or leading zero.
    Canonical,
}
