//! The entries that updates have seen last. Nothing is ever served from here: an update that starts
//! from a guess ends only when the key's node has confirmed it.

use crate::data::UNCHARGED_VALUE;
use bytes::Bytes;
use ringcache_common::link::Entry;
use tokio::time::Instant;

const SLOTS: usize = 16_384;

/// An entry, and when it was seen.
pub struct Guess {
    entry: Entry,
    seen_at: Instant,
}

impl Guess {
    pub fn of(entry: Entry) -> Self {
        Self { entry, seen_at: Instant::now() }
    }

    /// The entry as it would be by now, unless it has expired.
    pub fn into_entry(self) -> Option<Entry> {
        let Some(ttl) = self.entry.ttl else { return Some(self.entry) };
        let left = ttl.checked_sub(self.seen_at.elapsed()).filter(|left| left.as_millis() > 0)?;
        Some(Entry { ttl: Some(left), ..self.entry })
    }
}

/// Small entries, each with its key's fingerprint, which also picks its slot.
#[derive(Default)]
pub struct Guesses(Vec<Option<Box<(u64, Guess)>>>);

fn slot(key: u64) -> usize {
    (key ^ key >> 32) as usize % SLOTS
}

impl Guesses {
    /// Removes what is known of a key, and returns it.
    pub fn take(&mut self, key: u64) -> Option<Guess> {
        Some(self.0.get_mut(slot(key))?.take_if(|known| known.0 == key)?.1)
    }

    /// Keeps a copy of `guess`, if its value is small.
    pub fn keep(&mut self, key: u64, Guess { entry, seen_at }: &Guess) {
        if entry.value.len() <= UNCHARGED_VALUE {
            let entry = Entry { value: Bytes::copy_from_slice(&entry.value), ..*entry };
            self.0.resize_with(SLOTS, || None);
            self.0[slot(key)] = Some(Box::new((key, Guess { entry, seen_at: *seen_at })));
        }
    }
}
