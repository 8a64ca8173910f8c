//! Keeps the outcomes of each link's last batch, in case the router sends that batch again.
//!
//! The memory for these records is bounded, and the oldest records are evicted first. That is
//! nearly always harmless, since the reply to an old batch reached its router long ago.

use bytes::Bytes;
use ringcache_common::link::Outcome;
use ringcache_common::lru::MAX_INLINE;
use std::collections::BTreeMap;

/// The most bytes of records in each of the two pools. Past this limit, a pool evicts its oldest
/// records. The newest record is always kept, even if it alone is over the limit.
const POOL_BYTES: usize = 3 << 20;
/// A record with more than this many bytes of values goes in the second pool, so that a burst of
/// large values does not evict the outcomes of every other write.
const MANY_VALUE_BYTES: usize = 16 * 1024;
/// Roughly the bytes that a record takes besides its outcomes.
const RECORD_OVERHEAD: usize = 128;

/// The outcomes of one batch, as far as a repeat of the batch needs them.
#[derive(Default)]
pub struct Record {
    /// The outcome of each op that must not run twice, with the op's index in the batch.
    kept: Vec<(usize, Outcome)>,
    /// The total size of the values in `kept`.
    value_bytes: usize,
    /// How many of the batch's ops have run. A batch may end before its last op.
    ops_run: usize,
}

impl Record {
    /// Notes that the batch's next op has run. `outcome` is what a repeat must get for the op, or
    /// `None` if the op is safe to run again.
    #[inline]
    pub fn note(&mut self, outcome: Option<&Outcome>) {
        if let Some(mut outcome) = outcome.cloned() {
            if let Some(value) = outcome.value_mut() {
                // A small value is a slice of a larger buffer, which the record must not keep in
                // memory.
                if value.len() <= MAX_INLINE {
                    *value = Bytes::copy_from_slice(value);
                }
                self.value_bytes += value.len();
            }
            self.kept.push((self.ops_run, outcome));
        }
        self.ops_run += 1;
    }

    /// Empties the record for a new batch of `op_count` ops. The vector keeps its allocation, up to
    /// twice what that batch can need.
    pub fn reuse(&mut self, op_count: usize) {
        self.kept.clear();
        self.kept.shrink_to(2 * op_count);
        self.value_bytes = 0;
        self.ops_run = 0;
    }

    /// Fills `outcomes` for a repeat of the batch. Each op that ran gets its recorded outcome, or
    /// [`Outcome::Again`] if it is safe to run again.
    pub fn repeat(&self, outcomes: &mut Vec<Outcome>) {
        outcomes.resize(self.ops_run, Outcome::Again);
        for (index, outcome) in &self.kept {
            outcomes[*index] = outcome.clone();
        }
    }

    /// Returns roughly the memory that the record takes.
    fn bytes(&self) -> usize {
        RECORD_OVERHEAD + self.kept.capacity() * size_of::<(usize, Outcome)>() + self.value_bytes
    }
}

/// Identifies a record. Later records have higher ids.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct RecordId(std::num::NonZeroU64);

/// The records of all links.
#[derive(Default)]
pub struct Records {
    /// The first pool has the ordinary records, and the second those with more than
    /// [`MANY_VALUE_BYTES`] of values.
    pools: [Pool; 2],
    /// How many records have ever been added, which gives the next id.
    records_added: u64,
}

/// Records that share one memory limit, ordered from the oldest to the newest.
#[derive(Default)]
struct Pool {
    records: BTreeMap<RecordId, Record>,
    /// The memory that `records` take.
    bytes: usize,
}

impl Records {
    /// Stores `record`, evicting older records if necessary, and returns its id. Returns `None`,
    /// and stores nothing, if every op of the batch is safe to run again.
    pub fn add(&mut self, record: Record) -> Option<RecordId> {
        if record.kept.is_empty() {
            return None;
        }
        let id = RecordId(std::num::NonZeroU64::MIN.saturating_add(self.records_added));
        self.records_added += 1;
        let pool = &mut self.pools[usize::from(record.value_bytes > MANY_VALUE_BYTES)];
        pool.bytes += record.bytes();
        while pool.bytes > POOL_BYTES
            && let Some((_, oldest)) = pool.records.pop_first()
        {
            pool.bytes -= oldest.bytes();
        }
        pool.records.insert(id, record);
        Some(id)
    }

    /// Returns a record, or `None` if it has been evicted.
    pub fn get(&self, id: RecordId) -> Option<&Record> {
        self.pools.iter().find_map(|pool| pool.records.get(&id))
    }

    /// Removes and returns a record, or returns `None` if it has been evicted.
    pub fn take(&mut self, id: RecordId) -> Option<Record> {
        self.pools.iter_mut().find_map(|pool| {
            let record = pool.records.remove(&id)?;
            pool.bytes -= record.bytes();
            Some(record)
        })
    }

    /// Drops every record.
    pub fn clear(&mut self) {
        self.pools = Default::default();
    }

    #[cfg(test)]
    pub fn bytes(&self) -> usize {
        self.pools.iter().flat_map(|pool| pool.records.values()).map(Record::bytes).sum()
    }
}
