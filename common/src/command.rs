//! What a client can ask of one key, and what it gets, with no protocol in either.
//!
//! A door turns a request into one of these, and the result into a reply. The router and a node
//! that is used alone share them.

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
        /// The value.
        value: Bytes,
        /// How long it lasts.
        ttl: Ttl,
        /// What to keep with it.
        flags: Flags,
    },
    /// Stores a value under a lease, unless the key has been written since the lease was granted.
    Fill {
        /// The value.
        value: Bytes,
        /// Without one, the group's TTL applies.
        ttl: Option<Duration>,
        /// What to keep with the value.
        flags: Flags,
        /// The lease.
        permit: Permit,
    },
    /// Removes the value.
    Delete,
    /// Adds to a signed decimal value, which starts from 0.
    Increment {
        /// What to add.
        by: i64,
        /// Which values count as numbers.
        digits: Digits,
        /// Applies only if this creates the key. Without one, the group's does.
        ttl: Option<Duration>,
    },
    /// Changes the expiry alone.
    Expire {
        /// `None` is for ever.
        ttl: Option<Duration>,
    },
}

/// How long a value that is being stored lasts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ttl {
    /// For its group's `ttl`, or for ever if that has none.
    OfGroup,
    /// This long.
    For(Duration),
    /// For ever.
    Unlimited,
    /// As long as the value that it replaces would have. With no such value, as its group says.
    Kept,
}

impl From<Option<Duration>> for Ttl {
    fn from(given: Option<Duration>) -> Self {
        given.map_or(Self::OfGroup, Self::For)
    }
}

impl Write {
    /// Stores `value`, with no flags.
    pub fn set(value: Bytes, ttl: Ttl) -> Self {
        Self::Set { value, ttl, flags: Flags::NONE }
    }

    /// The op's action. `terms` adds the group's settings to a TTL.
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
            Self::Expire { ttl } => {
                Action::Expire { terms: Terms { ttl, ..terms(ttl) }, condition }
            }
        }
    }
}

/// How a [`Write`] ended.
#[derive(Clone, Debug, PartialEq)]
pub enum Written {
    /// The value is stored, or has its new expiry.
    Stored {
        /// Its tag.
        tag: Tag,
        /// How long it lasts.
        ttl: Option<Duration>,
    },
    /// The key has no value now.
    Deleted {
        /// Whether it had one. A node of version 0.1 does not say.
        had_value: Option<bool>,
    },
    /// The counter is at `sum`.
    Counted {
        /// Its value.
        sum: i64,
        /// Its tag.
        tag: Tag,
        /// How long it lasts.
        ttl: Option<Duration>,
    },
    /// Nothing has changed, since the write needs a value and there is none.
    NoValue,
    /// Nothing has changed, since the condition does not hold.
    ConditionFailed,
    /// Nothing has changed, since the write needs a string and the value is a collection.
    WrongKind,
    /// Nothing has changed, since the value is no 64-bit decimal integer.
    NotANumber,
    /// Nothing has changed, since the sum would not be one.
    Overflow,
}

impl TryFrom<Outcome> for Written {
    type Error = Error;

    #[inline]
    fn try_from(outcome: Outcome) -> Result<Self, Error> {
        match outcome {
            Outcome::Stored { tag, ttl } | Outcome::Retimed { tag, ttl } => {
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
    /// Its bytes.
    pub bytes: Bytes,
    /// It has none if it was loaded from the origin, and could not be stored.
    pub tag: Option<Tag>,
    /// How long it stays fresh, if it expires at all. That is zero for a stale one.
    pub ttl: Option<Duration>,
    /// What was kept with it.
    pub flags: Flags,
}

/// How a read ended.
#[derive(Clone, Debug, PartialEq)]
pub enum Lookup {
    /// The cache had the value.
    Hit(Value),
    /// The origin gave it just now.
    Loaded(Value),
    /// The cache had it past its TTL, which the group allows.
    Stale(Value),
    /// The key has a collection, whose bytes are not for clients.
    WrongKind,
    /// There is none, and no origin to ask.
    Miss,
    /// The origin has no such key.
    NotAtOrigin {
        /// It said so earlier, and was not asked again.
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
    /// The answer where there is no origin, and so no use for expired values.
    #[inline(always)]
    pub fn without_origin(outcome: Outcome) -> Result<Self, Error> {
        match outcome {
            Outcome::Found(entry) => Ok(entry.into()),
            Outcome::Miss | Outcome::Expired { .. } | Outcome::KnownAbsent => Ok(Self::Miss),
            other => Err(unexpected(&other)),
        }
    }

    /// The value, wherever it came from.
    #[inline]
    pub fn into_value(self) -> Option<Value> {
        match self {
            Self::Hit(value) | Self::Loaded(value) | Self::Stale(value) => Some(value),
            Self::Miss | Self::WrongKind | Self::NotAtOrigin { .. } => None,
        }
    }
}

impl Outcome {
    /// What a read has found, for a caller that has no use for expired values.
    pub fn into_entry(self) -> Result<Option<Entry>, Error> {
        match self {
            Self::Found(entry) => Ok(Some(entry)),
            Self::Miss | Self::Expired { .. } | Self::KnownAbsent => Ok(None),
            other => Err(unexpected(&other)),
        }
    }

    /// The same for [`Action::Describe`], which an older node answers with the whole entry.
    pub fn into_description(self) -> Result<Option<Description>, Error> {
        match self {
            Self::Described(description) => Ok(Some(description)),
            other => Ok(other.into_entry()?.as_ref().map(Description::from)),
        }
    }
}

/// The error for an outcome that is no result of the command.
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
