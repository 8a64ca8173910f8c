//! The op that holds a key for an update of several keys.
//!
//! While a key is held, its node runs only the ops that name the hold, and answers the others with
//! [`Outcome::Locked`](super::Outcome::Held). The hold ends with its first write, with an
//! [`Action::Release`](super::Action::Release), or when its term is over.

use super::Entry;
use std::num::NonZeroU64;
use std::time::Duration;

/// How long a hold lasts, unless its router renews it.
pub const LOCK_TERM: Duration = Duration::from_millis(1500);

/// After a hold that has kept others waiting, a key takes no new hold for up to this long.
pub const LONGEST_BREAK: Duration = Duration::from_millis(24);

/// Names one hold of one key. The router picks it at random.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LockId(pub NonZeroU64);

/// Takes the hold that its op names, or renews that hold, and reads the entry.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Lock {
    /// The size of the largest value that is to come with the entry.
    pub room: u32,
    /// The node is not the key's primary, but may become that. Copies pass such a hold.
    pub is_spare: bool,
    /// Its update has waited for the key for longer than [`LONGEST_BREAK`].
    pub is_overdue: bool,
}

/// What a [`Lock`] has found.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LockGrant {
    /// The entry. Its value is empty if that had no room, or is a large table.
    pub entry: Option<Entry>,
    /// The size of the entry's value in bytes.
    pub size: u32,
    /// The size of the largest value that the node would store under this key.
    pub max_size: u32,
}

impl LockGrant {
    /// Whether the entry has a value that has not come with it.
    pub fn lacks_value(&self) -> bool {
        self.entry.as_ref().is_some_and(|entry| entry.value.len() < self.size as usize)
    }
}
