//! The entries that updates have seen last. Nothing is ever served from here: an update that starts
//! from a guess ends only when the key's node has confirmed it.

use crate::data::UNCHARGED_VALUE;
use bytes::Bytes;
use ringcache_common::link::Entry;
use ringcache_common::table::MAX_PACKED;
use tokio::time::Instant;

const SLOTS: usize = 16_384;
/// The most that the values of all guesses take.
const MAX_BYTES: usize = 4 << 20;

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
pub struct Guesses {
    slots: Vec<Option<Box<(u64, Guess)>>>,
    bytes: usize,
    /// Room is made by clearing the slots in turn, from this one on.
    next_to_clear: usize,
}

fn slot(key: u64) -> usize {
    (key ^ key >> 32) as usize % SLOTS
}

impl Guesses {
    /// Removes what is known of a key, and returns it.
    pub fn take(&mut self, key: u64) -> Option<Guess> {
        let (_, guess) = *self.slots.get_mut(slot(key))?.take_if(|known| known.0 == key)?;
        self.bytes -= guess.entry.value.len();
        Some(guess)
    }

    /// Keeps a copy of `guess`, if its value is small.
    pub fn keep(&mut self, key: u64, Guess { entry, seen_at }: &Guess) {
        let max_size = if entry.flags.is_collection() { MAX_PACKED } else { UNCHARGED_VALUE };
        if entry.value.len() > max_size {
            return;
        }
        self.slots.resize_with(SLOTS, || None);
        self.clear(slot(key));
        while self.bytes + entry.value.len() > MAX_BYTES {
            self.clear(self.next_to_clear);
            self.next_to_clear = (self.next_to_clear + 1) % SLOTS;
        }
        self.bytes += entry.value.len();
        let entry = Entry { value: Bytes::copy_from_slice(&entry.value), ..*entry };
        self.slots[slot(key)] = Some(Box::new((key, Guess { entry, seen_at: *seen_at })));
    }

    fn clear(&mut self, slot: usize) {
        self.bytes -= self.slots[slot].take().map_or(0, |known| known.1.entry.value.len());
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use ringcache_common::ids::{Tag, Timestamp};
    use ringcache_common::link::Flags;

    #[test]
    fn collections_take_bounded_memory_and_the_latest_is_known() {
        let (mut guesses, value) = (Guesses::default(), Bytes::from(vec![0; MAX_PACKED]));
        let entry =
            Entry { value, tag: Tag(1), version: Timestamp(1), ttl: None, flags: Flags::HASH };
        (0..5000).for_each(|key| guesses.keep(key, &Guess::of(entry.clone())));
        assert!(guesses.take(4999).is_some());
        assert_eq!(
            (0..5000).filter_map(|key| guesses.take(key)).count(),
            MAX_BYTES / MAX_PACKED - 1
        );
        assert_eq!(guesses.bytes, 0);
    }
}
