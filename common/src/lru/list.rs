//! One key space: its table, the ends of its order, and its totals.

use super::buckets::Buckets;
use super::slab::{Id, NEVER, NIL};

/// Names a list. They are numbered from 0, in the order in which they were added.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ListId(pub(super) u16);

impl ListId {
    /// Its number.
    #[inline]
    pub fn index(self) -> usize {
        self.0.into()
    }
}

/// One key space.
pub struct List {
    pub(super) buckets: Buckets,
    pub(super) newest: Id,
    pub(super) oldest: Id,
    pub(super) len: usize,
    pub(super) used: u64,
    /// The part of `used` that cannot be evicted.
    pub(super) pinned: u64,
    pub(super) capacity: u64,
    /// How many entries are ever [due](super::Meta::due), and the sum of those times.
    timed: usize,
    due_sum: u128,
}

impl List {
    pub(super) fn new(capacity: u64) -> Self {
        let buckets = Buckets::new();
        Self {
            buckets,
            newest: NIL,
            oldest: NIL,
            len: 0,
            used: 0,
            pinned: 0,
            capacity,
            timed: 0,
            due_sum: 0,
        }
    }

    /// How many entries are ever [due](super::Meta::due), and when on average.
    pub fn timed(&self) -> (usize, u64) {
        (self.timed, self.due_sum.checked_div(self.timed as u128).unwrap_or(0) as u64)
    }

    /// An entry that was due at `old` is now due at `new`. One that is not there is never due.
    #[inline]
    pub(super) fn retime(&mut self, old: u64, new: u64) {
        if new != NEVER {
            (self.timed, self.due_sum) = (self.timed + 1, self.due_sum + u128::from(new));
        }
        if old != NEVER {
            (self.timed, self.due_sum) = (self.timed - 1, self.due_sum - u128::from(old));
        }
    }

    /// The number of entries.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether there are no entries.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The sum of the entries' [charges](super::Lru::charge).
    pub fn used(&self) -> u64 {
        self.used
    }

    /// The part of [`Self::used`] that is [pinned](super::Lru::pin).
    #[inline]
    pub fn pinned(&self) -> u64 {
        self.pinned
    }

    /// Whether at least one entry could be evicted.
    pub fn has_unpinned(&self) -> bool {
        self.oldest != NIL
    }

    /// Whether at least two could.
    pub fn has_several_unpinned(&self) -> bool {
        self.oldest != self.newest
    }

    /// The bound on [`Self::used`].
    pub fn capacity(&self) -> u64 {
        self.capacity
    }
}
