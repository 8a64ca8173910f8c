//! What a client can ask of one key, and the results, independent of any protocol.
//!
//! A door turns a client's write into a [`Write`], and turns a [`Written`] or a [`Lookup`] into its
//! reply. The router uses these types, and so does a node that serves clients without a router.

use crate::error::Error;
use crate::ids::{Permit, Tag};
use crate::link::{
    Action, Condition, Content, Description, Digits, Edited, Entry, EntryKind, Flags, Outcome,
    Terms,
};
use bytes::Bytes;
use std::time::Duration;

/// A change to a key.
#[derive(Clone, Debug, PartialEq)]
pub enum Write {
    /// Stores a value.
    Set {
        /// The value to store.
        value: Bytes,
        /// How long the value stays fresh.
        ttl: Ttl,
        /// The flags to store with the value.
        flags: Flags,
    },
    /// Stores a value under a lease, unless the key has been written since the lease was granted.
    Fill {
        /// The value to store.
        value: Bytes,
        /// How long the value stays fresh. With `None`, the group's TTL applies.
        ttl: Option<Duration>,
        /// The flags to store with the value.
        flags: Flags,
        /// The lease that the client was granted when its read missed.
        permit: Permit,
    },
    /// Removes the value.
    Delete,
    /// Adds to a value that is a signed decimal integer. A missing key counts as 0.
    Increment {
        /// The amount to add, which may be negative.
        by: i64,
        /// Which spellings of the stored value count as a number.
        digits: Digits,
        /// The TTL to use if the increment creates the key. With `None`, the group's TTL applies.
        ttl: Option<Duration>,
    },
    /// Changes when the value expires, and nothing else.
    Expire {
        /// The new TTL. With `None`, the value never expires.
        ttl: Option<Duration>,
    },
}

/// How long a value that is being stored stays fresh.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ttl {
    /// The group's `ttl` applies. If the group has none, the value never expires.
    OfGroup,
    /// The value expires after this time.
    For(Duration),
    /// The value never expires, even if the group has a `ttl`.
    Unlimited,
    /// The value inherits the expiry of the value that it replaces. If the key has no value, the
    /// group's `ttl` applies.
    Kept,
}

impl From<Option<Duration>> for Ttl {
    fn from(given: Option<Duration>) -> Self {
        given.map_or(Self::OfGroup, Self::For)
    }
}

impl Write {
    /// Returns a write that stores `value` with no flags.
    pub fn set(value: Bytes, ttl: Ttl) -> Self {
        Self::Set { value, ttl, flags: Flags::NONE }
    }

    /// Converts the write into the action of an op, which applies only if `condition` is met. A
    /// fill ignores `condition`, since its permit decides.
    ///
    /// `terms` is given the TTL that the client asked for, if any, and returns the terms that
    /// follow from that TTL and the group's settings.
    #[inline(always)]
    pub fn into_action(
        self,
        condition: Condition,
        terms: impl FnOnce(Option<Duration>) -> Terms,
    ) -> Action {
        match self {
            Self::Set { value, ttl, flags } => {
                let terms = match ttl {
                    Ttl::OfGroup | Ttl::Kept => terms(None),
                    Ttl::For(ttl) => terms(Some(ttl)),
                    Ttl::Unlimited => Terms { ttl: None, ..terms(None) },
                };
                Action::Set {
                    value,
                    terms: Terms { flags, ..terms },
                    keeps_ttl: ttl == Ttl::Kept,
                    condition,
                }
            }
            Self::Fill { value, ttl, flags, permit } => Action::Fill {
                permit,
                content: Content::Value(value),
                terms: Terms { flags, ..terms(ttl) },
            },
            Self::Delete => Action::Delete { condition },
            Self::Increment { by, digits, ttl } => {
                Action::Increment { by, digits, terms: terms(ttl), condition }
            }
            Self::Expire { ttl } => Action::Expire {
                terms: Terms { ttl, ..terms(ttl) },
                condition,
                carried_version: None,
            },
        }
    }
}

/// How a [`Write`] ended.
#[derive(Clone, Debug, PartialEq)]
pub enum Written {
    /// The value is stored, or has its new expiry.
    Stored {
        /// The value's tag.
        tag: Tag,
        /// How long the value stays fresh, or `None` if it never expires.
        ttl: Option<Duration>,
    },
    /// The key has no value after the write.
    Deleted {
        /// Whether the key had a value before. It is `None` if the node is of version 0.1, which
        /// does not say.
        had_value: Option<bool>,
    },
    /// The increment has run.
    Counted {
        /// The counter's new value.
        sum: i64,
        /// The tag of the new value.
        tag: Tag,
        /// How long the counter stays fresh, or `None` if it never expires.
        ttl: Option<Duration>,
    },
    /// Nothing has changed, since the write needs a value and there is none.
    NoValue,
    /// Nothing has changed, since the condition is not met, or a fill's lease was cancelled.
    ConditionFailed,
    /// Nothing has changed, since the write needs a string and the value is a collection.
    WrongKind,
    /// Nothing has changed, since the value is not a 64-bit decimal integer.
    NotANumber,
    /// Nothing has changed, since the sum would not fit in a signed 64-bit integer.
    Overflow,
}

