//! The hottest keys, in bounded memory: counted exactly at low rates, and sampled at high ones.

use crate::group::Group;
use crate::text::shortened_key;
use parking_lot::Mutex;
use ringcache_common::key::fingerprint;
use ringcache_common::program::metrics::Protocol;
use std::cell::Cell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::{Duration, Instant};

/// A thread counts this many requests in each second. Of the rest, it samples one in `SAMPLING`.
const EXACT_PER_SECOND: u32 = 512;
const SAMPLING: u32 = 64;
const SLOTS: usize = 64;
const SHOWN: usize = 10;
/// A count that rests on samples is shown only if it is at least this many times its standard error.
const LEAST_PRECISION: f64 = 5.0;
/// Counts cover the current period and the one before.
const PERIOD: Duration = Duration::from_secs(30);
/// A longer key is shown by its two ends.
const SHOWN_BYTES: usize = 60;

#[derive(serde::Serialize)]
pub struct HotKey {
    group: String,
    key: String,
    requests: u64,
    /// The count rests on samples, or on a slot that the key did not have all the time.
    estimated: bool,
    /// The requests again, by the door that they came by.
    protocols: BTreeMap<&'static str, u64>,
}

struct Slot {
    fingerprint: u64,
    group: String,
    key: String,
    /// This period's, then the previous one's.
    counts: [Count; 2],
}

#[derive(Clone, Copy, Default)]
struct Count {
    /// By door, the requests that were counted one by one, and the samples of the rest.
    exact: [u64; Protocol::ALL.len()],
    samples: [u64; Protocol::ALL.len()],
    /// Those requests, added to the rank of the key that had the slot before.
    rank: u64,
}

#[derive(Clone, Copy)]
enum Seen {
    Exactly,
    AsSample,
}

impl Count {
    fn requests(&self) -> u64 {
        self.exact.iter().sum::<u64>() + u64::from(SAMPLING) * self.samples.iter().sum::<u64>()
    }

    fn add(&mut self, door: Protocol, seen: Seen) {
        let (by_door, requests) = match seen {
            Seen::Exactly => (&mut self.exact, 1),
            Seen::AsSample => (&mut self.samples, SAMPLING),
        };
        by_door[door as usize] += 1;
        self.rank += u64::from(requests);
    }
}

impl Slot {
    fn rank(&self) -> u64 {
        self.counts.iter().map(|count| count.rank).sum()
    }

    /// `None` if its count may be far from the truth. Among many keys that are used alike, some always
    /// happen to be sampled several times, and some to have a slot. `is_sampling` says that some of the
    /// recent requests were not counted one by one.
    fn shown(&self, is_sampling: bool) -> Option<HotKey> {
        let samples: u64 = self.counts.iter().flat_map(|count| count.samples).sum();
        let by_door = Protocol::ALL.map(|door| {
            let of = |count: &Count| {
                count.exact[door as usize] + u64::from(SAMPLING) * count.samples[door as usize]
            };
            (door.name(), self.counts.iter().map(of).sum::<u64>())
        });
        let requests = by_door.iter().map(|(_, requests)| requests).sum();
        let error =
            if is_sampling { f64::from(SAMPLING) * (samples.max(1) as f64).sqrt() } else { 0.0 };
        // The most requests that it can have had before it got the slot.
        let unseen = self.rank() - requests;
        (requests > unseen && requests as f64 >= LEAST_PRECISION * error).then(|| HotKey {
            group: self.group.clone(),
            key: self.key.clone(),
            requests,
            estimated: is_sampling || unseen > 0,
            protocols: by_door.into_iter().filter(|&(_, requests)| requests > 0).collect(),
        })
    }
}

/// The Space-Saving algorithm: a new key takes the slot, and the rank, of the coldest.
#[derive(Default)]
pub struct HotKeys(Mutex<Table>);

#[derive(Default)]
struct Table {
    slots: Vec<Slot>,
    period_began: Option<Instant>,
    /// Whether this period has had a sample, and whether the previous one has.
    has_samples: [bool; 2],
}

/// Picks the requests of one thread that are counted.
pub struct Sampler {
    exact_left: Cell<u32>,
    /// The requests to skip before the next sample. It is random, so that no rhythm in the traffic
    /// can hide a key.
    gap: Cell<u32>,
}

impl Default for Sampler {
    fn default() -> Self {
        Self { exact_left: EXACT_PER_SECOND.into(), gap: SAMPLING.into() }
    }
}

impl Sampler {
    /// Renews the allowance of exact counts, so that no request has to read a clock. Never returns.
    pub async fn keep_time(self: Rc<Self>) {
        loop {
            tokio::time::sleep(Duration::from_secs(1)).await;
            self.exact_left.set(EXACT_PER_SECOND);
        }
    }

