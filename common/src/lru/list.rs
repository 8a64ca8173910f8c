//! A list, which is one key space of the LRU: its hash table, the two ends of its order of use, and
//! its totals.

use super::buckets::Buckets;
use super::slab::{Id, NEVER, NIL};

/// Names a list. Lists are numbered from 0, in the order in which they were added.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ListId(pub(super) u16);

impl ListId {
    /// Returns the list's number.
    #[inline]
    pub fn index(self) -> usize {
        self.0.into()
    }
}

/// One key space of an [`Lru`](super::Lru), with its own order of use and capacity.
pub struct List {
    pub(super) buckets: Buckets,
    /// The most recently used entry, or `NIL` if the list has no unpinned entry.
    pub(super) newest: Id,
    /// The least recently used entry, or `NIL` if the list has no unpinned entry.
    pub(super) oldest: Id,
    pub(super) len: usize,
    pub(super) used: u64,
    /// The part of `used` that belongs to pinned entries, and so cannot be evicted.
    pub(super) pinned: u64,
    pub(super) capacity: u64,
    /// The number of entries that have a [due time](super::Meta::due).
    timed: usize,
    /// The sum of the entries' due times.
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

    /// Returns the number of entries that have a [due time](super::Meta::due), and the mean of
    /// those times. The mean is 0 if there is no such entry.
    pub fn timed(&self) -> (usize, u64) {
        (self.timed, self.due_sum.checked_div(self.timed as u128).unwrap_or(0) as u64)
    }

    /// Updates the totals of due times for an entry whose due time changes from `old` to `new`.
    /// Pass [`NEVER`] as `old` for an entry that is added, and as `new` for an entry that is
    /// removed.
    #[inline]
    pub(super) fn replace_due(&mut self, old: u64, new: u64) {
        if new != NEVER {
            self.timed += 1;
            self.due_sum += u128::from(new);
        }
        if old != NEVER {
            self.timed -= 1;
            self.due_sum -= u128::from(old);
        }
    }

    /// Returns the number of entries, pinned or not.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Returns whether the list has no entries.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Returns the sum of the entries' [charges](super::Lru::charge), in bytes.
    pub fn used(&self) -> u64 {
        self.used
    }

    /// Returns the part of [`Self::used`] that belongs to [pinned](super::Lru::pin) entries.
    #[inline]
    pub fn pinned(&self) -> u64 {
        self.pinned
    }

    /// Returns whether at least one entry could be evicted.
    pub fn has_unpinned(&self) -> bool {
        self.oldest != NIL
    }

    /// Returns whether at least two entries could be evicted.
    pub fn has_several_unpinned(&self) -> bool {
        self.oldest != self.newest
    }

    /// Returns the limit on [`Self::used`], in bytes.
    pub fn capacity(&self) -> u64 {
        self.capacity
    }
}
