//! Outcomes: a node's answers to ops.

use super::{Description, Edited, Entry, Flags, LockGrant};
use crate::ids::{Permit, Tag, Timestamp};
use bytes::Bytes;
use std::time::Duration;

/// How an op ended.
#[derive(Clone, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "each variant's line explains its fields")]
pub enum Outcome {
    /// A read found this fresh entry.
    Found(Entry),
    /// An [`Action::Describe`](super::Action::Describe) found an entry with this metadata.
    Described(Description),
    /// A read found a value that expired `ago`, and that is still kept for its grace period.
    Expired { value: Bytes, tag: Tag, flags: Flags, ago: Duration },
    /// A read found nothing.
    Miss,
    /// A read found a fresh record that the origin has no such key.
    KnownAbsent,
    /// The value or the steps' results are larger than the reply may carry, and nothing has
    /// changed. The router may reserve `size` bytes and send the op again.
    OverReplyLimit { size: u64 },

    /// The value is stored under `tag`, and stays fresh for `ttl`.
    Stored { tag: Tag, ttl: Option<Duration> },
    /// The increment has run, and the counter's new value is `sum`.
    Counted { sum: i64, tag: Tag, ttl: Option<Duration>, flags: Flags },
    /// The value has its new expiry, and a new `version`. A node before version 0.4 does not say
    /// which.
    ExpiryChanged { tag: Tag, ttl: Option<Duration>, version: Option<Timestamp> },
    /// The key has no value as of `timestamp`. `had_value` says whether the key had a value before,
    /// and is `None` at the basic protocol level.
    Removed { timestamp: Timestamp, had_value: Option<bool> },
    /// The key had `entry`, which was read and then removed at `timestamp`.
    Taken { entry: Entry, timestamp: Timestamp },
    /// The steps of an edit have run, or a collection has its new expiry.
    Edited(Edited),
    /// Nothing was written, because the entry is not the version that the op expected. This is the
    /// current entry, from which an update can start over. For an edit, the steps' true results are
    /// in place of the value.
    Changed(Entry),
    /// The op needs a value, and the key has none. `timestamp` is set if the key has no expired
    /// entry either, so that the router can drop the other owners' copies as of that time.
    NoValue { timestamp: Option<Timestamp> },
    /// The op has succeeded, and has no result to report.
    Done,
    /// Nothing has changed, because the condition is not met or the permit is not valid any more.
    ConditionFailed,
    /// The value is not of the kind that the op needs.
    WrongKind,
    /// The value is not a decimal integer.
    NotANumber,
    /// The sum does not fit in 64 bits.
    Overflow,
    /// The value is over the node's `--max-value`, or an edit would grow its table past
    /// [`Edit::max_size`](super::Edit::max_size). `limit` is that limit in bytes.
    OverMaxValue { limit: u64 },
    /// The results of the steps are over the node's `--max-value`, which is `limit` bytes.
    OverResults { limit: u64 },
    /// The entry is over the capacity of the node or of the group, which is `limit` bytes. In
    /// answer to a lock, the node already has `limit` locks, which is the most that it grants.
    OverCapacity { limit: u64 },
    /// The entry is an index, and storing it would make the indexes take more than their share of
    /// memory, which is `limit` bytes.
    OverIndexShare { limit: u64 },

    /// The caller has the lock on the key.
    LockGrant(LockGrant),
    /// The op has not run, because another caller has locked the key, or the key takes no new lock
    /// just yet. Send the op again in a moment.
    Locked,
    /// The op has not run, because the lock that it names has ended or was never granted by this
    /// node.
    LockLost,

    /// The caller may load the key, and store the result with this permit.
    PermitGranted(Permit),
    /// Another caller is loading the key, with this permit.
    PermitHeld(Permit),

    /// The key had `entry` at `timestamp`. The entry is `None` if the key had no fresh value, or
    /// the value could not be sent.
    Fetched { entry: Option<Entry>, timestamp: Timestamp },
    /// The copy was not applied, because a later copy or removal of the key arrived first.
    Superseded,
    /// The copy was not applied, because the node has itself run a later write as the key's
    /// primary.
    Overtaken,
    /// The node cannot tell whether the copy is safe to apply, and needs the entry as the primary
    /// has it now. Either the key has no entry and a later entry may have been removed, or the copy
    /// is of an edit whose preceding edits have not arrived.
    Unsure,
    /// The copy of an edit has arrived before the copy of the preceding edit. Send it again.
    Early,

    /// Send the op again in a new batch. This batch is a repeat, and the node keeps no outcome for
    /// an op that is safe to run twice, such as a read. A router whose protocol level has no locks
    /// also gets this in place of [`Self::Locked`].
    Again,
    /// The op is not valid, or not known to this version.
    Unsupported,
}

impl Outcome {
    /// Returns the outcome without the parts that a router of the basic protocol level does not
    /// know.
    pub fn for_basic_level(self) -> Self {
        match self {
            Self::Removed { timestamp, .. } => Self::Removed { timestamp, had_value: None },
            Self::NoValue { .. } => Self::ConditionFailed,
            // Such a router would copy the value to other nodes without its flags.
            Self::Fetched { entry: Some(entry), timestamp } if entry.flags != Flags::NONE => {
                Self::Fetched { entry: None, timestamp }
            }
            other => other,
        }
    }

    /// Returns whether a node must stop running an ordered batch after this outcome.
    ///
    /// These outcomes turn an op down in a way that the router may make up for, by sending the op
    /// again or by sending other ops. Later ops on the same key must not run before those do.
    #[inline]
    pub fn ends_an_ordered_batch(&self) -> bool {
        matches!(
            self,
            Self::OverReplyLimit { .. }
                | Self::OverMaxValue { .. }
                | Self::OverResults { .. }
                | Self::OverCapacity { .. }
                | Self::OverIndexShare { .. }
                | Self::Locked
                | Self::Again
                | Self::Unsupported
        )
    }

    /// Returns whether the outcome says that a store, a change of expiry, a delete or an edit has
    /// run. Such a write releases the lock that it ran under.
    #[inline]
    pub fn is_written(&self) -> bool {
        matches!(
            self,
            Self::Stored { .. }
                | Self::ExpiryChanged { .. }
                | Self::Removed { .. }
                | Self::Edited(_)
        )
    }

    /// Returns whether the router may have to try again before it has a result: by asking for a
    /// larger reply, or by replacing the op with ops that the node knows.
    #[inline]
    pub fn calls_for_another_try(&self) -> bool {
        matches!(self, Self::OverReplyLimit { .. } | Self::Unsupported)
    }

    /// Returns the value or the steps' results that the outcome carries, or `None` if it has
    /// neither.
    #[inline]
    pub fn value_mut(&mut self) -> Option<&mut Bytes> {
        match self {
            Self::Found(Entry { value, .. })
            | Self::Expired { value, .. }
            | Self::Taken { entry: Entry { value, .. }, .. }
            | Self::Changed(Entry { value, .. })
            | Self::Edited(Edited { entry: Entry { value, .. }, .. })
            | Self::LockGrant(LockGrant { entry: Some(Entry { value, .. }), .. })
            | Self::Fetched { entry: Some(Entry { value, .. }), .. } => Some(value),
            _ => None,
        }
    }
}
