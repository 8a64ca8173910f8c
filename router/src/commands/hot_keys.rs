//! Finds the keys that get the most requests, in bounded memory.
//!
//! Each thread's [`Sampler`] picks the requests to count: all of them at low rates, and a random
//! sample at high rates. [`HotKeys`] keeps the counts of the whole router.

use crate::group::Group;
use crate::text::shortened_key;
use parking_lot::Mutex;
use ringcache_common::key::fingerprint;
use ringcache_common::program::metrics::Protocol;
use std::cell::Cell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::{Duration, Instant};

/// A thread counts this many requests in each second one by one, and samples the rest.
const EXACT_PER_SECOND: u32 = 512;
/// On average, one in this many of the remaining requests is sampled. A sample counts as this many
/// requests.
const SAMPLE_EVERY: u32 = 64;
/// How many keys are counted at a time. A further key replaces the key with the lowest rank.
const SLOTS: usize = 64;
/// The most keys that are reported.
const MAX_SHOWN: usize = 10;
/// A count that rests on samples is shown only if it is at least this many times its standard
/// error.
const MIN_PRECISION: f64 = 5.0;
/// The length of one period of counting. A report covers the current period and the previous
/// period.
const PERIOD: Duration = Duration::from_secs(30);
/// A key with more bytes than this is shown by its two ends.
const MAX_SHOWN_KEY_BYTES: usize = 60;

/// One key in the report of hot keys.
#[derive(serde::Serialize)]
pub struct HotKey {
    group: String,
    key: String,
    requests: u64,
    /// Whether `requests` is inexact: because requests were being sampled, or because the key took
    /// over another key's slot and may have had requests before that.
    estimated: bool,
    /// The number of `requests` that came through each door, by the name of its protocol.
    protocols: BTreeMap<&'static str, u64>,
}

/// The counts of one key.
struct Slot {
    fingerprint: u64,
    group: String,
    key: String,
    /// The count of the current period, and then the count of the previous period.
    counts: [Count; 2],
}

/// One key's requests in one period.
#[derive(Clone, Copy, Default)]
struct Count {
    /// For each door, the requests that were counted one by one.
    exact: [u64; Protocol::ALL.len()],
    /// For each door, the samples that were taken of the other requests.
    samples: [u64; Protocol::ALL.len()],
    /// The estimated requests, plus the rank of the key whose slot this key took in this period.
    /// The key with the lowest rank is the next to lose its slot.
    rank: u64,
}

/// Whether a request stands for itself alone, or for [`SAMPLE_EVERY`] requests.
#[derive(Clone, Copy)]
enum Counted {
    Exactly,
    AsSample,
}

impl Count {
    fn requests(&self) -> u64 {
        self.exact.iter().sum::<u64>() + u64::from(SAMPLE_EVERY) * self.samples.iter().sum::<u64>()
    }

    fn add(&mut self, door: Protocol, counted: Counted) {
        let (by_door, requests) = match counted {
            Counted::Exactly => (&mut self.exact, 1),
            Counted::AsSample => (&mut self.samples, SAMPLE_EVERY),
        };
        by_door[door as usize] += 1;
        self.rank += u64::from(requests);
    }
}

impl Slot {
    fn rank(&self) -> u64 {
        self.counts.iter().map(|count| count.rank).sum()
    }