    #[inline]
    pub fn see(&self, hot: &HotKeys, door: Protocol, group: &Group, key: &[u8]) {
        if let Some(left) = self.exact_left.get().checked_sub(1) {
            self.exact_left.set(left);
            hot.count(door, &group.name, key, Seen::Exactly);
        } else if let Some(gap) = self.gap.get().checked_sub(1) {
            self.gap.set(gap);
        } else {
            self.gap.set(fastrand::u32(..2 * SAMPLING - 1));
            hot.count(door, &group.name, key, Seen::AsSample);
        }
    }
}

impl HotKeys {
    fn with<T>(&self, action: impl FnOnce(&mut Table) -> T) -> T {
        let table = &mut *self.0.lock();
        let Table { slots, period_began, has_samples } = table;
        let began = period_began.get_or_insert_with(Instant::now);
        let elapsed = began.elapsed();
        if elapsed >= PERIOD {
            *began = Instant::now();
            *has_samples = [false, has_samples[0] && elapsed < 2 * PERIOD];
            slots.retain_mut(|slot| {
                slot.counts = [Count::default(), slot.counts[0]];
                slot.counts[1].requests() > 0 && elapsed < 2 * PERIOD
            });
        }
        action(table)
    }

    fn count(&self, door: Protocol, group: &str, key: &[u8], seen: Seen) {
        let fingerprint = fingerprint(group.as_bytes(), key);
        self.with(|Table { slots, has_samples, .. }| {
            has_samples[0] |= matches!(seen, Seen::AsSample);
            let known = slots.iter().position(|slot| slot.fingerprint == fingerprint);
            let at = known.unwrap_or_else(|| {
                let mut counts = [Count::default(); 2];
                if slots.len() == SLOTS {
                    let coldest = (0..SLOTS).min_by_key(|&at| slots[at].rank()).unwrap_or(0);
                    counts[0].rank = slots.swap_remove(coldest).rank();
                }
                slots.push(Slot {
                    fingerprint,
                    group: group.into(),
                    key: shortened_key(key, SHOWN_BYTES),
                    counts,
                });
                slots.len() - 1
            });
            slots[at].counts[0].add(door, seen);
        });
    }

    pub fn hottest(&self) -> Vec<HotKey> {
        let mut keys: Vec<_> = self.with(|Table { slots, has_samples, .. }| {
            slots.iter().filter_map(|slot| slot.shown(has_samples.contains(&true))).collect()
        });
        keys.sort_by_key(|key| std::cmp::Reverse(key.requests));
        keys.truncate(SHOWN);
        keys
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn low_rates_are_counted_exactly_and_long_keys_are_shortened() {
        let (hot, sampler, group) = (HotKeys::default(), Sampler::default(), Group::default());
        let long = format!("{}{}", "a".repeat(3000), "z".repeat(20));
        ["k", &long, "k"]
            .iter()
            .for_each(|key| sampler.see(&hot, Protocol::Http, &group, key.as_bytes()));
        let seen = hot.hottest().into_iter().map(|key| (key.key, key.requests, key.estimated));
        let short = format!("{}…{}", "a".repeat(40), "z".repeat(20));
        assert_eq!(Vec::from_iter(seen), [("k".into(), 2, false), (short, 1, false)]);
    }

    #[test]
    fn a_hot_key_stands_out_among_many_cold_ones() {
        fastrand::seed(1);
        let (hot, sampler, group) = (HotKeys::default(), Sampler::default(), Group::default());
        for n in 0..200_000 {
            let key = if n % 10 == 0 { "hot".into() } else { format!("cold-{n}") };
            sampler.see(&hot, Protocol::Http, &group, key.as_bytes());
        }
        let hottest = hot.hottest();
        assert_eq!((&*hottest[0].key, hottest.len()), ("hot", 1));
        assert!((16_000..24_000).contains(&hottest[0].requests));
        assert_eq!(hot.with(|table| table.slots.len()), SLOTS);
    }

    #[test]
    fn among_keys_that_are_used_alike_none_gets_a_count_far_from_the_truth() {
        for (keys, requests) in [(1000, 40), (1000, 600), (60, 400), (60, 3000), (100, 5)] {
            fastrand::seed(1);
            let (hot, sampler, group) = (HotKeys::default(), Sampler::default(), Group::default());
            for n in 0..keys * requests {
                sampler.see(&hot, Protocol::Http, &group, format!("key-{}", n % keys).as_bytes());
            }
            let counts = Vec::from_iter(hot.hottest().iter().map(|key| key.requests));
            assert!(
                counts.iter().all(|count| count.abs_diff(requests) <= requests / 2),
                "{counts:?}"
            );
            assert_eq!(counts.is_empty(), requests < 3000);
        }
    }
}
