//! A sorted list of records, each a run of bytes. The caller knows the order.
//!
//! Records are packed into *leaves* of up to 4 KiB, so this is a B-tree of two levels. A record
//! costs two bytes besides its own, no change moves more than a leaf, and nothing is ever rehashed.
//!
//! A search of a large list spends its time waiting for memory. So each record has a *key*, a number
//! that never falls from one record to the next. The keys of the leaves' last records lie together,
//! and within a leaf the key says roughly where to look.

use crate::prefetch::{CACHE_LINE, fetch};
use std::ops::Range;

/// Only a leaf with a single record may be larger.
const MAX_LEAF: usize = 4 * 1024;
/// Neighbours that have no more than this together become one leaf.
const MERGE_UP_TO: usize = MAX_LEAF / 4 * 3;
/// A leaf's lists grow by so many items at a time, and shrink when twice as many are unused.
const BYTES_STEP: usize = 64;
const STARTS_STEP: usize = 8;
/// A guess is usually within so many records of the right place.
const FIRST_STRIDE: usize = 2;
/// Those records are usually within so many bytes of it.
const NEARBY_BYTES: usize = 384;

/// The position of a record, or the end of the list. It is good until the next change.
#[derive(Clone, Copy)]
pub struct Place {
    leaf: usize,
    slot: usize,
}

/// Gives the key of a record.
type KeyOf = fn(&[u8]) -> u64;

#[derive(Clone)]
pub struct Sorted {
    /// No leaf is empty.
    leaves: Vec<Leaf>,
    key_of: KeyOf,
}

#[derive(Clone, Default)]
struct Leaf {
    bytes: Vec<u8>,
    /// Where each record starts in `bytes`.
    starts: Vec<u16>,
    last_key: u64,
}

impl Leaf {
    fn len(&self) -> usize {
        self.starts.len()
    }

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

    fn has_room_for(&self, record: &[u8]) -> bool {
        self.bytes.len() + record.len() <= MAX_LEAF
    }

    /// Asks for the memory that a search from the record at this `share` of the leaf will read, so that
    /// the search waits for all of it at once.
    #[inline]
    fn prefetch_around(&self, share: f64) {
        let (slot, offset) =
            ((share * self.len() as f64) as usize, (share * self.bytes.len() as f64) as usize);
        self.starts.get(slot).into_iter().for_each(fetch);
        let nearby =
            offset.saturating_sub(NEARBY_BYTES)..self.bytes.len().min(offset + NEARBY_BYTES);
        self.bytes[nearby].iter().step_by(CACHE_LINE).for_each(fetch);
    }