    /// Returns the key's line in the report, or `None` if its count may be far from the truth.
    ///
    /// Among many keys that are used equally, some always happen to be sampled several times, and
    /// some happen to have a slot. These must not be reported as hot. `is_sampling` says that some
    /// recent requests, of any key, were sampled.
    fn to_hot_key(&self, is_sampling: bool) -> Option<HotKey> {
        let samples: u64 = self.counts.iter().flat_map(|count| count.samples).sum();
        let by_door = Protocol::ALL.map(|door| {
            let requests_in = |count: &Count| {
                count.exact[door as usize] + u64::from(SAMPLE_EVERY) * count.samples[door as usize]
            };
            (door.name(), self.counts.iter().map(requests_in).sum::<u64>())
        });
        let requests = by_door.iter().map(|(_, requests)| requests).sum();
        let standard_error = if is_sampling {
            f64::from(SAMPLE_EVERY) * (samples.max(1) as f64).sqrt()
        } else {
            0.0
        };
        // The inherited rank is the most requests that the key can have had before it got the slot.
        let inherited = self.rank() - requests;
        (requests > inherited && requests as f64 >= MIN_PRECISION * standard_error).then(|| {
            HotKey {
                group: self.group.clone(),
                key: self.key.clone(),
                requests,
                estimated: is_sampling || inherited > 0,
                protocols: by_door.into_iter().filter(|&(_, requests)| requests > 0).collect(),
            }
        })
    }
}

/// The request counts of one router's hottest keys, kept by the Space-Saving algorithm: a new key
/// takes the slot of the key with the lowest rank, and inherits that rank.
#[derive(Default)]
pub struct HotKeys(Mutex<State>);

#[derive(Default)]
struct State {
    slots: Vec<Slot>,
    /// When the current period began, or `None` before the first use.
    period_began: Option<Instant>,
    /// Whether any request was sampled in the current period, and in the previous period.
    has_samples: [bool; 2],
}

/// Picks the requests of one thread that are counted.
pub struct Sampler {
    /// How many more requests are counted one by one in this second.
    exact_left: Cell<u32>,
    /// How many requests to skip before the next sample. The gap is random, so that no rhythm in
    /// the traffic can hide a key.
    gap: Cell<u32>,
}

impl Default for Sampler {
    fn default() -> Self {
        Self { exact_left: EXACT_PER_SECOND.into(), gap: SAMPLE_EVERY.into() }
    }
}

impl Sampler {
    /// Resets the allowance of exact counts every second, so that a request that is skipped need
    /// not read a clock. Never returns.
    pub async fn renew_allowance(self: Rc<Self>) {
        loop {
            tokio::time::sleep(Duration::from_secs(1)).await;
            self.exact_left.set(EXACT_PER_SECOND);
        }
    }

    /// Counts a request on `key` in `hot_keys`, unless sampling skips the request.
    #[inline]
    pub fn note_request(&self, hot_keys: &HotKeys, door: Protocol, group: &Group, key: &[u8]) {
        if let Some(left) = self.exact_left.get().checked_sub(1) {
            self.exact_left.set(left);
            hot_keys.count(door, &group.name, key, Counted::Exactly);
        } else if let Some(gap) = self.gap.get().checked_sub(1) {
            self.gap.set(gap);
        } else {
            self.gap.set(fastrand::u32(..2 * SAMPLE_EVERY - 1));
            hot_keys.count(door, &group.name, key, Counted::AsSample);
        }
    }
}

impl State {
    /// Begins a new period if the current period is over, and frees the slots of keys that had no
    /// request in the period that has ended. After two periods' time, discards all counts.
    fn advance_period(&mut self) {
        let began = self.period_began.get_or_insert_with(Instant::now);
        let elapsed = began.elapsed();
        if elapsed < PERIOD {
            return;
        }
        *began = Instant::now();
        let is_recent = elapsed < 2 * PERIOD;
        self.has_samples = [false, self.has_samples[0] && is_recent];
        self.slots.retain_mut(|slot| {
            slot.counts = [Count::default(), slot.counts[0]];
            slot.counts[1].requests() > 0 && is_recent
        });
    }

    /// Gives a slot to a key that has none, and returns the slot's index. If all slots are taken,
    /// the key replaces the key with the lowest rank.
    fn add_slot(&mut self, fingerprint: u64, group: &str, key: &[u8]) -> usize {
        let mut counts = [Count::default(); 2];
        if self.slots.len() == SLOTS {
            let coldest = (0..SLOTS).min_by_key(|&index| self.slots[index].rank()).unwrap_or(0);
            counts[0].rank = self.slots.swap_remove(coldest).rank();
        }
        self.slots.push(Slot {
            fingerprint,
            group: group.into(),
            key: shortened_key(key, MAX_SHOWN_KEY_BYTES),
            counts,
        });
        self.slots.len() - 1
    }
}

