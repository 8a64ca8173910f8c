//! How an op can end.

use super::{Description, Edited, Entry, Flags, LockGrant};
use crate::ids::{Permit, Tag, Timestamp};
use bytes::Bytes;
use std::time::Duration;

/// How an op ended.
#[derive(Clone, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "each variant's line explains its fields")]
pub enum Outcome {
    /// A read found this.
    Found(Entry),
    /// [`Action::Describe`](super::Action::Describe) found such an entry.
    Described(Description),
    /// A read found a value that expired `ago`, and is in its grace.
    Expired { value: Bytes, tag: Tag, flags: Flags, ago: Duration },
    /// A read found nothing.
    Miss,
    /// The origin had no such key a short while ago.
    KnownAbsent,
    /// The value is larger than the read had room for.
    NeedsRoom { size: u64 },

    /// The value is stored.
    Stored { tag: Tag, ttl: Option<Duration> },
    /// The counter is at `sum`.
    Counted { sum: i64, tag: Tag, ttl: Option<Duration>, flags: Flags },
    /// The value has its new expiry.
    Retimed { tag: Tag, ttl: Option<Duration> },
    /// The key has no value as of `timestamp`. A node of the basic level does not say if it had one.
    Removed { timestamp: Timestamp, had_value: Option<bool> },
    /// The key had this, and has no value as of `timestamp`.
    Taken { entry: Entry, timestamp: Timestamp },
    /// The steps of an edit have run.
    Edited(Edited),
    /// The entry is not the one that the condition names, but this. For an edit that is not as
    /// expected, the steps' results are in place of the value.
    Changed(Entry),
    /// The op needs a value, and there is none. With `timestamp`, there is no expired entry either.
    NoValue { timestamp: Option<Timestamp> },
    /// It is done, and there is nothing to tell.
    Done,
    /// The condition does not hold, or the permit was cancelled.
    ConditionFailed,
    /// The value is not of the kind that the op needs.
    WrongKind,
    /// The value is not a decimal integer.
    NotANumber,
    /// The sum does not fit in 64 bits.
    Overflow,
    /// The value is over the node's `--max-value`.
    OverMaxValue { limit: u64 },
    /// The results of the steps are over the node's `--max-value`.
    OverResults { limit: u64 },
    /// The entry is over the capacity of the node or of the group.
    OverCapacity { limit: u64 },
    /// The entry is an index, and the indexes would then take more than their share.
    OverIndexShare { limit: u64 },

    /// The caller holds the key.
    LockGrant(LockGrant),
    /// Another caller holds the key: send this op again in a moment.
    Locked,
    /// The hold that the op names has lapsed, or this node has never had it.
    LockLost,

    /// The caller may load the key.
    PermitGranted(Permit),
    /// Another caller is loading it, with this permit.
    PermitHeld(Permit),

    /// What the key had as of `timestamp`.
    Fetched { entry: Option<Entry>, timestamp: Timestamp },
    /// A later copy or removal arrived first.
    Superseded,
    /// The node has itself taken a later write of the key, as its primary.
    Overtaken,
    /// The node needs the entry as the primary has it now. Either the key has no entry, and a
    /// later one may have been removed; or the edits before this one have not come.
    Unsure,
    /// The edit before this one has yet to come: send this one again.
    Early,

    /// The batch is a repeat, and the outcomes of reads are not kept: send this op again.
    Again,
    /// The op is not valid, or not known to this version.
    Unsupported,
}

impl Outcome {
    /// The same, without what a router of the basic level does not know.
    pub fn for_basic_level(self) -> Self {
        match self {
            Self::Removed { timestamp, .. } => Self::Removed { timestamp, had_value: None },
            Self::NoValue { .. } => Self::ConditionFailed,
            // It would copy the value without its flags.
            Self::Fetched { entry: Some(entry), timestamp } if entry.flags != Flags::NONE => {
                Self::Fetched { entry: None, timestamp }
            }
            other => other,
        }
    }

    /// Whether the op was turned down in a way that its router may make up for by other ops. Later
    /// ops on its key must wait for those, so an ordered batch ends here.
    #[inline]
    pub fn ends_an_ordered_batch(&self) -> bool {
        matches!(
            self,
            Self::NeedsRoom { .. }
                | Self::OverMaxValue { .. }
                | Self::OverResults { .. }
                | Self::OverCapacity { .. }
                | Self::OverIndexShare { .. }
                | Self::Locked
                | Self::Again
                | Self::Unsupported
        )
    }

    /// Whether a write that has come to this has run. Such a write ends its hold.
    #[inline]
    pub fn is_written(&self) -> bool {
        matches!(
            self,
            Self::Stored { .. } | Self::Retimed { .. } | Self::Removed { .. } | Self::Edited(_)
        )
    }

    /// Whether the op may have to be sent again with more room, or be replaced by other ops.
    #[inline]
    pub fn calls_for_another_try(&self) -> bool {
        matches!(self, Self::NeedsRoom { .. } | Self::Unsupported)
    }

    /// The value that it brings, if any.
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