impl TryFrom<Outcome> for Written {
    type Error = Error;

    #[inline]
    fn try_from(outcome: Outcome) -> Result<Self, Error> {
        match outcome {
            Outcome::Stored { tag, ttl } | Outcome::ExpiryChanged { tag, ttl, .. } => {
                Ok(Self::Stored { tag, ttl })
            }
            Outcome::Edited(Edited { entry: Entry { tag, ttl, .. }, .. }) => {
                Ok(Self::Stored { tag, ttl })
            }
            Outcome::Removed { had_value, .. } => Ok(Self::Deleted { had_value }),
            Outcome::NoValue { .. } => Ok(Self::NoValue),
            Outcome::Counted { sum, tag, ttl, .. } => Ok(Self::Counted { sum, tag, ttl }),
            Outcome::ConditionFailed | Outcome::Changed(_) => Ok(Self::ConditionFailed),
            Outcome::WrongKind => Ok(Self::WrongKind),
            Outcome::NotANumber => Ok(Self::NotANumber),
            Outcome::Overflow => Ok(Self::Overflow),
            other => Err(unexpected(&other)),
        }
    }
}

/// A string that was read.
#[derive(Clone, Debug, PartialEq)]
pub struct Value {
    /// The bytes of the value.
    pub bytes: Bytes,
    /// The value's tag, or `None` if the value was loaded from the origin and could not be stored.
    pub tag: Option<Tag>,
    /// How long the value stays fresh, or `None` if it never expires. It is zero for a stale value.
    pub ttl: Option<Duration>,
    /// The flags that were stored with the value.
    pub flags: Flags,
}

/// How a read ended.
#[derive(Clone, Debug, PartialEq)]
pub enum Lookup {
    /// The cache had the value.
    Hit(Value),
    /// The cache lacked the value, and the origin has just supplied it.
    Loaded(Value),
    /// The cache had an expired value, which the group's settings allow to be served.
    Stale(Value),
    /// The key has a collection, which a client cannot read as a string.
    WrongKind,
    /// The key has no value, and there is no origin to ask.
    Miss,
    /// The origin has no such key.
    NotAtOrigin {
        /// Whether the cache remembered this from an earlier load, so that the origin was not
        /// asked.
        was_cached: bool,
    },
}

impl From<Entry> for Lookup {
    #[inline]
    fn from(Entry { value, tag, ttl, flags, .. }: Entry) -> Self {
        match flags.kind {
            EntryKind::String => Self::Hit(Value { bytes: value, tag: Some(tag), ttl, flags }),
            _ => Self::WrongKind,
        }
    }
}

impl Lookup {
    /// Converts the outcome of a read in a group with no origin, where an expired value is a miss.
    /// Fails if the outcome is not the result of a read.
    #[inline(always)]
    pub fn without_origin(outcome: Outcome) -> Result<Self, Error> {
        match outcome {
            Outcome::Found(entry) => Ok(entry.into()),
            Outcome::Miss | Outcome::Expired { .. } | Outcome::KnownAbsent => Ok(Self::Miss),
            other => Err(unexpected(&other)),
        }
    }

    /// Returns the value, whether it was cached, loaded or stale, or `None` if the read found no
    /// string.
    #[inline]
    pub fn into_value(self) -> Option<Value> {
        match self {
            Self::Hit(value) | Self::Loaded(value) | Self::Stale(value) => Some(value),
            Self::Miss | Self::WrongKind | Self::NotAtOrigin { .. } => None,
        }
    }
}

impl Outcome {
    /// Returns the entry that a read has found, or `None` if the key has no fresh value. Fails if
    /// the outcome is not the result of a read.
    pub fn into_entry(self) -> Result<Option<Entry>, Error> {
        match self {
            Self::Found(entry) => Ok(Some(entry)),
            Self::Miss | Self::Expired { .. } | Self::KnownAbsent => Ok(None),
            other => Err(unexpected(&other)),
        }
    }

    /// Returns what an [`Action::Describe`] has found, or `None` if the key has no fresh value. An
    /// outcome with the whole entry is accepted too. Fails for any other outcome.
    pub fn into_description(self) -> Result<Option<Description>, Error> {
        match self {
            Self::Described(description) => Ok(Some(description)),
            other => Ok(other.into_entry()?.as_ref().map(Description::from)),
        }
    }
}

/// Returns the error for an outcome that the caller cannot use as a result. That is
/// [`Error::TooLarge`] if the op was over a limit, and otherwise [`Error::Unavailable`].
pub fn unexpected(outcome: &Outcome) -> Error {
    match *outcome {
        Outcome::OverMaxValue { limit } => {
            Error::too_large("the node's or the router's --max-value", limit)
        }
        Outcome::OverResults { limit } => {
            Error::too_large("the node's --max-value, for the members of one reply", limit)
        }
        Outcome::OverCapacity { limit } => Error::too_large(
            "the node's --capacity or the group's capacity, for key, value and overhead",
            limit,
        ),
        Outcome::OverIndexShare { limit } => Error::too_large(
            "the share of a node's memory that the group's indexes may take",
            limit,
        ),
        _ => Error::Unavailable("the node cannot run this operation".into()),
    }
}
