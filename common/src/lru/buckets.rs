//! The bucket array of a hash table that uses linear hashing. Each bucket holds the first slot of a
//! chain of entries.
//!
//! The array grows and shrinks by one bucket at a time, and is stored in small segments, so no
//! operation ever rehashes or copies the whole table.

use super::slab::{Id, NIL};
use std::ops::{Index, IndexMut};

/// The number of buckets that are allocated together.
const SEGMENT: usize = 1024;

pub(super) struct Buckets {
    segments: Vec<Box<[Id; SEGMENT]>>,
    len: usize,
}

impl Buckets {
    pub fn new() -> Self {
        Self { segments: vec![Box::new([NIL; SEGMENT])], len: 1 }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// Returns the index of the bucket for `hash`.
    #[inline]
    pub fn of(&self, hash: u64) -> usize {
        let mask = self.len.next_power_of_two() - 1;
        let bucket = hash as usize & mask;
        // A bucket that does not exist yet is still a part of the bucket that it will be split
        // from.
        if bucket < self.len { bucket } else { bucket & (mask >> 1) }
    }

    /// Adds a bucket by splitting an existing bucket. Empties the bucket that is split and returns
    /// its chain, whose entries the caller must put back into the table.
    pub fn grow(&mut self) -> Id {
        if self.len == self.segments.len() * SEGMENT {
            self.segments.push(Box::new([NIL; SEGMENT]));
        }
        let parent = self.of(self.len as u64);
        self.len += 1;
        std::mem::replace(&mut self[parent], NIL)
    }

    /// Removes the last bucket and returns its chain, whose entries the caller must put back into
    /// the table.
    pub fn shrink(&mut self) -> Id {
        self.len -= 1;
        let last = self.len;
        let chain = std::mem::replace(&mut self[last], NIL);
        self.segments.truncate(self.len.div_ceil(SEGMENT));
        chain
    }

    /// Returns the index of the bucket at `cursor`, and the cursor of the next bucket, which is 0
    /// at the end.
    ///
    /// A cursor is a hash with its bits reversed. In that order, the hashes of a bucket form one
    /// interval, and splitting the bucket halves the interval. So a scan misses no entry, however
    /// the table grows or shrinks between two steps.
    pub fn scan_step(&self, cursor: u64) -> (usize, u64) {
        let bucket = self.of(cursor.reverse_bits());
        let size = self.len.next_power_of_two();
        let is_split = bucket | (size / 2) < self.len;
        let bits = size.ilog2() - u32::from(!is_split);
        (bucket, (cursor | u64::MAX >> bits).wrapping_add(1))
    }
}

impl Index<usize> for Buckets {
    type Output = Id;

    #[inline]
    fn index(&self, bucket: usize) -> &Id {
        &self.segments[bucket / SEGMENT][bucket % SEGMENT]
    }
}

impl IndexMut<usize> for Buckets {
    #[inline]
    fn index_mut(&mut self, bucket: usize) -> &mut Id {
        &mut self.segments[bucket / SEGMENT][bucket % SEGMENT]
    }
}
