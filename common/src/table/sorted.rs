//! A sorted list of records, each of which is a run of bytes. The list does not compare records
//! itself: the caller finds the place for each record, and so defines the order.
//!
//! Records are packed into *leaves* of up to 4 KiB, which makes this a B-tree of two levels. A
//! record costs two bytes besides its own, no change moves more than about a leaf of records, and
//! nothing is ever rehashed.
//!
//! A search of a large list spends most of its time waiting for memory. To touch less memory, each
//! record has a *key*: a number that never falls from one record to the next. The key of each
//! leaf's last record is kept in the array of leaves, so a search picks a leaf without reading
//! records. Within the leaf, interpolating on the key says roughly where to look.

use crate::prefetch::{CACHE_LINE, fetch};
use std::ops::Range;

/// The most bytes of records in a leaf. Only a leaf with a single record may be larger.
const MAX_LEAF: usize = 4 * 1024;
/// Two neighbouring leaves are merged if they have at most this many bytes together.
const MERGE_UP_TO: usize = MAX_LEAF / 4 * 3;
/// A leaf's `bytes` grow by at least this much at a time, and shrink when over twice this is
/// unused.
const BYTES_STEP: usize = 64;
/// A leaf's `starts` grow by this many at a time, and shrink when over twice as many are unused.
const STARTS_STEP: usize = 8;
/// How far [`search`] first steps from its guess. A guess is usually within this many records of
/// the right place.
const FIRST_STRIDE: usize = 2;
/// How many bytes are prefetched on each side of a guess. The records that the search will read
/// usually lie within that distance.
const NEARBY_BYTES: usize = 384;

/// The position of a record, or the end of the list. It is valid only until the list next changes.
#[derive(Clone, Copy)]
pub struct Place {
    /// The index of the leaf, or the number of leaves for the end of the list.
    leaf: usize,
    /// The index of the record within the leaf.
    slot: usize,
}

/// A function that returns the key of a record.
type KeyOf = fn(&[u8]) -> u64;

#[derive(Clone)]
pub struct Sorted {
    /// The leaves, in order. No leaf is empty.
    leaves: Vec<Leaf>,
    key_of: KeyOf,
}

#[derive(Clone, Default)]
struct Leaf {
    /// The records, one after another.
    bytes: Vec<u8>,
    /// The offset in `bytes` of each record.
    starts: Vec<u16>,
    /// The key of the leaf's last record.
    last_key: u64,
}

impl Leaf {
    fn len(&self) -> usize {
        self.starts.len()
    }

    /// Returns the offset of the record at `slot`, or the end of the bytes if `slot` is past the
    /// last record.
    #[inline]
    fn start(&self, slot: usize) -> usize {
        self.starts.get(slot).map_or(self.bytes.len(), |&start| start.into())
    }

    #[inline]
    fn range(&self, slot: usize) -> Range<usize> {
        self.start(slot)..self.start(slot + 1)
    }

    #[inline]
    fn record(&self, slot: usize) -> &[u8] {
        &self.bytes[self.range(slot)]
    }

    fn has_space_for(&self, record: &[u8]) -> bool {
        self.bytes.len() + record.len() <= MAX_LEAF
    }

    /// Prefetches the memory around the point that lies at `share` of the leaf, from 0 to 1. A
    /// search that starts there then waits for all of that memory at once, and not for one line
    /// after another.
    #[inline]
    fn prefetch_around(&self, share: f64) {
        let slot = (share * self.len() as f64) as usize;
        let offset = (share * self.bytes.len() as f64) as usize;
        if let Some(start) = self.starts.get(slot) {
            fetch(start);
        }
        let nearby =
            offset.saturating_sub(NEARBY_BYTES)..self.bytes.len().min(offset + NEARBY_BYTES);
        self.bytes[nearby].iter().step_by(CACHE_LINE).for_each(fetch);
    }

    fn insert(&mut self, slot: usize, record: &[u8], key_of: KeyOf) {
        if slot == self.len() {
            self.last_key = key_of(record);
        }
        let start = self.start(slot);
        let old_end = self.bytes.len();
        reserve(&mut self.bytes, record.len(), BYTES_STEP);
        reserve(&mut self.starts, 1, STARTS_STEP);
        self.bytes.extend_from_slice(record);
        if start < old_end {
            self.bytes.copy_within(start..old_end, start + record.len());
            self.bytes[start..][..record.len()].copy_from_slice(record);
        }
        self.starts[slot..].iter_mut().for_each(|later| *later += record.len() as u16);
        self.starts.insert(slot, start as u16);
    }

