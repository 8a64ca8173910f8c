//! Remembers recent deletes in a fixed amount of memory, so that a late copy cannot bring a deleted
//! value back.

use ringcache_common::ids::Timestamp;

/// The size of the table. A key's fingerprint picks its slot, and a delete displaces the tombstone
/// of any other key in that slot.
const SLOTS: usize = 8192;

/// The record of a key's latest delete.
#[derive(Clone, Copy, Default)]
struct Tombstone {
    fingerprint: u64,
    timestamp: Timestamp,
    /// The latest timestamp of all the tombstones that have been displaced from this slot.
    displaced: Timestamp,
}

/// A table of [`SLOTS`] tombstones, which is allocated at the first delete.
#[derive(Default)]
pub struct Tombstones(Vec<Tombstone>);

/// The answer to whether a key was deleted after a given timestamp.
pub enum Deleted {
    Yes,
    No,
    /// Some key in the same slot was deleted after the timestamp, but its tombstone has been
    /// displaced, so it may have been this key.
    Perhaps,
}

fn slot(fingerprint: u64) -> usize {
    (fingerprint ^ fingerprint >> 32) as usize % SLOTS
}

impl Tombstones {
    /// Records that the key with `fingerprint` was deleted at `timestamp`.
    pub fn add(&mut self, fingerprint: u64, timestamp: Timestamp) {
        self.0.resize(SLOTS, Tombstone::default());
        let slot = &mut self.0[slot(fingerprint)];
        if slot.fingerprint == fingerprint {
            slot.timestamp = slot.timestamp.max(timestamp);
        } else {
            *slot =
                Tombstone { fingerprint, timestamp, displaced: slot.displaced.max(slot.timestamp) };
        }
    }

    pub fn deleted_after(&self, fingerprint: u64, timestamp: Timestamp) -> Deleted {
        let slot = self.0.get(slot(fingerprint)).copied().unwrap_or_default();
        if slot.fingerprint == fingerprint && slot.timestamp > timestamp {
            Deleted::Yes
        } else if slot.displaced > timestamp {
            Deleted::Perhaps
        } else {
            Deleted::No
        }
    }
}
