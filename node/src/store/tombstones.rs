//! Remembers deletes in fixed memory, so that a late copy cannot bring a value back.

use ringcache_common::ids::Timestamp;

const SLOTS: usize = 8192;

#[derive(Clone, Copy, Default)]
struct Tombstone {
    fingerprint: u64,
    timestamp: Timestamp,
    /// The latest of the deletes that had this slot before.
    displaced: Timestamp,
}

#[derive(Default)]
pub struct Tombstones(Vec<Tombstone>);

/// Whether a key was deleted after some moment.
pub enum Deleted {
    Yes,
    No,
    /// Some key was, and it is no longer known which.
    Perhaps,
}

fn slot(fingerprint: u64) -> usize {
    (fingerprint ^ fingerprint >> 32) as usize % SLOTS
}

impl Tombstones {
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