    fn remove(&mut self, slot: usize, key_of: KeyOf) {
        let range = self.range(slot);
        self.starts.remove(slot);
        self.starts[slot..].iter_mut().for_each(|later| *later -= range.len() as u16);
        self.bytes.drain(range);
        if slot == self.len() {
            self.update_last_key(key_of);
        }
        self.shrink();
    }

    fn update_last_key(&mut self, key_of: KeyOf) {
        self.last_key = self.len().checked_sub(1).map_or(0, |last| key_of(self.record(last)));
    }

    /// Moves the records from `slot` on to a new leaf, and returns that leaf.
    fn split_off(&mut self, slot: usize, key_of: KeyOf) -> Self {
        let start = self.start(slot);
        let mut rest = Self {
            bytes: self.bytes.split_off(start),
            starts: self.starts.split_off(slot),
            last_key: self.last_key,
        };
        self.update_last_key(key_of);
        rest.starts.iter_mut().for_each(|moved| *moved -= start as u16);
        self.shrink();
        rest
    }

    fn append(&mut self, next: Self) {
        let offset = self.bytes.len() as u16;
        reserve(&mut self.bytes, next.bytes.len(), BYTES_STEP);
        reserve(&mut self.starts, next.len(), STARTS_STEP);
        self.bytes.extend_from_slice(&next.bytes);
        self.last_key = next.last_key;
        self.starts.extend(next.starts.iter().map(|start| start + offset));
    }

    fn shrink(&mut self) {
        shrink(&mut self.bytes, BYTES_STEP);
        shrink(&mut self.starts, STARTS_STEP);
    }
}

/// Returns the first position below `end` for which `is_before` is false, or `end` if there is
/// none.
///
/// The search gallops away from `guess` in strides that double, and bisects once a stride leaves
/// the range that is still open. A good guess therefore takes only a few probes.
#[inline]
fn search(end: usize, guess: usize, is_before: impl Fn(usize) -> bool) -> usize {
    let (mut low, mut high) = (0, end);
    let mut probe = guess;
    let mut stride = FIRST_STRIDE;
    while low < high {
        if !(low..high).contains(&probe) {
            probe = low.midpoint(high);
        }
        if is_before(probe) {
            low = probe + 1;
            probe += stride;
        } else {
            high = probe;
            probe = probe.saturating_sub(stride);
        }
        stride = (2 * stride).min(end);
    }
    low
}

/// Makes sure that `list` has capacity for `more` items, and grows it by at least `step` if not. A
/// `Vec`'s own doubling would waste a third of the memory.
fn reserve<T>(list: &mut Vec<T>, more: usize, step: usize) {
    if list.capacity() - list.len() < more {
        list.reserve_exact(more.max(step));
    }
}

/// Cuts the unused capacity of `list` down to `step` items, once it is over twice that.
fn shrink<T>(list: &mut Vec<T>, step: usize) {
    if list.capacity() - list.len() > 2 * step {
        list.shrink_to(list.len() + step);
    }
}

impl Sorted {
    pub fn new(key_of: KeyOf) -> Self {
        Self { leaves: Vec::new(), key_of }
    }

    /// Returns an upper estimate of the memory for `records` records that have `bytes` bytes in
    /// all. Merging small leaves keeps the overhead of leaves within an eighth.
    pub fn memory_for(records: usize, bytes: usize) -> usize {
        (bytes + records * size_of::<u16>()) / 8 * 9 + 1024
    }

    /// Returns the place of the first record for which `is_before` is false, or the end of the
    /// list. `is_before` must be true of every record whose key is below `key`, and false of every
    /// record whose key is above it.
    #[inline]
    pub fn partition_point(&self, key: u64, is_before: impl Fn(&[u8]) -> bool) -> Place {
        let leaf = search(self.leaves.len(), self.guess_leaf(key), |index| {
            let leaf = &self.leaves[index];
            leaf.last_key < key || leaf.last_key == key && is_before(leaf.record(leaf.len() - 1))
        });
        let Some(found) = self.leaves.get(leaf) else { return Place { leaf, slot: 0 } };
        let lowest = self.leaves[..leaf].last().map_or(0, |previous| previous.last_key);
        let share = (key - lowest) as f64 / ((found.last_key - lowest) as f64 + 1.0);
        found.prefetch_around(share);
        // The choice of the leaf has shown that its last record is not before the place, so the
        // search leaves that record out.
        let guess = (share * found.len() as f64) as usize;
        Place { leaf, slot: search(found.len() - 1, guess, |slot| is_before(found.record(slot))) }
    }

