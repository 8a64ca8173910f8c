//! The context in which an op runs: who sent it, when, and which entry its key has.

use super::LiveEntry;
use super::meta::Via;
use crate::clock::Now;
use ringcache_common::link::{Action, Condition, LARGE_VALUE, Level, Op};
use ringcache_common::lru::ListId;

/// What the store needs to know about the sender of an op.
#[derive(Clone, Copy)]
pub struct Caller {
    /// Whether the sender is a router, or a client that talks to the node directly.
    pub via: Via,
    /// The sender's protocol level, which limits the outcomes and the kinds of entry that it
    /// understands.
    pub level: Level,
    /// The size in bytes of the largest value that the outcome may carry, unless the op names a
    /// limit of its own.
    pub reply_limit: u64,
}

/// An op that is running, with its caller and the entry under its key.
#[derive(Clone, Copy)]
pub(super) struct OpContext<'a> {
    pub op: &'a Op,
    /// See [`Caller::via`].
    pub via: Via,
    /// See [`Caller::level`].
    pub level: Level,
    /// See [`Caller::reply_limit`].
    pub reply_limit: u64,
    pub now: Now,
    /// The LRU list of the op's group.
    pub list: ListId,
    /// The key's entry when the op began. It may have expired and be in its grace period, or be an
    /// absence, which records that the origin has no such key.
    pub found: Option<LiveEntry>,
}

impl OpContext<'_> {
    /// Returns the key's entry, unless it is a kind of collection that the caller's protocol level
    /// does not know. Such a caller would mistake the collection for a string.
    pub fn visible_entry(&self) -> Option<LiveEntry> {
        self.found.filter(|found| self.level >= found.meta.flags.kind.level())
    }

    /// Returns the key's entry if the caller can see it, it has not expired, and it is not an
    /// absence. `None` means that the key has no value, as far as a client can tell.
    pub fn fresh_value(&self) -> Option<LiveEntry> {
        self.visible_entry().filter(|found| found.meta.is_fresh_value(self.now.ms))
    }

    /// Returns whether the key has a fresh value that is a collection.
    pub fn has_collection(&self) -> bool {
        self.fresh_value().is_some_and(|found| found.meta.flags.is_collection())
    }

    /// Returns whether a read should leave the bytes of a large table out of its outcome. A router
    /// that can send steps to the node does not need the whole table, unless it asks for it.
    pub fn omits_large_tables(&self) -> bool {
        let wants_whole =
            matches!(self.op.action, Action::Get { wants_whole: true, .. } | Action::Fetch { .. });
        self.level >= Level::Tables && !wants_whole
    }

    /// Returns whether the key's value satisfies the `condition` of a write.
    pub fn meets(&self, condition: &Condition) -> bool {
        match condition {
            Condition::Always => true,
            Condition::Absent => self.fresh_value().is_none(),
            Condition::Unchanged(version) => {
                self.fresh_value().is_some_and(|found| found.meta.version == *version)
            }
            Condition::Present => self.fresh_value().is_some(),
            Condition::NoString => self.fresh_value().is_none() || self.has_collection(),
            Condition::AString => self.fresh_value().is_some() && !self.has_collection(),
            Condition::Matches(tags) => {
                self.fresh_value().is_some_and(|found| tags.contains(&found.meta.tag))
            }
        }
    }
}

/// Raises a limit on the size of a reply's value to at least [`LARGE_VALUE`] bytes. A read may
/// always return a value of that size, without the router first reserving memory in its budget.
pub fn at_least_large(reply_limit: u64) -> u64 {
    reply_limit.max(LARGE_VALUE as u64)
}