impl HotKeys {
    /// Locks the state, brings its period up to date, and runs `action` on it.
    fn with<T>(&self, action: impl FnOnce(&mut State) -> T) -> T {
        let state = &mut *self.0.lock();
        state.advance_period();
        action(state)
    }

    fn count(&self, door: Protocol, group: &str, key: &[u8], counted: Counted) {
        let fingerprint = fingerprint(group.as_bytes(), key);
        self.with(|state| {
            state.has_samples[0] |= matches!(counted, Counted::AsSample);
            let known = state.slots.iter().position(|slot| slot.fingerprint == fingerprint);
            let index = known.unwrap_or_else(|| state.add_slot(fingerprint, group, key));
            state.slots[index].counts[0].add(door, counted);
        });
    }

    /// Returns the keys with the most requests, the hottest first. Leaves out keys whose counts are
    /// unreliable.
    pub fn hottest(&self) -> Vec<HotKey> {
        let mut keys: Vec<_> = self.with(|State { slots, has_samples, .. }| {
            slots.iter().filter_map(|slot| slot.to_hot_key(has_samples.contains(&true))).collect()
        });
        keys.sort_by_key(|key| std::cmp::Reverse(key.requests));
        keys.truncate(MAX_SHOWN);
        keys
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn low_rates_are_counted_exactly_and_long_keys_are_shortened() {
        let (hot_keys, sampler, group) = (HotKeys::default(), Sampler::default(), Group::default());
        let long = format!("{}{}", "a".repeat(3000), "z".repeat(20));
        ["k", &long, "k"].iter().for_each(|key| {
            sampler.note_request(&hot_keys, Protocol::Http, &group, key.as_bytes())
        });
        let reported =
            hot_keys.hottest().into_iter().map(|key| (key.key, key.requests, key.estimated));
        let short = format!("{}…{}", "a".repeat(40), "z".repeat(20));
        assert_eq!(Vec::from_iter(reported), [("k".into(), 2, false), (short, 1, false)]);
    }

    #[test]
    fn a_hot_key_stands_out_among_many_cold_ones() {
        fastrand::seed(1);
        let (hot_keys, sampler, group) = (HotKeys::default(), Sampler::default(), Group::default());
        for n in 0..200_000 {
            let key = if n % 10 == 0 { "hot".into() } else { format!("cold-{n}") };
            sampler.note_request(&hot_keys, Protocol::Http, &group, key.as_bytes());
        }
        let hottest = hot_keys.hottest();
        assert_eq!((&*hottest[0].key, hottest.len()), ("hot", 1));
        assert!((16_000..24_000).contains(&hottest[0].requests));
        assert_eq!(hot_keys.with(|state| state.slots.len()), SLOTS);
    }

    #[test]
    fn among_keys_that_are_used_alike_none_gets_a_count_far_from_the_truth() {
        for (keys, requests) in [(1000, 40), (1000, 600), (60, 400), (60, 3000), (100, 5)] {
            fastrand::seed(1);
            let (hot_keys, sampler, group) =
                (HotKeys::default(), Sampler::default(), Group::default());
            for n in 0..keys * requests {
                sampler.note_request(
                    &hot_keys,
                    Protocol::Http,
                    &group,
                    format!("key-{}", n % keys).as_bytes(),
                );
            }
            let counts = Vec::from_iter(hot_keys.hottest().iter().map(|key| key.requests));
            assert!(
                counts.iter().all(|count| count.abs_diff(requests) <= requests / 2),
                "{counts:?}"
            );
            assert_eq!(counts.is_empty(), requests < 3000);
        }
    }
}