    /// Returns the index of the leaf that would have `key` if the keys were evenly spread. Hashes
    /// are evenly spread, and scores that are times often are.
    #[inline]
    fn guess_leaf(&self, key: u64) -> usize {
        let [first, .., last] = &self.leaves[..] else { return 0 };
        let last_index = self.leaves.len() - 1;
        let leaves_per_key = last_index as f64 / ((last.last_key - first.last_key) as f64 + 1.0);
        let extrapolate_from = |index: usize| {
            let distance = (key as f64 - self.leaves[index].last_key as f64) * leaves_per_key;
            ((index as f64 + distance + 0.5) as usize).min(last_index)
        };
        // The second round corrects for leaves that are fuller or emptier than the mean.
        extrapolate_from(extrapolate_from(0))
    }

    /// Returns the record at a place, or `None` if the place is the end of the list.
    #[inline]
    pub fn get(&self, Place { leaf, slot }: Place) -> Option<&[u8]> {
        self.leaves.get(leaf).map(|leaf| leaf.record(slot))
    }

    /// Returns how many records come before a place.
    pub fn rank(&self, Place { leaf, slot }: Place) -> usize {
        self.leaves[..leaf].iter().map(Leaf::len).sum::<usize>() + slot
    }

    /// Returns the place of the record with this rank, or the end of the list if there is no such
    /// record.
    fn place_of(&self, mut rank: usize) -> Place {
        for (leaf, records) in self.leaves.iter().map(Leaf::len).enumerate() {
            if rank < records {
                return Place { leaf, slot: rank };
            }
            rank -= records;
        }
        self.end()
    }

    fn end(&self) -> Place {
        Place { leaf: self.leaves.len(), slot: 0 }
    }

    /// Returns the records in a range of ranks.
    pub fn with_ranks(&self, ranks: Range<usize>) -> impl DoubleEndedIterator<Item = &[u8]> {
        self.between(self.place_of(ranks.start), self.place_of(ranks.end.max(ranks.start)))
    }

    /// Returns the record at each of `ranks`, which may come in any order. A rank past the end is
    /// skipped.
    pub fn with_each_rank(
        &self,
        ranks: impl Iterator<Item = usize>,
    ) -> impl Iterator<Item = &[u8]> {
        let mut ends = Vec::with_capacity(self.leaves.len());
        let mut records = 0;
        for leaf in &self.leaves {
            records += leaf.len();
            ends.push(records);
        }
        ranks.filter_map(move |rank| {
            let index = ends.partition_point(|&end| end <= rank);
            self.leaves.get(index).map(|leaf| leaf.record(rank + leaf.len() - ends[index]))
        })
    }

    /// Returns the records from `place` to the end.
    pub fn records_from(&self, place: Place) -> impl Iterator<Item = &[u8]> {
        self.between(place, self.end())
    }

    /// Returns the records from `first` up to, but not including, `end`.
    fn between(&self, first: Place, end: Place) -> impl DoubleEndedIterator<Item = &[u8]> {
        (first.leaf..self.leaves.len().min(end.leaf + 1)).flat_map(move |index| {
            let leaf = &self.leaves[index];
            let from = if index == first.leaf { first.slot } else { 0 };
            let to = if index == end.leaf { end.slot } else { leaf.len() };
            (from..to).map(|slot| leaf.record(slot))
        })
    }

    /// Adds a record at the end of the list. Call [`Self::finish_pushing`] after the last record.
    pub fn push(&mut self, record: &[u8]) {
        if !self.leaves.last().is_some_and(|last| last.has_space_for(record)) {
            self.finish_pushing();
            let starts = Vec::with_capacity(MAX_LEAF / record.len().max(1));
            self.leaves.push(Leaf { bytes: Vec::with_capacity(MAX_LEAF), starts, last_key: 0 });
        }
        if let Some(last) = self.leaves.last_mut() {
            last.insert(last.len(), record, self.key_of);
        }
    }

