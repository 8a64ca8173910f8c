//! The op that locks a key for an update of several keys.
//!
//! While a key is locked, its node lets only the ops that name the lock read or change the value
//! for a client. It answers the others with [`Outcome::Locked`](super::Outcome::Locked). The lock
//! ends with the first write under it, with an [`Action::Release`](super::Action::Release), or when
//! its term is over.

use super::Entry;
use std::num::NonZeroU64;
use std::time::Duration;

/// How long a lock lasts unless its router renews it. The limit keeps a dead router from blocking a
/// key for ever.
pub const LOCK_TERM: Duration = Duration::from_millis(1500);

/// The longest *break*. After a lock has kept other ops waiting, its key takes no new lock for a
/// short break, so that a series of locks cannot starve those ops.
pub const MAX_BREAK: Duration = Duration::from_millis(24);

/// Names one lock on one key. The router picks the number at random.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LockId(pub NonZeroU64);

/// Takes or renews the lock that the [`Op`](super::Op) names, and reads the entry.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Lock {
    /// The size in bytes of the largest value that the grant may carry.
    pub reply_limit: u32,
    /// Whether this is a *spare* lock, on a node that is not the key's primary but may become the
    /// primary. A spare lock lets the copies of other writes through.
    pub is_spare: bool,
    /// Whether the update has waited for the key for longer than [`MAX_BREAK`]. An overdue lock
    /// is granted halfway through a break, and so goes before the locks that are not overdue.
    pub is_overdue: bool,
}

/// A node's answer when it grants a [`Lock`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LockGrant {
    /// The key's entry, or `None` if the key has no fresh value. The entry's value is left empty if
    /// it is larger than the grant may carry, or is a large table.
    pub entry: Option<Entry>,
    /// The size of the entry's value in bytes, even if the value was left out.
    pub size: u32,
    /// The size in bytes of the largest value that the node would store under this key.
    pub max_size: u32,
}

impl LockGrant {
    /// Returns whether the key has a value that the node left out of the grant.
    pub fn lacks_value(&self) -> bool {
        self.entry.as_ref().is_some_and(|entry| entry.value.len() < self.size as usize)
    }
}
