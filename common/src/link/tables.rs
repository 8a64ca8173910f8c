//! The ops that read and edit a table on its node, so that the table need not travel. Each op
//! carries [encoded steps](crate::table::Step::encode_all).

use super::{Entry, EntryKind, Terms};
use crate::ids::{Tag, Timestamp};
use bytes::Bytes;
use std::num::NonZeroU64;

/// Runs steps on a table, and then undoes whatever they have changed. The outcome is that of a
/// plain read, with the steps' [results](crate::table::Results) in place of the value.
#[derive(Clone, Debug, PartialEq)]
pub struct Query {
    /// The kind that the entry must have.
    pub kind: EntryKind,
    /// The encoded steps.
    pub steps: Bytes,
    /// The most bytes of results that the reply may carry. With `None`, the limit is that of a
    /// plain read.
    pub reply_limit: Option<u32>,
    /// Whether the reader may store a value after a miss, so that a group with a `refill_window`
    /// must count the miss.
    pub counts_miss: bool,
}

/// Runs steps on a table and keeps their changes. If the key has no value, the steps run on an
/// empty table.
#[derive(Clone, Debug, PartialEq)]
pub struct Edit {
    /// The encoded steps.
    pub steps: Bytes,
    /// How to keep the entry. The flags in the terms give the kind that the entry must have.
    pub terms: Terms,
    /// Whether an existing table keeps its expiry. The TTL in `terms` then applies only if the edit
    /// creates the key.
    pub keeps_ttl: bool,
    /// The most bytes of results that the reply may carry. With `None`, the batch's limit applies.
    pub reply_limit: Option<u32>,
    /// The most bytes that the table may grow to, which is the router's `--max-value`.
    pub max_size: u32,
    /// What the router predicts the steps to find, if it has chosen the steps on that assumption.
    pub expects: Option<Expectation>,
    /// Whether the router may send the edit again when it cannot tell if the edit has run. That is
    /// safe only if a second run changes nothing more. This field is not sent to the node.
    pub is_repeatable: bool,
}

/// A router's prediction for an [`Edit`]. The node keeps the edit's changes only if the table
/// exists and the prediction is right.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Expectation {
    /// The [digest](crate::table::Results::digest) of the results that the steps must have. Another
    /// client's edit of other members leaves those results the same, and so does not make this edit
    /// fail.
    pub digest: NonZeroU64,
    /// The version that the entry must have, or 0 if any version will do.
    pub version: Timestamp,
}

/// The result of an [`Edit`] that has run.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Edited {
    /// The entry after the edit, with the steps' results in place of its value. The results are
    /// left out if the edit had an [`Expectation`], since the router knows them. If the edit has
    /// removed the table, the version is the timestamp of the removal.
    pub entry: Entry,
    /// The version that the edit found, or 0 if there was no table. If the edit has changed
    /// nothing, the entry still has this version.
    pub base: Timestamp,
    /// The packed size of the table in bytes, or 0 if the table is gone.
    pub size: u32,
}

/// An edit that has run on the key's primary, on its way to another owner.
#[derive(Clone, Debug, PartialEq)]
pub struct EditCopy {
    /// The encoded steps. A copy with no steps changes only the expiry, or checks that the
    /// receiver's table is at `version`.
    pub steps: Bytes,
    /// The version that the edit found on the primary, or 0 if the edit created the table. The
    /// steps apply to no other version.
    pub base: Timestamp,
    /// The tag that the edit has given the entry.
    pub tag: Tag,
    /// The version that the edit has given the entry.
    pub version: Timestamp,
    /// The entry's terms. The TTL in them is the time that is left.
    pub terms: Terms,
    /// The packed size of the table after the edit, in bytes. The receiver checks its own result
    /// against this.
    pub size: u32,
}