    fn insert(&mut self, slot: usize, record: &[u8], key_of: KeyOf) {
        if slot == self.len() {
            self.last_key = key_of(record);
        }
        let (start, old_end) = (self.start(slot), self.bytes.len());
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
            self.renew_last_key(key_of);
        }
        self.shrink();
    }

    fn renew_last_key(&mut self, key_of: KeyOf) {
        self.last_key = self.len().checked_sub(1).map_or(0, |last| key_of(self.record(last)));
    }

    /// Moves the records from `slot` on to a new leaf.
    fn split_off(&mut self, slot: usize, key_of: KeyOf) -> Self {
        let start = self.start(slot);
        let mut rest = Self {
            bytes: self.bytes.split_off(start),
            starts: self.starts.split_off(slot),
            last_key: self.last_key,
        };
        self.renew_last_key(key_of);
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

/// The first position below `end` for which `is_before` is false, or else `end`. The search spreads
/// out from `guess`.
#[inline]
fn search(end: usize, guess: usize, is_before: impl Fn(usize) -> bool) -> usize {
    let (mut low, mut high) = (0, end);
    let (mut probe, mut stride) = (guess, FIRST_STRIDE);
    while low < high {
        if !(low..high).contains(&probe) {
            probe = low.midpoint(high);
        }
        if is_before(probe) {
            (low, probe) = (probe + 1, probe + stride);
        } else {
            (high, probe) = (probe, probe.saturating_sub(stride));
        }
        stride = (2 * stride).min(end);
    }
    low
}

/// Makes room for `more` items without doubling, which would waste a third of the memory.
fn reserve<T>(list: &mut Vec<T>, more: usize, step: usize) {
    if list.capacity() - list.len() < more {
        list.reserve_exact(more.max(step));
    }
}

fn shrink<T>(list: &mut Vec<T>, step: usize) {
    if list.capacity() - list.len() > 2 * step {
        list.shrink_to(list.len() + step);
    }
}

impl Sorted {
    pub fn new(key_of: KeyOf) -> Self {
        Self { leaves: Vec::new(), key_of }
    }

    /// The most memory that so many `records` of so many `bytes` in all take. The rule for merging
    /// keeps the room that leaves waste within an eighth.
    pub fn memory_for(records: usize, bytes: usize) -> usize {
        (bytes + records * size_of::<u16>()) / 8 * 9 + 1024
    }

    /// The place of the first record for which `is_before` is false. That must be true of all
    /// records with a lower key than `key`, and of none with a higher key.
    #[inline]
    pub fn partition_point(&self, key: u64, is_before: impl Fn(&[u8]) -> bool) -> Place {
        let leaf = search(self.leaves.len(), self.guess_leaf(key), |at| {
            let leaf = &self.leaves[at];
            leaf.last_key < key || leaf.last_key == key && is_before(leaf.record(leaf.len() - 1))
        });
        let Some(found) = self.leaves.get(leaf) else { return Place { leaf, slot: 0 } };
        let lowest = self.leaves[..leaf].last().map_or(0, |previous| previous.last_key);
        let share = (key - lowest) as f64 / ((found.last_key - lowest) as f64 + 1.0);
        found.prefetch_around(share);
        // The last record is known not to be before the place.
        let guess = (share * found.len() as f64) as usize;
        Place { leaf, slot: search(found.len() - 1, guess, |slot| is_before(found.record(slot))) }
    }

    /// The leaf that would have `key` if the keys were evenly spread, as hashes are and times often are.
    #[inline]
    fn guess_leaf(&self, key: u64) -> usize {
        let [first, .., last] = &self.leaves[..] else { return 0 };
        let most = self.leaves.len() - 1;
        let leaves_for_a_key = most as f64 / ((last.last_key - first.last_key) as f64 + 1.0);
        let seen_from = |at: usize| {
            let distance = (key as f64 - self.leaves[at].last_key as f64) * leaves_for_a_key;
            ((at as f64 + distance + 0.5) as usize).min(most)
        };
        // The second step corrects for leaves that are fuller or emptier than the mean.
        seen_from(seen_from(0))
    }

    /// The record at `place`, unless that is the end.
    #[inline]
    pub fn get(&self, Place { leaf, slot }: Place) -> Option<&[u8]> {
        self.leaves.get(leaf).map(|leaf| leaf.record(slot))
    }

    /// How many records come before `place`.
    pub fn rank(&self, Place { leaf, slot }: Place) -> usize {
        self.leaves[..leaf].iter().map(Leaf::len).sum::<usize>() + slot
    }

    /// The reverse of [`Self::rank`].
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

    /// The records with these ranks.
    pub fn with_ranks(&self, ranks: Range<usize>) -> impl DoubleEndedIterator<Item = &[u8]> {
        self.between(self.place_of(ranks.start), self.place_of(ranks.end.max(ranks.start)))
    }

    /// The record with each of these ranks.
    pub fn with_each_rank(
        &self,
        ranks: impl Iterator<Item = usize>,
    ) -> impl Iterator<Item = &[u8]> {
        let (mut ends, mut records) = (Vec::with_capacity(self.leaves.len()), 0);
        for leaf in &self.leaves {
            records += leaf.len();
            ends.push(records);
        }
        ranks.filter_map(move |rank| {
            let at = ends.partition_point(|&end| end <= rank);
            self.leaves.get(at).map(|leaf| leaf.record(rank + leaf.len() - ends[at]))
        })
    }

    /// The records from `place` to the end.
    pub fn from(&self, place: Place) -> impl Iterator<Item = &[u8]> {
        self.between(place, self.end())
    }

    fn between(&self, first: Place, end: Place) -> impl DoubleEndedIterator<Item = &[u8]> {
        (first.leaf..self.leaves.len().min(end.leaf + 1)).flat_map(move |at| {
            let leaf = &self.leaves[at];
            let from = if at == first.leaf { first.slot } else { 0 };
            let to = if at == end.leaf { end.slot } else { leaf.len() };
            (from..to).map(|slot| leaf.record(slot))
        })
    }

    /// Adds a record at the end. Call [`Self::finish_pushing`] after the last.
    pub fn push(&mut self, record: &[u8]) {
        if !self.leaves.last().is_some_and(|last| last.has_room_for(record)) {
            self.finish_pushing();
            let starts = Vec::with_capacity(MAX_LEAF / record.len().max(1));
            self.leaves.push(Leaf { bytes: Vec::with_capacity(MAX_LEAF), starts, last_key: 0 });
        }
        if let Some(last) = self.leaves.last_mut() {
            last.insert(last.len(), record, self.key_of);
        }
    }

    /// Gives back the room that [`Self::push`] has kept for further records.
    pub fn finish_pushing(&mut self) {
        self.leaves.last_mut().into_iter().for_each(Leaf::shrink);
    }

    /// Adds a record before the one at `place`.
    pub fn insert(&mut self, place: Place, record: &[u8]) {
        let Place { mut leaf, mut slot } = place;
        if slot == 0 && leaf > 0 && self.leaves[leaf - 1].has_room_for(record) {
            (leaf, slot) = (leaf - 1, self.leaves[leaf - 1].len());
        }
        if let Some(roomy) = self.leaves.get_mut(leaf).filter(|leaf| leaf.has_room_for(record)) {
            return roomy.insert(slot, record, self.key_of);
        }
        if slot == 0 {
            // Records that come in order thus fill each leaf before the next is begun.
            self.leaves.insert(leaf, Leaf::default());
            self.leaves[leaf].insert(0, record, self.key_of);
        } else {
            self.split_and_insert(leaf, slot, record);
        }
        for at in (leaf..=leaf + 3).rev() {
            self.merge_with_previous(at);
        }
    }

    /// Splits a full leaf in the middle, or at `slot` if the record needs a leaf of its own.
    fn split_and_insert(&mut self, leaf: usize, slot: usize, record: &[u8]) {
        let full = &mut self.leaves[leaf];
        let middle = full.starts.partition_point(|&start| usize::from(start) < MAX_LEAF / 2);
        let middle = middle.min(full.len() - 1);
        let half =
            if slot < middle { full.start(middle) } else { full.bytes.len() - full.start(middle) };
        if half + record.len() > MAX_LEAF {
            let (rest, mut own) = (full.split_off(slot, self.key_of), Leaf::default());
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

    /// Overwrites the record at `place` with one of the same key, if that has the same length. Returns whether it has.
    pub fn overwrite(&mut self, Place { leaf, slot }: Place, record: &[u8]) -> bool {
        let range = self.leaves[leaf].range(slot);
        let has_same_length = range.len() == record.len();
        if has_same_length {
            self.leaves[leaf].bytes[range].copy_from_slice(record);
        }
        has_same_length
    }

    /// Removes the record at `place`.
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

    fn merge_with_previous(&mut self, leaf: usize) {
        if let Some([previous, next]) =
            leaf.checked_sub(1).and_then(|at| self.leaves.get(at..=leaf))
            && previous.bytes.len() + next.bytes.len() <= MERGE_UP_TO
        {
            let next = self.leaves.remove(leaf);
            self.leaves[leaf - 1].append(next);
        }
    }

    /// The bytes that it has asked the allocator for, with the allocator's own headers.
    #[cfg(test)]
    pub fn allocated(&self) -> usize {
        let of_leaf = |leaf: &Leaf| leaf.bytes.capacity() + 2 * leaf.starts.capacity() + 32;
        self.leaves.capacity() * size_of::<Leaf>() + self.leaves.iter().map(of_leaf).sum::<usize>()
    }
}
