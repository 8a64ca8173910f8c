//! The outcomes of each link's last batch, kept in case the router sends that batch again.
//!
//! Their memory is bounded: the oldest records give way. Nearly all of those are of batches whose
//! replies arrived long ago.

use bytes::Bytes;
use ringcache_common::link::Outcome;
use ringcache_common::lru::MAX_INLINE;
use std::collections::BTreeMap;

/// The memory of each of the two shelves.
const SHELF_BYTES: usize = 3 << 20;
/// A record with more bytes of values goes on the second shelf, so that a burst of large values
/// does not push out the outcomes of every other write.
const MANY_VALUE_BYTES: usize = 16 * 1024;
/// Roughly what a record takes besides its outcomes.
const RECORD_BYTES: usize = 128;

/// What one batch did.
#[derive(Default)]
pub struct Record {
    /// The outcomes of the ops that must not run twice, by position in the batch.
    kept: Vec<(usize, Outcome)>,
    value_bytes: usize,
    /// How many ops ran.
    ran: usize,
}

impl Record {
    /// The next op has run. With an `outcome`, it must not run again.
    #[inline]
    pub fn note(&mut self, outcome: Option<&Outcome>) {
        if let Some(mut outcome) = outcome.cloned() {
            if let Some(value) = outcome.value_mut() {
                // A small value is a slice of a larger buffer.
                if value.len() <= MAX_INLINE {
                    *value = Bytes::copy_from_slice(value);
                }
                self.value_bytes += value.len();
            }
            self.kept.push((self.ran, outcome));
        }
        self.ran += 1;
    }

    /// Empties it for a batch of so many ops, and keeps the room that this batch may need.
    pub fn reuse(&mut self, ops: usize) {
        self.kept.clear();
        self.kept.shrink_to(2 * ops);
        (self.value_bytes, self.ran) = (0, 0);
    }

    /// Gives the answer to a repeat.
    pub fn repeat(&self, outcomes: &mut Vec<Outcome>) {
        outcomes.resize(self.ran, Outcome::Again);
        self.kept.iter().for_each(|(at, outcome)| outcomes[*at] = outcome.clone());
    }

    fn bytes(&self) -> usize {
        RECORD_BYTES + self.kept.capacity() * size_of::<(usize, Outcome)>() + self.value_bytes
    }
}

/// Names a record. Later records have higher numbers.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct RecordId(std::num::NonZeroU64);

#[derive(Default)]
pub struct Records {
    shelves: [Shelf; 2],
    /// How many records there have been.
    count: u64,
}

#[derive(Default)]
struct Shelf {
    records: BTreeMap<RecordId, Record>,
    bytes: usize,
}

impl Records {
    /// Keeps `record`, unless every op of its batch is safe to run again.
    pub fn add(&mut self, record: Record) -> Option<RecordId> {
        if record.kept.is_empty() {
            return None;
        }
        let id = RecordId(std::num::NonZeroU64::MIN.saturating_add(self.count));
        self.count += 1;
        let shelf = &mut self.shelves[usize::from(record.value_bytes > MANY_VALUE_BYTES)];
        shelf.bytes += record.bytes();
        while shelf.bytes > SHELF_BYTES
            && let Some((_, oldest)) = shelf.records.pop_first()
        {
            shelf.bytes -= oldest.bytes();
        }
        shelf.records.insert(id, record);
        Some(id)
    }

    /// `None` if the record has given way to later ones.
    pub fn get(&self, id: RecordId) -> Option<&Record> {
        self.shelves.iter().find_map(|shelf| shelf.records.get(&id))
    }

    pub fn take(&mut self, id: RecordId) -> Option<Record> {
        self.shelves.iter_mut().find_map(|shelf| {
            shelf.records.remove(&id).inspect(|record| shelf.bytes -= record.bytes())
        })
    }

    /// Drops every record, as a flood of later ones would.
    pub fn clear(&mut self) {
        self.shelves = Default::default();
    }

    #[cfg(test)]
    pub fn bytes(&self) -> usize {
        self.shelves.iter().flat_map(|shelf| shelf.records.values()).map(Record::bytes).sum()
    }
}