    /// Frees the capacity that [`Self::push`] has reserved for further records.
    pub fn finish_pushing(&mut self) {
        if let Some(last) = self.leaves.last_mut() {
            last.shrink();
        }
    }

    /// Inserts a record just before `place`.
    pub fn insert(&mut self, place: Place, record: &[u8]) {
        let Place { mut leaf, mut slot } = place;
        if slot == 0 && leaf > 0 && self.leaves[leaf - 1].has_space_for(record) {
            leaf -= 1;
            slot = self.leaves[leaf].len();
        }
        if let Some(with_space) =
            self.leaves.get_mut(leaf).filter(|leaf| leaf.has_space_for(record))
        {
            return with_space.insert(slot, record, self.key_of);
        }
        if slot == 0 {
            // The record goes between two leaves, and starts a new one. A split would leave every
            // leaf half empty if records are added in order.
            self.leaves.insert(leaf, Leaf::default());
            self.leaves[leaf].insert(0, record, self.key_of);
        } else {
            self.split_and_insert(leaf, slot, record);
        }
        // The new leaves may be small enough to merge with their neighbours.
        for index in (leaf..=leaf + 3).rev() {
            self.merge_with_previous(index);
        }
    }

    /// Inserts a record at `slot` of a full leaf, after splitting the leaf in the middle. If the
    /// record would not fit in its half, the leaf is split at `slot`, and the record gets a leaf of
    /// its own.
    fn split_and_insert(&mut self, leaf: usize, slot: usize, record: &[u8]) {
        let full = &mut self.leaves[leaf];
        let middle = full.starts.partition_point(|&start| usize::from(start) < MAX_LEAF / 2);
        let middle = middle.min(full.len() - 1);
        let half_bytes =
            if slot < middle { full.start(middle) } else { full.bytes.len() - full.start(middle) };
        if half_bytes + record.len() > MAX_LEAF {
            let rest = full.split_off(slot, self.key_of);
            let mut own = Leaf::default();
            own.insert(0, record, self.key_of);
            self.leaves.splice(leaf + 1..leaf + 1, [own, rest]);
            return;
        }
        let mut rest = full.split_off(middle, self.key_of);
        if slot < middle {
            full.insert(slot, record, self.key_of)
        } else {
            rest.insert(slot - middle, record, self.key_of)
        }
        self.leaves.insert(leaf + 1, rest);
    }

    /// Replaces the record at a place with `record`, which must have the same key. Returns `false`,
    /// and changes nothing, if the two records differ in length.
    pub fn overwrite(&mut self, Place { leaf, slot }: Place, record: &[u8]) -> bool {
        let range = self.leaves[leaf].range(slot);
        let has_same_length = range.len() == record.len();
        if has_same_length {
            self.leaves[leaf].bytes[range].copy_from_slice(record);
        }
        has_same_length
    }

    /// Removes the record at a place.
    pub fn remove(&mut self, Place { leaf, slot }: Place) {
        self.leaves[leaf].remove(slot, self.key_of);
        if self.leaves[leaf].len() == 0 {
            self.leaves.remove(leaf);
        }
        self.merge_with_previous(leaf + 1);
        self.merge_with_previous(leaf);
        if self.leaves.capacity() > 4 * self.leaves.len() {
            self.leaves.shrink_to(2 * self.leaves.len());
        }
    }

    /// Merges the leaf at index `leaf` into the leaf before it, if both exist and are small enough.
    fn merge_with_previous(&mut self, leaf: usize) {
        if let Some([previous, next]) =
            leaf.checked_sub(1).and_then(|index| self.leaves.get(index..=leaf))
            && previous.bytes.len() + next.bytes.len() <= MERGE_UP_TO
        {
            let next = self.leaves.remove(leaf);
            self.leaves[leaf - 1].append(next);
        }
    }

    /// Returns the bytes that the list has asked the allocator for, plus the allocator's own
    /// headers.
    #[cfg(test)]
    pub fn allocated(&self) -> usize {
        let of_leaf = |leaf: &Leaf| leaf.bytes.capacity() + 2 * leaf.starts.capacity() + 32;
        self.leaves.capacity() * size_of::<Leaf>() + self.leaves.iter().map(of_leaf).sum::<usize>()
    }
}
