//! The requests that a door can make on one key, and the responses that it gets.

use super::members::{Members, OnMembers};
use super::update::{Draft, Update, Updated};
use ringcache_common::command::{Lookup, Write, Written};
use ringcache_common::error::Error;
use ringcache_common::link::{Condition, Description, Entry};
use std::time::Duration;

/// A command on one key. `T` is what the edit of an update returns.
pub enum Request<T = ()> {
    /// Reads a string. In a group with an origin, a miss is loaded from there.
    Get,
    /// Reads an entry of any kind, and asks no origin. A large collection comes with an empty
    /// value.
    GetAnyKind,
    /// Reads an entry of any kind with its whole value, even a large collection, and asks no
    /// origin.
    GetWhole,
    /// Runs a step on a collection.
    Members(Box<OnMembers>),
    /// Reads an entry's description, such as its kind, size and TTL. The value stays on the node.
    Describe,
    /// Changes the key if the condition holds.
    Write(Write, Condition),
    /// Reads a string, and atomically removes it or changes its expiry.
    GetAnd(AndThen),
    /// Changes the key atomically, in a way for which nodes have no op.
    Update(Update<T>),
    /// Reads a string as `Get` does, and runs the update only after a miss. A hit does not wait in
    /// the key's queue of updates.
    GetOr(Update<T>),
}

/// What [`Request::GetAnd`] does with the value that it reads.
#[derive(Clone, Copy, Debug)]
pub enum AndThen {
    /// Removes the value.
    Delete,
    /// Gives the value this TTL. With `None`, the value never expires.
    Expire(Option<Duration>),
}

/// The result of a [`Request`]. A write gets its response only after it has reached all owners of
/// its key.
#[derive(Debug, PartialEq)]
pub enum Response<T = ()> {
    /// Answers `Get`, `GetAnd`, and a `GetOr` that was a hit.
    Lookup(Lookup),
    /// Answers `GetAnyKind` and `GetWhole`.
    Entry(Option<Entry>),
    /// Answers `Members`.
    Members(Members),
    /// Answers `Describe`.
    Description(Option<Description>),
    /// Answers `Write`.
    Written(Written),
    /// Answers `Update`, and a `GetOr` that was a miss.
    Updated(Updated<T>),
}

impl<T: Send + 'static> Request<T> {
    /// Makes a request for an update that runs `edit`. See [`Update::new`] for the rules that
    /// `edit` must follow.
    pub fn update(edit: impl AsyncFnMut(&mut Draft) -> T + Send + 'static) -> Self {
        Self::Update(Update::new(edit))
    }
}

impl<T> Request<T> {
    /// Whether the request may change its key.
    #[inline]
    pub fn writes(&self) -> bool {
        match self {
            Self::Get | Self::GetAnyKind | Self::GetWhole | Self::Describe => false,
            Self::Members(members) => members.step.writes(),
            Self::Write(..) | Self::GetAnd(_) | Self::Update(_) | Self::GetOr(_) => true,
        }
    }
}

/// Accessors for callers that know which request they made. Each fails with [`Self::mismatch`] on
/// any other variant.
impl<T> Response<T> {
    /// The result of a `Get` or a `GetAnd`.
    #[inline]
    pub fn into_lookup(self) -> Result<Lookup, Error> {
        if let Self::Lookup(lookup) = self { Ok(lookup) } else { Err(Self::mismatch()) }
    }

    /// The result of a `GetAnyKind` or a `GetWhole`.
    pub fn into_entry(self) -> Result<Option<Entry>, Error> {
        if let Self::Entry(entry) = self { Ok(entry) } else { Err(Self::mismatch()) }
    }

    /// The result of a `Describe`.
    pub fn into_description(self) -> Result<Option<Description>, Error> {
        if let Self::Description(found) = self { Ok(found) } else { Err(Self::mismatch()) }
    }

    /// The result of a `Write`.
    #[inline]
    pub fn into_written(self) -> Result<Written, Error> {
        if let Self::Written(written) = self { Ok(written) } else { Err(Self::mismatch()) }
    }

    /// The result of an `Update`.
    pub fn into_updated(self) -> Result<Updated<T>, Error> {
        if let Self::Updated(updated) = self { Ok(updated) } else { Err(Self::mismatch()) }
    }

    /// The error for a response that does not suit the request, which would be a bug.
    pub fn mismatch() -> Error {
        Error::Unavailable("the router got the result of another kind of command".into())
    }
}
