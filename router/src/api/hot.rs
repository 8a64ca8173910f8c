//! The hottest keys, sampled and in bounded memory.

use crate::config::group::Group;
use parking_lot::Mutex;
use ringcache_common::key::fingerprint;
use ringcache_common::server::refusal::printable;
use std::cell::Cell;
use std::time::{Duration, Instant};

/// One request in about this many is sampled.
const SAMPLING: u32 = 64;
const SLOTS: usize = 64;
const SHOWN: usize = 10;
const HALF_LIFE: Duration = Duration::from_secs(30);

#[derive(Clone, serde::Serialize)]
pub struct HotKey {
    group: String,
    key: String,
    /// An estimate of its recent requests.
    requests: u64,
    #[serde(skip)]
    fingerprint: u64,
    /// The requests of the key that had the slot before, which rank it but are not its own.
    #[serde(skip)]
    inherited: u64,
}

/// The Space-Saving algorithm: a new key takes the slot, and the count, of the coldest.
#[derive(Default)]
pub struct HotKeys(Mutex<(Vec<HotKey>, Option<Instant>)>);

/// One thread's countdown to its next sample. The gaps are random, so that no rhythm in the
/// traffic can hide a key.
#[derive(Default)]
pub struct Sampler(Cell<u32>);

impl Sampler {
    #[inline]
    pub fn see(&self, hot: &HotKeys, group: &Group, key: &[u8]) {
        match self.0.get() {
            0 => {
                self.0.set(fastrand::u32(..2 * SAMPLING - 1));
                hot.count(&group.name, key);
            }
            left => self.0.set(left - 1),
        }
    }
}

impl HotKeys {
    fn with<T>(&self, action: impl FnOnce(&mut Vec<HotKey>) -> T) -> T {
        let (slots, halved) = &mut *self.0.lock();
        let halved = halved.get_or_insert_with(Instant::now);
        let halvings = (halved.elapsed().as_secs() / HALF_LIFE.as_secs()).min(63);
        if halvings > 0 {
            *halved = Instant::now();
            slots.retain_mut(|slot| {
                (slot.requests, slot.inherited) =
                    (slot.requests >> halvings, slot.inherited >> halvings);
                slot.requests > 0
            });
        }
        action(slots)
    }

    fn count(&self, group: &str, key: &[u8]) {
        let (fingerprint, requests) = (fingerprint(group.as_bytes(), key), SAMPLING.into());
        self.with(|slots| {
            if let Some(slot) = slots.iter_mut().find(|slot| slot.fingerprint == fingerprint) {
                return slot.requests += requests;
            }
            let rank = |slot: &HotKey| slot.requests + slot.inherited;
            let coldest = (0..slots.len())
                .filter(|_| slots.len() == SLOTS)
                .min_by_key(|&at| rank(&slots[at]));
            let inherited = coldest.map_or(0, |at| rank(&slots.swap_remove(at)));
            slots.push(HotKey {
                group: group.into(),
                key: printable(key),
                requests,
                fingerprint,
                inherited,
            });
        });
    }

    pub fn hottest(&self) -> Vec<HotKey> {
        let mut slots = self.with(|slots| slots.clone());
        slots.sort_by_key(|slot| std::cmp::Reverse(slot.requests));
        slots.truncate(SHOWN);
        slots
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hot_key_stands_out_among_many_cold_ones() {
        fastrand::seed(1);
        let (hot, sampler, group) = (HotKeys::default(), Sampler::default(), Group::default());
        for n in 0..200_000 {
            let key = if n % 10 == 0 { "hot".into() } else { format!("cold-{n}") };
            sampler.see(&hot, &group, key.as_bytes());
        }
        let hottest = hot.hottest();
        assert_eq!((&*hottest[0].key, hottest[1].requests), ("hot", 64));
        assert!((16_000..24_000).contains(&hottest[0].requests));
        assert_eq!(hot.with(|slots| slots.len()), SLOTS);
    }
}
