//! The bucket array of a linear hash table.
//!
//! It grows and shrinks by one bucket at a time, in small segments, so no operation ever
//! rehashes or copies the whole table.

use super::slab::{Id, NIL};
use std::ops::{Index, IndexMut};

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

    /// The bucket for `hash`.
    #[inline]
    pub fn of(&self, hash: u64) -> usize {
        let mask = self.len.next_power_of_two() - 1;
        let bucket = hash as usize & mask;
        if bucket < self.len { bucket } else { bucket & (mask >> 1) }
    }

    /// Adds a bucket, and returns the chain that now has to be spread over two.
    pub fn grow(&mut self) -> Id {
        if self.len == self.segments.len() * SEGMENT {
            self.segments.push(Box::new([NIL; SEGMENT]));
        }
        let parent = self.of(self.len as u64);
        self.len += 1;
        std::mem::replace(&mut self[parent], NIL)
    }

    /// Removes the last bucket, and returns its chain.
    pub fn shrink(&mut self) -> Id {
        self.len -= 1;
        let last = self.len;
        let chain = std::mem::replace(&mut self[last], NIL);
        self.segments.truncate(self.len.div_ceil(SEGMENT));
        chain
    }

    /// The bucket at `cursor`, and the cursor after it, which is 0 at the end.
    ///
    /// A cursor is a hash with its bits reversed. In that order a bucket is one interval, which
    /// a split halves, so a scan misses nothing however the table changes between steps.
    pub fn step(&self, cursor: u64) -> (usize, u64) {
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
