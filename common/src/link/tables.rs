//! The ops that work on a table where it lies. Each carries [steps](crate::table::Step::encode_all).

use super::{Entry, EntryKind, Terms};
use crate::ids::{Tag, Timestamp};
use bytes::Bytes;
use std::num::NonZeroU64;

/// Runs steps, and takes back whatever they have changed. It is answered like a plain read, with the
/// steps' [results](crate::table::Results) in place of the value.
#[derive(Clone, Debug, PartialEq)]
pub struct Query {
    /// The kind that the entry must have.
    pub kind: EntryKind,
    /// The steps.
    pub steps: Bytes,
    /// The most bytes of results, where that is more than any read may bring.
    pub room: Option<u32>,
    /// As for a plain read.
    pub counts_miss: bool,
}

/// Runs steps on a table, or on an empty one if the key has no value.
#[derive(Clone, Debug, PartialEq)]
pub struct Edit {
    /// The steps.
    pub steps: Bytes,
    /// Its flags have the kind that the entry must have.
    pub terms: Terms,
    /// The TTL in `terms` applies only if this creates the key.
    pub keeps_ttl: bool,
    /// As in [`Query::room`].
    pub room: Option<u32>,
    /// The most bytes that the table may grow to, which is the router's `--max-value`.
    pub max_size: u32,
    /// For steps that a router has worked out from what it took the table to be.
    pub expects: Option<Expectation>,
    /// Running the steps twice leaves the table as running them once does. Only routers use this.
    pub is_repeatable: bool,
}

/// An edit with this applies only if the table is there, and is as the router took it to be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Expectation {
    /// The [digest](crate::table::Results::digest) of the steps' results. An edit of other members
    /// does not change those, so it does not make this edit fail.
    pub digest: NonZeroU64,
    /// The entry's version, or 0 if any will do.
    pub version: Timestamp,
}

/// How an [`Edit`] has left a table.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Edited {
    /// The entry, with the steps' results in place of its value. Those are left out if they were
    /// expected. If the table is gone, the version is the order of its removal.
    pub entry: Entry,
    /// The version that the edit found, or 0 if there was no table. If the edit has changed nothing,
    /// that is still its version.
    pub base: Timestamp,
    /// The size of the table in bytes, or 0 if it is gone.
    pub size: u32,
}

/// An edit on its way from the key's primary to another.
#[derive(Clone, Debug, PartialEq)]
pub struct EditCopy {
    /// The steps. With none, it changes only the expiry, or asks whether the copy is at `version`.
    pub steps: Bytes,
    /// As in [`Edited::base`]. The steps apply to no other version.
    pub base: Timestamp,
    /// The tag that the edit has given the entry.
    pub tag: Tag,
    /// The version that the edit has given the entry.
    pub version: Timestamp,
    /// What is left of the entry's terms.
    pub terms: Terms,
    /// As in [`Edited::size`].
    pub size: u32,
}
