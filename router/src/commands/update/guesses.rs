//! Remembers the entries that recent updates have left, so that the next update of a key can start
//! without reading the key.
//!
//! A remembered entry is only a *guess*, since other writes do not change it. No client is ever
//! served from here: an update that starts from a guess ends only after the key's node has
//! confirmed the guess.

use crate::data::UNCHARGED_VALUE;
use bytes::Bytes;
use ringcache_common::link::Entry;
use ringcache_common::table::MAX_PACKED;
use tokio::time::Instant;

/// The number of slots. Each key maps to a pair of slots. If both are taken, its guess replaces
/// another key's.
const SLOTS: usize = 16_384;
/// The most bytes that the values of all guesses may take. At the limit, guesses are discarded.
const MAX_BYTES: usize = 4 << 20;

/// An entry that a key probably still has.
pub struct Guess {
    entry: Entry,
    /// The moment from which the entry's TTL counts.
    seen_at: Instant,
}

impl Guess {
    pub fn of(entry: Entry) -> Self {
        Self { entry, seen_at: Instant::now() }
    }

    /// Returns the entry with the TTL that it has left now, or `None` if it has expired.
    pub fn into_entry(self) -> Option<Entry> {
        let Some(ttl) = self.entry.ttl else { return Some(self.entry) };
        let time_left = ttl
            .checked_sub(self.seen_at.elapsed())
            .filter(|time_left| time_left.as_millis() > 0)?;
        Some(Entry { ttl: Some(time_left), ..self.entry })
    }
}

/// The contents of an occupied slot.
struct KeptGuess {
    /// The fingerprint of the group and the key.
    fingerprint: u64,
    guess: Guess,
}

/// A bounded cache of guesses with small values, by the fingerprints of their keys.
#[derive(Default)]
pub struct Guesses {
    /// Empty until the first guess is kept, and then [`SLOTS`] long.
    slots: Vec<Option<Box<KeptGuess>>>,
    /// The total size of the values in `slots`.
    bytes: usize,
    /// The next slot to clear when the values would exceed [`MAX_BYTES`]. It goes round all slots.
    next_to_clear: usize,
}

/// Returns the two slots in which the key with this `fingerprint` can be.
fn slots_of(fingerprint: u64) -> [usize; 2] {
    let first = (fingerprint ^ fingerprint >> 32) as usize % SLOTS;
    [first, first ^ 1]
}

impl Guesses {
    /// Removes and returns the guess for the key with this `fingerprint`, if there is one.
    pub fn take(&mut self, fingerprint: u64) -> Option<Guess> {
        let take_from = |index: usize| {
            self.slots.get_mut(index)?.take_if(|kept| kept.fingerprint == fingerprint)
        };
        let guess = slots_of(fingerprint).into_iter().find_map(take_from)?.guess;
        self.bytes -= guess.entry.value.len();
        Some(guess)
    }

    /// Keeps a copy of a guess for the key with this `fingerprint`, unless the value is large.
    /// The key must have no guess here, which holds after [`Self::take`].
    pub fn keep(&mut self, fingerprint: u64, Guess { entry, seen_at }: &Guess) {
        let max_size = if entry.flags.is_collection() { MAX_PACKED } else { UNCHARGED_VALUE };
        if entry.value.len() > max_size {
            return;
        }
        self.slots.resize_with(SLOTS, || None);
        let [first, second] = slots_of(fingerprint);
        let slot_index = if self.slots[second].is_none() { second } else { first };
        self.clear(slot_index);
        while self.bytes + entry.value.len() > MAX_BYTES {
            self.clear(self.next_to_clear);
            self.next_to_clear = (self.next_to_clear + 1) % SLOTS;
        }
        self.bytes += entry.value.len();
        // The value is copied, because it may be a slice that keeps a larger buffer alive.
        let entry = Entry { value: Bytes::copy_from_slice(&entry.value), ..*entry };
        let guess = Guess { entry, seen_at: *seen_at };
        self.slots[slot_index] = Some(Box::new(KeptGuess { fingerprint, guess }));
    }

    fn clear(&mut self, slot_index: usize) {
        self.bytes -= self.slots[slot_index].take().map_or(0, |kept| kept.guess.entry.value.len());
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use ringcache_common::ids::{Tag, Timestamp};
    use ringcache_common::link::Flags;

    #[test]
    fn two_keys_that_map_to_the_same_slots_are_both_kept() {
        let mut guesses = Guesses::default();
        let fingerprints = [7, 7 + SLOTS as u64];
        for fingerprint in fingerprints {
            let (tag, version) = (Tag(fingerprint), Timestamp(1));
            let entry = Entry { value: "v".into(), tag, version, ttl: None, flags: Flags::NONE };
            guesses.keep(fingerprint, &Guess::of(entry));
        }
        let tags = fingerprints.map(|fingerprint| guesses.take(fingerprint).unwrap().entry.tag.0);
        assert_eq!(tags, fingerprints);
    }

    #[test]
    fn collections_take_bounded_memory_and_the_latest_is_known() {
        let (mut guesses, value) = (Guesses::default(), Bytes::from(vec![0; MAX_PACKED]));
        let entry =
            Entry { value, tag: Tag(1), version: Timestamp(1), ttl: None, flags: Flags::HASH };
        (0..5000).for_each(|fingerprint| guesses.keep(fingerprint, &Guess::of(entry.clone())));
        assert!(guesses.take(4999).is_some());
        assert_eq!(
            (0..5000).filter_map(|fingerprint| guesses.take(fingerprint)).count(),
            MAX_BYTES / MAX_PACKED - 1
        );
        assert_eq!(guesses.bytes, 0);
    }
}
