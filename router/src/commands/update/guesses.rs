//! The entries that updates have seen last. Nothing is ever served from here: an update that starts
//! from a guess ends only when the key's node has confirmed it.

use crate::data::UNCHARGED_VALUE;
use bytes::Bytes;
use parking_lot::Mutex;
use ringcache_common::link::Entry;
use tokio::time::Instant;

const SLOTS: usize = 16_384;

/// An entry, and when it was seen.
#[derive(Clone)]
pub struct Sighting {
    entry: Entry,
    at: Instant,
}

impl Sighting {
    pub fn of(entry: Entry) -> Self {
        Self { entry, at: Instant::now() }
    }

    /// The entry as it would be by now, unless it has expired.
    pub fn into_guess(self) -> Option<Entry> {
        let Some(ttl) = self.entry.ttl else { return Some(self.entry) };
        let left = ttl.checked_sub(self.at.elapsed()).filter(|left| left.as_millis() > 0)?;
        Some(Entry { ttl: Some(left), ..self.entry })
    }
}

/// Small entries. A key's fingerprint picks its slot.
#[derive(Default)]
pub struct Guesses(Mutex<Vec<Option<Box<Known>>>>);

struct Known {
    key: u64,
    sighting: Sighting,
}

fn slot(key: u64) -> usize {
    (key ^ key >> 32) as usize % SLOTS
}

impl Guesses {
    /// Removes what is known of a key, and returns it.
    pub fn take(&self, key: u64) -> Option<Sighting> {
        let known = self.0.lock().get_mut(slot(key))?.take_if(|known| known.key == key)?;
        Some(known.sighting)
    }

    /// Keeps a copy of `sighting`, if its value is small.
    pub fn keep(&self, key: u64, Sighting { entry, at }: &Sighting) {
        if entry.value.len() <= UNCHARGED_VALUE {
            let entry = Entry { value: Bytes::copy_from_slice(&entry.value), ..*entry };
            let known = Box::new(Known { key, sighting: Sighting { entry, at: *at } });
            let mut slots = self.0.lock();
            slots.resize_with(SLOTS, || None);
            slots[slot(key)] = Some(known);
        }
    }
}
